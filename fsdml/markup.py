"""Keep text as text in LaTeX, Markdown and CSV, and write numbers that never round to nothing."""

from __future__ import annotations

import math
import re
import unicodedata

_LATEX = {
    **{character: f"\\{character}" for character in "_%&#${}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    "[": "{[}",  # after a line break, LaTeX would read [ and * as its arguments
    "]": "{]}",
    "*": "{*}",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "≈": r"$\approx$",
    "′": "$'$",
    "∆": r"$\Delta$",
    **{f: f"$_{digit}$" for digit, f in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}
for _letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ":
    _name = unicodedata.name(_letter).split()[-1].lower().replace("lamda", "lambda")
    _LATEX[_letter] = f"$\\{_name.title() if _letter.isupper() else _name}$"


def one_line(text: object) -> str:
    """Return the text with line breaks and other control characters turned into spaces."""
    return re.sub(r"[\x00-\x1f\x7f]+", " ", unicodedata.normalize("NFC", str(text)))


def latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in one_line(text))
    return re.sub(r"-(?=-)", "-{}", escaped)


def markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_|\[\]$~#])", r"\\\1", one_line(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def spreadsheet(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    text = one_line(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def number(value: float, digits: int) -> str:
    """Write `digits` decimals, or two significant figures where those would show nothing."""
    if not math.isfinite(value):
        return str(value)
    size = abs(value)
    if size >= 1e10:
        return f"{value:.{max(digits, 1)}e}"
    if size == 0 or size >= 10.0**-digits:
        return f"{value + 0.0:.{digits}f}"
    decimals = 1 - math.floor(math.log10(size))
    return f"{value:.{decimals}f}" if decimals <= max(digits, 7) else f"{value:.1e}"
