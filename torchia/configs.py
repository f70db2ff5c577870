"""Find a config: a file of the user's, or by name one that ships with torchia."""

from pathlib import Path

_PACKAGE = Path(__file__).parent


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
