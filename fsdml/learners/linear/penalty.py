"""Choose the default learner's ridge penalty by leaving out one cluster at a time.

The least of a few dozen clusters' summed losses can jump from one end of the grid to the other
when a row changes. So the choice is bagged (Breiman 1996): it is made again under random weights
on the clusters (Rubin's Bayesian bootstrap), and the choices are averaged. What is averaged is the
root of the dictionary's degrees of freedom, since the estimate moves in proportion to that.

Each target then takes the largest penalty that any dimension asks for, so that it gains nothing by
memorising another dimension's clusters. All targets share the smallest of theirs. See "Choosing the
penalty" in docs/methods/default-learner.md.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from fsdml._typing import Array
from fsdml.learners.linear.gram import System
from fsdml.learners.linear.leave_out import PENALTIES, LeaveOut
from fsdml.learners.linear.paths import TIE
from fsdml.learners.linear.rules import Reduced
from fsdml.sample.clusters import Clusters, Dimension, Grouping, margins_of
from fsdml.sample.folds import divisible
from fsdml.support import budgets
from fsdml.support.linalg import row_chunks

# More clusters than this are left out in as many random groups, unless singly is quicker. The
# assignment then disturbs the losses about as much as dropping one row in a hundred does.
MOST_GROUPS = 100
# With many clusters the assignment moves the estimate by about √(terms / (rows × groups)) standard
# errors, so more rows need fewer groups.
_MANY_CLUSTERS = 500
_ROWS_TIMES_GROUPS = 500_000
_FEWEST_GROUPS = 5
_N_DRAWS = 400  # of the Bayesian bootstrap; more would only smooth the choice further


def leave_out_penalty(system: System, n_free: int, clusters: Clusters) -> tuple[Reduced, float]:
    """Return the dictionary net of the first `n_free` terms, and its penalty.

    With r_kv the bagged √df for dimension k and target v, the choice is max_v min_k r_kv. The log
    of the penalty is interpolated at that value.
    """
    dimensions = divisible(clusters)
    is_small = (
        system.n_rows < budgets.TUNING_ROWS
        and system.n_rows * system.width <= budgets.TUNING_ROW_CELLS
    )
    by_rows = is_small and system.is_sum_of_squares
    grams = [] if by_rows else _group_grams(system, [_groups(d, system) for d in dimensions])
    reduced = Reduced(system, n_free)
    if not reduced.size:
        return reduced, float(PENALTIES[-1])
    problem = LeaveOut(system, reduced)
    if by_rows:
        rows = problem.rotated_rows(system)
        losses = [_from_rows(problem, rows, each, system) for each in dimensions]
    else:
        losses = [problem.by_grams(each) for each in grams]
    sizes = np.sqrt(problem.dof)
    size = np.min([bagged(each, sizes) for each in losses], axis=0).max()
    return reduced, float(np.exp(np.interp(-size, -sizes, np.log(PENALTIES))))


def bagged(losses: Array, sizes: Array) -> Array:
    """Return, for each target, the mean over bootstrap draws of `sizes` at the best penalty.

    `losses` is (clusters, targets, penalties), and `sizes` holds √df at each penalty.
    """
    if len(losses) > MOST_GROUPS:  # pooling changes neither the total nor its expected variance
        losses = np.array([losses[k::MOST_GROUPS].sum(axis=0) for k in range(MOST_GROUPS)])
    changes = (losses - losses[..., -1:])[..., ::-1]  # from the largest penalty down
    totals = np.tensordot(_draws()[:, : len(losses)], changes, axes=1)
    is_best = totals <= totals.min(axis=2, keepdims=True) + TIE
    return sizes[::-1][is_best.argmax(axis=2)].mean(axis=0)


@functools.cache
def _draws() -> Array:
    """Return fixed exponential weights (draws, groups). Each group gets every quantile once."""
    quantiles = -np.log((np.arange(_N_DRAWS) + 0.5) / _N_DRAWS)
    rng = np.random.RandomState(0)  # whose stream NumPy never changes
    return np.column_stack([rng.permutation(quantiles) for _ in range(MOST_GROUPS)])


def _groups(dimension: Dimension, system: System) -> Dimension:
    """Return the sets of rows that leave together: clusters, groups of them, or blocks of time."""
    limit = min(MOST_GROUPS, budgets.TUNING_GRAM_CELLS // system.width**2)
    if dimension.count >= _MANY_CLUSTERS:
        limit = min(limit, _ROWS_TIMES_GROUPS // system.n_rows)
    return dimension.deletions(max(limit, _FEWEST_GROUPS))[1]


def _from_rows(problem: LeaveOut, rows: Array, dimension: Dimension, system: System) -> Array:
    """Return the losses by the quicker of the two exact forms, by rough counts of operations."""
    singly, groups = dimension.deletions()[1], _groups(dimension, system)
    sizes, width = singly.sizes().astype(float), system.width
    solves = len(PENALTIES) * (sizes * (sizes * (width + 100) + 300)).sum()
    if solves < groups.count * (20 * width**3 + 500_000):
        return problem.by_leverage(rows, singly)
    return problem.by_refits(rows, groups)


def _group_grams(system: System, dimensions: Sequence[Dimension]) -> list[Array]:
    """Return each dimension's Gram matrices by group, in one pass if they cross in few cells."""
    cells = functools.reduce(Grouping.intersect, margins_of(dimensions))
    affordable = max(budgets.TUNING_GRAM_CELLS // system.width**2, _FEWEST_GROUPS**2)
    if cells.count > min(4 * MOST_GROUPS, affordable):
        return [_own_pass(system, each) for each in dimensions]
    grams, some = system.block_grams(cells), cells.some_rows()
    found = []
    for dimension in dimensions:
        own = dimension.take(some)  # one row for each cell
        members = np.array([own.members(group) for group in range(own.count)], dtype=float)
        found.append(np.tensordot(members, grams, axes=1))
    return found


def _own_pass(system: System, dimension: Dimension) -> Array:
    """Return one dimension's Gram matrices by group. Groups may overlap, as dyads' nodes do."""
    if isinstance(dimension, Grouping):
        return system.block_grams(dimension)
    grams = np.zeros((dimension.count, system.width, system.width))
    for gram, rows in zip(grams, dimension.cluster_rows(), strict=True):
        for chunk in row_chunks(len(rows), system.width):
            gram += system.product(rows[chunk])
    return grams / system.n_rows
