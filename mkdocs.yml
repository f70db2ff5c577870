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
  - system_model.md
  - Tutorials:
      - quickstart.md
      - reflecting_surface.md
  - How to:
      - channels.md
      - files.md
      - sionna.md
      - solvers.md
      - fairness.md
      - rate_targets.md
      - budgets.md
      - uplink.md
      - real_channels.md
      - algorithm.md
      - over_the_air.md
      - sweeps.md
      - unfolding.md
      - training.md
      - own_precoders.md
      - derivatives.md
      - gpu.md
  - Reference:
      - conventions.md
      - backends.md
      - api.md
      - architecture.md
      - upgrading.md
  - Measurements:
      - solver_results.md
      - paper_results.md
      - unfolding_results.md
      - over_the_air_results.md
      - validation.md
      - accuracy.md
      - speed.md
