"""Read what a table or plot needs from fsdml, statsmodels, linearmodels and pyfixest results."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from fsdml.errors import check_alpha, check_option
from fsdml.tables.naming import Key, Renaming, name_key, name_parts, term_key
from fsdml.tables.peers import read_peer
from fsdml.tables.table_column import Column


@dataclass(frozen=True)
class Listed:
    """One of the results that a user listed, with what they and its set call it.

    `name` is from `names` or a dict's key. A member of a set also has the set's `label` for it,
    its `sample` if the set is split, and as its `group` the key of the whole set.
    """

    result: Any
    name: str | None = None
    group: str | None = None
    sample: str | None = None
    label: str | None = None
    number: int = 0  # of its column

    @property
    def has_failed(self) -> bool:
        return hasattr(self.result, "_failure")


def listed_results(results: Any, names: Sequence[str] | None = None) -> list[Listed]:
    """Accept one result, a list of them, or a dict from names to results. Any may be a set."""
    if isinstance(results, Mapping):
        listed = _keyed(results)
    else:
        several = results if isinstance(results, list | tuple) else [results]
        listed = [member for each in several for member in _members(each)]
    if not listed:
        raise ValueError("Give at least one fitted result.")
    listed = [replace(each, number=k) for k, each in enumerate(listed, start=1)]
    if names is None:
        return listed
    if isinstance(names, str) or not hasattr(names, "__len__") or len(names) != len(listed):
        raise ValueError(
            f"names must be a list with one name for each of the {len(listed)} results."
        )
    return [replace(each, name=str(name)) for each, name in zip(listed, names, strict=True)]


def _members(result: Any) -> list[Listed]:
    if hasattr(type(result), "_table_set"):
        members, samples, labels = result._table_set()
        rows = zip(members, samples or [None] * len(members), labels, strict=True)
        return [Listed(member, sample=sample, label=label) for member, sample, label in rows]
    if hasattr(result, "to_list"):  # pyfixest's several estimations
        return [Listed(member) for member in result.to_list()]
    return [Listed(result)]


def _keyed(results: Mapping[Any, Any]) -> list[Listed]:
    """Name each result by its key. If some key has several results, keys span their columns."""
    members = {str(key): _members(each) for key, each in results.items()}
    if all(len(own) == 1 for own in members.values()):
        return [replace(own[0], name=key) for key, own in members.items()]
    return [replace(each, group=key) for key, own in members.items() for each in own]


def is_own(result: Any) -> bool:
    """Say whether a result is fsdml's, which describes its own column."""
    return hasattr(type(result), "_table_column")


def read_columns(results: Sequence[Any], alpha: float) -> list[Column]:
    """Describe each result as a column. None gives an empty one."""
    check_alpha(alpha)
    columns = [_column(result, alpha) for result in results]
    pairs = list(zip(results, columns, strict=True))
    if not any(is_own(result) and "const" in own.estimates.index for result, own in pairs):
        for column in columns:  # statsmodels' add_constant has its own word
            column.estimates.index = column.estimates.rename({"const": "Intercept"}).index
    return columns


def _column(result: Any, alpha: float) -> Column:
    if result is None:
        return Column.empty()
    if hasattr(result, "_failure"):
        return Column.empty(str(result.endog_names), str(result._failure))
    return result._table_column(alpha) if is_own(result) else read_peer(result, alpha)


def require_results(listed: Sequence[Listed]) -> None:
    """Refuse None in place of a result, and a set in which every fit failed."""
    if any(each.result is None for each in listed):
        raise TypeError("Cannot tabulate None. Pass fitted results.")
    if all(each.has_failed for each in listed):
        raise ValueError(f"Every fit failed. The first: {listed[0].result._failure}")


def coefficient_names(columns: Iterable[Column]) -> list[str]:
    """Return each coefficient's name once, with any intercept last."""
    names = dict.fromkeys(name for column in columns for name in column.estimates.index)
    return sorted(names, key=lambda name: name == "Intercept")


def choose_names(names: Sequence[str], keep: Any, drop: Any, order: Any) -> list[str]:
    """Return the coefficients to show. Each option takes names or compiled regular expressions."""
    kept = names if keep is None else _matching("keep", keep, names)
    shown = set(kept) - set(_matching("drop", drop, names))
    if not shown:
        raise ValueError("keep and drop leave no coefficient to show.")
    first = _matching("order", order, names)
    return [name for name in dict.fromkeys([*first, *kept]) if name in shown]


def _matching(option: str, patterns: Any, names: Sequence[str]) -> list[str]:
    """Return the names that an option picks, in its order and in each of their spellings."""
    if patterns is None:
        return []
    spellings: dict[Key, list[str]] = {}
    for name in names:
        spellings.setdefault(name_key(name), []).append(name)
    is_single = isinstance(patterns, str) or not isinstance(patterns, Iterable)
    found: list[str] = []
    for pattern in [patterns] if is_single else patterns:
        if hasattr(pattern, "search"):
            found += [
                each for n in filter(pattern.search, names) for each in spellings[name_key(n)]
            ]
            continue
        name = "Intercept" if pattern == "const" and pattern not in names else str(pattern)
        own = spellings.get(name_key(name)) or _levels(name, names)
        if not own:
            check_option(f"coefficient in {option}", name, names)
        found += own
    return list(dict.fromkeys(found))


def _levels(term: str, names: Sequence[str]) -> list[str]:
    """Return a term's coefficients, such as law[T.yes] for law and year::2005 for year.

    If it has none, those of an i() on it with another variable serve, as year::2005:treated.
    """
    if any(part.level is not None for part in name_parts(term)):
        return []
    own = [name for name in names if term_key(name) == term_key(term)]
    return own or [name for name in names if re.search(rf"(^|:){re.escape(term)}::", name)]


@dataclass(frozen=True)
class CoefficientRow:
    """One row of estimates. `names` has its coefficient in each column, or None."""

    title: str
    key: Key
    names: list[str | None]

    def estimates(self, columns: Sequence[Column]) -> list[pd.Series | None]:
        """Return its row of `Column.estimates` in each column."""
        pairs = zip(self.names, columns, strict=True)
        return [None if name is None else column.estimates.loc[name] for name, column in pairs]


def coefficient_rows(
    names: Sequence[str], columns: Sequence[Column], renaming: Renaming
) -> list[CoefficientRow]:
    """Give each name a row. Those with one meaning or label share it, unless a column has both."""
    rows: list[CoefficientRow] = []
    by_key: dict[Key, list[CoefficientRow]] = {}
    for name in names:
        places = [k for k, column in enumerate(columns) if name in column.estimates.index]
        if not places:
            continue
        title, key = renaming.coefficient(name)
        alike = by_key.setdefault(key, [])
        row = next((each for each in alike if all(each.names[k] is None for k in places)), None)
        if row is None:
            row = CoefficientRow(title, key, [None] * len(columns))
            alike.append(row)
            rows.append(row)
        for k in places:
            row.names[k] = name
    return _in_numeric_order(rows)


def _in_numeric_order(rows: list[CoefficientRow]) -> list[CoefficientRow]:
    """Slot the levels that only later columns have, such as event times, among the first's."""
    families: dict[Key, list[tuple[float, int]]] = {}
    for place, row in enumerate(rows):
        name = next(filter(None, row.names), "")
        numbers = [part.number for part in name_parts(name) if part.level is not None]
        if len(numbers) == 1 and numbers[0] is not None:
            family = tuple(part[:-1] for part in row.key)
            families.setdefault(family, []).append((numbers[0], place))
    ordered = list(rows)
    for members in families.values():
        first = min(k for _, place in members for k, n in enumerate(rows[place].names) if n)
        own = [number for number, place in members if rows[place].names[first]]
        if own == sorted(own):  # else the user, or the categorical, has set another order
            for (_, slot), (_, place) in zip(members, sorted(members), strict=True):
                ordered[slot] = rows[place]
    return ordered
