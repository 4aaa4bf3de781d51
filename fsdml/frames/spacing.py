"""Find the step between a time column's instants, and number its periods by that step.

A `Unit` measures instants, such as in months or working days. A `Spacing` is a step in one unit,
with the position of each instant. docs/formulas.md states the rules, under "Time columns".
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Array
from fsdml.errors import counted
from fsdml.frames.clocks import CODED_YEARS, DAY

_SECOND = DAY / 86_400
_DURATIONS = {"week": 7 * DAY, "day": DAY, "hour": DAY / 24, "minute": 60e6, "second": _SECOND}
# Rules of thumb for nearly regular dates. Looser ones would read more uneven dates as regular.
SLACK = 0.25  # the share of a step by which a date may miss its period
_LONG_WEEKEND = 3.1 * DAY  # the furthest that a holiday moves a date, with an hour of summer time
_WEEKDAYS = (True,) * 5 + (False,) * 2
_WEEKS_TO_TELL = 4  # to tell that days other than Saturday and Sunday are never worked
_RARELY = 0.1  # a day of the week is not worked if seen at most this often, relative to the most
_ON_SCHEDULE = 0.4  # the least share of dates on a schedule; 5 in 7 months end on a working day
_Rounding = Callable[[Array], tuple[Array, float]]


class Unit(ABC):
    """A unit in which the distance between instants is measured."""

    @abstractmethod
    def count(self, instants: Array) -> Array:
        """Return the units from some origin to each instant, with NaN where there is no answer."""

    @abstractmethod
    def describe(self, step: float) -> str:
        """Write a number of units in words."""


@dataclass(frozen=True)
class Own(Unit):
    """The unit of a column of plain numbers or ordered levels, which count as they stand."""

    noun: str = ""

    def count(self, instants: Array) -> Array:
        return instants

    def describe(self, step: float) -> str:
        return counted(int(step), self.noun) if self.noun else f"{int(step):,}"


@dataclass(frozen=True)
class Elapsed(Unit):
    """Elapsed time, in microseconds."""

    def count(self, instants: Array) -> Array:
        return instants

    def describe(self, step: float) -> str:
        for noun, length in _DURATIONS.items():
            if step % length == 0:
                return counted(int(step // length), noun)
        return f"{step / _SECOND:g} seconds"


@dataclass(frozen=True)
class Months(Unit):
    """Months, in which days are fractions and every month's last day is alike.

    With `rounded` 1, 3 or 12, a date counts as the start of its month, quarter or year.
    """

    rounded: int = 0

    def count(self, instants: Array) -> Array:
        days = (instants // DAY).astype(np.int64).astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        if self.rounded:
            return 1.0 * (months.astype(np.int64) // self.rounded * self.rounded)
        is_last = (days + np.timedelta64(1, "D")).astype("datetime64[M]") > months
        days_in = np.where(is_last, 30, (days - months.astype(days.dtype)).astype(np.int64))
        return months.astype(np.int64) + days_in / 31

    def describe(self, step: float) -> str:
        if step < 1:
            return "half a month"
        if step % 12 == 0:
            return counted(int(step // 12), "year")
        return "1 quarter" if step == 3 else counted(int(step), "month")


@dataclass(frozen=True)
class WorkingDays(Unit):
    """Working days: the days of the week marked in `worked`, with times of day as at `first`.

    Any other day counts as a fraction, between two working days.
    """

    first: float
    worked: tuple[bool, ...]  # from Monday

    def count(self, instants: Array) -> Array:
        origin = np.datetime64(int(self.first // DAY), "D")
        days = origin + np.round((instants - self.first) / DAY).astype("timedelta64[D]")
        ahead = (np.busday_offset(days, 0, "forward", self.worked) - days).astype(np.int64)
        fraction = np.where(ahead > 0, 0.4 + ahead / 40, 0)  # near a half, and in the days' order
        return np.busday_count(origin - 10**6, days, self.worked) - fraction

    def describe(self, step: float) -> str:
        return counted(int(step), "working day")


@dataclass(frozen=True)
class YearParts(Unit):
    """Codes that are `base` times a year, plus one of its `parts`: 20154, 201512 or 201552."""

    base: int
    parts: int
    extra: tuple[float, ...] = ()  # the codes of a week 0 or 53, which only some years have

    def count(self, instants: Array) -> Array:
        year, part = np.divmod(instants, self.base)
        is_extra = np.isin(part, (0, 53)) & (self.parts == 52)
        is_code = (year >= CODED_YEARS[0]) & (year <= CODED_YEARS[1])
        is_code &= is_extra | ((part >= 1) & (part <= self.parts))
        extra = np.union1d(self.extra, instants[is_extra & is_code])
        earlier = np.searchsorted(extra, year * self.base, side="right")
        return np.where(is_code, year * self.parts + part + earlier, np.nan)

    def describe(self, step: float) -> str:
        if self.parts == 52:
            return counted(int(step), "week")
        return Months().describe(step * 12 / self.parts)


@dataclass(frozen=True)
class SplitYears(Unit):
    """School or fiscal years, as codes such as 201516 and 199900."""

    def count(self, instants: Array) -> Array:
        year, following = np.divmod(instants, 100)
        is_code = (year >= CODED_YEARS[0]) & (year <= CODED_YEARS[1])
        return np.where(is_code & (following == (year + 1) % 100), year, np.nan)

    def describe(self, step: float) -> str:
        return counted(int(step), "year")


@dataclass(frozen=True, eq=False)
class Spacing:
    """The step between some rising instants, and their positions on a grid with that step.

    `counts` and `positions` have an entry for each instant: its measure in `unit`, and its whole
    steps since the first. Instants with the same position are one period. `step` is in units.
    """

    unit: Unit
    step: float
    counts: Array
    positions: Array
    miss: float = 0.0  # the furthest that an instant lies from its period, in steps

    @property
    def typical_gap(self) -> float:
        """The lower median of the gaps between neighbouring periods, in steps."""
        return _lower_median(np.diff(np.unique(self.positions)))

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

    def scheduled(self, instants: Array) -> Array:
        """Return the position of the period that was due at each instant, or NaN if none was.

        Only nearly regular dates have a schedule apart from themselves: the grid that most are on.
        """
        unknown = np.full(len(instants), np.nan)
        if not self.miss or isinstance(self.unit, WorkingDays):
            return unknown
        delays = (self.counts - self.counts[0]) / self.step - self.positions
        _, some, sizes = np.unique(delays.round(6), return_index=True, return_counts=True)
        if sizes.max() < _ON_SCHEDULE * len(delays):
            return unknown
        usual = delays[some[sizes == sizes.max()][-1]]
        finite = np.isfinite(instants)
        counts = self.unit.count(np.where(finite, instants, 0))
        steps = (counts - self.counts[0]) / self.step - usual
        return np.where(finite & (np.abs(steps - np.round(steps)) < 1e-6), np.round(steps), unknown)


def exact_spacing(unit: Unit, instants: Array) -> Spacing:
    """Return the spacing with the longest step that fits every instant: their gaps' gcd."""
    counts = unit.count(instants)
    offsets = np.round(counts - counts[0]).astype(np.int64)
    step = max(int(np.gcd.reduce(offsets)), 1)
    return Spacing(unit, step, counts, 1.0 * (offsets // step))


def year_codes(numbers: Array) -> Unit | None:
    """Return the unit of rising codes such as 201512 or 201516, or None unless all are such."""
    if len(numbers) > 1 and not np.isnan(SplitYears().count(numbers)).any():
        return SplitYears()
    for base, parts in ((10, 4), (100, 12), (100, 52)):
        if np.isnan(YearParts(base, parts).count(numbers)).any():
            continue
        year, part = np.divmod(numbers, base)
        if year[0] < year[-1] and set(part) in ({1, 2}, {1, 2, 3, 4}):
            parts = int(part.max())  # half-years, or quarters written as 201504
        return YearParts(base, parts, tuple(numbers[np.isin(part, (0, 53))]))
    return None


def date_spacing(instants: Array, may_merge: bool = True) -> Spacing:
    """Find the step of some rising dates. The first of these that fits is taken.

    1. Whole months, if the dates fall on the same day of each.
    2. An exact elapsed time, if most neighbours are one step apart.
    3. Months or elapsed time that fit nearly, whichever moves the dates least.
    4. Calendar quarters, years or months, if no two dates share one. Otherwise the exact step.

    With `may_merge`, dates that are days apart may share a period, as when a holiday moves it for
    some units.
    """
    months, exact = exact_spacing(Months(1), instants), exact_spacing(Elapsed(), instants)
    is_monthly = (np.diff(months.positions) > 0).all()
    is_aligned = is_monthly and np.ptp(Months().count(instants) - months.counts) < 1e-6
    if is_aligned and (months.is_regular or months.step >= 12):
        return months
    if exact.is_regular and not is_aligned:
        return _by_working_day(exact, instants)
    by_month = _rounded_spacing(Months(), instants, _on_grid, may_merge)
    fits = [by_month]
    if exact.step < _DURATIONS["week"] and not is_aligned:
        methods = [_on_grid] if by_month else [_on_grid, _gap_by_gap]
        fits += [_rounded_spacing(Elapsed(), instants, method, may_merge) for method in methods]
    if any(fits):
        return _by_working_day(min(filter(None, fits), key=lambda fit: fit.miss), instants)
    if not is_monthly or (exact.step > 31 * DAY and not is_aligned):
        return exact
    longer = (exact_spacing(Months(length), instants) for length in (3, 12))
    return next((each for each in longer if (np.diff(each.positions) == 1).all()), months)


def _rounded_spacing(
    unit: Unit, instants: Array, method: _Rounding, may_merge: bool
) -> Spacing | None:
    """Round dates to steps of their median gap. Return None if any would move too far."""
    counts = unit.count(instants)
    step = _round_step(unit, _lower_median(np.diff(counts)))
    if not step:
        return None
    positions, miss = method((counts - counts[0]) / step)
    is_weekly = isinstance(unit, Elapsed) and step >= _DURATIONS["week"]
    if miss >= max(SLACK - 1e-9, _LONG_WEEKEND / step if is_weekly else 0):
        return None
    merged = np.diff(instants)[np.diff(positions) == 0]
    if len(merged) and (not may_merge or merged.max() >= _DURATIONS["week"]):
        return None
    return Spacing(unit, step, counts, positions, miss)


def _on_grid(steps: Array) -> tuple[Array, float]:
    """Round to an even grid, and return the positions and the longest move, in steps.

    The grid passes through the circular mean of the fractions, and is then centred on their median.
    """
    steps = steps - np.angle(np.exp(2j * np.pi * steps).sum()) / (2 * np.pi)
    steps -= np.median(steps - np.round(steps))
    return np.round(steps) - np.round(steps[0]), float(np.abs(steps - np.round(steps)).max())


def _gap_by_gap(steps: Array) -> tuple[Array, float]:
    """Round each gap, for dates that drift off any grid, as Stata's 52 weeks to a year do."""
    gaps = np.diff(steps)
    whole = np.maximum(np.round(gaps), 1)
    return np.r_[0, np.cumsum(whole)], float(np.abs(gaps - whole).max())


def _round_step(unit: Unit, gap: float) -> float:
    """Round a gap to whole or half months, or to whole days, hours, minutes or seconds."""
    lengths = (1, 0.5) if isinstance(unit, Months) else (*_DURATIONS.values(), 1)[1:]
    length = next((each for each in lengths if gap > (1 - SLACK) * each), 0)
    return length * round(gap / length) if length else 0


def _by_working_day(daily: Spacing, instants: Array) -> Spacing:
    """Count daily dates in working days if they skip weekends, and else return `daily` as it is.

    Neither weekends nor holidays are then gaps. Holidays are working days that no row has, for less
    than a week on end. A rare session on another day is one more period.
    """
    if daily.step != DAY:
        return daily
    weekdays = (instants[0] // DAY + daily.positions + 3) % 7  # 1970 began on a Thursday
    seen = np.bincount(weekdays.astype(np.int64), minlength=7)
    worked = tuple((seen > _RARELY * seen.max()).tolist())
    skips_weekend = weekdays.max() < 5 and weekdays[0] + daily.positions[-1] > 6
    if not skips_weekend and (all(worked) or daily.positions[-1] < 7 * _WEEKS_TO_TELL):
        return daily
    unit = WorkingDays(float(instants[0]), _WEEKDAYS if skips_weekend else worked)
    counts = unit.count(instants)
    gaps = np.diff(counts)
    gaps = np.where(gaps <= sum(unit.worked), np.sign(gaps), np.round(gaps))
    return replace(daily, unit=unit, step=1, counts=counts, positions=np.r_[0, np.cumsum(gaps)])


def _lower_median(gaps: Array) -> float:
    return float(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else 1.0
