"""Averages of group-time treatment effects (Callaway and Sant'Anna 2021).

Cohorts are weighted by their sizes, whose own sampling error is counted. A cell is one cohort in
one period.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fsdml._typing import Array, Codes, Mask
from fsdml.covariance.cov_types import CovarianceOptions, covariance, require_joint
from fsdml.covariance.linearised import Linearised, linearised_of
from fsdml.errors import Note, warning
from fsdml.inference.gap import LINEAR_FIT
from fsdml.record import Cohorts, Deletions, Point, Record
from fsdml.sample.clusters import Dimension, Grouping
from fsdml.sample.panel import written
from fsdml.support import budgets
from fsdml.support.linalg import weighted
from fsdml.support.tolerances import VANISHED

KINDS = ("event", "group", "calendar", "simple")
_TITLES = {"event": "time since treatment", "group": "cohort", "calendar": "period"}
# A cohort in this many clusters or fewer gets a warning. A rule of thumb; it changes no number.
_FEW_IN_COHORT = 5
_THIN_ARMS = {  # by the sign of a unit's weight in a cell
    1: ("Cohort", "Rely on aggregates over many cohorts, in which small ones have little weight."),
    -1: ("The comparison group of cohort", "Aggregates suffer too: leave out the thin periods."),
}


@dataclass(frozen=True, eq=False)
class Scheme:
    """One way to average the cells.

    Each row of `cells` averages some cells by cohort size, and each row of `mix` combines those
    averages into one reported estimate. `cells` is sparse, since a cell is in one row at most and
    there may be very many.
    """

    title: str
    labels: pd.Index
    names: tuple[str, ...]
    cells: Any
    mix: Array


def schemes(cohorts: Cohorts, kind: str, kept: Mask) -> tuple[Scheme, Scheme | None]:
    """Return one of `KINDS` of aggregate over the `kept` cells, and its overall effect.

    The overall effect is None if no kept cell is after treatment.
    """
    events = cohorts.events
    post = kept & (cohorts.events >= 0)
    single = np.zeros(len(events))
    if kind == "simple":
        only = _overall("Average effect on the treated", _rows_by(single, post))
        return only, only
    used = kept if kind == "event" else post
    keys = {"event": events, "group": cohorts.starts, "calendar": cohorts.times}[kind]
    values, some = np.unique(keys[used], return_index=True)
    require_joint(len(values))
    cells = _rows_by(keys, used)
    if kind == "event":
        labels = pd.Index(values if (values % 1).any() else values.astype(int), name="event")
    else:
        labels = cohorts.cells.get_level_values(int(kind == "calendar"))[used][some]
    stem = {"group": "cohort", "calendar": "period"}.get(kind, kind)
    names = tuple(f"{stem}[{written(x)}]" for x in labels)
    rows = Scheme(f"Average effects by {_TITLES[kind]}", labels, names, cells, np.eye(len(values)))
    title = f"Mean of the effects by {_TITLES[kind]}"
    if kind == "group":
        shares = cells.T @ (1 / cells.sum(axis=1))  # each cohort's cells add up to one
        return rows, _overall(title, (_rows_by(single, post) * shares).tocsr())
    return rows, _overall(title, _rows_by(keys, post)) if post.any() else None


def _rows_by(keys: Array, used: Mask) -> Any:
    """Return a sparse matrix whose rows mark the cells in use that have each key."""
    from scipy.sparse import csr_array

    rows = np.unique(keys[used], return_inverse=True)[1]
    places = rows, np.flatnonzero(used)
    return csr_array((np.ones(len(rows)), places), shape=(rows.max() + 1, len(keys)))


def _overall(title: str, cells: Any) -> Scheme:
    mix = np.full((1, cells.shape[0]), 1 / cells.shape[0])
    return Scheme(title, pd.Index(["ATT"]), ("ATT",), cells, mix)


class Averages:
    """Turns values by cell into a scheme's averages."""

    def __init__(self, record: Record, scheme: Scheme) -> None:
        assert record.cohorts is not None
        starts, codes = np.unique(record.cohorts.units, return_inverse=True)
        self._units = Grouping("cohort", codes, len(starts))
        self._scheme = scheme
        self._of_cell = np.searchsorted(starts, record.cohorts.starts)
        self._mass = weighted(np.ones(record.n_rows), record.rows.weights)
        self._sizes = self._units.sums(self._mass)
        self._totals = scheme.cells @ self._sizes[self._of_cell]
        self._weights = (scheme.cells * self._sizes[self._of_cell]).tocsr()

    def _rows(self, values: Array) -> Array:
        """Average values by cell, which are the last axis, into the scheme's rows."""
        flat = values.reshape(-1, values.shape[-1])
        averages = [(self._weights @ flat[part].T).T for part in _parts(*flat.shape)]
        return (np.vstack(averages) / self._totals).reshape(*values.shape[:-1], -1)

    def of(self, values: Array) -> Array:
        """Aggregate values by cell, with the sizes held fixed."""
        return self._rows(values) @ self._scheme.mix.T

    def of_sizes(self, theta: Array) -> Array:
        """Return each unit's influence through the size of its cohort."""
        cells = self._scheme.cells.tocoo()
        by_cohort = np.zeros((len(self._totals), len(self._sizes)))
        slopes = cells.data * (theta[cells.col] - self._rows(theta)[cells.row])
        places = cells.row, self._of_cell[cells.col]
        np.add.at(by_cohort, places, slopes / self._totals[cells.row])
        return ((self._scheme.mix @ by_cohort)[:, self._units.codes] * self._mass).T

    def deleted(self, groups: Dimension, deletions: Deletions) -> Deletions:
        """Average with the sizes that remain. A row whose cohorts all leave keeps its weights."""
        gone = [groups.sums(self._mass * (self._units.codes == k)) for k in range(len(self._sizes))]
        left = self._sizes - np.transpose(gone)
        cells = self._scheme.cells
        rows = self._rows(deletions.estimates)
        for part in _parts(*deletions.estimates.shape):
            sizes = left[part][:, self._of_cell]
            totals, sums = ((cells @ x.T).T for x in (sizes, sizes * deletions.estimates[part]))
            np.divide(sums, totals, out=rows[part], where=totals > VANISHED * self._totals)
        return replace(deletions, estimates=rows @ self._scheme.mix.T)


def _parts(n_rows: int, n_cells: int) -> list[slice]:
    """Cut rows into pieces, so that no temporary array is as large as all of them."""
    size = max(1, budgets.AGGREGATE_CELLS // n_cells)
    return [slice(start, start + size) for start in range(0, n_rows, size)]


def aggregate(record: Record, scheme: Scheme) -> Record:
    """Return the record of some averages, under the covariance type of their cells."""
    own = linearised_of(record)
    averages = Averages(record, scheme)
    old = own.point
    influence = averages.of(old.influence) + averages.of_sizes(old.params)
    point = Point(averages.of(old.params), averages.of(old.draws), influence, None)
    pairs = zip(own.clusters, own.replicates or (), strict=False)
    replicates = tuple(averages.deleted(each.merged(d.groups), d) for each, d in pairs) or None
    loadings = averages.of(own.loadings)
    names = scheme.names
    linearised = Linearised(names, names, point, loadings, own.clusters, replicates, own.seed)
    about = replace(record.about, title=scheme.title, names=names, terms=names, moments=names)
    facts = {label: text for label, text in about.facts.items() if label != LINEAR_FIT}
    linear = None if about.linear is None else averages.of(about.linear)
    return replace(
        record,
        about=replace(about, facts=facts, linear=linear),
        point=point,
        covariance=covariance(linearised, CovarianceOptions.of(record.covariance)),
        rows=replace(record.rows, loadings=loadings),
        replicates=replicates,
        notes=(*record.notes, *small_cohorts(record)),
        cohorts=record.cohorts and replace(record.cohorts, cells=None),
    )


def small_cohorts(record: Record) -> list[Note]:
    """Warn of each cohort that, or whose comparison group, lies in too few clusters."""
    cohorts = record.cohorts
    signs = record.rows.loadings
    notes = []
    if cohorts is None or cohorts.cells is None or signs is None:
        return []
    _, some, of_cell = np.unique(cohorts.starts, return_index=True, return_inverse=True)
    names = [written(label) for label in cohorts.cells.get_level_values(0)[some]]
    for dimension in record.clusters:
        for sign, (subject, advice) in _THIN_ARMS.items():
            least = _fewest_clusters(dimension, signs.T > 0 if sign > 0 else signs.T < 0, of_cell)
            thin = [f"{x} ({n})" for x, n in zip(names, least, strict=True) if n <= _FEW_IN_COHORT]
            if few := ", ".join(thin):
                text = (
                    f"{subject} {few} has too few clusters of {dimension.name!r} for reliable "
                    f"standard errors. {advice}"
                )
                notes.append(warning(text))
    return notes


def _fewest_clusters(dimension: Dimension, arms: Mask, cohorts: Codes) -> Codes:
    """Count the clusters in each cohort's thinnest arm. Most cells repeat the one before."""
    least = np.full(cohorts.max() + 1, dimension.count)
    is_new = np.r_[True, (arms[1:] != arms[:-1]).any(axis=1) | (np.diff(cohorts) != 0)]
    for cell in np.flatnonzero(is_new).tolist():
        count = np.count_nonzero(dimension.sums(1.0 * arms[cell]))
        least[cohorts[cell]] = min(least[cohorts[cell]], count)
    return least
