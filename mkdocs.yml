site_name: torchia
site_dir: build/site
use_directory_urls: false  # so that it can be read from disk
theme: {name: readthedocs, highlightjs: false, navigation_depth: 3}
extra_css: [site/style.css]
exclude_docs: |
  site/*.py
  __pycache__/
hooks: [docs/site/hooks.py]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
nav:
  - index.md
  - Use:
      - quickstart.md
      - conventions.md
      - channels.md
      - files.md
      - sweeps.md
  - Solvers:
      - solvers.md
      - algorithm.md
      - budgets.md
      - fairness.md
  - Learning:
      - unfolding.md
      - training.md
      - own_precoders.md
      - derivatives.md
  - Evidence:
      - validation.md
      - speed.md
      - gpu.md
  - Reference:
      - api.md
      - architecture.md
