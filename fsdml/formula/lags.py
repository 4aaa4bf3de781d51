"""Lags that go by the value of time, whatever the order of the rows."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_transform

from fsdml._typing import Array, Codes, Mask
from fsdml.errors import DataError, Note, counted, warning
from fsdml.frames.calendar import Calendar
from fsdml.frames.columns import (
    as_labels,
    as_numbers,
    factorize,
    missing_rows,
    numbers_as_text,
    refuse_unseen,
)
from fsdml.frames.irregularities import irregularities
from fsdml.support import budgets

# Warn if less than this share of the rows that could have a lag do. A rule of thumb, set well below
# the 46% of nlswork, Stata's example of a panel with gaps.
_FEW_FOUND = 0.25


@stateful_transform
def _panel_lag(
    x: pd.Series, unit: pd.Series, time: pd.Series, k: Any = 1, _state: Any = None
) -> pd.Series | pd.DataFrame:
    """Return each row's `x` from the same unit `k` periods earlier. A negative `k` gives a lead.

    A list of lags gives a column for each. New rows are read on the calendar of the fit.
    """
    lags = _lags(k)
    units = np.where(missing_rows(unit), -1, factorize(unit)[0])
    if is_fitting := "calendar" not in _state:
        _state["calendar"] = Calendar.of(time, units)
    calendar: Calendar = _state["calendar"]
    periods = np.round(calendar.positions(time) * calendar.stride)
    known = np.flatnonzero(~np.isnan(periods) & (units >= 0))
    cells = pd.MultiIndex.from_arrays([units[known], periods[known]])
    if not cells.is_unique:
        raise DataError(
            f"panel_lag needs one row for each {unit.name} and {time.name}, whose step is "
            f"{calendar.step}, but {counted(int(cells.duplicated().sum()), 'row')} repeat a pair. "
            "Aggregate them, or name a finer unit."
        )
    columns = {}
    notes = []
    for lag in lags:
        found = cells.get_indexer(pd.MultiIndex.from_arrays([units[known], periods[known] - lag]))
        if (found < 0).all():
            raise DataError(
                f"No row has a row of the same {unit.name} whose {time.name} is {lag} less"
                f"{_in_units(calendar)}. If periods are spaced more widely, give that spacing as "
                "the lag."
            )
        if is_fitting:
            notes += _mostly_gaps(calendar, lag, units[known], periods[known], found >= 0)
        sources = np.full(len(x), -1)
        sources[known] = np.where(found < 0, -1, known[found])
        columns[lag] = x.iloc[sources].set_axis(x.index).where(sources >= 0)
    if is_fitting:
        _state["notes"] = [*irregularities(calendar), *notes[:1]]
    if len(lags) == 1:
        return columns[lags[0]]
    return pd.DataFrame(columns if as_numbers(x) is not None else _dummies(x, columns, _state))


def _mostly_gaps(
    calendar: Calendar, lag: int, units: Codes, periods: Array, is_found: Mask
) -> list[Note]:
    """Warn if the lag falls in a gap for most of the rows whose unit's rows reach that far."""
    by_unit = pd.Series(periods).groupby(units)
    reaches = pd.Series(periods - lag).between(by_unit.transform("min"), by_unit.transform("max"))
    if is_found.sum() >= _FEW_FOUND * reaches.sum():
        return []
    text = (
        f"A lag of {lag} falls in a gap of {calendar.name!r} for {reaches.sum() - is_found.sum():,}"
        f" of {reaches.sum():,} rows, which then lack it{_in_units(calendar)}. If "
        "periods are spaced more widely, give that spacing as the lag, or number the periods."
    )
    return [warning(text)]


def _dummies(
    x: pd.Series, lagged: Mapping[int, pd.Series], state: dict[str, Any]
) -> dict[str, pd.Series]:
    """Code each lag of a column of labels as dummies, with the first level as the base."""
    if problem := numbers_as_text(str(x.name), x):
        raise problem
    present = as_labels(x.mask(missing_rows(x))).cat.categories.tolist()
    levels = state.setdefault("levels", present)
    refuse_unseen(x.name, present, levels)
    if (n_columns := len(lagged) * (len(levels) - 1)) > budgets.MAX_DEGREE:
        raise DataError(
            f"The lags of {x.name!r} give {n_columns:,} dummies, and the limit is "
            f"{budgets.MAX_DEGREE}."
        )
    return {
        f"{lag}, {level}": column.isin([level]).astype(float).mask(missing_rows(column))
        for lag, column in lagged.items()
        for level in levels[1:]
    }


@functools.wraps(_panel_lag)
def panel_lag(x: pd.Series, *args: Any, **kwargs: Any) -> Any:
    return _panel_lag(x, *args, **kwargs)  # formulaic's wrapper would not take x by its name


def _lags(k: Any) -> list[int]:
    """Check the argument `k`, and return its distinct lags."""
    given = k if isinstance(k, list | tuple | range) or np.ndim(k) == 1 else [k]
    if len(given[: budgets.MAX_DEGREE + 1]) > budgets.MAX_DEGREE:
        raise DataError(f"panel_lag is given too many lags: the limit is {budgets.MAX_DEGREE}.")
    if not len(given) or any(isinstance(x, bool) or not isinstance(x, Integral) for x in given):
        raise DataError(
            f"panel_lag's number of periods must be a whole number or a list of them, not {k!r}."
        )
    return list(dict.fromkeys(map(int, given)))


def _one_lag(calendar: Calendar) -> str:
    """Write the length of a lag of 1 in words, such as "1 month"."""
    return calendar.spacing.unit.describe(calendar.spacing.step / calendar.stride)


def _in_units(calendar: Calendar) -> str:
    """Return a clause on how long a lag of 1 is, or nothing for plain numbers."""
    return "" if _one_lag(calendar) == "1" else f", where a lag of 1 is {_one_lag(calendar)}"


def _lag_states(states: Iterable[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """Pick out what each panel_lag() stored, from entries of `Evaluator.states`."""
    return [own for state in states for own in state.values() if "calendar" in own]


def lag_notes(states: Iterable[Mapping[str, Any]]) -> list[Note]:
    """Return what the lags in some terms found in their time columns."""
    return [note for own in _lag_states(states) for note in own.get("notes", ())]


def lag_facts(states: Iterable[Mapping[str, Any]]) -> dict[str, str]:
    """Return the summary's line on how long a lag of 1 is."""
    calendars = [own["calendar"] for own in _lag_states(states)]
    steps = {f"{_one_lag(calendar)} of {calendar.name}": None for calendar in calendars}
    return {"Lag step": ", ".join(steps)} if steps else {}
