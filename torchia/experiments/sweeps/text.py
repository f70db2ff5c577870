r"""The words in figures and tables.

They are kept in Matplotlib's notation: `$...$` is maths, `\$` is a dollar sign, and every other
character stands for itself. `literal` and `with_maths` bring a user's text into that notation.
"""

import re
import unicodedata
from typing import Any

from matplotlib.mathtext import MathTextParser

AXIS_LABELS = {  # a figure's x axis is the first of these that has several values
    "min_rate": "Least rate (bit/s/Hz)",
    "pilot_power_dbm": "Pilot power (dBm)",
    "pilot_snr_db": "Pilot SNR (dB)",
    "subcarriers_per_block": "Subcarriers per block",
    "power_dbm": "Transmit power (dBm)",
    "tx_antennas": "Transmit antennas",
    "snr_db": "SNR (dB)",
    "alpha": "Cross-link amplitude \N{GREEK SMALL LETTER ALPHA}",
    "kappa": "Ricean factor \N{GREEK SMALL LETTER KAPPA}",
    "estimation_error": "Estimation error",
    "size": "Users x Nr x Nt",
    "pilots": "Orthogonal pilots",
    "time_correlation": "Time correlation",
    "subcarriers": "Subcarriers",
    "subcarrier_spacing": "Subcarrier spacing (Hz)",
    "delay_spread": "Delay spread (s)",
}
CAPTIONS = {
    "min_rate": "at least {:g} bit/s/Hz",
    "pilot_power_dbm": "pilots at {:g} dBm",
    "pilot_snr_db": "pilots at {:g} dB",
    "subcarriers_per_block": "blocks of {}",
    "pilots": "{} pilots",
    "time_correlation": "time correlation {:g}",
    "subcarriers": "{} subcarriers",
    "power_dbm": "{:g} dBm",
    "size": "{}",
    "alpha": "\N{GREEK SMALL LETTER ALPHA} = {:g}",
    "kappa": "\N{GREEK SMALL LETTER KAPPA} = {:g}",
    "estimation_error": "error {:g}",
    "snr_db": "{:g} dB",
    "solver": "{}",
    "metric": "{}",
}
METRIC_LABELS = {
    "sum_rate": "Sum rate (bit/s/Hz)",
    "worst_rate": "Worst user's rate (bit/s/Hz)",
    "fifth_percentile": "5th percentile of rates (bit/s/Hz)",
    "jain_index": "Jain's index",
    "total_power": "Total power",
    "efficiency": "Energy efficiency",
    "feasible": "Share of feasible networks",
    "net_rate": "Net sum rate (bit/s/Hz)",
    "objective": "Each solver's objective",
}
_SYMBOL = r"(?:\\\$|\$[^$]*\$|(?!\\\$)[^$\n])"  # a dollar sign, a formula or another character
_LATEX = {
    **{c: "\\" + c for c in "&%#_{}"},
    **{c: "{" + c + "}" for c in "[]*"},  # or the end of the row before would read them as options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
}


def literal(text: str) -> str:
    return text.replace("$", r"\$")


def with_maths(name: str, text: Any) -> str:
    r"""Like `literal`, but what stands between `\(` and `\)` is maths."""
    if not isinstance(text, str):
        raise ValueError(f"{name} must be text, got {text!r}")
    parts = re.split(r"\\\((.+?)\\\)", text)
    result = "".join(f"${part}$" if i % 2 else literal(part) for i, part in enumerate(parts))
    try:
        if any(re.search(r"\$|(?<!\\)[%#&]", formula) for formula in parts[1::2]):
            raise ValueError  # Matplotlib takes some of these, but LaTeX would not
        for line in result.splitlines() if len(parts) > 1 else ():
            MathTextParser("path").parse(line)
    except ValueError:
        raise ValueError(rf"{name} must have valid maths between \( and \), got '{text}'") from None
    return result


def caption(name: str, value: Any) -> str:
    """A value of a grid axis, with its symbol or unit."""
    return literal(CAPTIONS[name].format(value) if name in CAPTIONS else f"{name} = {value}")


def wrapped(text: str, width: int) -> list[str]:
    """Lines of at most `width` symbols, broken at spaces if possible and never within maths."""
    line = f"{_SYMBOL}{{1,{width}}}"
    return [found.strip() for found in re.findall(rf"{line}(?:\s+|$)|{line}", text)]


def latex(text: str) -> str:
    """`text` as LaTeX source."""

    def escaped(symbol: str) -> str:
        name = unicodedata.name(symbol[0], "").replace("LAMDA", "LAMBDA")
        if greek := re.fullmatch(r"GREEK SMALL LETTER (?!OMICRON)(\w+)", name):
            return f"$\\{greek[1].lower()}$"  # pdfLaTeX has no Greek letters outside maths
        return _LATEX.get(symbol, symbol)

    source = "".join(map(escaped, re.findall(_SYMBOL, " ".join(text.split()))))
    return re.sub("-(?=-)", "-{}", source)  # or two hyphens would become a dash
