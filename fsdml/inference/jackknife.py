"""Delete-one-cluster estimates that refit the nuisances, with tuning and the GMM weight fixed."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.engine.gmm import Estimate
from fsdml.engine.moments import LinearMoments, mean_score
from fsdml.engine.solver import jacobian, minimise
from fsdml.errors import IdentificationError
from fsdml.learners.trainer import Plan, Trainer
from fsdml.record import Deletions, Replicates
from fsdml.sample.clusters import Clusters, Dimension
from fsdml.scores.base import Eta, Score
from fsdml.scores.deletions import Deleted
from fsdml.support.linalg import diagonal_scale
from fsdml.support.parallel import one_blas_thread, parallel_map

# The most refits per dimension. Beyond these, clusters are deleted in groups.
MAX_BASIS_REFITS = 2_000
MAX_REFITS = 100
# Rows times terms, summed over one dimension's refits: when ungrouped, and once they are grouped.
_UNGROUPED_CELLS, _GROUPED_CELLS = 2 * 10**10, 10**9
_INFLUENTIAL = 50  # how much sooner a deletion is refitted if it makes all of the variance
_UNIDENTIFIED = 1e-9  # share of the full sample's information that counts as none


@dataclass(frozen=True, eq=False)
class FullFit:
    """The full-sample fit from which clusters are deleted."""

    score: Score
    eta: Eta
    trainer: Trainer
    estimate: Estimate
    seed: int


def replicates(fit: FullFit, clusters: Clusters, exact: bool, n_jobs: int | None) -> Replicates:
    """Return the estimates without each cluster, for every dimension.

    The score's own shortcut is used where it has one. Unless `exact`, that may approximate.
    """
    with one_blas_thread:
        shortcut = fit.score.shortcut(fit.trainer, fit.eta, fit.estimate.params, exact)
    result = []
    for dimension in clusters:
        groups, rows = dimension.deletions()
        with one_blas_thread:
            deleted = shortcut(rows) if shortcut else None
        if deleted is None:
            groups, rows = dimension.deletions(_affordable_refits(fit, rows.count), fit.seed)
            found = Deletions(groups, *_refits(fit, rows, np.arange(rows.count), n_jobs))
            result.append(_held(fit, found, rows))
        else:
            result.append(_from_shortcut(fit, deleted, groups, rows, n_jobs))
    return tuple(result)


def _held(fit: FullFit, found: Deletions, rows: Dimension) -> Deletions:
    """Keep at its full-sample value any parameter that the score lets a deletion leave open."""
    undefined = fit.score.undefined(rows)
    if undefined is not None:
        np.copyto(found.estimates, fit.estimate.params, where=undefined)
    return found


def _from_shortcut(
    fit: FullFit, deleted: Deleted, groups: Codes, rows: Dimension, n_jobs: int | None
) -> Deletions:
    estimates = deleted.estimates if deleted.systems is None else _solve(fit, deleted.systems)
    assert estimates is not None
    found = _held(fit, Deletions(groups, estimates, deleted.systems), rows)
    if deleted.doubt is None:
        return found
    squares = np.nan_to_num(found.estimates - fit.estimate.params) ** 2
    shares = (squares / (squares.sum(axis=0) + 1e-300)).max(axis=1)
    doubt = deleted.doubt * (1 + _INFLUENTIAL * shares)
    doubt[np.isnan(found.estimates).any(axis=1)] = np.inf
    worst = np.argsort(-doubt, kind="stable")[: min(MAX_REFITS, int((doubt > 1).sum()))]
    if len(worst):
        found.estimates[worst], systems = _refits(fit, rows, worst, n_jobs)
        if systems is not None and deleted.systems is not None:
            deleted.systems[worst] = systems
    return replace(_held(fit, found, rows), exact=False)


def _affordable_refits(fit: FullFit, n_clusters: int) -> int:
    smoothers = [learner.smoother for learner in fit.trainer.learned.frozen.values()]
    if not all(smoothers):
        return MAX_REFITS
    cells = fit.score.sample.n_rows * (1 + sum(each.basis.size + 3 for each in smoothers if each))
    if n_clusters <= min(MAX_BASIS_REFITS, _UNGROUPED_CELLS // cells):
        return n_clusters
    return int(np.clip(_GROUPED_CELLS // cells, MAX_REFITS, MAX_BASIS_REFITS))


def _is_identified(fit: FullFit, slopes: Array) -> Array:
    """A J is the identity on the full sample, so its eigenvalues are shares of information."""
    shares = fit.estimate.sensitivity @ slopes
    values = shares[..., 0] if shares.shape[-1] == 1 else np.linalg.eigvals(shares)
    return np.abs(values).min(axis=-1) > _UNIDENTIFIED


def _solve(fit: FullFit, systems: Array) -> Array:
    """Minimise each group's linear moments under the full sample's weight."""
    usable = np.isfinite(systems.sum(axis=(1, 2)))
    usable[usable] = _is_identified(fit, systems[usable, :, 1:])
    rooted = fit.estimate.weight_root.T @ systems[usable]
    estimates = np.full((len(systems), systems.shape[2] - 1), np.nan)
    at_zero, slopes = rooted[:, :, :1], rooted[:, :, 1:]
    if slopes.shape[2] == 1:
        estimates[usable] = (slopes * at_zero).sum(axis=1) / (slopes**2).sum(axis=1)
    elif usable.any():
        scale = diagonal_scale(slopes[0].T @ slopes[0])
        turn, triangle = np.linalg.qr(slopes / scale)
        estimates[usable] = np.linalg.solve(triangle, turn.swapaxes(1, 2) @ at_zero)[..., 0] / scale
    return estimates


def _refits(
    fit: FullFit, groups: Dimension, which: Codes, n_jobs: int | None
) -> tuple[Array, Array | None]:
    """Return the estimates without some groups and, for linear moments, their systems."""
    refit, label = functools.partial(_refit, fit, groups), f"Deleting each {groups.name}"
    estimates, systems = zip(*parallel_map(refit, which.tolist(), n_jobs, label), strict=True)
    return np.array(estimates), None if any(s is None for s in systems) else np.array(systems)


def _refit(fit: FullFit, groups: Dimension, group: int) -> tuple[Array, Array | None]:
    score, theta = fit.score.take(~groups.members(group)), fit.estimate.params
    weights, failed, system = score.sample.weights, np.full(len(theta), np.nan), None
    try:
        plan = Plan(score.sample, fit.seed, frozen=fit.trainer.learned.frozen)
        moments = score.moments(score.learn(Trainer(plan)))
        if moments.are_means and (means := moments.solution(weights)) is not None:
            return means, None
        slope = jacobian(moments, theta, weights)
        if isinstance(moments, LinearMoments):
            system = np.column_stack([mean_score(moments.z * moments.y[:, None], weights), slope])
        if not _is_identified(fit, slope):
            return failed, system
        theta = minimise(moments, weights, fit.estimate.weight_root, theta)
        return theta if _is_identified(fit, jacobian(moments, theta, weights)) else failed, system
    except IdentificationError:
        return failed, system
