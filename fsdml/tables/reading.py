"""Read what a table or plot needs from fsdml, statsmodels, linearmodels and pyfixest results."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from fsdml.errors import check_alpha, check_option
from fsdml.tables.peers import read_peer
from fsdml.tables.table_column import Column


def named_results(results: Any, names: Sequence[str] | None) -> tuple[list[Any], list[str] | None]:
    """Accept one result, a list of them, or a dict from column names to results."""
    if isinstance(results, Mapping):
        names, results = names or list(results), list(results.values())
    elif hasattr(results, "to_list"):  # pyfixest's several estimations
        results = results.to_list()
    elif not isinstance(results, list | tuple):
        results = [results]
    if not results:
        raise ValueError("Give at least one fitted result.")
    if names is not None and (isinstance(names, str) or len(names) != len(results)):
        raise ValueError(
            f"names must be a list with one name for each of the {len(results)} results."
        )
    return list(results), None if names is None else [str(name) for name in names]


def choose_rows(columns: Sequence[Column], keep: Any, drop: Any, order: Any) -> list[str]:
    """Return the coefficients to show. Each option takes names or compiled regular expressions."""
    names = list(dict.fromkeys(name for column in columns for name in column.estimates.index))
    names.sort(key=lambda name: name == "Intercept")

    def matching(option: str, patterns: Any) -> list[str]:
        found: list[str] = []
        is_single = isinstance(patterns, str) or hasattr(patterns, "search")
        for pattern in [patterns] if is_single else patterns:
            if hasattr(pattern, "search"):
                found += filter(pattern.search, names)
            else:
                found += _levels(str(pattern), names) or [canonical(pattern, names)]
                check_option(f"coefficient in {option}", found[-1], names)
        return list(dict.fromkeys(found))

    rows = names if keep is None else matching("keep", keep)
    dropped, first = matching("drop", drop or ()), matching("order", order or ())
    rows = [name for name in dict.fromkeys([*first, *rows]) if name in rows and name not in dropped]
    if not rows:
        raise ValueError("keep and drop leave no coefficient to show.")
    return rows


def _levels(name: str, known: Sequence[str]) -> list[str]:
    """Return the coefficients of a categorical, such as law[T.yes] for law."""
    levels = [
        each for each in dict.fromkeys(known) if re.fullmatch(rf"{re.escape(name)}\[[^\]]*\]", each)
    ]
    return [] if name in known else levels


def relabelled(labels: Mapping[str, str] | None, known: Sequence[str]) -> dict[str, str]:
    """Key the user's labels by our names. A categorical's name stands for its only contrast."""
    renamed: dict[str, str] = {}
    for name, label in (labels or {}).items():
        levels = _levels(str(name), known)
        only_contrast = levels if len(levels) == 1 else []
        renamed |= dict.fromkeys([canonical(name, known), *only_contrast], label)
    return renamed


def canonical(name: Any, known: Sequence[str]) -> str:
    """Return the known spelling of a name. Libraries space their terms differently."""
    name = "Intercept" if name == "const" and name not in known else str(name)
    if name in known or "(" not in name:
        return name
    alike = {each for each in known if _spacing_aside(each) == _spacing_aside(name)}
    return alike.pop() if len(alike) == 1 else name


def _spacing_aside(name: str) -> str:
    """Drop the spaces of a term's code, and keep those of its level."""
    code, bracket, level = name.rpartition(")[")
    return code.replace(" ", "") + bracket + level if bracket else name.replace(" ", "")


def is_own(result: Any) -> bool:
    """Say whether a result is fsdml's, which describes its own column."""
    return hasattr(type(result), "_table_column")


def read_columns(results: Sequence[Any], alpha: float) -> list[Column]:
    """Describe each result as a column, with one spelling for each coefficient's name."""
    check_alpha(alpha)
    columns = [r._table_column(alpha) if is_own(r) else read_peer(r, alpha) for r in results]
    pairs = zip(results, columns, strict=True)
    known = [name for result, column in pairs if is_own(result) for name in column.estimates.index]
    for column in columns:
        names = [canonical(name, known) for name in column.estimates.index]
        column.estimates.index = pd.Index(names)
        known += names
    return columns
