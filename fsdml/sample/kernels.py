"""Dimensions whose clusters depend on each other, with a weight for every two clusters."""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from fsdml._typing import Array, Codes, Mask
from fsdml.sample.clusters import EVERY, Dimension, Grouping, Links, Selected
from fsdml.support import budgets

_FILLED = 4  # cells that fill one in this many of a two-way grid are summed on the whole grid
_Kernel = TypeVar("_Kernel", bound="KernelDimension")


class KernelDimension(Grouping):
    """A dimension with each row in one cluster, and a weight K[g, h] between any two clusters.

    Its term of a sandwich is Σ_gh K[g, h] S_g S_h′, where S_g sums the scores of cluster g. Where
    two such dimensions meet, their weights multiply.

    A subclass is a frozen dataclass that adds its geometry, such as each cluster's coordinates, to
    the fields of `Grouping`. It must define `kernel`, `restricted` and `n_deletions`.

    The jackknife and folds use no kernel. They cut the clusters into blocks, which they treat as
    independent. By default a block is a run of consecutive codes, which suits clusters on a line.
    Override `blocks` for any other geometry. `dependence.time.Periods` is an example.
    """

    has_independent_clusters = False

    @abstractmethod
    def kernel(self) -> Any:
        """Return K as a SciPy sparse array of shape (G, G), in the order of the codes.

        It must be symmetric and positive semi-definite, with ones on its diagonal and other entries
        between 0 and 1. It is called after `fitted_to`.
        """

    @abstractmethod
    def restricted(self: _Kernel, kept: Mask) -> _Kernel:
        """Return a copy whose geometry covers only the clusters marked in `kept`, of shape (G,).

        Subset each added field that has an entry for each cluster, and keep the bandwidth. `take`
        then sets `codes`, `count` and `labels`.
        """

    @property
    @abstractmethod
    def n_deletions(self) -> int:
        """The number of blocks in the jackknife: from 2 to G, and each wider than the kernel."""

    def blocks(self, n_blocks: int) -> Codes:
        """Return each cluster's block, numbered from 0, for `n_blocks` blocks of similar size."""
        return np.arange(self.count) * min(n_blocks, self.count) // self.count

    def deletions(self, limit: int | None = None, seed: int = 0) -> tuple[Codes, Dimension]:
        blocks = self.blocks(min(self.n_deletions, limit or self.count))
        return blocks, self.merged(blocks)

    def folds(self, n_folds: int, rng: np.random.Generator | None = None) -> tuple[Codes, Array]:
        return self.blocks(n_folds)[self.codes][None], np.ones(n_folds)

    def degrees_of_freedom(self, effective: Array) -> tuple[Array, float]:
        """Return the effective blocks, rounded up, less one. The cap is all blocks less one."""
        return np.maximum(np.ceil(effective - 1e-9) - 1, 1.0), self.n_deletions - 1.0

    def take(self: _Kernel, rows: Selected) -> _Kernel:
        """Keep some rows, and the geometry of the clusters that still have rows."""
        plain = super().take(rows)
        own = self.restricted(self.at(rows).sizes() > 0)
        return replace(own, codes=plain.codes, count=plain.count, labels=None)

    def reorder(self: _Kernel, order: Codes) -> _Kernel:
        """Keep the numbering, by which the kernel refers to the clusters.

        So `Kind.dimension` must number them by their geometry, and never by the order of the rows.
        """
        return self

    def is_nested_in(self, other: Dimension) -> bool:
        """Return False, since its dependence crosses the boundaries of any other clusters."""
        return False

    def links(self) -> list[Links]:
        """Return one term, in which all rows are linked with the kernel's weights."""
        return [Links(None, kernels=(self,))]

    def products(self, values: Array, correct: bool = False) -> Array:
        """Return Σ_gh K[g, h] S_g S_h′, of shape (k, k). There is no small-sample correction."""
        return self.weighted_products(values, EVERY, None, ())

    def products_within(self, values: Array, groups: Grouping) -> Array:
        """Return a positive semi-definite sum over the pairs of rows in the same group."""
        return self.weighted_products(values, EVERY, groups, ())

    def weighted_products(
        self, values: Array, rows: Codes | slice, groups: Grouping | None, others: Sequence[Any]
    ) -> Array:
        """Return Σ w(i, j) v_i v_j′ over the pairs of `rows` that share one of the `groups`.

        `values` has shape (n, k), and the result (k, k). `groups` has a code for each of `rows`, or
        is None for one group. The weight w is the product of this kernel and those of the `others`,
        which are kernel dimensions too. Override it only with a faster way to the same sum.
        """
        dimensions = [self, *others]
        return self.sum_over_pairs(
            values, rows, groups, dimensions, [d.kernel() for d in dimensions]
        )

    @staticmethod
    def sum_over_pairs(
        values: Array,
        rows: Codes | slice,
        groups: Grouping | None,
        dimensions: Sequence[Grouping],
        kernels: Sequence[Any],
    ) -> Array:
        """Return `weighted_products` for some dimensions' kernels, a few cells at a time."""
        parts = [each.at(rows) for each in dimensions] + ([] if groups is None else [groups])
        cells = functools.reduce(Grouping.intersect, parts, Grouping.take(parts[0], EVERY))
        codes = [part.codes[cells.some_rows()] for part in parts]
        sums = cells.sums(values[rows])
        if len(parts) == 2 and parts[0].count * parts[1].count <= _FILLED * cells.count:
            return _on_a_grid(sums, codes, parts[1].count, kernels)
        shape = [part.count for part in parts]
        keys = np.ravel_multi_index(tuple(codes), shape)
        step = max(1, int(budgets.KERNEL_PAIRS / math.prod(k.nnz / k.shape[0] for k in kernels)))
        total = np.zeros((values.shape[1], values.shape[1]))
        for start in range(0, cells.count, step):
            first, wanted, weights = _neighbours(
                [own[start : start + step] for own in codes], kernels
            )
            sought = np.ravel_multi_index(tuple(wanted), shape)
            second = np.minimum(np.searchsorted(keys, sought), len(keys) - 1)
            found = keys[second] == sought
            total += (sums[start + first[found]] * weights[found, None]).T @ sums[second[found]]
        return total


def _on_a_grid(sums: Array, codes: list[Codes], width: int, kernels: Sequence[Any]) -> Array:
    """Sum the products of cells that fill most of a grid, by smoothing along each kernel's axis."""
    smoothed = np.empty_like(sums)
    for j, column in enumerate(sums.T):
        grid = np.zeros((kernels[0].shape[0], width))
        grid[codes[0], codes[1]] = column
        grid = kernels[0] @ grid
        grid = grid if len(kernels) == 1 else (kernels[1] @ grid.T).T
        smoothed[:, j] = grid[codes[0], codes[1]]
    return sums.T @ smoothed


def _neighbours(codes: list[Codes], kernels: Sequence[Any]) -> tuple[Codes, list[Codes], Array]:
    """List each cell, the codes of a cell that every kernel would link to it, and their weight.

    `codes` has each cell's cluster under each kernel, and then any group that a pair must share.
    """
    first = np.arange(len(codes[0]))
    weights = np.ones(len(first))
    wanted = list(codes)
    for k, kernel in enumerate(kernels):
        neighbours = kernel.tocsr()[wanted[k]].tocoo()
        first = first[neighbours.row]
        weights = weights[neighbours.row] * neighbours.data
        wanted = [each[neighbours.row] for each in wanted]
        wanted[k] = neighbours.col
    return first, wanted, weights
