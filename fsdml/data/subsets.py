"""Read the `subset` and `split` arguments, which choose rows before any other is dropped."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fsdml._typing import Codes, Mask
from fsdml.errors import DataError, FormulaError, counted, listing
from fsdml.formula.lexing import column_name, protect_names
from fsdml.frames.columns import as_labels, missing_rows
from fsdml.frames.table import Table, align

_QUOTED = r"""'[^']*'|"[^"]*\""""
_ON_MISSING = {"isna", "notna", "isnull", "notnull", "isnan", "fillna"}
# Kinds of column, as pandas' infer_dtype names them.
_NUMBERS = ("integer", "floating", "mixed-integer-float", "boolean")
_NOT_NUMBERS = ("string", "datetime64", "period")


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
    """Read a column, an expression or an array. Its values are sorted, as a treatment's are."""
    if isinstance(split, list | tuple) and len(split) != table.n_rows:
        raise DataError("split takes one variable. To cross several, combine them in one column.")
    column = _values("split", split, table, namespace)
    name = split if isinstance(split, str) else str(column.name or "sample")
    used = ~(missing_rows(column) | _incomplete(split, table))
    used = used if within.mask is None else used & within.mask
    if not used.any():
        raise DataError(f"split ({name}) is missing in every row.")
    labels = as_labels(column[used])
    codes = np.full(table.n_rows, -1)
    codes[used] = labels.cat.codes
    return Partition(name, codes, list(labels.cat.categories), within)


def _written(level: Any) -> str:
    if isinstance(level, pd.Timestamp) and level == level.normalize():
        return str(level.date())
    if not isinstance(level, float | np.floating):
        return str(level)
    if float(level).is_integer():
        return str(int(level))
    is_single = float(np.float32(level)) == level  # as Stata stores it
    return str(np.float32(level) if is_single else level)


def _words(expression: str) -> list[str]:
    """Return the names in an expression, outside quotes and comments and with no @."""
    code = re.sub(rf"{_QUOTED}|#.*|@\w+", "", protect_names(expression))
    return re.findall(r"\w+", code)


def _incomplete(expression: Any, table: Table) -> Mask:
    """Mark the rows where an expression reads a missing value, unless it asks about those."""
    lost = np.zeros(table.n_rows, dtype=bool)
    if not isinstance(expression, str) or table.find(expression) is not None:
        return lost
    if _ON_MISSING.isdisjoint(_words(expression)):
        for name in filter(table.find, map(column_name, _words(expression))):
            lost |= missing_rows(table.column(name))
    return lost


def _values(argument: str, given: Any, table: Table, namespace: Mapping[str, Any]) -> pd.Series:
    """Return an argument's value in each row. Text is a column, or is read as pandas' query is."""
    if not isinstance(given, str):
        if not hasattr(given, "__len__"):
            raise DataError(
                f"{argument} must be text, such as 'year > 2000', or one value for each row."
            )
        return align(given, table.index, argument)
    if table.find(given) is not None:
        return table.column(given)
    code = re.sub(rf"({_QUOTED})|#.*|\n", lambda found: found[1] or " ", protect_names(given))
    columns = {
        word: _Operand(_comparable(table.column(name)).set_axis(table.index), name=name)
        for word in _words(given)
        if table.find(name := column_name(word))
    }
    index = {"index": table.index.to_series()} if "index" in _words(given) else {}
    names = {"np": np, **namespace, **index, **columns}
    try:
        value = pd.DataFrame().eval(
            code.strip(), engine="python", resolvers=[names], local_dict=namespace
        )
    except pd.errors.UndefinedVariableError as error:
        raise table.unknown(column_name(str(error).split("'")[1])) from None
    except Exception as error:  # pandas raises many types on text that it cannot evaluate
        raise FormulaError(f"Cannot evaluate {argument}={given!r}: {error}") from error
    if isinstance(value, pd.DataFrame):  # "a = 1" is an assignment
        raise FormulaError(f"Cannot evaluate {argument}={given!r}. To compare, write ==.")
    return align(value, table.index, argument)


def _comparable(column: pd.Series) -> pd.Series:
    """Give a column NaN for its missing values, and one type of date, whatever its source."""
    if pd.api.types.infer_dtype(column) in ("date", "datetime"):
        return pd.to_datetime(column)
    if getattr(column.dtype, "na_value", None) is not pd.NA or not column.hasnans:
        return column
    return column.astype(object).where(column.notna(), np.nan).infer_objects()


class _Operand(pd.Series):
    """A column in an expression.

    pandas finds no date equal to text, and no label equal to a number, so that ``!=`` would
    silently keep every row. Here text is read as a date, and other such mixtures are refused.
    """

    def isin(self, values: Any) -> Any:
        return super().isin(self._like(values) if pd.api.types.is_list_like(values) else values)

    def __eq__(self, other: Any) -> Any:
        return super().__eq__(self._like([other])[0] if np.isscalar(other) else other)

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __invert__(self) -> Any:
        """Negate truth values that are stored as 0 and 1, or that have gaps."""
        is_truth = self.dropna().isin([True, False]).all()
        return super().isin([False]) if is_truth else super().__invert__()

    def _like(self, values: Any) -> list[Any]:
        """Return the values as the column's own type."""
        own = self.cat.categories if isinstance(self.dtype, pd.CategoricalDtype) else self
        kind = pd.api.types.infer_dtype(own)
        is_dates = kind in ("datetime64", "period")
        for value in values:
            is_number = isinstance(value, Real) and not pd.isna(value)
            if kind in _NUMBERS if isinstance(value, str) else is_number and kind in _NOT_NUMBERS:
                held = listing(self.dropna().unique(), 3)
                raise TypeError(f"{self.name!r} holds {held}, so it never equals {value!r}.")
        return list(pd.array(list(values), dtype=own.dtype) if is_dates else values)
