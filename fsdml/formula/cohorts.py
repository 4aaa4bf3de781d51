"""Read a panel with staggered adoption: its units, its periods, and when each unit is treated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fsdml._typing import Array
from fsdml.errors import DataError, FormulaError, Note, counted, listing
from fsdml.formula.blocks import split_outcome_and_controls
from fsdml.formula.build import control_terms, refuse_overlap, screened, single_column
from fsdml.formula.columns import as_numbers, factorize, is_categorical, missing_rows
from fsdml.formula.dimensions import Labels, require_constant
from fsdml.formula.factors import Evaluator, subset
from fsdml.formula.panel import calendar_steps, period_numbers
from fsdml.formula.sample import Provenance, Sampling, Selection
from fsdml.formula.table import Table
from fsdml.formula.terms import column_term, expand, factors_of
from fsdml.sample.clusters import Grouping, ranks
from fsdml.sample.controls import Controls
from fsdml.sample.ordering import order_by_data
from fsdml.sample.panel import Panel

_UNEVEN = 1.5


@dataclass(frozen=True)
class Roles:
    """The columns that lay out the panel."""

    unit: str
    time: str
    cohort: str

    def __post_init__(self) -> None:
        for role, name in vars(self).items():
            if not isinstance(name, str):
                raise ValueError(f"{role} must name a column, not be a {type(name).__name__}.")


@dataclass(frozen=True, eq=False)
class _Timing:
    """Each row's unit and period, and its start on the periods' scale, infinite if never."""

    units: Grouping
    periods: Grouping
    times: Array
    starts: Array
    cohorts: pd.Series
    notes: list[Note]


def build_panel(
    formula: str, evaluator: Evaluator, roles: Roles, sampling: Sampling, anticipation: int
) -> tuple[Panel, str, Provenance]:
    """Also return the outcome's name, and a provenance whose rows are one from each unit."""
    left, pieces = split_outcome_and_controls(formula)
    rows, outcome = Selection(evaluator, sampling), expand(left)
    unit, time, cohort = (column_term(name) for name in vars(roles).values())
    controls = control_terms(pieces, [*outcome, unit, time, cohort], rows)
    refuse_overlap("outcome", outcome, controls, evaluator)
    if cohort in controls or unit in controls:
        raise FormulaError("The unit and the cohort cannot be controls: they predict treatment.")
    factors = factors_of([*outcome, *controls])
    rows.drop_missing([*factors, *unit.factors, *time.factors])
    source = rows.materialise(factors)
    timing = _timing(evaluator.table, roles, rows, anticipation)
    if _drop_early(timing, rows, anticipation):
        source = rows.materialise(factors)
        timing = _timing(evaluator.table, roles, rows, anticipation)
    values = single_column(source.block(outcome), "outcome")
    features = screened(source, controls, rows.notes)
    rows.notes += [*source.notes, *timing.notes]
    panel, provenance = _by_unit(timing, values.values[:, 0], features, rows)
    return panel, values.names[0], provenance


def _timing(table: Table, roles: Roles, rows: Selection, anticipation: int) -> _Timing:
    units, notes = Labels({roles.unit: table.column(roles.unit)}).encode(rows.rows)
    time, cohort = (subset(table.column(name), rows.rows) for name in (roles.time, roles.cohort))
    (periods, _), (codes, _) = Labels({roles.time: time}).encode(None), factorize(cohort)
    values = Grouping(roles.cohort, codes + 1, codes.max() + 2).take(slice(None))
    times, starts = _on_one_scale(time[periods.some_rows()], cohort[values.some_rows()], notes)
    periods, times = periods.reorder(np.argsort(times)), np.sort(times)
    if len(times) < 2:
        raise DataError(f"{roles.time!r} has one period only, so there is no change to compare.")
    _refuse_duplicates(units, periods)
    require_constant(roles.cohort, starts[values.codes], units, "It is the first treated period.")
    starts[starts - anticipation > times[-1]] = np.inf  # untreated throughout the sample
    return _Timing(units, periods, times, starts[values.codes], cohort, notes)


def _refuse_duplicates(units: Grouping, periods: Grouping) -> None:
    cells = units.intersect(periods)
    if cells.count < cells.n_rows:
        row = cells.some_rows()[cells.sizes().argmax()]
        unit, period = (listing(each.labels[[each.codes[row]]]) for each in (units, periods))
        raise DataError(
            f"The data have duplicate unit-periods: {counted(cells.n_rows - cells.count, 'row')} "
            f"more than one for each {units.name} and {periods.name}, as for {unit} in {period}. "
            "Aggregate them, or name a finer unit."
        )


def _on_one_scale(time: pd.Series, cohort: pd.Series, notes: list[Note]) -> tuple[Array, Array]:
    """Number the distinct periods and cohorts alike. Plain numbers stay, and others are ranked."""
    times, plain = period_numbers(time), cohort.astype(object)
    is_code = plain.map(lambda x: isinstance(x, int | float) and (x == 0 or np.isinf(x)))
    never, starts = missing_rows(cohort) | is_code.to_numpy(bool), np.full(len(cohort), np.inf)
    own, numbers, steps = as_numbers(time.astype(object)), as_numbers(plain), calendar_steps(times)
    if own is None or not np.array_equal(steps, own):
        order, gaps = np.argsort(times), np.diff(np.sort(steps))
        starts[~never] = _in_periods(time.iloc[order], plain[~never], notes)
        if len(gaps) and gaps.max() > _UNEVEN * gaps.min():
            text = (
                f"The periods of {time.name!r} are unevenly spaced. Event times count those seen."
            )
            notes.append(Note(text))
        return 1.0 * ranks(order), starts
    if numbers is None:
        raise DataError(
            f"The cohort {cohort.name!r} must hold the first treated {time.name}, as a number. "
            "Code the never treated as 0, missing or infinite."
        )
    if (numbers == 0).any() and times.min() <= 0 <= times.max():
        never &= ~((numbers == 0) & _zero_is_a_period(times, never.sum() > 1, cohort, notes))
    starts[~never] = numbers[~never]
    return times, starts


def _zero_is_a_period(times: Array, has_other: bool, cohort: pd.Series, notes: list[Note]) -> bool:
    if times.min() < 0 and not has_other:
        raise DataError(
            f"In {cohort.name!r}, 0 could be a period or mean never treated. Code the never "
            "treated as missing or infinite; if there are none, shift the periods to be positive."
        )
    meaning = "a period, since other codes mark the never treated" if has_other else "never treated"
    notes.append(Note(f"0 in {cohort.name!r} is read as {meaning}."))
    return has_other


def _in_periods(time: pd.Series, starts: pd.Series, notes: list[Note]) -> Array:
    """Return the rank of the first period that does not end before each start."""
    try:
        known, ends = _instants(time, time, "start"), _instants(time, time, "end")
        wanted = _instants(starts, time, "start")
    except (TypeError, ValueError, KeyError) as error:
        raise DataError(
            f"The cohort {starts.name!r} must hold the first treated {time.name}, in the same "
            f"form. It has {listing(starts, 3)} against {listing(time, 3)}."
        ) from error
    found, step = np.searchsorted(ends, wanted), np.diff(known).min(initial=np.inf)
    if (between := (found > 0) & (found < len(known)) & ~np.isin(wanted, known)).any():
        pair = listing(starts[between][:1]), listing(time.iloc[found[between][:1]])
        text = (
            f"Some starts are not periods of the data: {pair[0]} counts as treated from {pair[1]}."
        )
        notes.append(Note(text))
    return found + np.maximum(np.round((wanted - known[-1]) / step) - 1, 0)


def _instants(values: pd.Series, time: pd.Series, side: str) -> Array:
    if is_categorical(time) and time.cat.ordered:
        return np.array([time.cat.categories.get_loc(each) for each in values], dtype=float)
    numbers = as_numbers(values.astype(object))
    is_coded = as_numbers(time.astype(object)) is not None
    if len(values) and is_coded != (numbers is not None):
        raise TypeError("numbers are not dates")
    if numbers is not None:
        return numbers
    stamps = [
        getattr(x, f"{side}_time") if isinstance(x, pd.Period) else pd.Timestamp(x) for x in values
    ]
    # A period's last nanosecond would round up to the next period's start.
    return np.array([stamp.tz_localize(None).floor("ms").timestamp() for stamp in stamps])


def _drop_early(timing: _Timing, rows: Selection, anticipation: int) -> bool:
    entries = np.full(timing.units.count, np.inf)
    np.minimum.at(entries, timing.units.codes, timing.times[timing.periods.codes])
    early = timing.starts - anticipation <= entries[timing.units.codes]
    if not np.isfinite(timing.starts[~early]).any():
        when = " after the first period" if early.any() else " within the sample's periods"
        raise DataError(
            f"No unit is first treated{when}, so there is no effect to estimate. The cohort "
            f"{timing.cohorts.name!r} must hold the first treated {timing.periods.name}, and it "
            f"has {listing(timing.cohorts.unique())}."
        )
    if early.any():
        count = counted(len(np.unique(timing.units.codes[early])), "unit")
        why = ", or anticipate it," if anticipation else ""
        text = f"Dropped: {count} treated from the start{why} with no earlier period to compare."
        rows.notes.append(Note(text))
    return rows.drop(early, "treated from the start")


def _by_unit(
    timing: _Timing, outcome: Array, controls: Controls, rows: Selection
) -> tuple[Panel, Provenance]:
    units, periods = timing.units, timing.periods
    places = np.full((periods.count, units.count), -1)
    places[periods.codes, units.codes] = np.arange(len(outcome))
    first = places[(places >= 0).argmax(axis=0), np.arange(units.count)]
    outcomes, own = np.where(places >= 0, outcome[places], np.nan), controls.take(first)
    by_period = (own,) * periods.count
    if not all(
        np.array_equal(a[units.codes], b)
        for a, b in zip(own.values.T, controls.values.T, strict=True)
    ):
        by_period = tuple(controls.take(np.where(each >= 0, each, first)) for each in places)
    sample, provenance = rows.finish_by_unit(units, first)
    starts = timing.starts[first]
    keys = [*np.nan_to_num(outcomes - np.nanmean(outcomes)), 1.0 * np.isinf(starts)]
    sample = replace(sample, clusters=order_by_data(sample.clusters, own, keys))
    labels = _cohort_labels(timing, starts, timing.cohorts.iloc[first])
    panel = Panel(outcomes, by_period, timing.times, periods.labels, starts, labels, sample)
    return panel, provenance


def _cohort_labels(timing: _Timing, starts: Array, own: pd.Series) -> Mapping[float, Any]:
    """Call each cohort after its first period, or else as the data do."""
    values, some = np.unique(starts, return_index=True)
    periods = dict(zip(timing.times.tolist(), timing.periods.labels.tolist(), strict=True))
    pairs = zip(values.tolist(), own.iloc[some].tolist(), strict=True)
    return {start: periods.get(start, label) for start, label in pairs if np.isfinite(start)}
