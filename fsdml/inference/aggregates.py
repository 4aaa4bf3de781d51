"""Averages of group-time effects, weighted by cohort sizes whose own noise is counted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fsdml._typing import Array, Mask
from fsdml.inference.advice import small_cohorts
from fsdml.inference.covariance import Options, covariance
from fsdml.inference.estimand import Estimand, estimand_of
from fsdml.record import Cohorts, Deletions, Point, Record
from fsdml.sample.clusters import Dimension, Grouping
from fsdml.sample.panel import written
from fsdml.support.linalg import weighted

KINDS = ("event", "group", "calendar", "simple")
_TITLES = {"event": "time since treatment", "group": "cohort", "calendar": "period"}


@dataclass(frozen=True, eq=False)
class Scheme:
    """Each row of `cells` averages some cells by cohort size. `mix` then combines those rows."""

    title: str
    labels: pd.Index
    names: tuple[str, ...]
    cells: Array
    mix: Array


def schemes(cohorts: Cohorts, kind: str, kept: Mask) -> tuple[Scheme, Scheme | None]:
    """Return the rows of one kind of aggregate, and their overall effect if any is treated."""
    events, post = cohorts.events, kept & (cohorts.events >= 0)
    if kind == "simple":
        only = _overall("Average effect on the treated", 1.0 * post[None])
        return only, only
    used = kept if kind == "event" else post
    keys = {"event": events, "group": cohorts.starts, "calendar": cohorts.times}[kind]
    values, some = np.unique(keys[used], return_index=True)
    cells = 1.0 * (used & (keys == values[:, None]))
    if kind == "event":
        labels = pd.Index(values if (values % 1).any() else values.astype(int), name="event")
    else:
        labels = cohorts.cells.get_level_values(int(kind == "calendar"))[used][some]
    stem = {"group": "cohort", "calendar": "period"}.get(kind, kind)
    names = tuple(f"{stem}[{written(x)}]" for x in labels)
    rows = Scheme(f"Average effects by {_TITLES[kind]}", labels, names, cells, np.eye(len(cells)))
    title = f"Mean of the effects by {_TITLES[kind]}"
    if kind == "group":
        return rows, _overall(title, (cells / cells.sum(axis=1, keepdims=True)).sum(axis=0)[None])
    treated = cells[cells @ post > 0]
    return rows, _overall(title, treated) if len(treated) else None


def _overall(title: str, cells: Array) -> Scheme:
    mix = np.full((1, len(cells)), 1 / len(cells))
    return Scheme(title, pd.Index(["ATT"]), ("ATT",), cells, mix)


class _Averages:
    def __init__(self, record: Record, scheme: Scheme) -> None:
        assert record.cohorts is not None
        starts, codes = np.unique(record.cohorts.units, return_inverse=True)
        self._units, self._scheme = Grouping("cohort", codes, len(starts)), scheme
        self._of_cell = np.searchsorted(starts, record.cohorts.starts)
        self._mass = weighted(np.ones(record.n_rows), record.rows.weights)
        self._sizes = self._units.sums(self._mass)
        shares = scheme.cells * self._sizes[self._of_cell]
        self._totals = shares.sum(axis=1, keepdims=True)
        self._weights = shares / self._totals
        self.matrix = scheme.mix @ self._weights

    def of_sizes(self, theta: Array) -> Array:
        """Return each unit's influence through the size of its cohort."""
        slopes = self._scheme.cells * (theta - (self._weights @ theta)[:, None]) / self._totals
        by_cohort = slopes @ np.eye(self._units.count)[self._of_cell]
        return ((self._scheme.mix @ by_cohort)[:, self._units.codes] * self._mass).T

    def deleted(self, groups: Dimension, deletions: Deletions) -> Deletions:
        """Average with the sizes that remain. A row whose cohorts all leave keeps its weights."""
        gone = [groups.sums(self._mass * (self._units.codes == k)) for k in range(len(self._sizes))]
        sizes, cells = (self._sizes - np.transpose(gone))[:, self._of_cell], self._scheme.cells.T
        totals, rows = sizes @ cells, deletions.estimates @ self._weights.T
        is_left = totals > 1e-9 * self._totals.T
        np.divide((sizes * deletions.estimates) @ cells, totals, out=rows, where=is_left)
        return replace(deletions, estimates=rows @ self._scheme.mix.T)


def aggregate(record: Record, scheme: Scheme) -> Record:
    """Return the record of some averages, under the covariance type of their cells."""
    own, averages = estimand_of(record), _Averages(record, scheme)
    matrix, old = averages.matrix, own.point
    influence = old.influence @ matrix.T + averages.of_sizes(old.params)
    point = Point(matrix @ old.params, old.draws @ matrix.T, influence, None)
    pairs = zip(own.clusters, own.replicates or (), strict=False)
    replicates = tuple(averages.deleted(each.merged(d.groups), d) for each, d in pairs) or None
    loadings, names = own.loadings @ matrix.T, scheme.names
    estimand = Estimand(names, names, point, loadings, own.clusters, replicates, own.seed)
    return replace(
        record,
        about=replace(record.about, title=scheme.title, names=names, terms=names, moments=names),
        point=point,
        covariance=covariance(estimand, Options.of(record.covariance)),
        rows=replace(record.rows, loadings=loadings),
        replicates=replicates,
        notes=(*record.notes, *small_cohorts(record)),
        cohorts=record.cohorts and replace(record.cohorts, cells=None),
    )
