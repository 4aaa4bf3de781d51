"""Sup-t bands and step-down p-values from the multiway multiplier bootstrap.

With one N(0, 1) multiplier per cluster of every dimension, a bootstrap draw is exactly normal
with the PSD covariance. Drawing from that law costs nothing per cluster and ignores labels. The
other covariance types use their own matrix in the same way.
"""

from __future__ import annotations

import numpy as np

from fsdml._typing import Array
from fsdml.errors import check_alpha, check_count
from fsdml.inference.distributions import critical_value, reference_df, two_sided_pvalue
from fsdml.linalg import diagonal_scale
from fsdml.record import Record


def _absolute_draws(record: Record, n_draws: int, seed: int | None) -> Array:
    check_count("n_draws", n_draws, 100)
    rng = np.random.default_rng(record.about.seed if seed is None else seed)
    scale = diagonal_scale(record.covariance.matrix)
    values, vectors = np.linalg.eigh(record.covariance.matrix / np.outer(scale, scale))
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    draws = np.abs(rng.standard_normal((n_draws, len(root))) @ root)
    df = reference_df(record.covariance)
    return draws if df is None else draws / np.sqrt(rng.chisquare(df, (n_draws, 1)) / df)


def joint_critical_value(record: Record, alpha: float, n_draws: int, seed: int | None) -> float:
    """Return the sup-t quantile, held between the pointwise and the Bonferroni values."""
    check_alpha(alpha)
    draws, df = _absolute_draws(record, n_draws, seed), reference_df(record.covariance)
    limits = critical_value(alpha, df), critical_value(alpha / draws.shape[1], df)
    return float(np.clip(np.quantile(draws.max(axis=1), 1 - alpha), *limits))


def step_down_pvalues(record: Record, n_draws: int, seed: int | None) -> Array:
    """Return Romano-Wolf p-values, held between the unadjusted ones and Holm's."""
    statistics = np.abs(record.point.params) / diagonal_scale(record.covariance.matrix)
    order = np.argsort(statistics)  # weakest first
    maxima = np.maximum.accumulate(_absolute_draws(record, n_draws, seed)[:, order], axis=1)
    plain = two_sided_pvalue(statistics[order], reference_df(record.covariance))
    holm = np.minimum(plain * np.arange(1, len(order) + 1), 1)
    stepwise = np.clip((maxima >= statistics[order]).mean(axis=0), plain, holm)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(stepwise[::-1])[::-1]
    return adjusted
