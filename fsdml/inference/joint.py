"""Joint (sup-t) bands and step-down p-values from the multiway multiplier bootstrap.

With one N(0, 1) multiplier per cluster of every dimension, a bootstrap draw is exactly normal with
the PSD covariance. Drawing from that distribution costs nothing per cluster and ignores labels. The
other covariance types use their own matrix in the same way. Where degrees of freedom differ by
estimate, each t is mapped to the normal with the same p-value.

`Contrasts` gives standard errors and such bands for very many linear combinations, such as points
on a curve. The cost of each combination does not grow with the rows of the data.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from fsdml._typing import Array, Mask
from fsdml.covariance.adaptive import Parts
from fsdml.covariance.cov_types import checked_variances
from fsdml.covariance.linearised import Linearised
from fsdml.errors import check_alpha, check_count
from fsdml.inference.distributions import critical_value, reference_df, two_sided_pvalue
from fsdml.record import Covariance
from fsdml.sample.clusters import Dimension
from fsdml.support.linalg import correlation_root, diagonal_scale, row_chunks
from fsdml.support.tolerances import TINY

_DRAWS_AT_ONCE = 2_000

_DRAWS = 20_000  # for a joint band; its level then has a simulation error of about 0.0015
_POINTS = 400  # the most combinations over which its maximum is taken


def shared_df(covariance: Covariance) -> int | None:
    """Return the degrees of freedom of a multivariate t, or None if the draws are normal."""
    return None if covariance.is_adaptive else reference_df(covariance)


def _is_known(covariance: Covariance) -> Mask:
    """Mark the estimates that have a variance. Bands and families are over those alone."""
    return ~np.isnan(np.diagonal(covariance.matrix))


def absolute_draws(
    root: Array, df: int | None, n_draws: int, seed: int, only_largest: bool = False
) -> Array:
    """Draw absolute t statistics whose correlation matrix is root′ root, as draws by estimates.

    With `only_largest`, one column holds each draw's maximum.
    """
    check_count("n_draws", n_draws, 100)
    rng = np.random.default_rng(seed)
    draws = np.empty((n_draws, 1 if only_largest else root.shape[1]))
    for start in range(0, n_draws, _DRAWS_AT_ONCE):
        part = draws[start : start + _DRAWS_AT_ONCE]
        values = np.abs(rng.standard_normal((len(part), len(root))) @ root)
        part[:] = values.max(axis=1, keepdims=True) if only_largest else values
    return draws if df is None else draws / np.sqrt(rng.chisquare(df, (n_draws, 1)) / df)


def joint_critical_value(covariance: Covariance, alpha: float, n_draws: int, seed: int) -> Any:
    """Return the sup-t quantile, held between the pointwise and the Bonferroni values."""
    check_alpha(alpha)
    df = shared_df(covariance)
    root = correlation_root(covariance.matrix)
    largest = absolute_draws(root, df, n_draws, seed, only_largest=True)
    limits = critical_value(alpha, df), critical_value(alpha / _is_known(covariance).sum(), df)
    critical = float(np.clip(np.quantile(largest, 1 - alpha), *limits))
    if not covariance.is_adaptive:
        return critical
    return critical_value(two_sided_pvalue(critical, None), reference_df(covariance))


def step_down_pvalues(params: Array, covariance: Covariance, n_draws: int, seed: int) -> Array:
    """Return Romano and Wolf's (2005) p-values, held between the unadjusted ones and Holm's."""
    known = _is_known(covariance)
    if not known.all():
        dfs = covariance.degrees_of_freedom[known] if covariance.is_adaptive else None
        rest = replace(covariance, matrix=covariance.matrix[np.ix_(known, known)], dfs=dfs)
        pvalues = np.full(len(params), np.nan)
        pvalues[known] = step_down_pvalues(params[known], rest, n_draws, seed)
        return pvalues
    statistics = np.abs(params) / diagonal_scale(covariance.matrix)
    plain = two_sided_pvalue(statistics, reference_df(covariance))
    if covariance.is_adaptive:
        statistics = -special.ndtri(plain / 2)
    order = np.argsort(statistics)  # weakest first
    root = correlation_root(covariance.matrix)
    draws = absolute_draws(root, shared_df(covariance), n_draws, seed)
    maxima = np.maximum.accumulate(draws[:, order], axis=1)
    holm = np.minimum(plain[order] * np.arange(1, len(order) + 1), 1)
    stepwise = np.clip((maxima >= statistics[order]).mean(axis=0), plain[order], holm)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(stepwise[::-1])[::-1]
    return adjusted


def quadratic(matrix: Array, forms: Array) -> Array:
    """Return c′Vc for each row c of `matrix` and each V in `forms`; NaN if c uses a NaN."""
    unknown = np.isnan(np.diagonal(forms, axis1=-2, axis2=-1)) @ (matrix.T != 0)
    return np.where(unknown, np.nan, ((matrix @ np.nan_to_num(forms)) * matrix).sum(axis=-1))


class Contrasts:
    """Inference on linear combinations of some estimates, one for each row of a matrix.

    Under "adaptive" the rule applies to each combination afresh, as it does in `t_test`.
    """

    def __init__(self, linearised: Linearised, covariance: Covariance) -> None:
        self._linearised = linearised
        self._covariance = covariance
        self._parts = Parts.of(linearised) if covariance.is_adaptive else None
        self._leverages: dict[str, Array] = {}

    @property
    def cov_type(self) -> str:
        return self._covariance.cov_type

    def errors(self, matrix: Array) -> tuple[Array, Any]:
        """Return each row's standard error, and the degrees of freedom of its reference."""
        if self._parts is None:
            variances = quadratic(matrix, self._covariance.matrix)
            return np.sqrt(checked_variances(variances)), reference_df(self._covariance)
        variances = quadratic(matrix, self._parts.candidates).max(axis=0)
        dfs = self._parts.dfs_of(
            lambda stack: quadratic(matrix, stack), lambda groups: self._effective(groups, matrix)
        )
        return np.sqrt(np.maximum(variances, 0)), dfs if self._covariance.use_t else None

    def _effective(self, groups: Dimension, matrix: Array) -> Array:
        """Return each combination's effective number of clusters, (Σ h_g)² / Σ h_g².

        A cluster's leverage h_g is linear in the products c_a c_b. So one QR decomposition of the
        clusters' sums gives Σ h_g² for any c, with no further pass over the clusters.
        """
        loadings = self._linearised.loadings
        left, right = np.triu_indices(loadings.shape[1])
        if groups.name not in self._leverages:
            pairs = zip(left, right, strict=True)
            sums = np.array([groups.sums(loadings[:, a] * loadings[:, b]) for a, b in pairs]).T
            self._leverages[groups.name] = np.vstack([sums.sum(axis=0), np.linalg.qr(sums, "r")])
        matrix = matrix if loadings.shape[1] > 1 else np.ones((len(matrix), 1))
        counts = np.empty(len(matrix))
        own = self._leverages[groups.name]
        for rows in row_chunks(len(matrix), len(left)):
            products = matrix[rows][:, left] * matrix[rows][:, right] * (2 - (left == right))
            squares = (products @ own.T) ** 2
            counts[rows] = squares[:, 0] / (squares[:, 1:].sum(axis=1) + TINY)
        return counts

    def uniform_level(self, matrix: Array, alpha: float, seed: int) -> float:
        """Return the pointwise level at which the intervals of all rows hold together."""
        covariance = self._covariance
        scale = diagonal_scale(covariance.matrix)
        paths = _spread_rows(matrix) * scale @ correlation_root(covariance.matrix)
        paths /= np.linalg.norm(paths, axis=1, keepdims=True) + TINY
        df = shared_df(covariance)
        maxima = absolute_draws(paths.T, df, _DRAWS, seed, only_largest=True)
        critical = max(np.quantile(maxima, 1 - alpha), critical_value(alpha, df))
        return float(two_sided_pvalue(critical, df))


def _spread_rows(matrix: Array) -> Array:
    """Stand in for many rows by some at even steps along each column, the extremes included."""
    if len(matrix) <= _POINTS:
        return matrix
    varying = [column for column in matrix.T if np.ptp(column) > 0] or [matrix[:, 0]]
    steps = np.linspace(0, len(matrix) - 1, _POINTS // len(varying) + 2).astype(int)
    return matrix[np.concatenate([np.argsort(column)[steps] for column in varying])]
