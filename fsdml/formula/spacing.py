"""Find the step between some instants, and number them by it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Array
from fsdml.errors import counted
from fsdml.formula.clocks import CODED_YEARS

_SECOND = 1e6  # instants of dates are microseconds
_DAY = 86_400 * _SECOND
_DURATIONS = {"week": 7 * _DAY, "day": _DAY, "hour": _DAY / 24, "minute": 60e6, "second": _SECOND}
SLACK = 0.25  # the share of a step by which a date may miss its period
_LONG_WEEKEND = 3.1 * _DAY  # the furthest that a holiday moves a date, with an hour of summer time
_WEEKDAYS = (True,) * 5 + (False,) * 2
_WEEKS_TO_TELL = 4  # to tell that days other than Saturday and Sunday are never worked


class Unit(ABC):
    """What steps are measured in."""

    @abstractmethod
    def count(self, instants: Array) -> Array:
        """Return the units from some origin to each instant, with NaN where there is no answer."""

    @abstractmethod
    def describe(self, step: float) -> str:
        """Write a number of units in words."""


@dataclass(frozen=True)
class Own(Unit):
    """The column's own numbers, or its levels."""

    noun: str = ""

    def count(self, instants: Array) -> Array:
        return instants

    def describe(self, step: float) -> str:
        return counted(int(step), self.noun) if self.noun else f"{int(step):,}"


@dataclass(frozen=True)
class Elapsed(Unit):
    """Microseconds."""

    def count(self, instants: Array) -> Array:
        return instants

    def describe(self, step: float) -> str:
        for noun, length in _DURATIONS.items():
            if step % length == 0:
                return counted(int(step // length), noun)
        return f"{step / _SECOND:g} seconds"


@dataclass(frozen=True)
class Months(Unit):
    """Months. Unless `whole`, days are fractions of one, and every month's last day is alike."""

    whole: bool = False

    def count(self, instants: Array) -> Array:
        days = (instants // _DAY).astype(np.int64).astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        is_last = (days + np.timedelta64(1, "D")).astype("datetime64[M]") > months
        days_in = np.where(is_last, 30, (days - months.astype(days.dtype)).astype(np.int64))
        return months.astype(np.int64) + days_in / 31 * (not self.whole)

    def describe(self, step: float) -> str:
        if step < 1:
            return "half a month"
        if step % 12 == 0:
            return counted(int(step // 12), "year")
        return "1 quarter" if step == 3 else counted(int(step), "month")


@dataclass(frozen=True)
class WorkingDays(Unit):
    """Days from `first`, on the days of the week that are `worked`. Others fall between two."""

    first: float
    worked: tuple[bool, ...]  # from Monday

    def count(self, instants: Array) -> Array:
        origin = np.datetime64(int(self.first // _DAY), "D")
        days = origin + np.round((instants - self.first) / _DAY).astype("timedelta64[D]")
        is_off = ~np.is_busday(days, self.worked)
        return np.busday_count(origin - 10**6, days, self.worked) - 0.5 * is_off

    def describe(self, step: float) -> str:
        return counted(int(step), "working day")


@dataclass(frozen=True)
class YearParts(Unit):
    """Codes that are `base` times a year, plus one of its `parts`: 20154, 201512 or 201552."""

    base: int
    parts: int
    long_years: tuple[float, ...] = ()  # those seen to have a week 53

    def count(self, instants: Array) -> Array:
        year, part = np.divmod(instants, self.base)
        is_code = (year >= CODED_YEARS[0]) & (year <= CODED_YEARS[1]) & (part >= 1)
        is_code &= part <= self.parts + (self.parts == 52)
        extra_weeks = np.searchsorted(np.union1d(self.long_years, year[part == 53]), year)
        return np.where(is_code, year * self.parts + part + extra_weeks, np.nan)

    def describe(self, step: float) -> str:
        if self.parts == 52:
            return counted(int(step), "week")
        return Months().describe(step * 12 / self.parts)


@dataclass(frozen=True, eq=False)
class Spacing:
    """Rising instants, as `counts` of a unit and as `positions`: whole steps since the first."""

    unit: Unit
    step: float
    counts: Array
    positions: Array
    miss: float = 0.0  # the furthest that an instant lies from its period, in steps

    @property
    def typical_gap(self) -> float:
        """The steps between neighbouring periods: the lower median."""
        return _typical(np.diff(np.unique(self.positions)))

    @property
    def is_regular(self) -> bool:
        """Whether at least half of the neighbouring periods are one step apart."""
        return self.typical_gap == 1

    def place(self, instants: Array) -> Array:
        """Return the positions of any instants, with fractions for those between periods."""
        finite = np.isfinite(instants)
        counts = np.where(finite, self.unit.count(np.where(finite, instants, 0)), instants)
        inside = np.clip(counts, self.counts[0], self.counts[-1])
        return np.interp(inside, self.counts, self.positions) + (counts - inside) / self.step


def exact_spacing(unit: Unit, instants: Array) -> Spacing:
    """Take the longest step that fits every instant."""
    counts = unit.count(instants)
    offsets = np.round(counts - counts[0]).astype(np.int64)
    step = max(int(np.gcd.reduce(offsets)), 1)
    return Spacing(unit, step, counts, 1.0 * (offsets // step))


def year_parts(numbers: Array) -> YearParts | None:
    """Say how some numbers are codes of a year and its part, if all of them are."""
    for base, parts in ((10, 4), (100, 12), (100, 52)):
        if np.isnan(YearParts(base, parts).count(numbers)).any():
            continue
        year, part = np.divmod(numbers, base)
        if year[0] < year[-1] and set(part) in ({1, 2}, {1, 2, 3, 4}):
            parts = int(part.max())  # half-years, or quarters written as 201504
        return YearParts(base, parts, tuple(year[part == 53]))
    return None


def date_spacing(instants: Array, may_merge: bool = True) -> Spacing:
    """Find the step of some dates: one that fits them exactly, or else nearly.

    Dates that are days apart may then share a period, as when a holiday moves it for some units.
    """
    months = exact_spacing(Months(whole=True), instants)
    is_monthly = bool((np.diff(months.positions) > 0).all())
    if is_monthly and np.ptp(Months().count(instants) - months.counts) < 1e-6:
        return months
    exact = exact_spacing(Elapsed(), instants)
    if exact.is_regular:
        return _by_working_day(exact, instants)
    units = [Months(), Elapsed()] if exact.step < _DURATIONS["week"] else [Months()]
    fits = [fit for unit in units if (fit := _near_spacing(unit, instants, may_merge))]
    if fits:
        return _by_working_day(min(fits, key=lambda fit: fit.miss), instants)
    return months if is_monthly and exact.step <= 31 * _DAY else exact


def _near_spacing(unit: Unit, instants: Array, may_merge: bool) -> Spacing | None:
    """Round dates to a grid of their typical gap, if every one is near it."""
    counts = unit.count(instants)
    step = _round_step(unit, _typical(np.diff(counts)))
    if not step:
        return None
    steps = (counts - counts[0]) / step
    steps -= np.angle(np.exp(2j * np.pi * steps).sum()) / (2 * np.pi)
    steps -= np.median(steps - np.round(steps))
    positions = np.round(steps)
    miss = float(np.abs(steps - positions).max())
    is_weekly = isinstance(unit, Elapsed) and step >= _DURATIONS["week"]
    merged = np.diff(instants)[np.diff(positions) == 0]
    if miss >= max(SLACK - 1e-9, is_weekly * _LONG_WEEKEND / step):
        return None
    if len(merged) and (not may_merge or merged.max() >= _DURATIONS["week"]):
        return None
    return Spacing(unit, step, counts, positions - positions[0], miss)


def _round_step(unit: Unit, gap: float) -> float:
    """Round a gap to whole or half months, or to whole days, hours, minutes or seconds."""
    lengths = (1, 0.5) if isinstance(unit, Months) else (*_DURATIONS.values(), 1)[1:]
    length = next((each for each in lengths if gap > (1 - SLACK) * each), 0)
    return length * round(gap / length) if length else 0


def _by_working_day(daily: Spacing, instants: Array) -> Spacing:
    """Where daily dates skip every weekend, neither weekends nor holidays are gaps.

    Holidays are working days that no row has, for less than a week on end.
    """
    if daily.step != _DAY:
        return daily
    weekdays = (instants[0] // _DAY + daily.positions + 3) % 7  # 1970 began on a Thursday
    worked = tuple(np.isin(np.arange(7), weekdays).tolist())
    skips_weekend = weekdays.max() < 5 and weekdays[0] + daily.positions[-1] > 6
    if not skips_weekend and (all(worked) or daily.positions[-1] < 7 * _WEEKS_TO_TELL):
        return daily
    unit = WorkingDays(float(instants[0]), _WEEKDAYS if skips_weekend else worked)
    counts = unit.count(instants)
    gaps = np.diff(counts)
    gaps = np.where(gaps <= sum(unit.worked), np.minimum(gaps, 1), gaps)
    return replace(daily, unit=unit, step=1, counts=counts, positions=np.r_[0, np.cumsum(gaps)])


def _typical(gaps: Array) -> float:
    return float(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else 1.0
