"""The kinds of dimension that `cluster` can name: plain labels, `time()` and `dyad()`."""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fsdml._typing import Array, Codes
from fsdml.dependence.dyads import Dyads
from fsdml.dependence.time import LEAST_PERIODS, Periods
from fsdml.errors import DataError, FormulaError, Note, counted, did_you_mean, listing, warning
from fsdml.formula.factors import Evaluator, declared_categorical, subset
from fsdml.formula.irregularities import irregularities
from fsdml.formula.lexing import column_name, shown
from fsdml.formula.terms import Factor
from fsdml.frames.calendar import Calendar
from fsdml.frames.columns import factorize, label_warnings, spelling
from fsdml.frames.table import Table
from fsdml.sample.clusters import Dimension, Grouping

CALL = re.compile(r"(\w+)\((.*)\)\Z", re.S)
_FORMS = "Write time(year), time(year, lags=3) or dyad(exporter, importer), with column names."
_MOSTLY_SHARED, _HARDLY_SHARED = 0.5, 0.25  # of a dyad's labels: below these, a note and a warning


@dataclass(frozen=True)
class Labels:
    """One dimension: rows are grouped where all of its columns agree."""

    columns: dict[str, pd.Series]

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    def encode(self, rows: Codes | None) -> tuple[Grouping, list[Note]]:
        parts = self._parts(rows)
        notes = [note for part in parts for note in label_warnings(part.name, part.labels)]
        if len(parts) == 1:
            return parts[0], notes
        cells = functools.reduce(Grouping.intersect, parts)
        member = cells.some_rows()
        tuples = pd.MultiIndex.from_arrays([part.labels[part.codes[member]] for part in parts])
        return Grouping(self.name, cells.codes, cells.count, tuples), notes

    def dimension(self, rows: Codes | None) -> tuple[Dimension, list[Note]]:
        return self.encode(rows)

    def _parts(self, rows: Codes | None) -> list[Grouping]:
        coded = {name: factorize(subset(column, rows)) for name, column in self.columns.items()}
        return [Grouping(name, codes, len(own), own) for name, (codes, own) in coded.items()]


@dataclass(frozen=True)
class TimeLabels(Labels):
    """``time(column, lags=)``."""

    lags: int | None = None

    @property
    def name(self) -> str:
        return f"time({super().name})"

    def dimension(self, rows: Codes | None) -> tuple[Dimension, list[Note]]:
        (plain,), (column,) = self._parts(rows), self.columns.values()
        some = plain.some_rows()
        time = column.iloc[some if rows is None else rows[some]].rename(plain.name)
        calendar = Calendar.of(time, repeats=plain.sizes())
        positions, rank = np.unique(np.round(calendar.positions(time)), return_inverse=True)
        if len(positions) < LEAST_PERIODS:
            raise DataError(
                f"{self.name} has too few periods to learn how shocks persist: {len(positions)}, "
                f"and it needs at least {LEAST_PERIODS}. Cluster by unit, and put {plain.name} in "
                "fe()."
            )
        periods = Periods(
            self.name,
            rank[plain.codes],
            len(positions),
            calendar.period_labels.rename(calendar.step),
            positions=positions.astype(np.int64),
            lags=self.lags,
            blends_df=True,
        )
        if self.lags is not None and self.lags >= periods.span:
            raise DataError(
                f"{self.name} spans {periods.span:,} periods, too few for lags={self.lags}. "
                "Give fewer lags, or leave them to be chosen."
            )
        return periods, [*irregularities(calendar), *self._uneven(calendar)]

    def _uneven(self, calendar: Calendar) -> list[Note]:
        if not self.lags or calendar.spacing.is_regular:
            return []
        text = (
            f"The periods of {calendar.name!r} are unevenly spaced, so lags={self.lags} counts "
            f"steps of {calendar.step}, and neighbours are typically "
            f"{calendar.spacing.typical_gap:,.0f} of those apart. Number the periods yourself, or "
            "leave the lags to be chosen."
        )
        return [warning(text)]


@dataclass(frozen=True)
class DyadLabels(Labels):
    """``dyad(first, second)``. A label means the same node in both columns."""

    @property
    def name(self) -> str:
        return f"dyad({', '.join(self.columns)})"

    def dimension(self, rows: Codes | None) -> tuple[Dimension, list[Note]]:
        first, second = self._parts(rows)
        alike = first.labels.dtype == second.labels.dtype  # a common type could round large ids
        both = [side.labels if alike else side.labels.astype(object) for side in (first, second)]
        codes, labels = factorize(pd.Series(both[0].append(both[1])))
        if len(labels) == len(codes):
            raise DataError(
                f"{self.name} needs the same units in both columns, but they share no label: "
                f"{listing(first.labels[:3])} against {listing(second.labels[:3])}. "
                f"{_cause(first, second)}"
            )
        nodes = np.array([codes[first.codes], codes[first.count + second.codes]])
        if (nodes[0] == nodes[1]).all():
            raise DataError(
                f"The two columns of {self.name} are equal in every row, so there are no pairs. "
                f"Cluster by {first.name} alone."
            )
        dyads = Dyads(self.name, tuple(self.columns), nodes, len(labels), labels)
        notes = label_warnings(self.name, labels) or _padding_warnings(self.name, labels)
        return dyads, notes or _unshared_labels(self.name, first, second, len(labels))


def _unshared_labels(name: str, first: Grouping, second: Grouping, n_nodes: int) -> list[Note]:
    """Say if most labels of each side are absent from the other, as with names against codes."""
    shared, fewer = first.count + second.count - n_nodes, min(first.count, second.count)
    if shared >= _MOSTLY_SHARED * fewer:
        return []
    sides = [set(side.labels.tolist()) for side in (first, second)]
    left, right = (sorted(own - other, key=str)[:3] for own, other in (sides, sides[::-1]))
    text = (
        f"The two columns of {name} share only {counted(shared, 'label')} of {fewer:,}, so the "
        f"others count as different nodes: {listing(left)} against {listing(right)}. If one has "
        "names and the other codes, code both in the same way."
    )
    return [warning(text) if shared < _HARDLY_SHARED * fewer else Note(text)]


def _padding_warnings(name: str, labels: pd.Index) -> list[Note]:
    """Warn of codes that one side pads with zeros."""
    if labels.dtype.kind in "fiubmM":
        return []
    codes = pd.Index([text for text in map(str, labels) if text.isdigit()], dtype=object)
    twins = codes[codes.str.lstrip("0").duplicated(keep=False)]
    text = (
        f"Labels of {name!r} differ only by leading zeros, so they count as different nodes: "
        f"{listing(sorted(twins, key=int), 6)}. If they are the same, use pd.to_numeric."
    )
    return [warning(text)] if len(twins) else []


def _cause(first: Grouping, second: Grouping) -> str:
    one, two = ({spelling(x).lstrip("0") for x in side.labels.tolist()} for side in (first, second))
    if one & two:
        return "They differ in type, case, spaces or leading zeros: code both in the same way."
    return (
        "Perhaps one has names and the other codes: code both in the same way. If they are "
        f"different kinds of unit, write cluster='{first.name} + {second.name}'."
    )


def read_call(piece: str, table: Table) -> Labels:
    """Read ``time(...)`` or ``dyad(...)``."""
    call = CALL.match(piece)
    assert call is not None
    kind, arguments = call[1], [each.strip() for each in call[2].split(",")]
    if kind not in ("time", "dyad"):
        raise FormulaError(
            f"{shown(piece)} in cluster= is neither a column nor a known form."
            f"{did_you_mean(kind, ['time', 'dyad'])} {_FORMS}"
        )
    lags = re.fullmatch(r"lags\s*=\s*(.*)", arguments[-1]) if kind == "time" else None
    names = [column_name(each) for each in (arguments[:-1] if lags else arguments)]
    is_code = any(table.find(n) is None and not n.isidentifier() for n in names)
    if is_code or len(names) != (1 if kind == "time" else 2):
        raise FormulaError(f"Cannot read {shown(piece)} in cluster=. {_FORMS}")
    if lags and not lags[1].isdecimal():
        raise FormulaError(f"In {shown(piece)}, lags must be a whole number of at least 0.")
    columns = {name: table.column(name) for name in names}
    if kind == "time":
        return TimeLabels(columns, int(lags[1]) if lags else None)
    if len(columns) < 2:
        raise FormulaError(f"{shown(piece)} names the same column twice. {_FORMS}")
    return DyadLabels(columns)


def refuse_unsound(dimensions: Sequence[Labels]) -> None:
    """Allow one time and one network."""
    reasons = {
        TimeLabels: "Rows have one place in time, so give the finest period as one column",
        DyadLabels: "Rows can be pairs in one network only, so keep the one with the larger units",
    }
    for kind, reason in reasons.items():
        names = [each.name for each in dimensions if isinstance(each, kind)]
        if len(names) > 1:
            raise FormulaError(f"cluster= has both {names[0]} and {names[1]}. {reason}.")


def effect_column(
    factor: Factor, evaluator: Evaluator, rows: Codes | None
) -> tuple[str, pd.Series]:
    """Return the name and labels of one factor in fe()."""
    declared = declared_categorical(factor)
    factor = Factor(column_name(declared)) if declared else factor
    if factor.code and isinstance(factor.tree.body, ast.Subscript):
        raise FormulaError(
            f"fe() has no varying slopes such as {factor.label!r}. Write C(g):x in nuis()."
        )
    column = evaluator.evaluate(factor, rows)
    if type(column) is not pd.Series or column.isna().any():
        raise FormulaError(f"In fe(), {factor.label!r} must give one label for every row.")
    return factor.label, column


def require_constant(name: str, values: Array, units: Grouping, remedy: str) -> None:
    """Refuse an attribute of units that differs between the rows of one."""
    changing = np.unique(units.codes[values != values[units.some_rows()][units.codes]])
    if len(changing):
        raise DataError(
            f"{name!r} changes within {counted(len(changing), 'unit')} of {units.name!r}, such as "
            f"{listing(units.labels[changing], 3)}, and must be constant in each. {remedy}"
        )
