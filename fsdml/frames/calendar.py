"""The reading of a time column that time(), panel_lag, did and the event-study plot share.

A `clocks.Clock` turns the column's labels into instants, which are floats that rise with time. A
`spacing.Spacing` finds their step, and gives each a position. A `Calendar` holds both.
docs/formulas.md states the rules, under "Time columns".
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fsdml._typing import Array, Codes, Mask
from fsdml.errors import DataError, listing
from fsdml.frames.clocks import (
    DATE_KINDS,
    DAY,
    Clock,
    Dates,
    DayCodes,
    Numbers,
    OrderedLevels,
    dates_clock,
)
from fsdml.frames.columns import factorize, is_categorical, missing_rows
from fsdml.frames.spacing import SLACK, Own, Spacing, date_spacing, exact_spacing, year_codes
from fsdml.sample.panel import period_listing

_TEXT_KINDS = ("string", "mixed", "mixed-integer", "interval")
_LARGEST = 2.0**62  # differences of periods must fit in an int64


@dataclass(frozen=True, eq=False)
class Calendar:
    """A time column's periods and the step between them.

    A period's position is its whole steps since the first period, so gaps count. `labels` are the
    column's distinct values in time order, and `sizes` their numbers of rows. `stride` is the
    length of a step in the units that `panel_lag` counts: 10 for the years of a census, and 1 for
    dates and codes.
    """

    name: str
    clock: Clock
    labels: pd.Index
    spacing: Spacing
    stride: float = 1.0
    sizes: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(
        cls, time: pd.Series, units: Codes | None = None, repeats: Array | None = None
    ) -> Calendar:
        """Read a time column. `repeats` gives the number of rows that each value stands for.

        `units` holds each row's panel unit. Two dates at which one unit is seen are never merged
        into one period.
        """
        codes, labels = _distinct(time)
        if labels.empty:
            raise DataError(f"{time.name!r} is missing in every row.")
        calendar = _read(time, labels)
        sizes = np.bincount(codes + 1, repeats)[1:]
        calendar = replace(calendar, sizes=sizes[labels.get_indexer(calendar.labels)])
        if units is None or not calendar._merges_rows(time, units):
            return calendar
        instants = calendar.clock.instants(calendar.labels)
        return replace(calendar, spacing=date_spacing(instants, may_merge=False))

    def _merges_rows(self, time: pd.Series, units: Codes) -> bool:
        """Say whether some unit has two different dates that fall in one period."""
        if (np.diff(self.spacing.positions) > 0).all() or not self.is_dated:
            return False
        labels = _distinct(time)[0]
        rows = pd.DataFrame({"unit": units, "label": labels, "position": self.positions(time)})
        return bool(rows.dropna().drop_duplicates().duplicated(["unit", "position"]).any())

    @property
    def step(self) -> str:
        """The step in words, such as "1 quarter"."""
        return self.spacing.unit.describe(self.spacing.step)

    @property
    def period_labels(self) -> pd.Index:
        """One label for each period that is seen: the earliest, if it has several."""
        return self.labels[np.unique(self.spacing.positions, return_index=True)[1]]

    @property
    def is_dated(self) -> bool:
        """Whether the labels are dates, pandas periods or codes such as 20151231."""
        return isinstance(self.clock, Dates | DayCodes)

    @property
    def is_plain(self) -> bool:
        """Whether the labels are numbers on which arithmetic is right as they stand."""
        return isinstance(self.clock, Numbers) and isinstance(self.spacing.unit, Own)

    def positions(self, time: pd.Series) -> Array:
        """Return each row's position, or NaN if its time is missing. The rows may be new ones."""
        codes, labels = _distinct(time)
        instants = self.clock.instants(labels)
        has_new_levels = isinstance(self.clock, OrderedLevels) and np.isnan(instants).any()
        if has_new_levels and _has_own_order(time):
            instants = OrderedLevels(time.cat.categories).instants(labels)
        places = self.spacing.place(instants)
        if not (is_read := np.isfinite(places)).all():
            raise DataError(
                f"{self.name!r} has {period_listing(labels[~is_read])}, but the model's periods "
                f"are written as {period_listing(self.labels)}. Write them in the same form."
            )
        return np.r_[places if self.is_plain else self._rounded(places, labels), np.nan][codes]

    def _rounded(self, places: Array, labels: pd.Index) -> Array:
        """Round new dates to positions, and refuse any that fall between two periods.

        They may all be shifted alike, as when the fit had month ends and they are mid-month.
        """
        slack = max(SLACK, self.spacing.miss + 1e-6)
        for shifted in (places, places - places[:1] % 1):
            is_off = np.abs(shifted - np.round(shifted)) > slack
            if not is_off.any():
                return np.round(shifted)
        raise DataError(
            f"The model's periods of {self.name!r} are {self.step} apart, and "
            f"{period_listing(labels[is_off])} falls between two. Give rows at that spacing."
        )

    def first_from(self, labels: pd.Index) -> tuple[Array, Mask]:
        """Return the first period from each label on, as a cohort's first treated period.

        The first array holds the position of the first period that does not end before the label
        starts. That period may lie in a gap or outside the sample, and is NaN for a label in
        another form. A period that a holiday brought forward lasts until the date on which it was
        due. The second array marks the labels that fall strictly between the starts of two periods.
        """
        wanted = self.clock.instants(labels)
        own = self.spacing.positions
        starts, ends = self.clock.instants(self.labels), self.clock.instants(self.labels, "end")
        if self.is_dated and not (starts % DAY).any():
            ends = np.maximum(ends, starts + DAY - 1_000)  # a date lasts until its last millisecond
        following = np.searchsorted(ends, wanted)
        earliest, latest = np.r_[-np.inf, own + 1][following], np.r_[own, np.inf][following]
        places = self.spacing.place(wanted)
        nearest = np.where(np.isnan(places), latest, np.ceil(places - self.spacing.miss - 1e-6))
        found = np.where(np.isnan(wanted), np.nan, np.clip(nearest, earliest, latest))
        scheduled = self.spacing.scheduled(wanted)
        found = np.where(np.isnan(scheduled), found, scheduled)
        is_seen = np.isin(found, own) & (wanted > starts[0])
        return found, is_seen & ~np.isin(wanted, starts)


def _distinct(time: pd.Series) -> tuple[Codes, pd.Index]:
    """Return each row's code, -1 if it is missing or blank, and the labels in use."""
    codes, labels = factorize(time)
    is_present = ~missing_rows(pd.Series(labels))
    renumbered = np.where(is_present, np.cumsum(is_present) - 1, -1)
    return np.r_[renumbered, -1][codes], labels[is_present]


def _read(time: pd.Series, labels: pd.Index) -> Calendar:
    """Choose the clock that suits a column's type, and build the calendar of its `labels`."""
    name = str(time.name)
    kind = pd.api.types.infer_dtype(labels)
    is_numeric = not np.isnan(Numbers().instants(labels)).any()
    if _has_own_order(time):
        levels = _on_clock(name, OrderedLevels(time.cat.categories), labels)
        if not is_numeric or (np.diff(Numbers().instants(levels.labels)) <= 0).any():
            return levels
        numbered = _of_numbers(name, labels)  # years with value labels, whose gaps show
        return replace(numbered, stride=1.0) if numbered.spacing.is_regular else levels
    if is_numeric and (is_categorical(time) or not any(isinstance(x, str) for x in labels)):
        return _of_numbers(name, labels)
    if kind in DATE_KINDS:
        return _on_clock(name, dates_clock(labels), labels)
    raise DataError(
        f"{name!r} has no order in time: it holds {kind} values, such as "
        f"{period_listing(labels)}. Use whole numbers, dates, periods or an ordered categorical; "
        "pd.to_datetime reads text such as '2001-03-31', and pd.PeriodIndex such as '2001Q1'."
    )


def _of_numbers(name: str, labels: pd.Index) -> Calendar:
    """Build the calendar of whole numbers, which may be codes for days, such as 20151231."""
    numbers = Numbers().instants(labels)
    if np.isinf(numbers).any():
        raise DataError(f"{name!r} has an infinite period. Drop or recode those rows.")
    is_rounded = np.abs(numbers).max() > 2**53 and len(np.unique(numbers)) < len(numbers)
    if is_rounded or np.abs(numbers).max() >= _LARGEST:
        raise DataError(
            f"{name!r} has {numbers[np.abs(numbers).argmax()]:.4g}, which is too large to be a "
            "period. If it is a code for missing, replace it with NaN."
        )
    if (numbers % 1 != 0).any():
        raise DataError(f"{name!r} has fractions. Number the periods with whole numbers.")
    is_dated = np.isfinite(DayCodes().instants(labels)).all()
    return _on_clock(name, DayCodes() if is_dated else Numbers(), labels)


def _on_clock(name: str, clock: Clock, labels: pd.Index) -> Calendar:
    """Sort the labels by a clock, and find their spacing."""
    instants = clock.instants(labels)
    order = np.argsort(instants, kind="stable")
    labels, instants = labels[order], instants[order]
    if isinstance(clock, Dates | DayCodes):
        spacing = date_spacing(instants)
        return Calendar(name, clock, labels, spacing, _period_stride(labels, spacing))
    if isinstance(clock, Numbers) and (codes := year_codes(instants)):
        return Calendar(name, clock, labels, exact_spacing(codes, instants))
    spacing = exact_spacing(Own("level" if isinstance(clock, OrderedLevels) else ""), instants)
    return Calendar(name, clock, labels, spacing, spacing.step)


def _period_stride(labels: pd.Index, spacing: Spacing) -> float:
    """Return the step in the frequency of pandas periods, or 1 if it is no fixed number of them."""
    if not isinstance(labels[0], pd.Period):
        return 1.0
    own = exact_spacing(Own(), np.array([label.ordinal for label in labels]))
    return own.step if np.array_equal(own.positions, spacing.positions) else 1.0


def _has_own_order(time: pd.Series) -> bool:
    """Say whether time follows the order of a categorical's levels, and refuse a missorted one.

    Levels that are rising numbers or dates are read by their values instead, so that gaps show.
    """
    if not (is_categorical(time) and time.cat.ordered):
        return False
    levels = time.cat.categories
    is_text = pd.api.types.infer_dtype(levels) in _TEXT_KINDS
    if is_text and _is_missorted([str(level) for level in levels]):
        raise DataError(
            f"The levels of {time.name!r} are in alphabetical order, which is not that of time: "
            f"{listing(levels)}. List the categories in time's order, or use dates."
        )
    return is_text or not levels.is_monotonic_increasing


def _is_missorted(levels: list[str]) -> bool:
    """Spot an alphabetical order that puts 2001m10 before 2001m2, or April before January."""
    if levels != sorted(levels):
        return False
    years = [re.findall(r"(?<!\d)\d{4}(?!\d)", level) for level in levels]
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(12), level) for level in levels]
    has_months = all(any(month in level.lower() for level in levels) for month in ("jan", "feb"))
    return has_months or padded != sorted(padded) or years != sorted(years)
