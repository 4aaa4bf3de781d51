"""fixest's ``i()``: a dummy for each level but the references, alone or times another variable."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.utils.stateful_transforms import stateful_transform

from fsdml._borrowed import is_declared_categorical, unwrapped
from fsdml._typing import Array
from fsdml.errors import DataError, listing
from fsdml.formula.columns import as_labels, as_numbers, numbers_as_text
from fsdml.formula.lexing import as_written, column_name
from fsdml.formula.terms import MAX_CELLS, MAX_COLUMNS
from fsdml.sample.design import Block
from fsdml.sample.panel import written as as_text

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
    """Name the columns as fixest does: year::2005, year::2005:treated or year::2005:group::b."""
    if extra or (other is not None and np.ndim(unwrapped(other)) == 0):
        given = extra[0] if extra else other
        raise DataError(f"i() takes one or two variables. For a reference write ref={given!r}.")
    columns = _dummies(x, written[0], ref, _state.setdefault("x", {}))
    if other is not None:
        plain = pd.Series(unwrapped(other))
        slope = None if is_declared_categorical(other) else as_numbers(plain)
        is_text = slope is None and ref2 is None and not is_declared_categorical(other)
        if is_text and (problem := numbers_as_text(written[1], plain)):
            raise problem
        by = {written[1]: slope} if slope is not None and ref2 is None else None
        by = by or _dummies(plain, written[1], ref2, _state.setdefault("other", {}))
        _check_size(len(columns) * len(by), len(plain), written[0])
        columns = {
            f"{a}:{b}": left * right for a, left in columns.items() for b, right in by.items()
        }
    return FactorValues(columns, kind="numerical", format="{field}")


def _dummies(values: Any, name: str, ref: Any, state: dict[str, Any]) -> dict[str, Array]:
    labels = as_labels(pd.Series(unwrapped(values)))
    present = [as_text(level) for level in labels.cat.categories.tolist()]
    if not state:
        state.update(name=name, levels=present, references=_references(ref, present, name))
    if unseen := [level for level in present if level not in state["levels"]]:
        raise DataError(
            f"The new data have unseen levels of {name!r}: {listing(unseen)}. Leave those rows out."
        )
    kept = [level for level in state["levels"] if level not in state["references"]]
    _check_size(len(kept), len(labels), name)
    codes, place = labels.cat.codes.to_numpy(), {level: k for k, level in enumerate(present)}
    return {f"{name}::{x}": np.where(codes < 0, np.nan, codes == place.get(x, -2)) for x in kept}


def _references(ref: Any, levels: list[str], name: str) -> list[str]:
    given = [] if ref is None else list(ref) if pd.api.types.is_list_like(ref) else [ref]
    references = [as_text(each) for each in given]
    if absent := [each for each in references if each not in levels]:
        raise DataError(
            f"The reference {', '.join(absent)} is not a level of {name!r} in the rows in use, "
            f"which has {listing(levels, 12)}. Rows where it is missing are dropped, so give "
            "never-treated units a code such as -1000, and list that in ref=."
        )
    if len(set(references)) == len(levels):
        raise DataError(f"Every level of {name!r} is a reference, so i() has no column left.")
    return references


def _check_size(n_columns: int, n_rows: int, name: str) -> None:
    if n_columns > MAX_COLUMNS or n_columns * n_rows > MAX_CELLS:
        raise DataError(
            f"i({name}) gives {n_columns:,} columns of {n_rows:,} rows, and the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Pool the distant periods."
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


def timeline(states: Iterable[Mapping[str, Any]], block: Block, term: str) -> dict[str, Any] | None:
    """Map each level of a term's one i() to its column, or to None if it is a reference."""
    own = [s["x"] for state in states for s in state.values() if "references" in s.get("x", ())]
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
