"""Evaluate a fit's terms on new rows, and check that they mean there what they meant in the fit.

``I(x - x.mean())`` would be another variable on new data. So a term that could read other rows is
evaluated on the fitted rows and the new ones together. If the fitted rows' values come out as they
were, the new values are right. If not, the term is refused.
"""

from __future__ import annotations

import ast
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fsdml._borrowed import rewrapped, unwrapped
from fsdml._typing import Array, Codes, Mask
from fsdml.errors import DataError, FormulaError, listing
from fsdml.formula.behaviour import agreement, comparable
from fsdml.formula.factors import Evaluator, caller_namespace
from fsdml.formula.lags import panel_lag
from fsdml.formula.terms import Factor
from fsdml.frames.columns import factorize, is_categorical, missing_rows, subset
from fsdml.frames.table import Table

_FAR = 1e300  # stands for a missing value where the nearest is sought


@dataclass(frozen=True, eq=False)
class FittedTerm:
    """The fitted values of a factor that could read other rows or the caller's variables.

    `values` is its `comparable` value on the rows that it saw.
    """

    values: Array
    excused: set[str] | None  # if it saw dropped rows too, the inputs that may be missing
    goes_by_order: bool

    @classmethod
    def of(cls, factor: Factor, evaluator: Evaluator, rows: Codes | None) -> FittedTerm:
        """Record a factor as it is evaluated for the sample `rows`."""
        excused = evaluator.excused(factor)
        value = evaluator.evaluate(factor, rows if excused is None else None)
        by_order = excused is not None and evaluator.behaviour(factor).depends_on_order
        return cls(comparable(value), excused, by_order)


@dataclass(frozen=True, eq=False)
class FittedData:
    """The fitted frame, as far as the terms read it, and what they learned from it."""

    columns: Mapping[str, pd.Series]
    index: pd.Index
    rows: Codes | None
    inputs: Mapping[Factor, list[str]]
    variables: Mapping[str, Any]
    states: Mapping[Factor, dict[str, Any]]
    terms: Mapping[Factor, FittedTerm]

    def frame(self, factor: Factor, rows: Codes | None) -> pd.DataFrame:
        """Return the columns that a factor reads, on some of the fitted frame's rows."""
        return _frame({name: self.columns[name] for name in self.inputs[factor]}, self.index, rows)

    def rows_seen(self, factor: Factor) -> Codes | None:
        """Return the rows on which a factor was evaluated: the sample, or None for all."""
        return self.rows if self.terms[factor].excused is None else None


class _FittedNames(Evaluator):
    """An evaluator whose names mean what they did in the fit, whatever columns the table has."""

    def __init__(self, table: Table, namespace: Mapping[str, Any], fitted: FittedData) -> None:
        super().__init__(table, namespace, fitted.states)
        self._fitted = fitted

    def inputs(self, factor: Factor) -> list[str]:
        known = self._fitted.inputs.get(factor) if factor.code else None
        return super().inputs(factor) if known is None else known

    def _scope(
        self, factor: Factor, operands: Mapping[str, pd.Series]
    ) -> tuple[ast.AST, dict[str, Any]]:
        try:
            return super()._scope(factor, operands)
        except KeyError as error:
            raise DataError(
                f"{factor.label!r} uses {listing(error.args)}, which a pickle does not keep. "
                "Define it again as it was in the fit."
            ) from None


class Replay(_FittedNames):
    """An evaluator of a fit's factors on another table, or on the fit's own if `is_fitted`."""

    def __init__(self, table: Table, fitted: FittedData, is_fitted: bool = False) -> None:
        super().__init__(table, fitted.variables, fitted)
        self._is_fitted = is_fitted
        if is_fitted:
            self._columns.update(fitted.columns)  # the caller's own arrays are among them

    def excused(self, factor: Factor) -> set[str] | None:
        term = self._fitted.terms.get(factor)
        return None if term is None else term.excused

    def _undefined(self, factor: Factor) -> Mask:
        return pd.isna(comparable(self._on_all_rows(factor))).any(axis=1)

    def _run(
        self, factor: Factor, rows: Codes | None, replaced: Mapping[str, pd.Series] = {}
    ) -> Any:
        if factor not in self._fitted.terms:
            return super()._run(factor, rows)
        check = _Check(factor, self._fitted)
        if self._is_fitted:
            return check.at(_among(self._fitted.rows_seen(factor), rows))
        columns = {name: self._column(name) for name in self.inputs(factor)}
        return check.on(_frame(columns, self.table.index, rows))


class _Check:
    """The check of one factor on new rows, which gives its values there or refuses it."""

    def __init__(self, factor: Factor, fitted: FittedData) -> None:
        self._factor, self._fitted = factor, fitted
        self._term = fitted.terms[factor]
        self._old = fitted.frame(factor, fitted.rows_seen(factor))
        self._namespace = {**caller_namespace(), **fitted.variables}

    def on(self, new: pd.DataFrame) -> Any:
        """Return the values in the new rows.

        Rows that are recognisably those of the fit get their fitted values. Others are evaluated
        beside the fitted rows. If they could be fitted rows under another index, they must also get
        the values that those had.
        """
        if _is_bare_lag(self._factor, self._namespace):
            return self._evaluate(new)
        new = new.apply(lambda column: _typed_like(column, self._old[column.name]))
        places = self._places_by_label(new)
        if places is not None:
            return self.at(places)
        value = self._beside_fitted(new)
        fitted = self._term.values
        places = _places_by_value(self._old, new, fitted, comparable(value))
        if places is not None and not _agrees_where_defined(value, fitted[places]):
            raise self._refusal()
        return value

    def at(self, places: Codes | slice) -> Any:
        """Return the values in some of the fitted rows."""
        value = self._evaluate(self._old)
        if not agreement(self._term.values, comparable(value)).all():
            raise DataError(
                f"{self._factor.label!r} no longer gives the values that it gave in the fit: it is "
                "random, or a function or variable that it uses has changed. Restore those, or "
                "compute it as a column and fit again."
            )
        return _take(value, places)

    def _evaluate(self, frame: pd.DataFrame, **functions: Any) -> Any:
        """Evaluate the factor on all rows of a frame. `functions` stand in for ours."""
        namespace = functions | self._namespace
        return _FittedNames(Table(frame), namespace, self._fitted).evaluate(self._factor, None)

    def _places_by_label(self, new: pd.DataFrame) -> Codes | slice | None:
        """Return the new rows' positions among the fitted ones, or None unless all are found.

        They are matched by their order or their index, and must hold the same values.
        """
        old, fitted = self._old, self._fitted
        if not len(old.columns):
            return None
        if _is_same(old, new):
            return slice(None)
        if fitted.rows is not None and _is_same(fitted.frame(self._factor, fitted.rows), new):
            return fitted.rows  # the sample, of a term that saw every row
        if not old.index.is_unique or old.index.nlevels != new.index.nlevels:
            return None
        places = old.index.get_indexer(new.index)
        return places if (places >= 0).all() and _is_same(old.iloc[places], new) else None

    def _beside_fitted(self, new: pd.DataFrame) -> Any:
        """Evaluate on the fitted rows and then the new. A lag still comes from the new rows."""
        count = len(self._old)
        before = self._term.values
        try:
            both = self._evaluate(pd.concat([self._old, new]), panel_lag=_lag_apart(count))
        except FormulaError:
            self._evaluate(new)  # explains it, if the new rows are at fault
            raise self._refusal() from None
        again, value = _take(both, slice(count)), _take(both, slice(count, None))
        same = agreement(before, comparable(again))
        if self._term.goes_by_order:
            same |= pd.isna(before).any(axis=1)  # a lead at the end now finds a row
        if not same.all():
            self.at(slice(None))  # explains it, if the term itself has changed
            raise self._refusal()
        if not self._term.goes_by_order:
            return value
        alone = self._evaluate(new)
        is_whole_frame = new.index.equals(self._old.index)
        if not (is_whole_frame or _agrees_where_defined(alone, comparable(value))):
            raise self._refusal()
        return alone

    def _refusal(self) -> DataError:
        remedy = (
            "Pass the fitted rows with their index, use panel_lag()"
            if self._term.goes_by_order
            else "Use center(), scale() or fixed numbers"
        )
        return DataError(
            f"{self._factor.label!r} depends on the other rows, so on new data it would be "
            f"another variable. {remedy}, or compute it as a column before fitting."
        )


def _frame(columns: Mapping[str, pd.Series], index: pd.Index, rows: Codes | None) -> pd.DataFrame:
    index = index if rows is None else index[rows]
    parts = {name: subset(column, rows) for name, column in columns.items()}
    return pd.DataFrame(parts, pd.RangeIndex(len(index))).set_axis(index)


def _among(seen: Codes | None, rows: Codes | None) -> Codes | slice:
    """Return the places of some rows among the sorted rows that a term saw."""
    if rows is None:
        return slice(None)
    return rows if seen is None else np.searchsorted(seen, rows)


def _take(value: Any, rows: Codes | slice) -> Any:
    """Keep some rows of anything that a term can return."""
    plain = unwrapped(value)
    if isinstance(plain, dict):
        part: Any = {name: _take(column, rows) for name, column in plain.items()}
    elif isinstance(plain, pd.Series | pd.DataFrame):
        part = plain.iloc[rows].reset_index(drop=True)
    else:
        part = np.asarray(plain)[rows]
    return part if plain is value else rewrapped(part, value)


def _typed_like(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """Give a new column the fitted one's type, where that loses nothing."""
    if column.dtype == fitted.dtype:
        return column
    if is_categorical(fitted):
        is_known = (column.isin(fitted.cat.categories) | column.isna()).all()
        return column.astype(object).astype(fitted.dtype) if is_known else column
    try:
        typed = column.astype(fitted.dtype)
    except (TypeError, ValueError):
        return column
    return typed if _is_same(typed.to_frame(), column.to_frame()) else column


def _is_same(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Say whether two frames hold exactly the same entries, by position."""
    if len(first) != len(second):
        return False
    for (_, left), (_, right) in zip(first.items(), second.items(), strict=True):
        codes = factorize(pd.concat([left, right], ignore_index=True))[0]
        if not np.array_equal(codes[: len(left)], codes[len(left) :]):
            return False
    return True


def _places_by_value(
    old: pd.DataFrame, new: pd.DataFrame, fitted: Array, found: Array
) -> Codes | None:
    """If the new rows could be distinct rows of the fit, return the likeliest place of each.

    Among fitted rows with the same inputs, that is the one whose value is nearest to that `found`.
    """
    if not len(old.columns) or len(new) > len(old):
        return None
    both = pd.concat([old, new], ignore_index=True)
    inputs = both.groupby(list(both.columns), sort=False, dropna=False, observed=True).ngroup()
    surplus = np.bincount(inputs, np.where(both.index < len(old), -1, 1))
    if (surplus > 0).any():
        return None
    values = np.concatenate([fitted[:, 0], found[:, 0]])
    values = values if values.dtype == float else pd.factorize(values)[0].astype(float)
    rows = pd.DataFrame({"inputs": inputs, "value": np.nan_to_num(values, nan=_FAR)})
    rows = rows.assign(place=rows.index).sort_values("value")
    is_old = rows.place < len(old)
    pairs = pd.merge_asof(rows[~is_old], rows[is_old], "value", by="inputs", direction="nearest")
    return pairs.sort_values("place_x").place_y.to_numpy(np.intp)


def _agrees_where_defined(value: Any, expected: Array) -> bool:
    """Say whether a term's value is as expected in every row where it is not missing."""
    found = comparable(value)
    return bool((agreement(expected, found) | pd.isna(found).any(axis=1)).all())


def _is_bare_lag(factor: Factor, namespace: Mapping[str, Any]) -> bool:
    """Say whether a factor is panel_lag() of plain columns, which reads the new rows by design."""
    calls = [node for node in ast.walk(factor.tree) if isinstance(node, ast.Call | ast.Attribute)]
    function = getattr(factor.tree.body, "func", None)
    is_lag = getattr(function, "id", None) == "panel_lag" and "panel_lag" not in namespace
    return is_lag and len(calls) == 1


def _lag_apart(n_fitted: int) -> Callable[..., Any]:
    """Return panel_lag() for fitted rows followed by new ones, whose units count as others."""

    @functools.wraps(panel_lag)
    def lag(x: pd.Series, unit: pd.Series, *args: Any, **kwargs: Any) -> Any:
        codes = 2 * factorize(unit)[0] + (np.arange(len(unit)) >= n_fitted)
        units = pd.Series(np.where(missing_rows(unit), np.nan, codes), unit.index, name=unit.name)
        return panel_lag(x, units, *args, **kwargs)

    return lag
