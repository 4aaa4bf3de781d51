"""Simulated samples with multiway clusters. In each the true coefficient on ``d`` is 1."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

# This loads before multiprocessing. Otherwise Python 3.11 pickles a user's `expit` under the wrong
# module, and workers cannot read it.
from scipy.special import ndtr

from fsdml._typing import Array, Codes
from fsdml.errors import check_count, suggest_keywords

__all__ = [
    "make_curved",
    "make_dense",
    "make_firm_treatment",
    "make_friedman",
    "make_index",
    "make_max",
    "make_pliv",
    "make_step",
    "make_tree",
    "make_triple",
    "make_unbalanced",
]

_NAMES = ("firm", "market", "year")


@dataclass(frozen=True)
class _Layout:
    """Each row's cluster in every dimension, and draws that follow that structure."""

    rng: np.random.Generator
    counts: Sequence[int]
    codes: Sequence[Codes]

    def draws(self, count: int, width: int, correlation: float = 0.0) -> Array:
        """Draw standard normals, one variable per row, with equal pairwise correlations."""
        draws = self.rng.standard_normal((width, count))
        if correlation:
            covariance = np.full((width, width), correlation) + (1 - correlation) * np.eye(width)
            draws = np.linalg.cholesky(covariance) @ draws
        return draws

    def by_row(self, width: int, correlation: float = 0.0) -> Array:
        """Draw (width, rows) normals that are independent across rows."""
        return self.draws(len(self.codes[0]), width, correlation)

    def by_cluster(self, k: int, width: int, correlation: float = 0.0) -> Array:
        """Draw (width, rows) normals that are constant within the clusters of dimension `k`."""
        return self.draws(self.counts[k], width, correlation)[:, self.codes[k]]

    def summed(self, width: int, within_cluster: float = 0.0, within_row: float = 0.0) -> Array:
        """Add a draw for each of the row's clusters to one for the row itself."""
        total = self.by_row(width, within_row)
        for k in range(len(self.counts)):
            total += self.by_cluster(k, width, within_cluster)
        return total

    def mix(self, width: int) -> Array:
        """Draw (width, rows) independent variables as `summed` does, with unit variance."""
        return self.summed(width) / np.sqrt(len(self.counts) + 1)

    def frame(self, controls: Array, **columns: Array) -> pd.DataFrame:
        columns.update({f"x{j + 1}": x for j, x in enumerate(controls)})
        for k, codes in enumerate(self.codes):
            columns[_NAMES[k] if k < len(_NAMES) else f"cluster{k + 1}"] = codes
        return pd.DataFrame(columns)

    def regression(self, x: Array, m: Array, g: Array) -> pd.DataFrame:
        """Return the sample with d = m + v and y = d + g + u, for new disturbances v and u."""
        v, u = self.mix(2)
        return self.frame(x, y=m + v + g + u, d=m + v)


def _layout(
    n_clusters: int | Sequence[int], random_state: Any, n_rows: int | None = None, skew: float = 0
) -> _Layout:
    """Give every cell one row, or draw `n_rows` with lognormal(0, `skew`) cluster sizes."""
    counts = list(np.atleast_1d(n_clusters))
    for count in counts:
        check_count("Each entry of n_clusters", count, 2)
    rng = np.random.default_rng(random_state)
    if n_rows is None:
        if skew:
            raise ValueError("imbalance needs n_rows: without it each cell has exactly one row.")
        return _Layout(rng, counts, list(np.indices(counts).reshape(len(counts), -1)))
    check_count("n_rows", n_rows, 1)
    sizes = [rng.lognormal(0, skew, count) for count in counts]
    return _Layout(rng, counts, [rng.choice(len(s), n_rows, p=s / s.sum()) for s in sizes])


@suggest_keywords
def make_pliv(
    n_clusters: int | Sequence[int] = (50, 50),
    n_controls: int = 3,
    *,
    n_rows: int | None = None,
    imbalance: float = 0.0,
    instrument_strength: float = 0.5,
    rho: float = 0.25,
    rho_uv: float = 0.25,
    random_state: Any = None,
) -> pd.DataFrame:
    """Simulate the partially linear IV design of Chen and Chiang (2026, Section 5).

    z = x2 x3 + e, d = 0.5 z + 0.2 (x1 + x2)² + v and y = d + sin(x1 + x2) + 0.5 (x3 + ...) + u.
    Each control and disturbance is a sum of standard normals: one per cluster dimension and one
    for the row. The paper does not give `rho`, `rho_uv` or the distribution of the controls'
    cluster draws. The defaults here, and independent standard normal draws, are our choices.

    Parameters
    ----------
    n_clusters : int or sequence of int
        Clusters in each dimension. The columns are named firm, market, year, cluster4, ...
    n_controls : int
        At least 3.
    n_rows : int, optional
        Draw this many rows at random, so that cells are uneven or empty. By default every cell
        has one row.
    imbalance : float
        With `n_rows`, cluster probabilities are proportional to lognormal(0, `imbalance`) draws.
    instrument_strength : float
        The coefficient on z in d.
    rho, rho_uv : float
        Correlation between the controls' row draws, and between each pair of draws in u and v.
    random_state : int or numpy.random.Generator, optional
        The seed. By default each call draws a new sample.

    Returns
    -------
    pandas.DataFrame
        Columns y, d, z, x1, x2, ... and one per cluster dimension.

    References
    ----------
    Chen, K. and H. D. Chiang (2026). Cross-fitting-free debiased machine learning with multiway
    dependence. arXiv:2602.11333.

    Examples
    --------
    >>> import fsdml
    >>> list(fsdml.datasets.make_pliv((10, 8), random_state=0).columns)
    ['y', 'd', 'z', 'x1', 'x2', 'x3', 'firm', 'market']
    """
    check_count("n_controls", n_controls, 3)
    layout = _layout(n_clusters, random_state, n_rows, imbalance)
    x = layout.summed(n_controls, within_row=rho)
    u, v = layout.summed(2, rho_uv, rho_uv)
    z = x[1] * x[2] + layout.summed(1)[0]
    d = instrument_strength * z + 0.2 * (x[0] + x[1]) ** 2 + v
    return layout.frame(x, y=d + np.sin(x[0] + x[1]) + 0.5 * x[2:].sum(axis=0) + u, d=d, z=z)


@suggest_keywords
def make_dense(
    n_clusters: Sequence[int] = (30, 30), n_controls: int = 20, *, random_state: Any = None
) -> pd.DataFrame:
    """Simulate many small linear confounders.

    d = g + v and y = d + g + u, with g = 0.2 Σ x. The controls and the disturbances u and v are
    sums of cluster and row draws, with unit variance.

    Parameters
    ----------
    n_clusters : sequence of int
        Clusters in each dimension. Every combination of them has one row.
    n_controls : int
        The number of controls.
    random_state : int or numpy.random.Generator, optional
        The seed. By default each call draws a new sample.

    Returns
    -------
    pandas.DataFrame
        Columns y, d, x1, x2, ... and one per dimension: firm, market, year, cluster4, ...

    Examples
    --------
    >>> import fsdml
    >>> fsdml.datasets.make_dense((10, 8), 5, random_state=0).shape
    (80, 9)
    """
    layout = _layout(n_clusters, random_state)
    x = layout.mix(n_controls)
    return layout.regression(x, 0.2 * x.sum(axis=0), 0.2 * x.sum(axis=0))


@suggest_keywords
def make_curved(
    n_clusters: Sequence[int] = (30, 30), n_controls: int = 8, *, random_state: Any = None
) -> pd.DataFrame:
    """Simulate quadratic confounding.

    d = g + v and y = d + g + u, with g = 0.2 Σ x² + 0.3 x1. The controls and the disturbances u and
    v are sums of cluster and row draws, with unit variance.

    Parameters
    ----------
    n_clusters : sequence of int
        Clusters in each dimension. Every combination of them has one row.
    n_controls : int
        The number of controls.
    random_state : int or numpy.random.Generator, optional
        The seed. By default each call draws a new sample.

    Returns
    -------
    pandas.DataFrame
        Columns y, d, x1, x2, ... and one per dimension: firm, market, year, cluster4, ...

    Examples
    --------
    >>> import fsdml
    >>> fsdml.datasets.make_curved((10, 8), 5, random_state=0).shape
    (80, 9)
    """
    layout = _layout(n_clusters, random_state)
    x = layout.mix(n_controls)
    curve = 0.2 * (x**2).sum(axis=0) + 0.3 * x[0]
    return layout.regression(x, curve, curve)


@suggest_keywords
def make_unbalanced(
    n_clusters: Sequence[int] = (40, 30), *, n_rows: int = 3000, random_state: Any = None
) -> pd.DataFrame:
    """Simulate very uneven clusters.

    d = m + v and y = d + g + u, with::

        m = 0.5 x1 + 0.4 x2² + 0.4 x3 x4
        g = tanh(2 x1) + 0.5 x2² + 0.5 x3 x4

    The controls and the disturbances u and v are sums of cluster and row draws, with unit variance.

    Parameters
    ----------
    n_clusters : sequence of int
        Clusters in each dimension. Their probabilities are proportional to lognormal(0, 1) draws.
    n_rows : int
        The number of rows.
    random_state : int or numpy.random.Generator, optional
        The seed. By default each call draws a new sample.

    Returns
    -------
    pandas.DataFrame
        Columns y, d, x1 to x5 and one per dimension: firm, market, year, cluster4, ...

    Examples
    --------
    >>> import fsdml
    >>> fsdml.datasets.make_unbalanced((10, 8), n_rows=200, random_state=0).shape
    (200, 9)
    """
    layout = _layout(n_clusters, random_state, n_rows, 1.0)
    x = layout.mix(5)
    curve = x[1] ** 2 + x[2] * x[3]
    return layout.regression(x, 0.5 * x[0] + 0.4 * curve, np.tanh(2 * x[0]) + 0.5 * curve)


@suggest_keywords
def make_firm_treatment(
    n_clusters: Sequence[int] = (60, 15), *, random_state: Any = None
) -> pd.DataFrame:
    """Simulate a treatment and six controls that vary only by firm, and two that vary by row.

    The design is::

        d = 0.7 x1 + 0.4 x2 + a firm draw
        y = d + 0.6 x1 + 0.4 x2 + sin(x8) + a firm draw + half a market draw + a row draw

    Parameters
    ----------
    n_clusters : (int, int)
        The numbers of firms and of markets. Each firm has one row in each market.
    random_state : int or numpy.random.Generator, optional
        The seed. By default each call draws a new sample.

    Returns
    -------
    pandas.DataFrame
        Columns y, d, x1 to x8, firm and market.

    Examples
    --------
    >>> import fsdml
    >>> fsdml.datasets.make_firm_treatment((10, 8), random_state=0).shape
    (80, 12)
    """
    if len(n_clusters) != 2:
        raise ValueError("n_clusters must count two dimensions, firms and markets.")
    layout = _layout(n_clusters, random_state)
    x = np.vstack([layout.by_cluster(0, 6), layout.by_row(2)])
    v, u = layout.by_cluster(0, 2)
    u = u + 0.5 * layout.by_cluster(1, 1)[0] + layout.by_row(1)[0]
    d = 0.7 * x[0] + 0.4 * x[1] + v
    return layout.frame(x, y=d + 0.6 * x[0] + 0.4 * x[1] + np.sin(x[7]) + u, d=d)


def _confounded(
    shape: Callable[[Array], Array], n_controls: int, n_clusters: Sequence[int], random_state: Any
) -> pd.DataFrame:
    """Return a sample in which one function of the controls, `shape`, moves both d and y."""
    layout = _layout(n_clusters, random_state)
    x = layout.mix(n_controls)
    g = shape(x)
    g = g / (g.std() or 1.0)
    return layout.regression(x, g, g)


@suggest_keywords
def make_step(n_clusters: Sequence[int] = (50, 40), *, random_state: Any = None) -> pd.DataFrame:
    """Simulate confounding by thresholds.

    d = g + v and y = d + g + u, where g is this, scaled to unit variance in the sample::

        1{x1 > 0.3} + 1{x2 < −0.5}

    The controls and the disturbances u and v are sums of cluster and row draws, with unit variance.

    Parameters
    ----------
    n_clusters : sequence of int
        Clusters in each dimension. Every combination of them has one row.
    random_state : int or numpy.random.Generator, optional
        The seed. By default each call draws a new sample.

    Returns
    -------
    pandas.DataFrame
        Columns y, d, x1 to x5 and one per dimension: firm, market, year, cluster4, ...

    Examples
    --------
    >>> import fsdml
    >>> fsdml.datasets.make_step((10, 8), random_state=0).shape
    (80, 9)
    """
    return _confounded(lambda x: 1.0 * (x[0] > 0.3) + (x[1] < -0.5), 5, n_clusters, random_state)


@suggest_keywords
def make_tree(n_clusters: Sequence[int] = (50, 40), *, random_state: Any = None) -> pd.DataFrame:
    """Simulate confounding by interactions of thresholds, as in a regression tree.

    d = g + v and y = d + g + u, where g is this, scaled to unit variance in the sample::

        1{x1 > 0, x2 > 0} + 1{x3 > 0.5, x4 < 0}

    The controls and the disturbances u and v are sums of cluster and row draws, with unit variance.

    Parameters
    ----------
    n_clusters : sequence of int
        Clusters in each dimension. Every combination of them has one row.
    random_state : int or numpy.random.Generator, optional
        The seed. By default each call draws a new sample.

    Returns
    -------
    pandas.DataFrame
        Columns y, d, x1 to x5 and one per dimension: firm, market, year, cluster4, ...

    Examples
    --------
    >>> import fsdml
    >>> fsdml.datasets.make_tree((10, 8), random_state=0).shape
    (80, 9)
    """

    def shape(x: Array) -> Array:
        return 1.0 * ((x[0] > 0) & (x[1] > 0)) + ((x[2] > 0.5) & (x[3] < 0))

    return _confounded(shape, 5, n_clusters, random_state)


@suggest_keywords
def make_triple(n_clusters: Sequence[int] = (50, 40), *, random_state: Any = None) -> pd.DataFrame:
    """Simulate confounding by a product of three controls.

    d = g + v and y = d + g + u, where g is this, scaled to unit variance in the sample::

        x1 x2 x3 + x4

    The controls and the disturbances u and v are sums of cluster and row draws, with unit variance.

    Parameters
    ----------
    n_clusters : sequence of int
        Clusters in each dimension. Every combination of them has one row.
    random_state : int or numpy.random.Generator, optional
        The seed. By default each call draws a new sample.

    Returns
    -------
    pandas.DataFrame
        Columns y, d, x1 to x5 and one per dimension: firm, market, year, cluster4, ...

    Examples
    --------
    >>> import fsdml
    >>> fsdml.datasets.make_triple((10, 8), random_state=0).shape
    (80, 9)
    """
    return _confounded(lambda x: x[0] * x[1] * x[2] + x[3], 5, n_clusters, random_state)


@suggest_keywords
def make_index(n_clusters: Sequence[int] = (50, 40), *, random_state: Any = None) -> pd.DataFrame:
    """Simulate confounding by a nonlinear function of an index of the controls.

    d = g + v and y = d + g + u, where g is this, scaled to unit variance in the sample::

        sin(x1 + x2 + x3 + x4)

    The controls and the disturbances u and v are sums of cluster and row draws, with unit variance.

    Parameters
    ----------
    n_clusters : sequence of int
        Clusters in each dimension. Every combination of them has one row.
    random_state : int or numpy.random.Generator, optional
        The seed. By default each call draws a new sample.

    Returns
    -------
    pandas.DataFrame
        Columns y, d, x1 to x6 and one per dimension: firm, market, year, cluster4, ...

    Examples
    --------
    >>> import fsdml
    >>> fsdml.datasets.make_index((10, 8), random_state=0).shape
    (80, 10)
    """
    return _confounded(lambda x: np.sin(x[:4].sum(axis=0)), 6, n_clusters, random_state)


@suggest_keywords
def make_max(n_clusters: Sequence[int] = (50, 40), *, random_state: Any = None) -> pd.DataFrame:
    """Simulate confounding by the largest of four controls.

    d = g + v and y = d + g + u, where g is this, scaled to unit variance in the sample::

        max(x1, x2, x3, x4)

    The controls and the disturbances u and v are sums of cluster and row draws, with unit variance.

    Parameters
    ----------
    n_clusters : sequence of int
        Clusters in each dimension. Every combination of them has one row.
    random_state : int or numpy.random.Generator, optional
        The seed. By default each call draws a new sample.

    Returns
    -------
    pandas.DataFrame
        Columns y, d, x1 to x6 and one per dimension: firm, market, year, cluster4, ...

    Examples
    --------
    >>> import fsdml
    >>> fsdml.datasets.make_max((10, 8), random_state=0).shape
    (80, 10)
    """
    return _confounded(lambda x: x[:4].max(axis=0), 6, n_clusters, random_state)


@suggest_keywords
def make_friedman(
    n_clusters: Sequence[int] = (50, 40), *, random_state: Any = None
) -> pd.DataFrame:
    """Simulate confounding by the first test function of Friedman (1991).

    d = g + v and y = d + g + u, where g is this, scaled to unit variance in the sample::

        10 sin(π p1 p2) + 20 (p3 − 1/2)² + 10 p4 + 5 p5,  with p = Φ(x)

    The controls and the disturbances u and v are sums of cluster and row draws, with unit variance.

    Parameters
    ----------
    n_clusters : sequence of int
        Clusters in each dimension. Every combination of them has one row.
    random_state : int or numpy.random.Generator, optional
        The seed. By default each call draws a new sample.

    Returns
    -------
    pandas.DataFrame
        Columns y, d, x1 to x10 and one per dimension: firm, market, year, cluster4, ...

    References
    ----------
    Friedman, J. H. (1991). Multivariate adaptive regression splines. *The Annals of Statistics*
    19(1), 1–67.

    Examples
    --------
    >>> import fsdml
    >>> fsdml.datasets.make_friedman((10, 8), random_state=0).shape
    (80, 14)
    """

    def shape(x: Array) -> Array:
        p = ndtr(x)
        return 10 * np.sin(np.pi * p[0] * p[1]) + 20 * (p[2] - 0.5) ** 2 + 10 * p[3] + 5 * p[4]

    return _confounded(shape, 10, n_clusters, random_state)
