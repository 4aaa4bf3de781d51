"""Cluster codes in K dimensions, and sums by cluster at a cost linear in rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fsdml._typing import Array, Codes, Mask


@dataclass(frozen=True, eq=False)
class Grouping:
    """A partition of the rows: codes from 0 to `count` - 1, each of them in use."""

    name: str
    codes: Codes
    count: int
    labels: Any = None  # the user's label for each code, passed through to the results

    def sums(self, values: Array) -> Array:
        """Sum a vector, or each column of a matrix, within groups."""
        if values.ndim == 1:
            return np.bincount(self.codes, values, self.count)
        return np.column_stack([np.bincount(self.codes, v, self.count) for v in values.T])

    def sizes(self) -> Codes:
        """Count the rows of each group."""
        return np.bincount(self.codes, minlength=self.count)

    def clusters_per_level(self, levels: Codes) -> Codes:
        """Count the groups in which each level of another coding occurs."""
        return np.bincount(np.unique(levels * self.count + self.codes) // self.count)

    def take(self, rows: Mask | Codes) -> Grouping:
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
        cells, codes = np.unique(self.codes * other.count + other.codes, return_inverse=True)
        return Grouping(f"{self.name}:{other.name}", codes, len(cells))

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
