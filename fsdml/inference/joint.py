"""Joint (sup-t) bands and step-down p-values from the multiway multiplier bootstrap.

With one N(0, 1) multiplier per cluster of every dimension, a bootstrap draw is exactly normal with
the PSD covariance. Drawing from that distribution costs nothing per cluster and ignores labels. The
other covariance types use their own matrix in the same way. Where degrees of freedom differ by
estimate, each t is mapped to the normal with the same p-value.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from fsdml._typing import Array, Mask
from fsdml.errors import check_alpha, check_count
from fsdml.inference.distributions import critical_value, reference_df, two_sided_pvalue
from fsdml.record import Covariance
from fsdml.support.linalg import correlation_root, diagonal_scale

_DRAWS_AT_ONCE = 2_000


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
    draws = absolute_draws(
        correlation_root(covariance.matrix), shared_df(covariance), n_draws, seed
    )
    maxima = np.maximum.accumulate(draws[:, order], axis=1)
    holm = np.minimum(plain[order] * np.arange(1, len(order) + 1), 1)
    stepwise = np.clip((maxima >= statistics[order]).mean(axis=0), plain[order], holm)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(stepwise[::-1])[::-1]
    return adjusted
