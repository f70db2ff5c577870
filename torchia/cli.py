"""The `torchia` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser

from torchia.commands import bench, fit, inspect, plot, solve, sweep
from torchia.version import __version__

_COMMANDS: dict[str, Any] = {"solve": solve, "inspect": inspect, "plot": plot, "bench": bench}
_WITH_OWN_PARSER: dict[str, Any] = {"sweep": sweep, "fit": fit}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand and return the exit code. A mistake gets one line, not a traceback."""
    sys.path.append(os.getcwd())  # where a user's own classes are
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            words = sys.argv[1:] if argv is None else list(argv)
            if words and words[0] in _WITH_OWN_PARSER:
                _WITH_OWN_PARSER[words[0]].main(words[1:])
            else:
                arguments = _parser().parse_args(words)
                _COMMANDS[arguments.command].run(arguments[arguments.command])
    except (ArgumentError, ValueError, TypeError, OSError, MemoryError) as error:
        _say("error", error)
        return 2
    except RuntimeError as error:  # torch's allocators have no common class of error
        if "can't allocate memory" not in str(error) and "out of memory" not in str(error):
            raise
        _say("error", f"out of memory: {error}")
        return 2
    except KeyboardInterrupt:
        print("torchia: interrupted", file=sys.stderr)
        return 130
    return 0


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


def _say(kind: str, message: object) -> None:
    print(f"torchia: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
