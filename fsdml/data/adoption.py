"""Read a cohort column: when each row's unit is first treated, and which values mean never.

Each convention for the never treated has a function below, which appends to `notes` whatever it had
to assume. docs/event-studies.md lists the conventions.
"""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fsdml._typing import Array, Codes, Mask
from fsdml.errors import DataError, Note, listing, warning
from fsdml.frames.calendar import Calendar
from fsdml.frames.clocks import Dates, Numbers
from fsdml.frames.columns import factorize, says_missing
from fsdml.sample.panel import period_listing, written

# The dates that a 0 becomes in Stata and SAS, in R and NumPy, and in spreadsheets.
_ZERO_DATES = pd.to_datetime(["1960-01-01", "1970-01-01", "1899-12-30", "1899-12-31"])
# A label means never treated if it matches the first and not the second, as "Not known" does.
_SAYS_NEVER = re.compile(r"never|untreated|\b(no|not|non|none|control|comparison)\b", re.I)
_SAYS_OTHERWISE = re.compile(
    r"known|data|avail|answer|report|record|info|\bdated?\b|observ|sure|respon|asked|stated|specif"
    r"|found|match|sample|universe|interview|always|already|before|longer",
    re.I,
)
_NINES = re.compile(r"999?|9999\d*")  # 99, 999, 9999, 999912 and 99991231
_END_OF_TIME = pd.Timestamp("2262-01-01")  # the last year of nanoseconds; databases go on to 9999
NEVER_CODES = "0, missing or infinite"


@dataclass(frozen=True, eq=False)
class Adoption:
    """The meaning of each of the cohort column's distinct `labels`.

    `starts` holds each label's first treated time, on the scale of `period_times`. It is infinite
    for a code that means never, and NaN for a blank. `starts` and `is_code` have one more entry
    than `labels`, for missing values, so that `codes` can index them.
    """

    name: str
    codes: Codes  # each row's label, and -1 for NaN
    labels: pd.Index
    starts: Array
    is_code: Mask  # the label is a code for never treated, and not just a start after the sample
    notes: list[Note]

    def shown(self, codes: Codes) -> str:
        """List the labels of some rows."""
        return period_listing(self.labels[np.unique(codes[codes >= 0])], 4)


def period_times(calendar: Calendar) -> tuple[Array, list[Note]]:
    """Return each period's time on the scale of event times, and a note if periods are uneven.

    Plain numbers stay as they are, and other periods count steps. Where there is no regular step,
    as between survey waves, they count the periods seen.
    """
    if calendar.is_plain:
        return calendar.clock.instants(calendar.period_labels), []
    positions = np.unique(calendar.spacing.positions)
    if calendar.spacing.is_regular:
        return positions, []
    text = f"The periods of {calendar.name!r} are unevenly spaced. Event times count those seen."
    return 1.0 * np.arange(len(positions)), [Note(text)]


def read_adoption(cohort: pd.Series, calendar: Calendar) -> Adoption:
    """Decide what each value of the cohort column means."""
    name = str(cohort.name)
    notes: list[Note] = []
    codes, labels = factorize(cohort)
    is_blank = np.array([says_missing(label) for label in labels.tolist()], dtype=bool)
    starts, is_between = _starts(labels, calendar)
    numbers = Numbers().instants(labels)
    is_code = np.isposinf(numbers) | _never_as_nines(name, labels, calendar, notes)
    is_code |= _never_in_words(name, labels, np.isnan(starts) & ~is_blank & ~is_code, notes)
    has_other = bool(is_code.any() or is_blank.any() or (codes < 0).any())
    if np.isneginf(numbers).any() and not (has_other or (numbers == 0).any()):
        notes.append(Note(f"-inf in {name!r} is read as never treated, since nothing else is."))
        is_code = np.isneginf(numbers)
        has_other = True
    if (numbers == 0).any() and _zero_is_never(name, calendar, has_other, notes):
        is_code |= numbers == 0
    elif not has_other:
        is_code |= _zero_as_date(name, labels, starts, calendar, notes)
    if (is_unread := np.isnan(starts) & ~is_code & ~is_blank).any():
        raise DataError(
            f"The cohort {name!r} must hold the first treated {calendar.name}, "
            f"{'as a number' if calendar.is_plain else 'in the same form'}. It has "
            f"{period_listing(labels[is_unread])} against {period_listing(calendar.labels)}. "
            f"Code the never treated as {NEVER_CODES}."
        )
    if (is_between := is_between & ~is_code).any():
        period = np.searchsorted(period_times(calendar)[0], starts[is_between][0])
        text = (
            f"Some starts are not periods of the data: {written(labels[is_between][0])} counts as "
            f"treated from {written(calendar.period_labels[period])}."
        )
        notes.append(Note(text))
    starts = np.where(is_code, np.inf, np.where(is_blank, np.nan, starts))
    return Adoption(name, codes, labels, np.r_[starts, np.nan], np.r_[is_code, False], notes)


def _starts(labels: pd.Index, calendar: Calendar) -> tuple[Array, Mask]:
    """Put labels on the scale of `period_times`, and mark those that fall between periods."""
    if calendar.is_plain:
        return calendar.clock.instants(labels), np.zeros(len(labels), dtype=bool)
    starts, is_between = calendar.first_from(labels)
    if not calendar.spacing.is_regular:
        positions = np.unique(calendar.spacing.positions)
        beyond = np.maximum(np.round((starts - positions[-1]) / calendar.spacing.typical_gap), 1)
        starts = np.searchsorted(positions, starts) + beyond - 1
    return starts, is_between


def _never_as_nines(name: str, labels: pd.Index, calendar: Calendar, notes: list[Note]) -> Mask:
    """Mark codes such as 9999 and 9999-12-31, which are no start that anyone has observed."""
    numbers, periods = Numbers().instants(labels), Numbers().instants(calendar.labels)
    is_nines = np.array([bool(_NINES.fullmatch(written(x))) for x in numbers], dtype=bool)
    is_late = numbers > 2 * periods.max()
    is_code = is_nines & (is_late | ((numbers >= 9999) & (not calendar.is_plain)))
    if (is_code & ~is_late).any():
        shown = period_listing(labels[is_code], 5)
        notes.append(Note(f"{shown} in {name!r} is read as never treated."))
    if isinstance(calendar.clock, Dates):
        end = Dates().instants(pd.Index([_END_OF_TIME]))[0]
        if Dates().instants(calendar.labels)[-1] < end:
            is_code |= Dates().instants(labels) >= end
    return is_code


def _never_in_words(name: str, labels: pd.Index, is_unread: Mask, notes: list[Note]) -> Mask:
    """Mark text such as "Never treated", as a Stata value label leaves in place of its code."""
    says = [
        isinstance(x, str) and bool(_SAYS_NEVER.search(x)) and not _SAYS_OTHERWISE.search(x)
        for x in labels.tolist()
    ]
    found = is_unread & np.array(says, dtype=bool)
    if found.any():
        text = f"{listing(labels[found])} in {name!r} is read as never treated."
        advice = " If one of them means something else, recode it."
        notes.append(Note(text) if found.sum() == 1 else warning(text + advice))
    return found


def _zero_is_never(name: str, calendar: Calendar, has_other: bool, notes: list[Note]) -> bool:
    """Say whether 0 means never. If it is also a period, it does only when nothing else does."""
    periods = Numbers().instants(calendar.labels)
    if not periods.min() <= 0 <= periods.max():
        return True
    if has_other:
        text = f"0 in {name!r} is read as a period, since other codes mark the never treated."
        advice = " If it too means never treated, replace it with NaN."
        notes.append(Note(text) if periods.min() < 0 else warning(text + advice))
        return False
    if periods[0] != 0:
        raise DataError(
            f"In {name!r}, 0 could be a period or mean never treated. Code the never treated as "
            "missing or infinite; if there are none, shift the periods to be positive."
        )
    notes.append(Note(f"0 in {name!r} is read as never treated."))
    return True


def _zero_as_date(
    name: str, labels: pd.Index, starts: Array, calendar: Calendar, notes: list[Note]
) -> Mask:
    """Mark a 0 that was read as a date, if it is the only start before the first period.

    That is a warning where the date is near enough to the sample to be a real start.
    """
    is_zero = np.zeros(len(labels), dtype=bool)
    if not isinstance(calendar.clock, Dates):
        return is_zero
    instants = Dates().instants(labels)
    first, last = Dates().instants(calendar.labels[[0, -1]])
    is_early = (starts <= 0) & (instants < first)
    in_utc = Dates(datetime.timezone.utc).instants(labels)
    either_clock = np.r_[instants[is_early], in_utc[is_early]]
    if is_early.sum() != 1 or not np.isin(either_clock, Dates().instants(_ZERO_DATES)).any():
        return is_zero
    text = (
        f"{written(labels[is_early][0])} in {name!r} is read as never treated, since it is the "
        "date that a 0 becomes. If those units were treated then, leave them out."
    )
    notes.append(warning(text) if first - instants[is_early][0] < last - first else Note(text))
    return is_early
