"""Run solvers over a grid of settings, and write a table and a figure."""

from typing import Any

from jsonargparse import ArgumentParser

from torchia.io.configs import bundled_configs, find_config, parse_yaml
from torchia.problem.arguments import whole_number

_OWN_OPTIONS = ("--device", "--devices", "--help")
# Never parsed as YAML, so that 007 stays a name and a title may hold a colon.
_LIST_KEYS = (
    "grid.",
    "serving",
    "weights",
    "metrics",
    "min_rates",
    "antenna_shares",
    "coherence_times",
)
_TEXT_KEYS = ("output", "channels.file", "plot.title", "plot.xlabel", "plot.ylabel")


def main(argv: list[str]) -> None:
    """Any key of the config is an option, so those are set aside before parsing."""
    parser = ArgumentParser(
        prog="torchia sweep",
        description=__doc__,
        epilog="Any key of the config can be set as well: --count 1000 --grid.snr_db 0,20 "
        "--output runs/mine. The same command resumes an interrupted sweep.",
        exit_on_error=False,
    )
    parser.add_argument("configs", nargs="+", help=f"YAML files, or {', '.join(bundled_configs())}")
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    parser.add_argument("--devices", type=int, default=1, help="processes, each with its own GPU")
    own, overrides = _split_overrides(argv)
    arguments = parser.parse_args(own)
    configs = [find_config(name) for name in arguments.configs]

    from torchia.experiments import launched_fabric, sweep

    fabric = launched_fabric(arguments.device, whole_number("--devices", arguments.devices, 1))
    for config in configs:
        folder = sweep(config, overrides, fabric)
        fabric.print(f"{folder / 'results.csv'}  {'  '.join(map(str, folder.glob('*.png')))}")


def _split_overrides(argv: list[str]) -> tuple[list[str], dict[str, Any]]:
    own, overrides, words = [], {}, iter(argv)
    for word in words:
        option, has_value, text = word.partition("=")
        if not word.startswith("--") or option in _OWN_OPTIONS:
            own.append(word)
            continue
        value = text if has_value else next(words, None)
        if value is None:
            raise ValueError(f"{option} must be followed by a value, got none")
        has_label = option.startswith(("--solvers.", "--plot.labels."))
        key = option[2:] if has_label else option[2:].replace("-", "_")
        takes_list = key.startswith(_LIST_KEYS)
        if takes_list and "," in value and "[" not in value:
            value = f"[{value}]"
        is_text = key in _TEXT_KEYS or key.startswith("plot.labels.")
        overrides[key] = value if is_text else parse_yaml(value, option)
    return own, overrides
