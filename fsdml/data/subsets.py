"""Read the `subset` and `split` arguments, which choose rows before any other is dropped."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fsdml._typing import Codes, Mask
from fsdml.errors import DataError, FormulaError, counted, listing
from fsdml.formula.lexing import column_name, protect_names
from fsdml.frames.columns import factorize, missing_rows, sorted_order
from fsdml.frames.table import Table, align


@dataclass(frozen=True, eq=False)
class Subset:
    """The rows of the frame that a model may use, or None for all, and its lines in a summary."""

    mask: Mask | None = None
    facts: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Partition:
    """The samples of `split`. `codes` has each row's sample, or -1 if it is in none."""

    name: str
    codes: Codes
    levels: list[Any]
    within: Subset

    def label(self, k: int) -> str:
        """Name a sample. Text says what it is, and a number needs its variable's name."""
        level = self.levels[k]
        return level if isinstance(level, str) else f"{self.name} = {_written(level)}"

    def subset(self, k: int) -> Subset:
        fact = f"{self.name} = {_written(self.levels[k])}"
        return Subset(self.codes == k, self.within.facts | {"Sample": fact})


def read_subset(subset: Any, table: Table, namespace: Mapping[str, Any]) -> Subset:
    """Read a condition, or one truth value for each row. A missing one counts as false."""
    if subset is None:
        return Subset()
    column = _values("subset", subset, table, namespace).dropna()
    if not column.isin([True, False]).all():
        raise DataError(
            f"subset must be true or false in each row, but it has {listing(column.unique(), 3)}. "
            "Write a condition, such as subset='year > 2000'."
        )
    mask = np.zeros(table.n_rows, dtype=bool)
    mask[column.index] = column.to_numpy(bool)
    text = " ".join(subset.split()) if isinstance(subset, str) else "an array"
    if not mask.any():
        raise DataError(f"subset ({text}) is true in no row. Check the values that it compares.")
    return Subset(mask, {"Subset": f"{text} ({mask.sum():,} of {counted(len(mask), 'row')})"})


def read_split(split: Any, table: Table, namespace: Mapping[str, Any], within: Subset) -> Partition:
    """Read a column, an expression or an array, whose values are taken in their sorted order."""
    if isinstance(split, list | tuple) and len(split) != table.n_rows:
        raise DataError("split takes one variable. To cross several, combine them in one column.")
    column = _values("split", split, table, namespace)
    name = split if isinstance(split, str) else str(column.name or "sample")
    used = ~missing_rows(column) if within.mask is None else ~missing_rows(column) & within.mask
    if not used.any():
        raise DataError(f"split ({name}) is missing in every row.")
    own, levels = factorize(column[used])
    order = sorted_order(levels)
    codes = np.full(table.n_rows, -1)
    codes[used] = np.argsort(order)[own]
    return Partition(name, codes, list(levels[order]), within)


def _written(level: Any) -> str:
    if isinstance(level, pd.Timestamp) and level == level.normalize():
        return str(level.date())
    is_whole = isinstance(level, float | np.floating) and float(level).is_integer()
    return str(int(level) if is_whole else level)


def _values(argument: str, given: Any, table: Table, namespace: Mapping[str, Any]) -> pd.Series:
    """Return an argument's value in each row. Text is a column, or is read as pandas' query is."""
    if not isinstance(given, str):
        return align(given, table.index, argument)
    if table.find(given) is not None:
        return table.column(given)
    code = protect_names(given).strip()
    used = [word for word in re.findall(r"\w+", code) if table.find(column_name(word))]
    columns = {w: _comparable(table.column(column_name(w))).set_axis(table.index) for w in used}
    names = {"np": np, **namespace, **columns}
    try:
        value = pd.DataFrame().eval(code, engine="python", resolvers=[names], local_dict=namespace)
    except pd.errors.UndefinedVariableError as error:
        raise table.unknown(column_name(str(error).split("'")[1])) from None
    except Exception as error:  # pandas raises many types on text that it cannot evaluate
        raise FormulaError(f"Cannot evaluate {argument}={given!r}: {error}") from error
    if isinstance(value, pd.DataFrame):  # "a = 1" is an assignment
        raise FormulaError(f"Cannot evaluate {argument}={given!r}. To compare, write ==.")
    return align(value, table.index, argument)


def _comparable(column: pd.Series) -> pd.Series:
    """Turn a nullable type's missing values into NaN, so that comparisons give one answer."""
    if getattr(column.dtype, "na_value", None) is not pd.NA or not column.hasnans:
        return column
    return column.astype(object).where(column.notna(), np.nan).infer_objects()
