"""A kernel that links rows only within groups, as in ``space(lat, lon, cutoff=100):year``."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fsdml._typing import Array, Codes
from fsdml.dependence.base import Kind, Labels
from fsdml.errors import Note
from fsdml.frames.columns import sorted_order
from fsdml.sample.clusters import Dimension, Grouping, Links, Selected
from fsdml.sample.kernels import KernelDimension


@dataclass(frozen=True, eq=False)
class Within(Grouping):
    """Two rows have the weight of the `inner` dimension if they share one of the `groups`, else 0.

    Its clusters are the cells in which those two cross. Deletions and folds take whole groups, or
    the inner dimension's blocks if there are more of those.
    """

    inner: KernelDimension = field(kw_only=True)
    groups: Grouping = field(kw_only=True)

    has_independent_clusters = False

    @property
    def _outer(self) -> Grouping:
        return self.groups if self.groups.count >= self.inner.n_deletions else self.inner

    def take(self, rows: Selected) -> Within:
        cells = super().take(rows)
        inner = self.inner.take(rows)
        return Within(
            self.name, cells.codes, cells.count, inner=inner, groups=self.groups.take(rows)
        )

    def reorder(self, order: Codes) -> Within:
        """Renumber the groups, by the first of each one's cells in `order`."""
        groups = self.groups.codes[self.some_rows()][order]
        return replace(self, groups=self.groups.reorder(pd.unique(groups)))

    def is_nested_in(self, other: Dimension) -> bool:
        return self.groups.is_nested_in(other)

    def links(self) -> list[Links]:
        return [Links(self.groups, kernels=(self.inner,))]

    def products(self, values: Array, correct: bool = False) -> Array:
        return self.inner.products_within(values, self.groups)

    @property
    def n_deletions(self) -> int:
        return self._outer.n_deletions

    def deletions(self, limit: int | None = None, seed: int = 0) -> tuple[Codes, Dimension]:
        outer = self._outer
        deletions = outer.deletions(limit, seed)[0][outer.codes[self.some_rows()]]
        return deletions, self.merged(deletions)

    def folds(self, n_folds: int, rng: np.random.Generator | None = None) -> tuple[Codes, Array]:
        return self._outer.folds(n_folds, rng)

    def degrees_of_freedom(self, effective: Array) -> tuple[Array, float]:
        return self._outer.degrees_of_freedom(effective)

    def independent(self, effective: Array) -> Array:
        per_cluster = self.inner.independent(np.array(self.inner.count)) / self.inner.count
        return np.maximum(effective * per_cluster, 1)

    def setting(self, deletes: bool) -> str | None:
        return None if deletes else self.inner.setting(deletes)

    def describe(self, deletes: bool) -> str | None:
        if deletes and self._outer is self.groups:
            return f"each {self.groups.name} is deleted whole"
        return f"{self.inner.describe(deletes)}; within each {self.groups.name}"


@dataclass(frozen=True)
class WithinLabels(Labels):
    """A kind of dependence, interacted with the columns of some `groups`."""

    kind: Kind
    groups: Labels

    @property
    def name(self) -> str:
        return f"{self.kind.name}:{self.groups.name}"

    def dimension(self, rows: Codes | None) -> tuple[Dimension, list[Note]]:
        groups, more = self.groups.encode(rows)
        in_one_group = float(((groups.sizes() / groups.n_rows) ** 2).sum())
        inner, notes = replace(self.kind, confined=in_one_group).dimension(rows)
        assert isinstance(inner, KernelDimension)
        groups = groups.reorder(sorted_order(groups.labels))
        cells = inner.intersect(groups)
        some = cells.some_rows()
        sides = [each.labels[each.codes[some]].to_flat_index() for each in (inner, groups)]
        labels = pd.MultiIndex.from_arrays(sides, names=[inner.name, groups.name])
        within = Within(self.name, cells.codes, cells.count, labels, inner=inner, groups=groups)
        return within, [*notes, *more]
