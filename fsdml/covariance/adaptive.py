"""The adaptive rule: the largest of the mixed and the one-way jackknife variances, with its own t.

With J_k dimension k's jackknife variance and B_e the sandwich on an intersection e, the candidates
are Σ J_k + Σ (−1)^(|e|+1) B_e and each J_k (MacKinnon, Nielsen and Webb, arXiv:2406.08880).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import stdtridf, stdtrit

from fsdml._typing import Array
from fsdml.covariance.linearised import Linearised, effective_count
from fsdml.covariance.sandwich import cluster_products
from fsdml.record import Deletions
from fsdml.sample.clusters import Dimension
from fsdml.support.linalg import diagonal_scale, inverse_root
from fsdml.support.tolerances import TINY

_LEAST_DF = 1.0
_UPPER = 0.975
# Time's variance over its part within units: up to the first ratio time is idle, and from the
# second its blocks limit the degrees of freedom. Chosen on the designs of `dependence_study.py`.
_BLOCK_RATIOS = (2.0, 4.0)
_PERIOD_RATIOS = (1.2, 1.6)
Variances = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Parts:
    """Each dimension's jackknife matrix, and the signed sum over the intersections."""

    linearised: Linearised
    one_way: Array
    overlap: Array

    @classmethod
    def of(cls, linearised: Linearised) -> Parts:
        point = linearised.point
        assert linearised.replicates is not None
        one_way = [spread(each, each.estimates - point.params) for each in linearised.replicates]
        overlap = cluster_products(point.influence[0], linearised.deleted, "overlap", False)
        return cls(linearised, np.array(one_way), overlap)

    @property
    def candidates(self) -> Array:
        """The mixed variance, and each dimension's own: half of it if a row is in two clusters."""
        sides = np.array([each.clusters_per_row for each in self.linearised.clusters])
        mixed = self.one_way.sum(axis=0) + self.overlap
        return np.array([mixed, *self.one_way / sides[:, None, None]])

    def matrix(self) -> Array:
        """Return the rule's variances, joined by the correlations of Σ J_k."""
        total = self.one_way.sum(axis=0)
        variances = np.diagonal(self.candidates, axis1=1, axis2=2).max(axis=0)
        scale = np.sqrt(variances) / diagonal_scale(total)
        return total * np.outer(scale, scale)

    def dfs(self) -> Array:
        """Return each estimate's degrees of freedom."""
        return self.dfs_of(
            lambda stack: np.diagonal(stack, axis1=1, axis2=2), self.linearised.effective_clusters
        )

    def dfs_of(self, variances: Variances, effective: Callable[[Dimension], Array]) -> Array:
        """Return Satterthwaite's degrees of freedom, with effective numbers of clusters.

        `variances` takes a stack of this rule's matrices to the variances of some combinations.
        """
        one_way = variances(self.one_way)[self._outermost]
        shares = one_way / np.maximum(one_way.sum(axis=0), TINY)
        own, most = self._degrees(effective)
        dfs = np.minimum(1 / np.maximum((shares**2 / own).sum(axis=0), TINY), most)
        if (units := self._units) is None:
            return dfs
        return blended(units.dfs_of(variances, effective), dfs, self._share(units, variances))

    def joint_df(self) -> float:
        """Match Σ J_k to a Wishart law, as Krishnamoorthy and Yu (2004) do for two samples."""
        one_way = self.one_way[self._outermost]
        root = inverse_root(one_way.sum(axis=0))
        shares, rank = root.T @ one_way @ root, root.shape[1]
        if not rank:
            return _LEAST_DF
        spreads = (shares**2).sum(axis=(1, 2)) + np.trace(shares, axis1=1, axis2=2) ** 2
        leverage = (self.linearised.orthonormal**2).sum(axis=1)
        own, most = self._degrees(lambda each: effective_count(each.sums(leverage)))
        df = min(float(rank * (rank + 1) / (spreads / own).sum()), most)
        if (units := self._units) is None:
            return df
        share = self._share(units, lambda stack: np.trace(root.T @ stack @ root, axis1=1, axis2=2))
        return float(blended(np.array(units.joint_df()), np.array(df), share))

    @cached_property
    def _units(self) -> Parts | None:
        """The same rule without the dimensions that leave in a few blocks, if there are both."""
        linearised = self.linearised
        kept = [k for k, each in enumerate(linearised.clusters) if not each.blends_df]
        if len(kept) in (0, len(linearised.clusters)):
            return None
        assert linearised.replicates is not None
        clusters = tuple(linearised.clusters[k] for k in kept)
        replicates = tuple(linearised.replicates[k] for k in kept)
        return Parts.of(replace(linearised, clusters=clusters, replicates=replicates))

    def _share(self, units: Parts, variances: Variances) -> Array:
        """Return the weight of the units' degrees of freedom, from 0 to 1.

        If only units matter, time's one-way variance estimates the same as the part of it that
        lies within units, and their ratio is near one. That ratio is taken by blocks, which see
        persistence, and by single periods, which measure it far more precisely. Time counts as
        idle only if both are low.
        """
        by_blocks = self.one_way.sum(axis=0) - units.one_way.sum(axis=0)
        blocks = variances(np.array([by_blocks, units.overlap - self.overlap]))
        by_periods, overlap = self._by_periods
        periods = variances(np.array([by_periods, units.overlap - overlap]))
        return np.minimum(_idleness(blocks, *_BLOCK_RATIOS), _idleness(periods, *_PERIOD_RATIOS))

    @cached_property
    def _by_periods(self) -> tuple[Array, Array]:
        """Time's one-way sandwich, and the signed overlaps, with each period as a plain cluster."""
        influence = self.linearised.point.influence[0]
        plain, one_way = list(self.linearised.deleted), np.zeros_like(self.overlap)
        for k, each in enumerate(self.linearised.clusters):
            if each.blends_df:
                plain[k] = each.merged(np.arange(each.count))
                one_way += plain[k].products(influence)
        return one_way, cluster_products(influence, tuple(plain), "overlap", False)

    @cached_property
    def _outermost(self) -> list[int]:
        """The dimensions that lie inside no other. One that does adds no degrees of freedom."""
        clusters = self.linearised.clusters
        return [
            k
            for k, own in enumerate(clusters)
            if not any(own.count > other.count and own.is_nested_in(other) for other in clusters)
        ]

    def _degrees(self, effective: Callable[[Dimension], Array]) -> tuple[Array, float]:
        """Return each dimension's degrees of freedom, and the most that all of them allow."""
        clusters, replicates = self.linearised.clusters, self.linearised.replicates or ()
        found = [
            clusters[k].degrees_of_freedom(effective(clusters[k].merged(replicates[k].groups)))
            for k in self._outermost
        ]
        return np.array([own for own, _ in found]), min(most for _, most in found)


def _idleness(variances: Array, idle: float, active: float) -> Array:
    """Return 1 if whole / within_units ≤ `idle` and 0 from `active`, linearly in its inverse."""
    whole, within_units = variances
    inverse = within_units / np.maximum(whole, TINY)
    return np.clip((inverse - 1 / active) / (1 / idle - 1 / active), 0, 1)


def blended(of_units: Array, of_blocks: Array, share: Array) -> Array:
    """Return the degrees of freedom whose squared 95% critical value is a weighted mean of two.

    Banerjee (1961) averages squared critical values so. `share` is the units' weight.
    """
    squares = share * stdtrit(of_units, _UPPER) ** 2 + (1 - share) * stdtrit(of_blocks, _UPPER) ** 2
    ends = np.minimum(of_units, of_blocks), np.maximum(of_units, of_blocks)
    between = np.clip(stdtridf(_UPPER, np.sqrt(squares)), *ends)
    return np.select([share <= 0, share >= 1], [of_blocks, of_units], between)


def spread(deletions: Deletions, deviations: Array) -> Array:
    """Return one dimension's jackknife matrix, less what absorbed effects add to it."""
    if deletions.shrink is not None:
        deviations = deviations * deletions.shrink[:, None]
    return (1 - 1 / len(deviations)) * deviations.T @ deviations


def least_wald(gap: Array, candidates: Sequence[Array] | Array) -> float:
    """Return the smallest Wald statistic under any candidate that is positive definite.

    The first is the mixed one, and the others add up to a matrix of full rank.
    """
    root = inverse_root(np.sum(candidates[1:], axis=0))
    gap, statistics = root.T @ gap, []
    for candidate in candidates:
        values, vectors = np.linalg.eigh(root.T @ candidate @ root)
        if values[0] > 1e-10:
            statistics.append(float(((gap @ vectors) ** 2 / values).sum()))
    return min(statistics, default=float(gap @ gap))


def hotelling(df: float, rank: int) -> tuple[float, float]:
    """Return the factor that turns a Wald statistic over `rank` into an F, and that F's df."""
    denominator = max(df - rank + 1, _LEAST_DF)
    return denominator / (denominator + rank - 1), denominator
