"""A term's evidence, which is the least of its squared t statistics, and its cost.

See "The test statistics" in docs/methods/default-learner.md, whose notation is used here. For a
candidate f and a residual e, f̃ is f net of the terms in use, U = f′e and S = f′f̃. U_g and S_g sum
f̃e and f̃² over cluster g.
"""

from __future__ import annotations

import math

import numpy as np

from fsdml._typing import Array
from fsdml.learners.linear.shapes import SHAPES, AddedTerm, variables_in
from fsdml.search.workspace import Groups, Workspace, sums_of_squares
from fsdml.support.tolerances import TINY

_WEIGHT_COST = 4.0  # of each further variable in an index, whose weight is tuned on the same data
# Rules of thumb for broad support. Lower values admit terms that rest on fewer clusters.
_NULL_IMPOSED = 9.0  # the t²₀ required: a t of 3, which fewer than nine clusters cannot reach
_ATTAINABLE = 0.6  # with few clusters, this share of the largest possible t²₀ suffices
_OVERWHELMING = 150.0  # evidence that waives a dimension's condition, if the term has
_MOSTLY_WITHIN = 0.1  # less than this share of its sum of squares between those clusters
_LEFT_OUT = 5  # clusters left out in turn, by U_g and again by S_g; more would only be stricter


def cost(term: AddedTerm, n_variables: int) -> float:
    """Return C = 2 log (J choose j) + Σ_f (c_f + 4 (j_f − 1)).

    The term uses j of the J variables, and j_f in its factor f, whose shape costs c_f. C is about
    twice the log of the number of terms that are as simple, and so about the largest squared t that
    a search among them finds in pure noise.
    """
    choices = math.comb(n_variables, len(variables_in(term)))
    shapes = sum(SHAPES[f.shape].cost + _WEIGHT_COST * (len(f.variables) - 1) for f in term)
    return 2 * math.log(choices) + shapes


def evidence(space: Workspace, values: Array) -> tuple[Array, Array]:
    """Return the candidates' evidence, and whether their support is broad.

    `values` is (candidates, rows), and both results are (candidates, residuals). The evidence is
    the least of t²_RE and of t²_JK by row and by each dimension. A term that singles out a few
    clusters can have any t²_JK, so breadth is judged by t²₀, which cannot exceed their number.
    """
    columns = space.transform(values)
    sizes, net = space.net_squares(columns), space.partial(columns)
    squares, numerators = net**2, columns.T @ space.residuals
    by_cluster = [(groups, groups.sums(squares)) for groups in space.clusters]
    least = numerators**2 / sizes[:, None] / space.noise_along(net)
    is_broad = np.empty(least.shape, dtype=bool)
    for k, residual in enumerate(space.residuals.T):
        scores = net * residual[:, None]
        slope = numerators[:, k] / sizes
        signal = numerators[:, k] ** 2 * space.dof / space.n_rows
        robust, imposed = _squared_ts(signal, scores, squares, slope, sizes)
        least[:, k], is_broad[:, k] = np.minimum(least[:, k], robust), imposed > _NULL_IMPOSED
        for groups, own in by_cluster:
            robust, imposed = _squared_ts(signal, groups.sums(scores), own, slope, sizes)
            is_waived = (least[:, k] > _OVERWHELMING) & _varies_within(groups, net)
            least[:, k] = np.minimum(least[:, k], robust)
            is_broad[:, k] &= is_waived | (imposed > _required_t2(space, groups.count))
    return least, is_broad


def evidence_without_one(space: Workspace, values: Array) -> tuple[Array, Array]:
    """Return the least evidence when one cluster is left out, and whether support stays broad.

    Shapes are those of `evidence`. The cluster leaves U, S and the sums, but the terms in use are
    not refitted.
    """
    columns = space.transform(values)
    sizes, net = space.net_squares(columns), space.partial(columns)
    shape = len(values), len(space.nuisances)
    noise = np.broadcast_to(space.noise_along(net), shape)
    least, is_broad = np.full(shape, np.inf), np.ones(shape, dtype=bool)
    for j, k in np.ndindex(shape):
        scores = net[:, j] * space.residuals[:, k]
        for own_scores, own_squares, is_within in _by_cluster(space, scores, net[:, j]):
            whole, share = float(sizes[j]), space.dof / space.n_rows
            signal, size, robust, imposed = _without_one(own_scores, own_squares, whole, share)
            own = min(robust.min(), (signal / size).min() / noise[j, k])
            least[j, k] = min(least[j, k], own)
            needed = _required_t2(space, int(np.count_nonzero(own_squares)) - 1)
            is_broad[j, k] &= (own > _OVERWHELMING and is_within) or imposed.min() > needed
    return least, is_broad


def _by_cluster(space: Workspace, scores: Array, term: Array) -> list[tuple[Array, Array, bool]]:
    """Return U_g, S_g and whether f̃ varies mostly within clusters, for each dimension."""
    found = [
        (groups.sums(scores), groups.sums(term**2), bool(_varies_within(groups, term[:, None])[0]))
        for groups in space.clusters
        if groups.count > 2  # one cluster alone gives no t
    ]
    return found or [(scores, term**2, False)]


def _without_one(scores: Array, squares: Array, size: float, share: float) -> tuple[Array, ...]:
    """Leave out, in turn, the clusters with the largest S_g and the largest U_g sign(U).

    `share` is the residual degrees of freedom per row, ν / M. Returns U², S, t²_JK and t²₀, with
    one entry for each cluster left out.
    """
    keys = (-scores * np.sign(scores.sum()), -squares)
    left_out = np.unique([np.argsort(key)[:_LEFT_OUT] for key in keys])
    kept = np.arange(len(scores))[:, None] != left_out
    numerators, sizes = scores @ kept, np.maximum(size - squares[left_out], 1e-9 * size)
    own, held = scores[:, None] * kept, squares[:, None] * kept
    found = _squared_ts(share * numerators**2, own, held, numerators / sizes, sizes)
    return numerators**2, sizes, *found


def _required_t2(space: Workspace, n_clusters: int) -> float:
    """Return the t²₀ that broad support requires in a dimension."""
    return min(_NULL_IMPOSED, _ATTAINABLE * n_clusters * space.dof / space.n_rows)


def _squared_ts(
    signal: Array, scores: Array, squares: Array, slope: Array, sizes: Array
) -> tuple[Array, Array]:
    """Return the jackknife's squared t, and the one with the null hypothesis imposed.

        t²_JK = signal / Σ_g ((U_g − S_g U / S) / (1 − S_g / S))²,   t²₀ = signal / Σ_g U_g².

    `signal` is (ν / M) U², `slope` is U / S and `sizes` is S, each (candidates,). `scores` holds
    U_g and `squares` S_g, each (clusters, candidates).
    """
    deleted = (scores - squares * slope) / np.maximum(1 - squares / sizes, 1e-6)
    robust, imposed = sums_of_squares(deleted), sums_of_squares(scores)
    return signal / (robust + 1e-12 * imposed + TINY), signal / (imposed + TINY)


def _varies_within(groups: Groups, columns: Array) -> Array:
    return groups.between(columns) < _MOSTLY_WITHIN * sums_of_squares(columns)
