"""Lags that go by the value of time, whatever the order of the rows."""

from __future__ import annotations

import re
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from fsdml._typing import Array
from fsdml.errors import DataError, counted, listing
from fsdml.formula.columns import as_numbers, factorize, is_categorical, missing_rows


def panel_lag(x: pd.Series, unit: pd.Series, time: pd.Series, k: int = 1) -> pd.Series:
    """Return each row's `x` from the same unit `k` periods earlier. A negative `k` gives a lead."""
    if isinstance(k, bool) or not isinstance(k, Integral):
        raise DataError(f"panel_lag's number of periods must be a whole number, not {k!r}.")
    periods, units = period_numbers(time), factorize(unit)[0]
    known = np.flatnonzero(~np.isnan(periods) & ~missing_rows(unit))
    cells = pd.MultiIndex.from_arrays([units[known], periods[known]])
    if not cells.is_unique:
        raise DataError(
            f"panel_lag needs one row for each {unit.name} and {time.name}, but "
            f"{counted(int(cells.duplicated().sum()), 'row')} repeat a pair. Aggregate them, or "
            "name a finer unit."
        )
    found = cells.get_indexer(pd.MultiIndex.from_arrays([units[known], periods[known] - int(k)]))
    if (found < 0).all():
        raise DataError(
            f"No row has a row of the same {unit.name} whose {time.name} is {k} less. If periods "
            "are spaced more widely, give that spacing as the lag."
        )
    sources = np.full(len(x), -1)
    sources[known] = np.where(found < 0, -1, known[found])
    return x.iloc[sources].set_axis(x.index).where(sources >= 0)


def period_numbers(time: pd.Series) -> Array:
    """Number periods so that neighbours differ by one, with NaN for missing ones."""
    present, numbers = ~missing_rows(time), np.full(len(time), np.nan)
    values: Any = as_numbers(time)
    if values is not None:
        if (values[present] % 1 != 0).any():
            raise DataError(f"{time.name!r} has fractions. Number the periods with whole numbers.")
        return values
    kind = pd.api.types.infer_dtype(time[present])
    if is_categorical(time) and not _has_own_order(time):
        return period_numbers(time.astype(object))
    if is_categorical(time):
        numbers[present] = time.cat.codes[present]
    elif kind == "period":
        numbers[present] = [each.ordinal for each in time[present]]
    elif kind in ("datetime64", "datetime", "date"):
        numbers[present] = _date_numbers(pd.DatetimeIndex(time[present]))
    else:
        raise DataError(
            f"{time.name!r} has no order in time. Use whole numbers, dates, periods or an ordered "
            "categorical; pd.PeriodIndex reads text such as '2001Q1'."
        )
    return numbers


def _has_own_order(time: pd.Series) -> bool:
    """Say whether a categorical's order counts. Rising numbers and dates also show their gaps."""
    levels = time.cat.categories
    is_text = pd.api.types.infer_dtype(levels) in ("string", "mixed", "mixed-integer", "interval")
    if time.cat.ordered and is_text and _is_missorted([str(level) for level in levels]):
        raise DataError(
            f"The levels of {time.name!r} are in alphabetical order, which is not that of time: "
            f"{listing(levels)}. List the categories in time's order, or use dates."
        )
    return bool(time.cat.ordered and (is_text or not levels.is_monotonic_increasing))


def _is_missorted(levels: list[str]) -> bool:
    """Spot an alphabetical order that puts 2001m10 before 2001m2, or April before January."""
    if levels != sorted(levels):
        return False
    years = [re.findall(r"(?<!\d)\d{4}(?!\d)", level) for level in levels]
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(12), level) for level in levels]
    has_months = all(any(month in level.lower() for level in levels) for month in ("jan", "feb"))
    return has_months or padded != sorted(padded) or years != sorted(years)


def _date_numbers(dates: pd.DatetimeIndex) -> Array:
    """Count in the longest step that fits: whole months if each has one date, else any interval."""
    is_hourly = dates.tz is not None and dates.normalize().nunique() < dates.nunique()
    dates = dates.tz_convert(None) if is_hourly else dates.tz_localize(None)  # as clocks change
    counts = np.asarray(12 * dates.year + dates.month, dtype=np.int64)
    if len(np.unique(counts)) < dates.nunique():
        counts = dates.to_numpy().astype("datetime64[us]").astype(np.int64)
    counts = counts - counts.min()
    return counts / max(np.gcd.reduce(counts), 1)


def calendar_steps(numbers: Array) -> Array:
    """Read codes such as 20014, 200112 and 20011231, whose jumps at a year's end are no gaps."""
    for base, most in ((10, 4), (100, 12), (100, 53), (10_000, 1231)):
        year, part = np.divmod(numbers, base)
        if year.min() < 1500 or year.max() > 2200 or part.min() < 1 or part.max() > most:
            continue
        if base < 10_000:
            return year * (most if most < 53 else max(52, part.max())) + part
        dates = pd.to_datetime(
            numbers.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce"
        )
        return numbers if dates.hasnans else period_numbers(pd.Series(dates))
    return numbers
