"""Explain why a column is missing, from the marks that a misread file leaves on a frame."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

from fsdml.errors import UnknownColumnError, did_you_mean, listing

_SEPARATORS = {";": "';'", "\t": "'\\t'", ",": "','", "|": "'|'", " ": "r'\\s+'"}
_MARKS = re.compile("\ufeff|ï»¿|ÿþ|þÿ|\x00")


def _plain(name: object) -> str:
    text = unicodedata.normalize("NFKC", _MARKS.sub("", str(name)))
    return " ".join(text.replace("\u200b", "").split()).strip("\"'").casefold()


def unknown_column(name: str, frame: pd.DataFrame, known: Sequence[str]) -> UnknownColumnError:
    """Return the error for a name that is not among the `known` columns."""
    cause = (
        _similar_header(name, known)
        or _header_among_rows(name, frame)
        or _wrong_separator(name, known)
        or _needs_backticks(name, known)
        or f"{did_you_mean(name, known)} The columns are {listing(known, 12)}."
    )
    return UnknownColumnError(f"The data have no column {name!r}. {cause.strip()}")


def _similar_header(name: str, known: Sequence[str]) -> str | None:
    for header in known:
        if _plain(header) != _plain(name):
            continue
        if _MARKS.search(header):
            return (
                f"The header {header!r} holds a byte-order mark or other encoding debris. "
                "Read the file with encoding='utf-8-sig' (or 'utf-16')."
            )
        return (
            f"Did you mean {header!r}? It differs only in case, quotes or surrounding spaces. "
            "Use that spelling, or tidy the headers: df.columns = df.columns.str.strip()."
        )
    return None


def _fields(text: object, separator: str) -> list[str]:
    return [_plain(field) for field in str(text).split(separator)]


def _header_among_rows(name: str, frame: pd.DataFrame) -> str | None:
    for number, row in enumerate(frame.iloc[:20, :200].itertuples(), start=1):
        label = row[0] if isinstance(row[0], tuple) else row[:1]
        cells = [cell for cell in (*label, *row[1:]) if isinstance(cell, str)]
        if any(_plain(name) in _fields(cell, sep) for cell in cells for sep in ";,\t"):
            return (
                f"That name is in row {number} of the data, so the file probably has a title or "
                "empty rows above its header. Read it again with skiprows= or header=."
            )
    return None


def _wrong_separator(name: str, known: Sequence[str]) -> str | None:
    for header in known[:3]:
        for separator, written in _SEPARATORS.items():
            if len(known) <= 3 and _plain(name) in _fields(header, separator):
                commas = " (and decimal=',' if numbers look like 1,5)" if separator == ";" else ""
                return (
                    f"One column's name holds every header, {header[:80]!r}, so the file was read "
                    f"with the wrong separator. Read it with sep={written}{commas}."
                )
    return None


def _needs_backticks(name: str, known: Sequence[str]) -> str | None:
    for header in known:
        if not header.isidentifier() and name in re.split(r"\W+", header):
            return f"If you mean {header!r}, write it in backticks: `{header}`."
    return None
