"""Dimensions of clusters, and sums by cluster at a cost linear in rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from fsdml._typing import Array, Codes, Mask

_DENSE = 2
FEW_CLUSTERS = 10  # a dimension with fewer gives a warning
Selected = Mask | Codes | slice
EVERY = slice(None)
_Dimension = TypeVar("_Dimension", bound="Dimension")


class Dimension(ABC):
    """One way in which rows depend on each other: plain clusters, time or dyads.

    Its methods answer three questions. `products` and `links` say how the rows' scores multiply
    in a sandwich, `deletions` which rows leave together in the jackknife, and `folds` which rows
    may train a learner for which. Callers ask those and the traits below, and never its type.
    """

    name: str
    count: int  # the number of clusters
    labels: Any  # the user's label for each cluster, passed through to the results

    clusters_per_row: ClassVar[int] = 1
    has_independent_clusters: ClassVar[bool] = False  # rows in different clusters are independent
    allows_persistence: ClassVar[bool] = False  # it covers shocks that last from period to period
    blends_df: bool = False  # it limits the degrees of freedom only as far as it adds variance

    @property
    @abstractmethod
    def margins(self) -> tuple[Grouping, ...]:
        """The partitions whose groups share a shock: one, or one for each side of a dyad."""

    @property
    @abstractmethod
    def entries(self) -> tuple[Codes | slice, Grouping]:
        """Each membership of a row in a cluster: the row, and the cluster."""

    @abstractmethod
    def take(self: _Dimension, rows: Selected) -> _Dimension:
        """Keep some rows. The clusters that remain keep their order."""

    @abstractmethod
    def reorder(self: _Dimension, order: Codes) -> _Dimension:
        """Renumber the clusters so that `order[0]` comes first, unless their order has meaning."""

    @abstractmethod
    def merged(self, groups: Codes) -> Dimension:
        """Return the coarser dimension that puts each cluster in the group given."""

    @abstractmethod
    def links(self) -> list[Links]:
        """Return signed terms that count every two dependent rows once, by their dependence."""

    @abstractmethod
    def folds(self, n_folds: int, rng: np.random.Generator | None = None) -> tuple[Codes, Array]:
        """Return the rows' folds, one line for each margin, and weights that balance the folds.

        Rows train for each other if they share no fold. Clusters are dealt in turn, or at random.
        """

    @property
    def n_rows(self) -> int:
        return len(self.margins[0].codes)

    def sums(self, values: Array) -> Array:
        """Sum a vector, or each column of a matrix, within clusters."""
        rows, groups = self.entries
        return groups.sums(values[rows])

    def sizes(self) -> Codes:
        """Count the rows of each cluster."""
        return np.bincount(self.entries[1].codes, minlength=self.count)

    def on_rows(self, values: Array) -> Array:
        """Give each row the sum of its clusters' values."""
        return values[self.entries[1].codes]

    def members(self, cluster: int) -> Mask:
        """Mark the rows of one cluster."""
        return self.on_rows(np.arange(self.count) == cluster) > 0

    def fitted_to(self: _Dimension, values: Array) -> _Dimension:
        """Fix whatever it chooses from the scores, such as the number of lags."""
        return self

    def products(self, values: Array, correct: bool = False) -> Array:
        """Return its term of the PSD sandwich: Σ_g S_g S_g′ over the clusters' sums of `values`.

        `correct` multiplies it by G/(G − 1).
        """
        sums = self.sums(values)
        return (self.count / (self.count - 1) if correct else 1) * (sums.T @ sums)

    def correction(self) -> float | None:
        """Return a small-sample factor for a whole signed sum, in place of each term's own."""
        return None

    def deletions(self, limit: int | None = None, seed: int = 0) -> tuple[Codes, Dimension]:
        """Return the deletion that removes each cluster, and the rows that each removes.

        Beyond `limit`, clusters leave in groups. Those must be random: clusters are numbered by
        their data, so dealing them out would make the groups alike and the variance too small.
        """
        groups = np.arange(self.count)
        if limit is not None and self.count > limit:
            groups = np.random.default_rng(seed).permutation(groups) % limit
        return groups, self.merged(groups)

    @property
    def n_deletions(self) -> int:
        """How many deletions it has unless they are limited."""
        return self.count

    def degrees_of_freedom(self, effective: Array) -> tuple[Array, float]:
        """Return the degrees of freedom of its jackknife variance, and an upper limit.

        `effective` is each coefficient's effective number of deletions. The limit applies to the
        degrees of freedom of the adaptive variance over all dimensions.
        """
        return np.maximum(self.independent(effective) - 1, 1.0), np.inf

    def independent(self, effective: Array) -> Array:
        """Turn an effective number of its clusters into one of independent clusters."""
        return effective / self.clusters_per_row

    def describe(self, deletes: bool) -> str | None:
        """Say how a sandwich or a jackknife treats it, where there is a choice."""
        return None

    def keeps_whole(self, effect: Grouping) -> bool:
        """Say whether each cluster holds all of a level's rows or none of them."""
        return all(effect.is_nested_in(margin) for margin in self.margins)

    def is_nested_in(self, other: Dimension) -> bool:
        """Say whether each cluster lies inside one cluster of `other`."""
        rows, own = self.entries
        for margin in (each for each in other.margins if each.count <= own.count):
            codes, parent = margin.codes[rows], np.empty(own.count, dtype=np.intp)
            parent[own.codes] = codes
            if (parent[own.codes] == codes).all():
                return True
        return False


@dataclass(frozen=True, eq=False)
class Grouping(Dimension):
    """A partition of the rows: codes from 0 to `count` - 1, each of them in use."""

    name: str
    codes: Codes
    count: int
    labels: Any = None

    has_independent_clusters = True

    @property
    def margins(self) -> tuple[Grouping, ...]:
        return (self,)

    @property
    def entries(self) -> tuple[Codes | slice, Grouping]:
        return EVERY, self

    def sums(self, values: Array) -> Array:
        if values.ndim == 1:
            return np.bincount(self.codes, values, self.count)
        return np.column_stack([np.bincount(self.codes, v, self.count) for v in values.T])

    def links(self) -> list[Links]:
        return [Links(self)]

    def folds(self, n_folds: int, rng: np.random.Generator | None = None) -> tuple[Codes, Array]:
        folds = dealt(self.count, n_folds, rng)
        return folds[self.codes][None], 1 / np.bincount(folds)

    def merged(self, groups: Codes) -> Grouping:
        return Grouping(self.name, groups[self.codes], int(groups.max()) + 1)

    def clusters_per_level(self, levels: Codes) -> Codes:
        """Count the groups in which each level of another coding occurs."""
        return np.bincount(np.unique(levels * self.count + self.codes) // self.count)

    def at(self, rows: Selected) -> Grouping:
        """Return the codes of some rows as they are, though groups may then be empty."""
        return self if rows is EVERY else replace(self, codes=self.codes[rows])

    def take(self, rows: Selected) -> Grouping:
        codes = self.codes[rows]
        present = np.bincount(codes, minlength=self.count) > 0
        return Grouping(self.name, (np.cumsum(present) - 1)[codes], int(present.sum()))

    def reorder(self, order: Codes) -> Grouping:
        labels = None if self.labels is None else self.labels[order]
        return Grouping(self.name, ranks(order)[self.codes], self.count, labels)

    def intersect(self, other: Grouping) -> Grouping:
        """Group the rows that agree in both partitions. Only non-empty cells get a code."""
        name, pairs = f"{self.name}:{other.name}", self.codes * other.count + other.codes
        if self.count * other.count <= _DENSE * len(pairs):  # counting is faster than sorting
            return Grouping(name, pairs, self.count * other.count).take(EVERY)
        cells, codes = np.unique(pairs, return_inverse=True)
        return Grouping(name, codes, len(cells))

    def n_components(self, other: Grouping) -> int:
        """Count the sets of groups of both partitions that rows connect."""
        from scipy.sparse import coo_array, csgraph

        size = self.count + other.count
        links = np.array([self.codes, self.count + other.codes], np.int32)  # as SciPy 1.11 needs
        graph = coo_array((np.ones(self.n_rows), tuple(links)), shape=(size, size))
        return int(csgraph.connected_components(graph, directed=False)[0])

    def some_rows(self) -> Codes:
        """Return one row of each group."""
        rows = np.empty(self.count, dtype=np.intp)
        rows[self.codes] = np.arange(len(self.codes))
        return rows


class Kernel(Protocol):
    """Weights between the clusters of one dimension. See `kernels.KernelDimension`."""

    def weighted_products(
        self, values: Array, rows: Codes | slice, groups: Grouping | None, others: Sequence[Any]
    ) -> Array: ...


@dataclass(frozen=True, eq=False)
class Links:
    """One term of a sandwich: sign × Σ w(i, j) v_i v_j′ over the pairs of rows in one group.

    The weight w is the product of the `kernels`, and one if there are none. `groups` has a code
    for each of `rows`. Without groups, all rows form one.
    """

    groups: Grouping | None
    sign: int = 1
    rows: Codes | None = None  # None for every row
    kernels: tuple[Kernel, ...] = ()

    def meet(self, other: Links) -> Links:
        """Return the term for pairs of rows that both link, which undoes their double counting."""
        if self.rows is not None and other.rows is not None:
            raise NotImplementedError("Two dimensions whose terms list rows cannot be combined.")
        whole, own = (self, other) if self.rows is None else (other, self)
        groups = whole.groups and whole.groups.at(own.selected)
        if groups and own.groups:
            groups = groups.intersect(own.groups)
        sign = -self.sign * other.sign
        return Links(groups or own.groups, sign, own.rows, self.kernels + other.kernels)

    @property
    def selected(self) -> Codes | slice:
        return EVERY if self.rows is None else self.rows

    def products(self, values: Array, correct: bool) -> Array:
        if self.kernels:
            first, *others = self.kernels
            return self.sign * first.weighted_products(values, self.selected, self.groups, others)
        assert self.groups is not None
        correct = correct and self.groups.count > 1
        return self.sign * self.groups.products(values[self.selected], correct)


Clusters = tuple[Dimension, ...]
FixedEffects = tuple[Grouping, ...]


def dealt(count: int, n_folds: int, rng: np.random.Generator | None) -> Codes:
    """Return each cluster's fold."""
    return (np.arange(count) if rng is None else rng.permutation(count)) % n_folds


def ranks(order: Codes) -> Codes:
    """Invert a permutation."""
    rank = np.empty(len(order), dtype=np.intp)
    rank[order] = np.arange(len(order))
    return rank


def each_row(n_rows: int, labels: Any = None) -> Grouping:
    """Make every row its own cluster."""
    return Grouping("row", np.arange(n_rows), n_rows, labels)


def fewest(clusters: Sequence[_Dimension]) -> _Dimension:
    """Return the dimension with the fewest clusters: its count is the paper's n."""
    return min(clusters, key=lambda dimension: dimension.count)


def margins_of(clusters: Sequence[Dimension]) -> FixedEffects:
    """Return every partition whose groups share a shock."""
    return tuple(margin for dimension in clusters for margin in dimension.margins)


def take_rows(groupings: Sequence[_Dimension], rows: Mask | Codes) -> tuple[_Dimension, ...]:
    """Keep some rows in every dimension."""
    return tuple(grouping.take(rows) for grouping in groupings)


def intersections(clusters: Sequence[Dimension]) -> Iterator[tuple[tuple[int, ...], Links]]:
    """Yield each non-empty set of dimensions with each of its terms, holding few at once."""
    own = [dimension.links() for dimension in clusters]

    def extend(members: tuple[int, ...], term: Links) -> Iterator[Any]:
        yield members, term
        for k in range(members[-1] + 1, len(own)):
            for other in own[k]:
                yield from extend((*members, k), term.meet(other))

    for k, terms in enumerate(own):
        for term in terms:
            yield from extend((k,), term)
