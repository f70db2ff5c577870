"""The `torchia` command."""

import importlib.util
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser

from torchia.commands import bench, fit, inspect, plot, solve, sweep
from torchia.version import __version__

_COMMANDS: dict[str, Any] = {"solve": solve, "inspect": inspect, "plot": plot, "bench": bench}
_WITH_OWN_PARSER: dict[str, Any] = {"sweep": sweep, "fit": fit}
# How torch words a failed allocation: on Linux and macOS, on a GPU, and (the last two) on Windows.
_OUT_OF_MEMORY = ("can't allocate memory", "out of memory", "not enough memory", "bad allocation")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand and return the exit code. A mistake gets one line, not a traceback."""
    sys.path.append(os.getcwd())  # where a user's own classes are
    _fix_main_module_name()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _print_message("warning", message)
            words = sys.argv[1:] if argv is None else list(argv)
            if words and words[0] in _WITH_OWN_PARSER:
                _WITH_OWN_PARSER[words[0]].main(words[1:])
            else:
                arguments = _parser().parse_args(words)
                _COMMANDS[arguments.command].run(arguments[arguments.command])
    except (ArgumentError, ValueError, TypeError, OSError, MemoryError) as error:
        _print_message("error", error)
        return 2
    except RuntimeError as error:  # torch's allocators have no common class of error
        if not any(wording in str(error) for wording in _OUT_OF_MEMORY):
            raise
        _print_message("error", f"out of memory: {error}")
        return 2
    except KeyboardInterrupt:
        print("torchia: interrupted", file=sys.stderr)
        return 130  # 128 + SIGINT, as shells report it
    return 0


def _fix_main_module_name() -> None:
    """Lightning starts workers with `python -m NAME`, and torchia.exe has the NAME `__main__`."""
    program = sys.modules["__main__"]
    is_launcher = Path(sys.argv[0]).stem.lower() == "torchia"
    if is_launcher and getattr(program.__spec__, "name", None) == "__main__":
        program.__spec__ = importlib.util.find_spec("torchia.__main__")


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="torchia",
        description="Precoders for MIMO interference networks.",
        version=__version__,
        exit_on_error=False,
    )
    subcommands = parser.add_subcommands(dest="command")
    for name, command in _COMMANDS.items():
        subparser = ArgumentParser(description=command.__doc__, exit_on_error=False)
        command.add_arguments(subparser)
        subcommands.add_subcommand(name, subparser, help=command.__doc__)
    for name, command in _WITH_OWN_PARSER.items():  # only to list them in the help
        subcommands.add_subcommand(name, ArgumentParser(), help=command.__doc__)
    return parser


def _print_message(kind: str, message: object) -> None:
    print(f"torchia: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
