"""Read time labels of any type as instants: floats that rise with time.

This is the first step in reading a time column. See `calendar` for the whole.
"""

from __future__ import annotations

import contextlib
import datetime
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from fsdml._typing import Array

Side = Literal["start", "end"]
DAY = 86_400e6  # the instants of dates are microseconds
DATE_KINDS = ("datetime64", "datetime", "date", "period")  # as pandas infers them
CODED_YEARS = (1500, 2200)  # the years that a code such as 201512 can start with
_WHOLE_NUMBER = re.compile(r"\s*-?\d+(\.0*)?\s*")
_DAY_OR_MONTH_FIRST = re.compile(r"\s*\d{1,2}[-/.]\d{1,2}[-/.]")


class Clock(ABC):
    """The way in which one time column is written, which converts its labels to instants.

    Cohorts and new rows are read with the same clock, so that they can be compared with it.
    """

    @abstractmethod
    def instants(self, labels: pd.Index, side: Side = "start") -> Array:
        """Return when each label starts or ends, with NaN for a label in another form."""


@dataclass(frozen=True)
class Numbers(Clock):
    """The clock of numbers of any type, and of the digits that Stata's labels make of them."""

    def instants(self, labels: pd.Index, side: Side = "start") -> Array:
        if labels.dtype.kind in "fiub":
            return labels.to_numpy(dtype=float)
        return np.array([as_number(label) for label in labels.tolist()], dtype=float)


@dataclass(frozen=True, eq=False)
class OrderedLevels(Clock):
    """The levels of an ordered categorical, numbered in their own order."""

    levels: pd.Index

    def instants(self, labels: pd.Index, side: Side = "start") -> Array:
        places = {level: place for place, level in enumerate(self.levels.tolist())}
        numbered = ((as_number(level), place) for level, place in places.items())
        digits = {number: place for number, place in numbered if not np.isnan(number)}
        return np.array(
            [places.get(x, digits.get(as_number(x), np.nan)) for x in labels.tolist()], dtype=float
        )


@dataclass(frozen=True)
class Dates(Clock):
    """The clock of dates and pandas periods: microseconds since 1970, in the local time of `zone`.

    If a day has several periods, `elapsed` is True and the time is UTC instead, since local time
    repeats an hour in autumn.
    """

    zone: Any = None
    elapsed: bool = False

    def instants(self, labels: pd.Index, side: Side = "start") -> Array:
        if isinstance(labels, pd.DatetimeIndex):
            return self._microseconds(labels)
        return np.array([self._instant(label, side) for label in labels.tolist()], dtype=float)

    def _instant(self, label: Any, side: Side) -> float:
        """Read one label. Text such as 03/04/2015 is ambiguous, and gives NaN."""
        if isinstance(label, pd.Period):
            # The last millisecond, since a float would round the last microsecond up.
            moment = np.datetime64(label.asfreq("ms", side).ordinal, "ms")
            return float(self._microseconds(pd.Timestamp(moment)))
        is_text = isinstance(label, str) and not _DAY_OR_MONTH_FIRST.match(label)
        if is_text or isinstance(label, datetime.date | np.datetime64):
            with contextlib.suppress(ValueError):
                return float(self._microseconds(pd.Timestamp(label)))
        return np.nan

    def _microseconds(self, dates: Any) -> Any:
        if dates.tz is None and self.elapsed:
            dates = dates.tz_localize(self.zone, ambiguous="NaT", nonexistent="NaT")
        if dates.tz is not None and self.zone is not None:
            dates = dates.tz_convert("UTC" if self.elapsed else self.zone)
        moments = dates.tz_localize(None).as_unit("us").to_numpy()
        return np.where(np.isnat(moments), np.nan, moments.astype(np.int64))


@dataclass(frozen=True)
class DayCodes(Clock):
    """Codes such as 20151231, on the scale of `Dates`. A code past all dates is infinitely late."""

    def instants(self, labels: pd.Index, side: Side = "start") -> Array:
        codes = Numbers().instants(labels)
        late = codes >= 10_000 * (CODED_YEARS[1] + 1)
        is_code = (codes >= 10_000 * CODED_YEARS[0]) & ~late & (codes == np.floor(codes))
        year, rest = np.divmod(np.where(is_code, codes, 19700101).astype(np.int64), 10_000)
        month, day = np.divmod(rest, 100)
        months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
        is_date = is_code & (month >= 1) & (month <= 12) & (days.astype(months.dtype) == months)
        instants = np.where(is_date, days.astype("datetime64[us]").astype(np.int64), np.nan)
        return np.where(late, np.inf, instants)


def as_number(label: Any) -> float:
    """Return a label that is a number or a whole number's digits as a float, and others as NaN."""
    if isinstance(label, str):
        return float(label) if _WHOLE_NUMBER.fullmatch(label) else np.nan
    return float(label) if isinstance(label, Real | Decimal | np.bool_) else np.nan


def dates_clock(labels: pd.Index) -> Dates:
    """Return the clock of some dates: that of their time zone, or UTC if they have several."""
    own = [labels] if isinstance(labels, pd.DatetimeIndex) else labels.tolist()
    zones = {str(zone): zone for each in own if (zone := getattr(each, "tzinfo", None))}
    if not zones:
        return Dates()
    zone = next(iter(zones.values())) if len(zones) == 1 else datetime.timezone.utc
    days = Dates(zone).instants(labels) // DAY
    return Dates(zone, elapsed=len(np.unique(days)) < len(days))
