"""Lags that go by the value of time, whatever the order of the rows."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_transform

from fsdml.errors import DataError, counted
from fsdml.formula.terms import MAX_DEGREE
from fsdml.frames.calendar import Calendar
from fsdml.frames.columns import factorize, missing_rows


@stateful_transform
def _panel_lag(
    x: pd.Series, unit: pd.Series, time: pd.Series, k: Any = 1, _state: Any = None
) -> pd.Series | pd.DataFrame:
    """Return each row's `x` from the same unit `k` periods earlier. A negative `k` gives a lead.

    A list of lags gives a column for each. New rows are read on the calendar of the fit.
    """
    lags, units = _lags(k), np.where(missing_rows(unit), -1, factorize(unit)[0])
    if "calendar" not in _state:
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
    for lag in lags:
        found = cells.get_indexer(pd.MultiIndex.from_arrays([units[known], periods[known] - lag]))
        if (found < 0).all():
            raise DataError(
                f"No row has a row of the same {unit.name} whose {time.name} is {lag} less, where "
                f"a lag of 1 is {_one_lag(calendar)}. If periods are spaced more widely, give that "
                "spacing as the lag."
            )
        sources = np.full(len(x), -1)
        sources[known] = np.where(found < 0, -1, known[found])
        columns[lag] = x.iloc[sources].set_axis(x.index).where(sources >= 0)
    return columns[lags[0]] if len(lags) == 1 else pd.DataFrame(columns)


@functools.wraps(_panel_lag)
def panel_lag(x: pd.Series, *args: Any, **kwargs: Any) -> Any:
    return _panel_lag(x, *args, **kwargs)  # formulaic's wrapper would not take x by its name


def _lags(k: Any) -> list[int]:
    given = k if isinstance(k, list | tuple | range) or np.ndim(k) == 1 else [k]
    if len(given[: MAX_DEGREE + 1]) > MAX_DEGREE:
        raise DataError(f"panel_lag is given too many lags: the limit is {MAX_DEGREE}.")
    if not len(given) or any(isinstance(x, bool) or not isinstance(x, Integral) for x in given):
        raise DataError(
            f"panel_lag's number of periods must be a whole number or a list of them, not {k!r}."
        )
    return list(dict.fromkeys(map(int, given)))


def _one_lag(calendar: Calendar) -> str:
    return calendar.spacing.unit.describe(calendar.spacing.step / calendar.stride)


def lag_calendars(states: Iterable[Mapping[str, Any]]) -> list[Calendar]:
    """Return the calendars that the lags in some terms have read."""
    return [own["calendar"] for state in states for own in state.values() if "calendar" in own]


def lag_facts(calendars: Iterable[Calendar]) -> dict[str, str]:
    """Return the summary's line on how long a lag of 1 is."""
    steps = {f"{_one_lag(calendar)} of {calendar.name}": None for calendar in calendars}
    return {"Lag step": ", ".join(steps)} if steps else {}
