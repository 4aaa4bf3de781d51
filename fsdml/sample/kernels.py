"""Dimensions whose clusters depend on each other, with a weight for every two clusters."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from fsdml._typing import Array, Codes, Mask
from fsdml.sample.clusters import EVERY, Dimension, Grouping, Links, Selected

_Kernel = TypeVar("_Kernel", bound="KernelDimension")


class KernelDimension(Grouping):
    """Each row is in one cluster, and rows in clusters g and h covary with weight K[g, h].

    Its term of a sandwich is Σ_gh K[g, h] S_g S_h′. Where two such dimensions meet, their weights
    multiply. Override `deletions` and `folds` so that dependent clusters leave together.
    """

    has_independent_clusters = False

    @abstractmethod
    def kernel(self) -> Any:
        """Return K as a SciPy sparse array: positive semi-definite, with ones on its diagonal."""

    @abstractmethod
    def restricted(self: _Kernel, kept: Mask) -> _Kernel:
        """Return a copy in which its own fields that run over clusters hold the `kept` ones."""

    def take(self: _Kernel, rows: Selected) -> _Kernel:
        plain = super().take(rows)
        own = self.restricted(self.at(rows).sizes() > 0)
        return replace(own, codes=plain.codes, count=plain.count, labels=None)

    def reorder(self: _Kernel, order: Codes) -> _Kernel:
        return self  # the kernel refers to the clusters by their numbers

    def is_nested_in(self, other: Dimension) -> bool:
        return False  # its dependence crosses any boundary

    def links(self) -> list[Links]:
        return [Links(None, kernels=(self,))]

    def products(self, values: Array, correct: bool = False) -> Array:
        return self.weighted_products(values, EVERY, None, ())

    def weighted_products(
        self, values: Array, rows: Codes | slice, groups: Grouping | None, others: Sequence[Any]
    ) -> Array:
        """Return Σ w(i, j) v_i v_j′ over the pairs of `rows` in one group.

        The weight w is the product of this kernel and the `others`.
        """
        kernels = [self, *others]
        parts = [each.at(rows) for each in kernels] + ([] if groups is None else [groups])
        cells = functools.reduce(Grouping.intersect, parts, Grouping.take(parts[0], EVERY))
        codes = [part.codes[cells.some_rows()] for part in parts]
        first, second, weights = _weighted_pairs(codes, [each.kernel() for each in kernels])
        sums = cells.sums(values[rows])
        return (sums[first] * weights[:, None]).T @ sums[second]


def _weighted_pairs(codes: list[Codes], kernels: list[Any]) -> tuple[Codes, Codes, Array]:
    """List the pairs of cells that every kernel links, and the products of their weights.

    `codes` has each cell's cluster under each kernel, and then any group that a pair must share.
    The cells are sorted by those codes.
    """
    first = np.arange(len(codes[0]))
    weights = np.ones(len(first))
    wanted = list(codes)  # the codes that each pair's second cell must have
    for k, kernel in enumerate(kernels):
        neighbours = kernel.tocsr()[wanted[k]].tocoo()
        first = first[neighbours.row]
        weights = weights[neighbours.row] * neighbours.data
        wanted = [each[neighbours.row] for each in wanted]
        wanted[k] = neighbours.col
    shape = [max(own.max(), other.max()) + 1 for own, other in zip(codes, wanted, strict=True)]
    keys = np.ravel_multi_index(tuple(codes), shape)
    sought = np.ravel_multi_index(tuple(wanted), shape)
    second = np.minimum(np.searchsorted(keys, sought), len(keys) - 1)
    exists = keys[second] == sought
    return first[exists], second[exists], weights[exists]
