"""Cluster codes in K dimensions, and sums by cluster at a cost linear in rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fsdml._typing import Array, Codes, Mask

_DENSE = 2


@dataclass(frozen=True, eq=False)
class Grouping:
    """A partition of the rows: codes from 0 to `count` - 1, each of them in use.

    As a dimension of clusters it says how its rows depend on each other, through `products`,
    `deletions` and `folds`. Covariances, the GMM weight, tuning and the guard ask only those.
    """

    name: str
    codes: Codes
    count: int
    labels: Any = None  # the user's label for each code, passed through to the results

    def sums(self, values: Array) -> Array:
        """Sum a vector, or each column of a matrix, within groups."""
        if values.ndim == 1:
            return np.bincount(self.codes, values, self.count)
        return np.column_stack([np.bincount(self.codes, v, self.count) for v in values.T])

    def products(self, values: Array, correct: bool = False) -> Array:
        """Sum the products of every two rows that may be dependent, times G/(G − 1) if asked."""
        sums = self.sums(values)
        return (self.count / (self.count - 1) if correct else 1) * (sums.T @ sums)

    def deletions(self, limit: int | None = None, seed: int = 0) -> tuple[Codes, Grouping]:
        """Return the deletion that removes each cluster, and the rows that each removes.

        Beyond `limit`, clusters leave in groups. Those must be random: clusters are numbered by
        their data, so dealing them out would make the groups alike and the variance too small.
        """
        groups = np.arange(self.count)
        if limit is not None and self.count > limit:
            groups = np.random.default_rng(seed).permutation(groups) % limit
        return groups, self.merged(groups)

    def folds(self, n_folds: int, rng: np.random.Generator | None = None) -> tuple[Codes, Codes]:
        """Return each row's fold, and each fold's count of clusters. A fold trains on the others.

        Clusters are dealt in turn, or at random if `rng` is given.
        """
        folds = (np.arange(self.count) if rng is None else rng.permutation(self.count)) % n_folds
        return folds[self.codes], np.bincount(folds)

    def merged(self, groups: Codes) -> Grouping:
        """Return the coarser partition that puts each cluster in the group given."""
        return Grouping(self.name, groups[self.codes], int(groups.max()) + 1)

    def sizes(self) -> Codes:
        """Count the rows of each group."""
        return np.bincount(self.codes, minlength=self.count)

    def clusters_per_level(self, levels: Codes) -> Codes:
        """Count the groups in which each level of another coding occurs."""
        return np.bincount(np.unique(levels * self.count + self.codes) // self.count)

    def take(self, rows: Mask | Codes | slice) -> Grouping:
        """Keep some rows. The groups that remain keep their order."""
        codes = self.codes[rows]
        present = np.bincount(codes, minlength=self.count) > 0
        return Grouping(self.name, (np.cumsum(present) - 1)[codes], int(present.sum()))

    def reorder(self, order: Codes) -> Grouping:
        """Renumber the groups so that `order[0]` becomes group 0."""
        rank = np.empty(self.count, dtype=np.intp)
        rank[order] = np.arange(self.count)
        labels = None if self.labels is None else self.labels[order]
        return Grouping(self.name, rank[self.codes], self.count, labels)

    def intersect(self, other: Grouping) -> Grouping:
        """Group the rows that agree in both partitions. Only non-empty cells get a code."""
        name, pairs = f"{self.name}:{other.name}", self.codes * other.count + other.codes
        if self.count * other.count <= _DENSE * len(pairs):  # counting is faster than sorting
            return Grouping(name, pairs, self.count * other.count).take(slice(None))
        cells, codes = np.unique(pairs, return_inverse=True)
        return Grouping(name, codes, len(cells))

    def is_nested_in(self, other: Grouping) -> bool:
        """Say whether each group lies inside one group of `other`."""
        if self.count < other.count:
            return False
        parent = np.empty(self.count, dtype=np.intp)
        parent[self.codes] = other.codes
        return bool((parent[self.codes] == other.codes).all())


Clusters = tuple[Grouping, ...]
FEW_CLUSTERS = 10  # a dimension with fewer gives a warning


def each_row(n_rows: int, labels: Any = None) -> Grouping:
    """Make every row its own cluster."""
    return Grouping("row", np.arange(n_rows), n_rows, labels)


def fewest(clusters: Sequence[Grouping]) -> Grouping:
    """Return the dimension with the fewest clusters: its count is the paper's n."""
    return min(clusters, key=lambda dimension: dimension.count)


def take_rows(groupings: Sequence[Grouping], rows: Mask | Codes) -> Clusters:
    """Keep some rows in every dimension."""
    return tuple(grouping.take(rows) for grouping in groupings)


def intersections(clusters: Clusters) -> Iterator[tuple[tuple[int, ...], Grouping]]:
    """Yield each non-empty set of dimensions with its partition, holding at most K at once."""

    def extend(members: tuple[int, ...], cells: Grouping) -> Iterator[Any]:
        yield members, cells
        for k in range(members[-1] + 1, len(clusters)):
            yield from extend((*members, k), cells.intersect(clusters[k]))

    for k, dimension in enumerate(clusters):
        yield from extend((k,), dimension)
