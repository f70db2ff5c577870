"""Find and read a YAML config: a file of the user's, or by name one that ships with torchia."""

import contextlib
import math
import re
from pathlib import Path
from typing import Any

import yaml

_PACKAGE = Path(__file__).parents[1]
_MAX_CHARACTERS = 10**6  # of a config, both as written and with its aliases expanded
_MAX_DEPTH = 50


def bundled_configs() -> dict[str, Path]:
    installed, in_clone = _PACKAGE / "bundled_configs", _PACKAGE.parent / "configs"
    folder = installed if installed.is_dir() else in_clone
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_config(name: str | Path) -> Path:
    if Path(name).is_file():
        return Path(name)
    bundled = bundled_configs()
    stem = str(name).removeprefix("configs/").removesuffix(".yaml")
    if stem not in bundled:
        raise FileNotFoundError(
            f"the config must be a file or one of {', '.join(bundled)}, got {str(name)!r}"
        )
    return bundled[stem]


class _Loader(yaml.SafeLoader):
    """Reads `1e-4` as a number, and refuses a repeated key rather than losing the first."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if (text := str(key.value)) in seen:
                line = key.start_mark.line + 1
                raise yaml.YAMLError(f"line {line} repeats the key {key.value!r}")
            seen.add(text)
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    pass


for _kind in (_Loader, _Dumper):  # the dumper must quote what the loader would take for a number
    _kind.add_implicit_resolver(
        "tag:yaml.org,2002:float",
        re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
        list("-+.0123456789"),
    )


def parse_yaml(text: str | bytes, source: object) -> Any:
    """Bytes may be UTF-8 or, with a byte-order mark, UTF-16."""
    require_small(text, source)
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise ValueError(f"{source} is not valid YAML in UTF-8 or UTF-16: {error}") from None


def require_small(text: str | bytes, source: object) -> None:
    """Refuse YAML that is too long or too deep. Nested aliases can expand to billions of values."""
    limit = f"{source} must have at most {_MAX_CHARACTERS:,} characters"
    if len(text) > _MAX_CHARACTERS:
        raise ValueError(f"{limit}, but has more")
    anchor_sizes: dict[str | None, float] = {}
    total, open_nodes = 0.0, []
    with contextlib.suppress(yaml.YAMLError):  # the caller's own parse reports syntax errors
        for event in yaml.parse(text, _Loader):
            if isinstance(event, yaml.AliasEvent):
                total += anchor_sizes.get(event.anchor, 0)
            elif isinstance(event, yaml.ScalarEvent):
                anchor_sizes[event.anchor] = len(event.value) + 1.0
                total += anchor_sizes[event.anchor]
            elif isinstance(event, yaml.CollectionStartEvent):
                open_nodes.append((event.anchor, total))
                anchor_sizes[event.anchor] = math.inf  # an alias inside its own anchor never ends
                total += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                anchor, start = open_nodes.pop()
                anchor_sizes[anchor] = total - start
            if total > _MAX_CHARACTERS:
                raise ValueError(f"{limit}, but its aliases expand to more")
            if len(open_nodes) > _MAX_DEPTH:
                raise ValueError(f"{source} must nest at most {_MAX_DEPTH} deep, but goes deeper")


def dump_yaml(content: Any) -> str:
    return yaml.dump(
        content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None
    )


def read_config(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        content = parse_yaml(file.read(_MAX_CHARACTERS + 1), path)
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold keys and values, got {type(content).__name__}")
    return content
