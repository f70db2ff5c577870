"""Quote a command line for the user's shell."""

import re
import shlex
import sys
from collections.abc import Iterable

_PLAIN = re.compile(r"[\w./\\:-]+")
# cmd.exe or PowerShell acts on these even between double quotes, and no escape suits both.
_UNQUOTABLE = re.compile(r'["%$`!\u201c-\u201e\r\n]|\\$')


def command_line(words: Iterable[str]) -> str:
    if sys.platform != "win32":
        return shlex.join(words)
    return " ".join(map(_for_windows, words))


def _for_windows(word: str) -> str:
    """cmd.exe knows only double quotes."""
    if _PLAIN.fullmatch(word):
        return word
    return "TYPE_THIS_NAME_YOURSELF" if _UNQUOTABLE.search(word) else f'"{word}"'
