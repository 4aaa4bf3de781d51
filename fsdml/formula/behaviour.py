"""Find out how a term uses its rows, by evaluating it on altered copies of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fsdml._borrowed import unwrapped
from fsdml._typing import Array, Codes, Mask
from fsdml.formula.operands import numbers
from fsdml.frames.columns import as_numbers, factorize, missing_rows

# Evaluates the term on some rows (None for all), with some of its columns replaced.
Evaluation = Callable[[Codes | None, Mapping[str, pd.Series]], Any]
_TRIED_ROWS = 7  # the rows whose own entry is altered, at two evaluations of the term each


def comparable(value: Any) -> Array:
    """Return a term's value as a matrix of floats or of labels, with NaN where it is missing."""
    value = unwrapped(value)
    floats = numbers(value)
    if floats is not None:
        return floats.reshape(len(floats), -1)
    labels = pd.Series(np.asarray(value, dtype=object).reshape(len(value), -1)[:, 0], dtype=object)
    return np.where(missing_rows(labels), np.nan, labels.to_numpy())[:, None]


def agreement(first: Array, second: Array) -> Mask:
    """Mark the rows in which two `comparable` values are the same, up to rounding."""
    if first.shape != second.shape:
        return np.zeros(len(first), dtype=bool)
    if first.dtype == second.dtype == float:
        scale = np.abs(first[np.isfinite(first)]).mean() if np.isfinite(first).any() else 0
        return np.all(np.isclose(first, second, 1e-8, 1e-8 * scale, equal_nan=True), axis=1)
    return np.all((first == second) | (pd.isna(first) & pd.isna(second)), axis=1)


class Behaviour:
    """Experiments on one term, which show whether it reads other rows or handles missing values.

    Such a term, like a lag or a fill, must be evaluated before incomplete rows are dropped. `run`
    evaluates it, and `columns` are its inputs. A trial that fails to evaluate shows nothing, and
    the term then counts as an ordinary one.
    """

    def __init__(self, run: Evaluation, columns: Mapping[str, pd.Series], n_rows: int) -> None:
        self._run, self._columns, self._n_rows = run, columns, n_rows

    def _trial(self, rows: Codes | None = None, columns: Mapping[str, pd.Series] = {}) -> Any:
        """Return the term's `comparable` value on altered data, or None if it fails there."""
        try:
            value = self._run(rows, columns)
        except ValueError:
            return None
        return comparable(value)

    @cached_property
    def _whole(self) -> Any:
        """The term's value on the unaltered data, with which each trial is compared."""
        return self._trial()

    def _agrees(self, other: Any, rows: Codes | slice = slice(None)) -> Mask:
        return agreement(self._whole[rows], other)

    def _is_unchanged_by(self, order: Codes) -> bool:
        """Say whether each row keeps its value when the rows are put in another order."""
        moved = None if self._whole is None else self._trial(order)
        return moved is None or bool(self._agrees(moved, order).all())

    @cached_property
    def depends_on_order(self) -> bool:
        """Whether shuffling the rows changes some row's value."""
        return not self._is_unchanged_by(np.random.default_rng(0).permutation(self._n_rows))

    def stays_within(self, groups: pd.Series) -> bool:
        """Say whether only the order of the rows within each group matters."""
        codes, labels = factorize(groups)
        if not 1 < len(labels) <= self._n_rows / 2:
            return False
        ranks = np.random.default_rng(0).permutation(len(labels))
        orders = (np.argsort(sign * ranks[codes], kind="stable") for sign in (1, -1))
        return all(map(self._is_unchanged_by, orders))

    @cached_property
    def undefined(self) -> Mask:
        """The rows at which the term has no value when it sees every row."""
        if self._whole is None:
            return np.zeros(self._n_rows, dtype=bool)
        return np.any(pd.isna(self._whole), axis=1)

    def looks_up_other_rows(self) -> bool:
        """Say whether it acts as a lag: missing in some complete rows, and ignoring its own."""
        absent = np.logical_or.reduce([missing_rows(each) for each in self._columns.values()])
        if not (self.undefined & ~absent).any():
            return False
        return any(not self.reads_own_row(name) for name in self._columns)

    def reads_own_row(self, name: str) -> bool:
        """Say whether a row's value moves with that row's entry in one column."""
        values = as_numbers(self._columns[name])
        defined = np.flatnonzero(~self.undefined)
        if values is None or self._whole is None or not len(defined):
            return True
        for row in defined[np.linspace(0, len(defined) - 1, _TRIED_ROWS).astype(int)]:
            for extreme in _extremes(values):
                changed = np.where(np.arange(len(values)) == row, extreme, values)
                moved = self._trial(columns={name: pd.Series(changed, name=name)})
                if moved is None or not self._agrees(moved)[row]:
                    return True
        return False

    def handles_missing(self, name: str) -> bool:
        """Say whether the term gives a missing entry a meaning, as a fill or an indicator does.

        A comparison gives it a value too, but by accident: the same as an extreme entry's.
        """
        column = self._columns[name]
        absent = missing_rows(column)
        if not absent.any() or self._whole is None or self.undefined[absent].all():
            return False
        trials = [self._trial(columns={name: each}) for each in _filled(column, absent)]
        agreements = [self._agrees(each) for each in trials if each is not None]
        if not agreements or not all(each[~absent].all() for each in agreements):
            return False  # a statistic of the column, which sees the rows that are kept
        if all(each.all() for each in agreements):
            return False
        if not any(each.all() for each in agreements):
            return True
        # It treats missing as low or as high. With pandas' NA, an accident would stay missing.
        strict = self._trial(columns={name: pd.Series(as_numbers(column), dtype="Float64")})
        return strict is not None and bool(self._agrees(strict).all())


def _extremes(values: Any) -> tuple[float, float]:
    """Return a number far below all of the values, and one far above."""
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    reach = 1e3 * (1 + abs(low) + abs(high))
    return low - reach, high + reach


def _filled(column: pd.Series, absent: Mask) -> list[pd.Series]:
    """Return the column with its gaps filled by entries that it does not hold."""
    values = as_numbers(column)
    if values is not None:
        fills = (np.where(absent, each, values) for each in _extremes(values))
        return [pd.Series(each, name=column.name) for each in fills]
    if column.dtype.kind in "mM":
        gap = pd.Timedelta(days=3653)
        return [column.fillna(column.min() - gap), column.fillna(column.max() + gap)]
    return [column.astype(object).where(~absent, "\x01")]
