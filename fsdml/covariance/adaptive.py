"""The adaptive covariance: the largest of several jackknife variances, with its own t.

With J_k the jackknife matrix of dimension k, O the (negative) overlap term that removes their
double counting, and m_k the most clusters of k that hold one row, the candidate matrices are

    C_0 = Σ_k J_k + O  and  C_k = J_k / m_k,

and the variance of c′θ̂ is the largest c′C_k c (MacKinnon, Nielsen and Webb 2024).
docs/methods/adaptive-covariance.md defines every symbol, and the degrees of freedom.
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
_QUANTILE = 0.975  # degrees of freedom are blended at the critical value of a 95% interval
_POSITIVE = 1e-10  # the least relative eigenvalue of a candidate that is positive definite
# Time's one-way variance divided by the part that the other dimensions already count. Up to the
# first ratio time costs no degrees of freedom, and from the second its blocks limit them in full.
# Chosen by simulation, on the designs of `dependence_study.py`. Higher ones shorten intervals.
_BLOCK_RATIOS = (2.0, 4.0)
_PERIOD_RATIOS = (1.2, 1.6)
# From a stack of matrices to the variances of some combinations: matrices by combinations.
Variances = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Parts:
    """The matrices of which the adaptive rule is made, for p estimates.

    `one_way` stacks the J_k, as dimensions by p by p. `overlap` is O, which is p by p.
    """

    linearised: Linearised
    one_way: Array
    overlap: Array

    @classmethod
    def of(cls, linearised: Linearised) -> Parts:
        """Compute the parts from estimates that have their deletions."""
        point = linearised.point
        assert linearised.replicates is not None
        one_way = [
            jackknife_matrix(each, each.estimates - point.params) for each in linearised.replicates
        ]
        overlap = cluster_products(point.influence[0], linearised.deleted, "overlap", False)
        return cls(linearised, np.array(one_way), overlap)

    @property
    def candidates(self) -> Array:
        """The mixed matrix C_0 and then each C_k, as (1 + dimensions) by p by p."""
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
        """Return the degrees of freedom of some linear combinations.

        Satterthwaite (1946) gives ν = (Σ v_k)² / Σ (v_k² / ν_k), where v_k = c′J_k c and ν_k
        follows from the effective number of clusters. `variances` computes the v_k, and `effective`
        each combination's effective number of clusters in a dimension.
        """
        one_way = variances(self.one_way)[self._outermost]
        shares = one_way / np.maximum(one_way.sum(axis=0), TINY)
        own, most = self._degrees(effective)
        dfs = np.minimum(1 / np.maximum((shares**2 / own).sum(axis=0), TINY), most)
        if (rest := self._without_time) is None:
            return dfs
        weight = self._weight_of_rest(rest, variances)
        return blended(rest.dfs_of(variances, effective), dfs, weight)

    def joint_df(self) -> float:
        """Return the degrees of freedom of a joint test of all q estimates.

        It matches Σ J_k to a Wishart distribution, as Krishnamoorthy and Yu (2004) do for two
        samples: with P_k = (Σ J)⁻¹ J_k, ν = q(q + 1) / Σ [(tr P_k² + (tr P_k)²) / ν_k].
        """
        one_way = self.one_way[self._outermost]
        root = inverse_root(one_way.sum(axis=0))
        shares = root.T @ one_way @ root
        rank = root.shape[1]
        if not rank:
            return _LEAST_DF
        spreads = (shares**2).sum(axis=(1, 2)) + np.trace(shares, axis1=1, axis2=2) ** 2
        leverage = (self.linearised.orthonormal**2).sum(axis=1)
        own, most = self._degrees(lambda each: effective_count(each.sums(leverage)))
        df = min(float(rank * (rank + 1) / (spreads / own).sum()), most)
        if (rest := self._without_time) is None:
            return df
        weight = self._weight_of_rest(
            rest, lambda stack: np.trace(root.T @ stack @ root, axis1=1, axis2=2)
        )
        return float(blended(np.array(rest.joint_df()), np.array(df), weight))

    @cached_property
    def _without_time(self) -> Parts | None:
        """The parts for the dimensions other than time. None unless there are both kinds."""
        linearised = self.linearised
        kept = [k for k, each in enumerate(linearised.clusters) if not each.blends_df]
        if len(kept) in (0, len(linearised.clusters)):
            return None
        assert linearised.replicates is not None
        clusters = tuple(linearised.clusters[k] for k in kept)
        replicates = tuple(linearised.replicates[k] for k in kept)
        return Parts.of(replace(linearised, clusters=clusters, replicates=replicates))

    def _weight_of_rest(self, rest: Parts, variances: Variances) -> Array:
        """Return ω, the weight from 0 to 1 on the degrees of freedom computed without time.

        Without common shocks over time, time's one-way variance estimates just the part that the
        other dimensions already count, so their ratio is near one. The ratio is taken by blocks,
        which detect persistence, and by single periods, which are far more precise. The weight is
        high only if both ratios are low.
        """
        by_blocks = self.one_way.sum(axis=0) - rest.one_way.sum(axis=0)
        blocks = variances(np.array([by_blocks, rest.overlap - self.overlap]))
        by_periods, overlap = self._by_periods
        periods = variances(np.array([by_periods, rest.overlap - overlap]))
        return np.minimum(
            _weight_from_ratio(blocks, *_BLOCK_RATIOS), _weight_from_ratio(periods, *_PERIOD_RATIOS)
        )

    @cached_property
    def _by_periods(self) -> tuple[Array, Array]:
        """Time's one-way sandwich, and the signed overlaps, with each period as a plain cluster."""
        influence = self.linearised.point.influence[0]
        plain = list(self.linearised.deleted)
        one_way = np.zeros_like(self.overlap)
        for k, each in enumerate(self.linearised.clusters):
            if each.blends_df:
                plain[k] = each.merged(np.arange(each.count))
                one_way += plain[k].products(influence)
        return one_way, cluster_products(influence, tuple(plain), "overlap", False)

    @cached_property
    def _outermost(self) -> list[int]:
        """The dimensions that are nested in no other. A nested one adds no degrees of freedom."""
        clusters = self.linearised.clusters
        return [
            k
            for k, own in enumerate(clusters)
            if not any(_is_finer(own, other) and own.is_nested_in(other) for other in clusters)
        ]

    def _degrees(self, effective: Callable[[Dimension], Array]) -> tuple[Array, float]:
        """Return each dimension's degrees of freedom, and the most that all of them allow."""
        clusters = self.linearised.clusters
        replicates = self.linearised.replicates or ()
        found = [
            clusters[k].degrees_of_freedom(effective(clusters[k].merged(replicates[k].groups)))
            for k in self._outermost
        ]
        return np.array([own for own, _ in found]), min(most for _, most in found)


def _is_finer(own: Dimension, other: Dimension) -> bool:
    """Compare the numbers of clusters or, where those tie, of deletions."""
    return (own.count, own.n_deletions) > (other.count, other.n_deletions)


def _weight_from_ratio(variances: Array, low: float, high: float) -> Array:
    """Return 1 where the ratio of two variances is at most `low`, and 0 from `high`.

    In between, the weight is linear in the inverse of the ratio.
    """
    whole, counted = variances
    inverse = counted / np.maximum(whole, TINY)
    return np.clip((inverse - 1 / high) / (1 / low - 1 / high), 0, 1)


def blended(of_rest: Array, of_all: Array, weight: Array) -> Array:
    """Return the ν that solves t(ν)² = ω t(ν_rest)² + (1 − ω) t(ν_all)², with ω the `weight`.

    t(ν) is the 95% critical value. Averaging its squares is due to Banerjee (1960).
    """
    t_rest, t_all = stdtrit(of_rest, _QUANTILE), stdtrit(of_all, _QUANTILE)
    squares = weight * t_rest**2 + (1 - weight) * t_all**2
    ends = np.minimum(of_rest, of_all), np.maximum(of_rest, of_all)
    between = np.clip(stdtridf(_QUANTILE, np.sqrt(squares)), *ends)
    return np.select([weight <= 0, weight >= 1], [of_all, of_rest], between)


def jackknife_matrix(deletions: Deletions, deviations: Array) -> Array:
    """Return J = (G − 1)/G Σ_g κ_g d_g d_g′, for deviations d that are deletions by estimates.

    κ is the correction for fixed effects, in effects_correction.py.
    """
    if deletions.shrink is not None:
        deviations = deviations * deletions.shrink[:, None]
    return (1 - 1 / len(deviations)) * deviations.T @ deviations


def least_wald(gap: Array, candidates: Sequence[Array] | Array) -> float:
    """Return the smallest gap′ C⁻¹ gap over the candidates C that are positive definite.

    The first candidate is the mixed one. The sum of the others sets the scale and the range in
    which the statistic is computed, and stands in if no candidate qualifies.
    """
    root = inverse_root(np.sum(candidates[1:], axis=0))
    gap = root.T @ gap
    statistics = []
    for candidate in candidates:
        values, vectors = np.linalg.eigh(root.T @ candidate @ root)
        if values[0] > _POSITIVE:
            statistics.append(float(((gap @ vectors) ** 2 / values).sum()))
    return min(statistics, default=float(gap @ gap))


def hotelling(df: float, rank: int) -> tuple[float, float]:
    """Return the f and ν₂ for which f W / q is F(q, ν₂), given a Wald statistic W of rank q.

    As for Hotelling's (1931) T², ν₂ = df − q + 1 and f = ν₂ / (ν₂ + q − 1).
    """
    denominator = max(df - rank + 1, _LEAST_DF)
    return denominator / (denominator + rank - 1), denominator
