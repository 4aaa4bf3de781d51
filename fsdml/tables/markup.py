"""Escaping for LaTeX, Markdown and CSV, and number formats that never round a value to zero."""

from __future__ import annotations

import math
import re
import unicodedata

_LATEX = {
    "†": r"$^\dagger$",
    "‡": r"$^\ddagger$",
    "–": r"\textendash{}",
    "×": r"$\times$",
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
for _letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ":
    _name = unicodedata.name(_letter).split()[-1].lower().replace("lamda", "lambda")
    _LATEX[_letter] = f"$\\{_name.title() if _letter.isupper() else _name}$"
_LATEX |= {greek: latin for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)}
_LATEX |= {"ο": "$o$", "ϵ": r"$\epsilon$", "ϕ": r"$\phi$", "µ": r"$\mu$", "ϰ": r"$\kappa$"}
for _letter, _name in zip("ςϑϖϱ", ("sigma", "theta", "pi", "rho"), strict=True):
    _LATEX[_letter] = f"$\\var{_name}$"
_ACCENTS = {
    "\u0300": "grave",
    "\u0301": "acute",
    "\u0302": "hat",
    "\u0303": "tilde",
    "\u0304": "bar",
    "\u0305": "bar",
    "\u0307": "dot",
    "\u0308": "ddot",
}


def one_line(text: object) -> str:
    """Return the text with line breaks and other control characters turned into spaces."""
    return re.sub(r"[\x00-\x1f\x7f]+", " ", unicodedata.normalize("NFC", str(text)))


def latex(text: str) -> str:
    """Escape text for pdfLaTeX, with Greek letters and mathematical signs set as mathematics."""
    letters = re.findall(".[\u0300-\u036f]*", one_line(text))
    return re.sub(r"-(?=-)", "-{}", "".join(map(_latex_letter, letters)))


def _latex_letter(letter: str) -> str:
    """Escape one character. Accents that text fonts lack, as in θ̂, are set in mathematics."""
    base, *marks = list(unicodedata.normalize("NFD", letter))
    is_greek = unicodedata.name(base, "").startswith("GREEK")
    if letter in _LATEX or not marks or not (is_greek or len(letter) > 1) or not base.isalpha():
        return "".join(_LATEX.get(each, each) for each in letter)
    symbol = _LATEX.get(base, base).strip("$")
    for mark in marks:
        symbol = f"\\{_ACCENTS[mark]}{{{symbol}}}" if mark in _ACCENTS else symbol
    return f"${symbol}$"


def latex_number(text: str) -> str:
    """Set formatted numbers in mathematics, for true minus signs and powers of ten."""
    text = re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", text)
    text = re.sub(r",(?=\d)|<", r"{\g<0>}", text)
    return "$" + text.replace("inf", r"\infty").replace("nan", r"\mathrm{NaN}") + "$"


def markdown(text: str) -> str:
    """Escape text for a cell of a Markdown table."""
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
    places = decimals(value, digits)
    if size and places == digits and size < 10.0**-digits:
        return f"{value:.1e}"
    return f"{value + 0.0:.{places}f}"


def pvalue(value: float, digits: int) -> str:
    """Write a p-value with at least two decimals, or the bound that it falls below."""
    digits = max(digits, 2)
    return f"<{10.0**-digits:.{digits}f}" if value < 10.0**-digits else f"{value:.{digits}f}"


def decimals(value: float, digits: int) -> int:
    """Return `digits`, or up to seven decimals if a small value needs them for two figures."""
    if not 0 < abs(value) < 10.0**-digits:
        return digits
    needed = 1 - math.floor(math.log10(abs(value)))
    return needed if needed <= 7 else digits
