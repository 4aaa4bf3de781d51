"""How strongly the clusters support a term, and how much support a search finds by chance."""

from __future__ import annotations

import math

import numpy as np

from fsdml._typing import Array
from fsdml.learners.linear.shapes import SHAPES, AddedTerm, variables_in
from fsdml.search.workspace import Groups, Workspace
from fsdml.support.tolerances import TINY

_WEIGHT_COST = 4.0
_NULL_IMPOSED = 9.0  # squared t with the null imposed, which cannot exceed the clusters touched
_OVERWHELMING = 150.0
_SUSPECTS = 5  # the t is least without one of the few clusters that add most to its parts


def cost(term: AddedTerm, n_variables: int) -> float:
    """Return about twice the log of the number of terms that are as simple as this one."""
    choices = math.comb(n_variables, len(variables_in(term)))
    shapes = sum(SHAPES[f.shape].cost + _WEIGHT_COST * (len(f.variables) - 1) for f in term)
    return 2 * math.log(choices) + shapes


def evidence(space: Workspace, values: Array) -> tuple[Array, Array]:
    """Return the least squared t over all clusterings, and whether support is widely spread.

    Both have one row per candidate and one column per probe. A term that marks a few clusters
    can have any t, so spread is judged by the t with the null imposed.
    """
    columns = space.transform(values)
    sizes, left = space.sizes(columns), space.partial(columns)
    squares, numerators = left**2, columns.T @ space.residuals
    by_cluster = [(groups, groups.sums(squares)) for groups in space.clusters]
    least = numerators**2 / sizes[:, None] / space.noise_along(left)
    spread = np.empty(least.shape, dtype=bool)
    for k, residual in enumerate(space.residuals.T):
        scores, signal = left * residual[:, None], numerators[:, k] ** 2
        slope = numerators[:, k] / sizes
        signal = signal * space.dof / space.n_rows
        robust, imposed = _squared_ts(signal, scores, squares, slope, sizes)
        least[:, k], spread[:, k] = np.minimum(least[:, k], robust), imposed > _NULL_IMPOSED
        for groups, own in by_cluster:
            robust, imposed = _squared_ts(signal, groups.sums(scores), own, slope, sizes)
            plain = (least[:, k] > _OVERWHELMING) & _varies_within(groups, left)
            least[:, k] = np.minimum(least[:, k], robust)
            spread[:, k] &= plain | (imposed > _needed(space, groups.count))
    return least, spread


def evidence_without_one(space: Workspace, values: Array) -> tuple[Array, Array]:
    """As `evidence`, but at its weakest when any one cluster is left out.

    The candidates and residuals stay net of the terms in use, as fitted on all rows.
    """
    columns = space.transform(values)
    sizes, left = space.sizes(columns), space.partial(columns)
    shape = len(values), len(space.probes)
    noise = np.broadcast_to(space.noise_along(left), shape)
    least, spread = np.full(shape, np.inf), np.ones(shape, dtype=bool)
    for j, k in np.ndindex(shape):
        scores = left[:, j] * space.residuals[:, k]
        for own_scores, own_squares, is_within in _by_cluster(space, scores, left[:, j]):
            whole, share = float(sizes[j]), space.dof / space.n_rows
            signal, size, robust, imposed = _without_one(own_scores, own_squares, whole, share)
            own = min(robust.min(), (signal / size).min() / noise[j, k])
            least[j, k] = min(least[j, k], own)
            needed = _needed(space, int(np.count_nonzero(own_squares)) - 1)
            spread[j, k] &= (own > _OVERWHELMING and is_within) or imposed.min() > needed
    return least, spread


def _by_cluster(space: Workspace, scores: Array, term: Array) -> list[tuple[Array, Array, bool]]:
    """Sum a term's scores and squares in each clustering, and say whether it varies within them."""
    found = [
        (groups.sums(scores), groups.sums(term**2), bool(_varies_within(groups, term[:, None])[0]))
        for groups in space.clusters
        if groups.count > 2  # one cluster alone gives no t
    ]
    return found or [(scores, term**2, False)]


def _without_one(scores: Array, squares: Array, size: float, share: float) -> tuple[Array, ...]:
    """Leave out, in turn, the clusters that hold most of a term or of its evidence.

    Returns the t's squared numerator, the term's size, and the two squared t's of `_squared_ts`.
    """
    keys = (-scores * np.sign(scores.sum()), -squares)
    chief = np.unique([np.argsort(key)[:_SUSPECTS] for key in keys])
    kept = np.arange(len(scores))[:, None] != chief
    numerators, sizes = scores @ kept, np.maximum(size - squares[chief], 1e-9 * size)
    own, held = scores[:, None] * kept, squares[:, None] * kept
    found = _squared_ts(share * numerators**2, own, held, numerators / sizes, sizes)
    return numerators**2, sizes, *found


def _needed(space: Workspace, n_clusters: int) -> float:
    return min(_NULL_IMPOSED, 0.6 * n_clusters * space.dof / space.n_rows)


def _squared_ts(
    signal: Array, scores: Array, squares: Array, slope: Array, sizes: Array
) -> tuple[Array, Array]:
    """Return the jackknife's squared t, and that with the null imposed, from sums by group."""
    deleted = (scores - squares * slope) / np.maximum(1 - squares / sizes, 1e-6)
    robust, imposed = (np.einsum("ij,ij->j", each, each) for each in (deleted, scores))
    return signal / (robust + 1e-12 * imposed + TINY), signal / (imposed + TINY)


def _varies_within(groups: Groups, columns: Array) -> Array:
    return groups.between(columns) < 0.1 * np.einsum("ij,ij->j", columns, columns)
