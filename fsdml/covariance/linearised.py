"""Estimates with everything that a covariance needs. A derived estimate is one more of these."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fsdml._typing import Array
from fsdml.record import About, Point, Record, Replicates, Rows
from fsdml.sample.clusters import Clusters, Dimension
from fsdml.support.linalg import combined, inverse_root


@dataclass(frozen=True, eq=False)
class Linearised:
    """Values, influence rows and deletion replicates, and the clusters that they refer to.

    The square of a row's `loadings` is its leverage. One column may stand for every estimate.
    """

    names: tuple[str, ...]
    terms: tuple[str, ...]
    point: Point
    loadings: Array
    clusters: Clusters
    replicates: Replicates | None
    seed: int

    @classmethod
    def of(cls, about: About, point: Point, rows: Rows, clusters: Clusters) -> Linearised:
        """Return a fit's own coefficients, before any deletion."""
        loadings = rows.loadings
        if loadings is None and rows.linear is not None and len(about.names) > 1:
            loadings = rows.linear.loadings(point.params, rows.weights)  # an older file has none
        if loadings is None:
            loadings = np.sqrt(rows.leverage)[:, None]
            if rows.linear is not None and about.effects:  # their correction sums signed values
                loadings *= np.sign(rows.linear.loadings(point.params, rows.weights))
        return cls(about.names, about.terms, point, loadings, clusters, None, about.seed)

    def linear(self, matrix: Array) -> Linearised:
        """Return linear combinations of the estimates, one for each row of `matrix`."""
        old, names = self.point, tuple(f"c{j}" for j in range(len(matrix)))
        point = Point(matrix @ old.params, old.draws @ matrix.T, old.influence @ matrix.T, None)
        loadings = self.loadings @ matrix.T if self._has_own_loadings else self.loadings
        replicates = self.replicates and tuple(
            replace(each, estimates=combined(each.estimates, matrix)) for each in self.replicates
        )
        return Linearised(names, names, point, loadings, self.clusters, replicates, self.seed)

    @property
    def deleted(self) -> Clusters:
        """Each dimension as the sets of rows that it deletes."""
        return tuple(dimension.deletions()[1] for dimension in self.clusters)

    @property
    def _has_own_loadings(self) -> bool:
        return self.loadings.shape[1] > 1

    @cached_property
    def orthonormal(self) -> Array:
        """Loadings whose squares, summed over a row, are its leverage on all estimates at once."""
        return self.loadings @ inverse_root(self.loadings.T @ self.loadings)

    def effective_clusters(self, groups: Dimension) -> Array:
        """Return, for each estimate, how many clusters of equal leverage would tell as much."""
        counts = effective_count(groups.sums(self.loadings**2))
        return np.broadcast_to(counts, len(self.names))


def effective_count(leverages: Array) -> Array:
    """Return one over the sum of each column's squared shares."""
    return leverages.sum(axis=0) ** 2 / (leverages**2).sum(axis=0)


def linearised_of(record: Record) -> Linearised:
    """Return a fit's own coefficients."""
    linearised = Linearised.of(record.about, record.point, record.rows, record.clusters)
    return replace(linearised, replicates=record.replicates)
