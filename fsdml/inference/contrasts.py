"""Errors and bands for very many linear combinations, each at a cost free of the rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from fsdml._typing import Array
from fsdml.covariance.adaptive import Parts
from fsdml.covariance.cov_types import checked_variances
from fsdml.covariance.linearised import Linearised
from fsdml.inference.distributions import critical_value, reference_df, two_sided_pvalue
from fsdml.record import Covariance
from fsdml.sample.clusters import Dimension
from fsdml.support.linalg import correlation_root, diagonal_scale, row_chunks
from fsdml.support.tolerances import TINY

_DRAWS, _POINTS = 20_000, 400


def quadratic(matrix: Array, forms: Array) -> Array:
    """Return c′Vc for each row c of a matrix, and each V of a stack. NaN if c meets one."""
    unknown = np.isnan(np.diagonal(forms, axis1=-2, axis2=-1)) @ (matrix.T != 0)
    return np.where(unknown, np.nan, ((matrix @ np.nan_to_num(forms)) * matrix).sum(axis=-1))


class Contrasts:
    """Under "adaptive" the rule applies to each combination afresh, as it does in `t_test`."""

    def __init__(self, linearised: Linearised, covariance: Covariance) -> None:
        self._linearised, self._covariance = linearised, covariance
        self._parts = None if covariance.dfs is None else Parts.of(linearised)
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
        """Return each combination's effective number of clusters."""
        loadings = self._linearised.loadings
        left, right = np.triu_indices(loadings.shape[1])
        if groups.name not in self._leverages:
            pairs = zip(left, right, strict=True)
            sums = np.array([groups.sums(loadings[:, a] * loadings[:, b]) for a, b in pairs]).T
            self._leverages[groups.name] = np.vstack([sums.sum(axis=0), np.linalg.qr(sums, "r")])
        matrix = matrix if loadings.shape[1] > 1 else np.ones((len(matrix), 1))
        counts, own = np.empty(len(matrix)), self._leverages[groups.name]
        for rows in row_chunks(len(matrix), len(left)):
            squares = (
                (matrix[rows][:, left] * matrix[rows][:, right] * (2 - (left == right))) @ own.T
            ) ** 2
            counts[rows] = squares[:, 0] / (squares[:, 1:].sum(axis=1) + TINY)
        return counts

    def uniform_level(self, matrix: Array, alpha: float, seed: int) -> float:
        """Return the pointwise level at which the intervals of all rows hold together."""
        covariance, rng = self._covariance, np.random.default_rng(seed)
        scale = diagonal_scale(covariance.matrix)
        paths = _spread_rows(matrix) * scale @ correlation_root(covariance.matrix)
        paths /= np.linalg.norm(paths, axis=1, keepdims=True) + TINY
        draws = rng.standard_normal((_DRAWS, len(scale)))
        maxima = np.concatenate([np.abs(d @ paths.T).max(axis=1) for d in np.split(draws, 20)])
        df = reference_df(covariance) if self._parts is None else None
        maxima /= 1 if df is None else np.sqrt(rng.chisquare(df, _DRAWS) / df)
        critical = max(np.quantile(maxima, 1 - alpha), critical_value(alpha, df))
        return float(two_sided_pvalue(critical, df))


def _spread_rows(matrix: Array) -> Array:
    """Stand in for many rows by some at even steps along each column, the extremes included."""
    if len(matrix) <= _POINTS:
        return matrix
    varying = [column for column in matrix.T if np.ptp(column) > 0] or [matrix[:, 0]]
    steps = np.linspace(0, len(matrix) - 1, _POINTS // len(varying) + 2).astype(int)
    return matrix[np.concatenate([np.argsort(column)[steps] for column in varying])]
