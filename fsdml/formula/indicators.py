"""fixest's ``i()``: a dummy for each level but the references, alone or times another variable."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.utils.stateful_transforms import stateful_transform

from fsdml._borrowed import is_declared_categorical, unwrapped
from fsdml._typing import Array, Codes
from fsdml.errors import DataError, listing
from fsdml.formula.lexing import as_written, column_name
from fsdml.frames.clocks import DATE_KINDS, Numbers, dates_clock
from fsdml.frames.columns import as_labels, as_numbers, factorize, numbers_as_text, refuse_unseen
from fsdml.sample.design import Block
from fsdml.sample.panel import written as as_text
from fsdml.support import budgets

_ARGUMENTS = ("x", "other")


@stateful_transform
def indicators(
    x: Any,
    other: Any = None,
    *extra: Any,
    ref: Any = None,
    ref2: Any = None,
    written: Sequence[str] = _ARGUMENTS,
    _state: Any = None,
) -> Any:
    """Evaluate ``i(x, other, ref=, ref2=)`` to a column for each level or pair of levels.

    Columns are named as in fixest: year::2005, year::2005:treated or year::2005:group::b. `written`
    is the text of the two variables, which `pass_names` supplies. formulaic keeps `_state` from the
    fit, so that new rows get the same columns.
    """
    if extra or (other is not None and np.ndim(unwrapped(other)) == 0):
        given = extra[0] if extra else other
        raise DataError(f"i() takes one or two variables. For a reference write ref={given!r}.")
    first = _Levels.of(x, written[0], ref, _state.setdefault("x", {}))
    if other is None:
        return FactorValues(first.dummies(), kind="numerical", format="{field}")
    plain = pd.Series(unwrapped(other))
    slope = None if is_declared_categorical(other) else as_numbers(plain)
    is_text = slope is None and ref2 is None and not is_declared_categorical(other)
    if is_text and (problem := numbers_as_text(written[1], plain)):
        raise problem
    if slope is not None and ref2 is None:
        by = {written[1]: slope}
    else:
        second = _Levels.of(plain, written[1], ref2, _state.setdefault("other", {}))
        _check_size(len(first.kept) * len(second.kept), len(plain), written[0])
        by = second.dummies()
    columns = {f"{a}:{b}": left * by[b] for a, left in first.dummies().items() for b in by}
    return FactorValues(columns, kind="numerical", format="{field}")


@dataclass(frozen=True, eq=False)
class _Levels:
    """One variable of an i(): its rows' codes, and the code of each level that gets a column."""

    name: str
    codes: Codes
    kept: dict[str, int]

    @classmethod
    def of(cls, values: Any, name: str, ref: Any, state: dict[str, Any]) -> _Levels:
        """Learn the levels into an empty `state`, or else apply those that it has."""
        column = pd.Series(unwrapped(values))
        zone = getattr(column.dtype, "tz", None)
        if zone is not None and state.get("zone") is not None:
            column = column.dt.tz_convert(state["zone"])
        given = _listed(ref)
        if not state:
            _check_size(len(factorize(column)[1]) - len(given), len(column), name)
        labels = as_labels(column)
        present = [as_text(level) for level in labels.cat.categories.tolist()]
        if not state:
            references = _references(given, labels.cat.categories, present, name)
            state.update(name=name, levels=present, references=references, zone=zone)
        refuse_unseen(name, present, set(state["levels"]))
        place = {level: k for k, level in enumerate(present)}
        kept = {x: place.get(x, -2) for x in state["levels"] if x not in state["references"]}
        _check_size(len(kept), len(labels), name)
        return cls(name, labels.cat.codes.to_numpy(), kept)

    def dummies(self) -> dict[str, Array]:
        """Return each kept level's column by name, with NaN where the variable is missing."""
        return {
            f"{self.name}::{level}": np.where(self.codes < 0, np.nan, self.codes == code)
            for level, code in self.kept.items()
        }


def _listed(ref: Any) -> list[Any]:
    if ref is None:
        return []
    return list(ref) if pd.api.types.is_list_like(ref) else [ref]


def _references(given: list[Any], labels: pd.Index, levels: list[str], name: str) -> list[str]:
    """Return the levels that `ref=` names. `levels` is the text of each of the `labels`."""
    references = [_level_named(each, labels, levels) for each in given]
    if absent := [each for each in references if each not in levels]:
        raise DataError(
            f"The reference {', '.join(absent)} is not a level of {name!r} in the rows in use, "
            f"which has {listing(levels, 12)}. Rows where it is missing are dropped, so give "
            "never-treated units a code such as -1000, and list that in ref=."
        )
    if len(set(references)) == len(levels):
        raise DataError(f"Every level of {name!r} is a reference, so i() has no column left.")
    return references


def _level_named(ref: Any, labels: pd.Index, levels: list[str]) -> str:
    """Return the level that is written as the reference is, or is the same number or instant."""
    if as_text(ref) in levels:
        return as_text(ref)
    is_dated = pd.api.types.infer_dtype(labels) in DATE_KINDS
    clock = dates_clock(labels) if is_dated else Numbers()
    same = np.flatnonzero(clock.instants(labels) == clock.instants(pd.Index([ref], dtype=object)))
    return levels[same[0]] if len(same) == 1 else as_text(ref)


def _check_size(n_columns: int, n_rows: int, name: str) -> None:
    if n_columns > budgets.MAX_TERM_COLUMNS or n_columns * n_rows > budgets.MAX_BLOCK_CELLS:
        raise DataError(
            f"i({name}) gives {n_columns:,} columns of {n_rows:,} rows, and the limits are "
            f"{budgets.MAX_TERM_COLUMNS:,} columns and {budgets.MAX_BLOCK_CELLS:,} cells. "
            "Pool the distant periods."
        )


def pass_names(call: ast.Call) -> None:
    """Tell a call of `indicators` how its variables were written."""
    given = dict(zip(_ARGUMENTS, call.args, strict=False)) | {k.arg: k.value for k in call.keywords}
    texts = [_written(given[name]) for name in _ARGUMENTS if name in given]
    call.keywords.append(ast.keyword("written", ast.parse(repr(texts), mode="eval").body))


def _written(node: ast.expr) -> str:
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "C" and node.args:
        node = node.args[0]
    return column_name(node.id) if isinstance(node, ast.Name) else as_written(ast.unparse(node))


def two_arms(states: Iterable[Mapping[str, Any]]) -> Iterator[tuple[str, str]]:
    """Yield the endings of the columns' names in each i(x, other) that keeps both of two arms."""
    for own in (s["other"] for state in states for s in state.values() if "other" in s):
        if len(own["levels"]) == 2 and not own["references"]:
            base, treated = (f":{own['name']}::{level}" for level in own["levels"])
            yield base, treated


def indicator_states(states: Iterable[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """Return the name, levels and references of the first variable of each i() in some factors.

    `states` holds the factors' entries in `Evaluator.states`.
    """
    return [s["x"] for state in states for s in state.values() if "references" in s.get("x", ())]


def timeline(states: Iterable[Mapping[str, Any]], block: Block, term: str) -> dict[str, Any] | None:
    """Map each level of a term's i() to its column's name, or to None if it is a reference.

    Event-study plots read this. There is none unless the term has one i(), and a column per level.
    """
    own = indicator_states(states)
    if len(own) != 1:
        return None
    names = [name for name, owner in zip(block.names, block.terms, strict=True) if owner == term]
    found: dict[str, Any] = {}
    for level in own[0]["levels"]:
        matches = [name for name in names if f":{own[0]['name']}::{level}:" in f":{name}:"]
        if len(matches) > 1:
            return None
        if matches or level in own[0]["references"]:
            found[level] = matches[0] if matches else None
    return found
