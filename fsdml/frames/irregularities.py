"""Notes and warnings on a time column that may not mean what its calendar reads in it.

The thresholds are rules of thumb. They decide when the user is told, and change no estimate.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from fsdml._typing import Array, Mask
from fsdml.errors import Note, counted, warning
from fsdml.frames.calendar import Calendar
from fsdml.frames.clocks import Dates, Numbers, OrderedLevels
from fsdml.frames.spacing import YearParts
from fsdml.sample.panel import period_listing, written

# Codes, by their base and parts, that could also be the first few months or quarters of each year.
_AMBIGUOUS_CODES = {
    (10, 2): "half-years",
    (100, 2): "half-years",
    (100, 4): "quarters",
    (100, 52): "weeks",
}
_LATE_WEEK = 40  # codes that stop before it may count fortnights, or thirteen periods to a year
# Other codes, by their base: the endings that can close a year, as in 1512, 2015365 and 151231.
_LAST_PARTS = {100: (12, 52, 53), 1_000: (365, 366), 10_000: (1231,)}
_JUMP = 3  # a year's end shows in such codes as a gap of over this many typical ones
_FAR = 2  # a period is far if a gap of this many times the number of periods cuts it off
_FAR_IF_THIN = 0.5  # the same, for periods that hold few rows
_STRAY_SHARE = 0.1  # of the periods; more than that beyond a gap are a second era, and no mistake
_FEW_MISTAKES = 3  # this many labels off the step may be mistakes, however few the periods
_THIN = 0.25  # a label is thin if it has at most this share of a typical period's rows
_THIN_TOTAL = 0.05  # and all such labels together have at most this share of the rows
_UNEQUAL_MONTHS = 1.15  # the ratio of 31 days to 28, with some room
_WEEK = 7  # gaps of fewer units than this are whole periods, and no count of days


def irregularities(calendar: Calendar) -> list[Note]:
    """Return the notes that any model which uses this calendar must show."""
    is_thin = _thin_labels(calendar)
    is_far = _far_labels(calendar, is_thin)
    return [
        *_ambiguous_codes(calendar),
        *_unread_codes(calendar),
        *_far_periods(calendar, is_far),
        *_step_set_by_strays(calendar, is_far | is_thin),
    ]


def has_far_periods(calendar: Calendar) -> bool:
    """Say whether a few periods lie far from all others."""
    return bool(_far_labels(calendar, _thin_labels(calendar)).any())


def _ambiguous_codes(calendar: Calendar) -> list[Note]:
    """Say how codes were read, where they could mean something else."""
    unit = calendar.spacing.unit
    labels = calendar.labels
    if not isinstance(unit, YearParts):
        return []
    year, part = np.divmod(calendar.clock.instants(labels), unit.base)
    if year[0] == year[-1] or (unit.base, unit.parts) not in _AMBIGUOUS_CODES:
        return []
    text = (
        f"The codes of {calendar.name!r}, such as {written(labels[0])}, never end in more "
        f"than {part.max():g}, and are read as {_AMBIGUOUS_CODES[unit.base, unit.parts]}. If "
        "they are something else, give dates or number the periods."
    )
    if unit.parts < 52:
        return [Note(text)]
    return [warning(text)] if part.max() < _LATE_WEEK and calendar.spacing.step == 1 else []


def _unread_codes(calendar: Calendar) -> list[Note]:
    """Warn of plain numbers that jump as codes do at a year's end, such as 1512 and 1601."""
    if not calendar.is_plain:
        return []
    numbers = calendar.clock.instants(calendar.labels)
    for base, last_parts in _LAST_PARTS.items():
        if (jump := _first_year_end(numbers, base, last_parts)) is not None:
            before, after = map(written, calendar.labels[[jump, jump + 1]])
            text = (
                f"{calendar.name!r} is read as plain numbers, so {before} and {after} are "
                f"{numbers[jump + 1] - numbers[jump]:,.0f} apart. If they are codes of adjacent "
                "periods, give dates, or codes such as 201512 and 20151231."
            )
            return [warning(text)]
    return []


def _first_year_end(numbers: Array, base: int, last_parts: tuple[int, ...]) -> int | None:
    """Return the position of the first jump such as 1512 to 1601, or None if there is none.

    The numbers are split as year × `base` + part, and `last_parts` can end a year.
    """
    year, part = np.divmod(numbers, base)
    gaps = np.diff(numbers)
    is_end = np.diff(year) > 0
    could_be_years = numbers[-1] < 10_000 and part.min() == 0  # such as 1900 and 2000
    if part.max() > max(last_parts) or could_be_years or is_end.all() or not is_end.any():
        return None
    if gaps[is_end].min() <= _JUMP * np.median(gaps[~is_end]):
        return None
    first = int(is_end.argmax())
    repeats = np.isin(part[: first + 1], part[first + 1 :]).any()
    return first if repeats or part[first] in last_parts else None


def _thin_labels(calendar: Calendar) -> Mask:
    """Mark the labels that so few rows have that they may be mistakes."""
    sizes = calendar.sizes
    is_thin = sizes <= _THIN * np.average(sizes, weights=sizes)
    return is_thin & (sizes[is_thin].sum() <= _THIN_TOTAL * sizes.sum())


def _far_labels(calendar: Calendar, is_thin: Mask) -> Mask:
    """Mark the labels of a few periods that lie far from all others."""
    positions, periods = np.unique(calendar.spacing.positions, return_inverse=True)
    count = len(positions)
    gaps = np.diff(positions) / calendar.spacing.typical_gap

    def beyond(gap: float) -> Mask:
        """Mark the labels in small runs of periods that gaps longer than `gap` cut off."""
        eras = np.r_[0, np.cumsum(gaps > gap)]
        sizes = np.bincount(eras)[eras]
        is_stray = (sizes <= max(1, _STRAY_SHARE * count)) & (sizes < sizes.max())
        return is_stray[periods] & (2 * is_stray.sum() < count)

    return beyond(_FAR * count) | (beyond(_FAR_IF_THIN * count + _JUMP) & is_thin)


def _far_periods(calendar: Calendar, is_far: Mask) -> list[Note]:
    """Warn of the labels marked as far from all others, such as a year 9999."""
    if not is_far.any():
        return []
    first, last = calendar.labels[~is_far][[0, -1]]
    text = (
        f"{calendar.name!r} has {period_listing(calendar.labels[is_far])}, far from its other "
        f"periods, which run from {written(first)} to {written(last)}. If that is a mistake or a "
        "code for missing, recode it: the distance counts as time."
    )
    return [warning(text)]


def _step_set_by_strays(calendar: Calendar, is_stray: Mask) -> list[Note]:
    """Warn if a few rows change how all the others are numbered, as a 15th does among 1sts."""
    if not is_stray.any() or (~is_stray).sum() < 3 or isinstance(calendar.clock, OrderedLevels):
        return []
    kept = calendar.labels[~is_stray]
    values = kept if isinstance(calendar.clock, Dates) else Numbers().instants(kept)
    others = Calendar.of(pd.Series(values, name=calendar.name))
    is_alike = np.ptp(calendar.spacing.positions[~is_stray] - others.spacing.positions) == 0
    if is_alike or others.step == calendar.step or not others.spacing.is_regular:
        return []
    places = others.spacing.place(others.clock.instants(calendar.labels))
    is_off = is_stray & (places != np.round(places))
    is_cause = is_off if is_off.any() else is_stray
    if is_cause.sum() > max(_FEW_MISTAKES, _STRAY_SHARE * len(is_cause)):
        return []  # a pattern, such as quiet weekends
    text = (
        f"{calendar.name!r} has {period_listing(calendar.labels[is_cause])} in "
        f"{counted(int(calendar.sizes[is_cause].sum()), 'row')}, which makes its step "
        f"{calendar.step}, though the other periods are {others.step} apart. That changes lags "
        "and event times. If it is a mistake or a code for missing, recode or drop it."
    )
    return [warning(text)]


def misaligned_event_times(calendar: Calendar, anticipation: int) -> list[Note]:
    """Warn where plain numbers, in whose units event times count, do not count periods."""
    if not calendar.is_plain:
        return []
    gaps = np.diff(calendar.clock.instants(calendar.labels))
    notes = []
    is_nearly_even = np.median(gaps) < _UNEQUAL_MONTHS * gaps.min() and gaps.min() >= _WEEK
    if is_nearly_even and not calendar.spacing.is_regular:
        text = (
            f"The periods of {calendar.name!r} are nearly but not exactly {np.median(gaps):,.0f} "
            "apart, so cohorts do not share event times. If they are dates stored as numbers, "
            "convert them and the cohorts with pd.to_datetime."
        )
        notes.append(warning(text))
    if 0 < anticipation < gaps.min():
        text = (
            f"anticipation={anticipation} is in the units of {calendar.name!r}, whose periods are "
            f"at least {gaps.min():,.0f} apart. For one period, give that number."
        )
        notes.append(warning(text))
    return notes
