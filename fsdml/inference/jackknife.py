"""Delete-one-cluster estimates that refit the nuisances, with tuning and the GMM weight fixed."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.clusters import Clusters, Grouping
from fsdml.errors import IdentificationError
from fsdml.gmm import Estimate
from fsdml.learners.downdate import Downdates
from fsdml.learners.smoother import Tuned
from fsdml.learners.trainer import Frozen, Plan, Trainer
from fsdml.linalg import least_squares
from fsdml.parallel import parallel_map
from fsdml.record import Deletions, Replicates
from fsdml.scores.base import Eta, Score
from fsdml.scores.linear import PartiallyLinear
from fsdml.solver import jacobian, minimise

# The most deletions per dimension. Beyond these, clusters are deleted in groups.
MAX_DOWNDATES = 20_000
MAX_BASIS_REFITS = 2_000
MAX_REFITS = 100
_BASIS_REFIT_CELLS = 10**9  # rows times terms, summed over one dimension's refits
_UNIDENTIFIED = 1e-9  # share of the full sample's information that counts as none


@dataclass(frozen=True, eq=False)
class FullFit:
    """The full-sample fit from which clusters are deleted."""

    score: Score
    eta: Eta
    frozen: Frozen
    estimate: Estimate
    seed: int


def replicates(fit: FullFit, clusters: Clusters, n_jobs: int | None) -> Replicates:
    """Return the estimates without each cluster, for every dimension."""
    score, result, downdates = fit.score, [], None
    smoothers = [each for each in fit.frozen.values() if isinstance(each, Tuned)]
    all_smooth = len(smoothers) == len(fit.frozen)
    for dimension in clusters:
        # Absorbed columns keep their values only if whole effect groups leave together.
        separable = all(effect.is_nested_in(dimension) for effect in score.sample.effects)
        if all_smooth and separable and isinstance(score, PartiallyLinear):
            downdates = downdates or Downdates(
                fit.frozen, score.residuals(fit.eta), score.design.controls, score.sample
            )
            groups, rows = _groups(dimension, MAX_DOWNDATES, fit.seed)
            estimates = _downdated(fit, score, downdates, rows)
        else:
            limit = _affordable_refits(score, smoothers) if all_smooth else MAX_REFITS
            groups, rows = _groups(dimension, limit, fit.seed)
            refit, label = functools.partial(_refit, fit, rows), f"Jackknife over {rows.name}"
            estimates = np.array(list(parallel_map(refit, range(rows.count), n_jobs, label)))
        result.append(Deletions(groups, estimates))
    return tuple(result)


def _affordable_refits(score: Score, smoothers: list[Tuned]) -> int:
    cells = score.sample.n_rows * (1 + sum(each.basis.size + 3 for each in smoothers))
    return int(np.clip(_BASIS_REFIT_CELLS // cells, MAX_REFITS, MAX_BASIS_REFITS))


def _groups(dimension: Grouping, limit: int, seed: int) -> tuple[Codes, Grouping]:
    """Return each cluster's group, and the same partition by row.

    Groups must be random. Clusters are numbered by their data, so dealing them out in turn would
    make the groups alike and the variance too small.
    """
    groups = np.arange(dimension.count)
    if dimension.count > limit:
        groups = np.random.default_rng(seed).permutation(groups) % limit
    return groups, Grouping(dimension.name, groups[dimension.codes], min(dimension.count, limit))


def _is_identified(fit: FullFit, slope: Array) -> bool:
    """A J is the identity on the full sample, so its eigenvalues are shares of information."""
    return bool(np.abs(np.linalg.eigvals(fit.estimate.sensitivity @ slope)).min() > _UNIDENTIFIED)


def _refit(fit: FullFit, groups: Grouping, group: int) -> Array:
    score, theta = fit.score.take(groups.codes != group), fit.estimate.params
    weights, failed = score.sample.weights, np.full(len(theta), np.nan)
    try:
        moments = score.moments(
            score.learn(Trainer(Plan(score.sample, fit.seed, frozen=fit.frozen)))
        )
        if not _is_identified(fit, jacobian(moments, theta, weights)):
            return failed
        theta = minimise(moments, weights, fit.estimate.weight_root, theta)
        return theta if _is_identified(fit, jacobian(moments, theta, weights)) else failed
    except IdentificationError:
        return failed


def _downdated(
    fit: FullFit, score: PartiallyLinear, downdates: Downdates, groups: Grouping
) -> Array:
    y, x, z = (
        [downdates.names.index(name) for name in names]
        for names in (score.design.outcome.names, score.names, score.moment_names)
    )
    root, estimates = fit.estimate.weight_root.T, np.full((groups.count, len(x)), np.nan)
    for group, products in enumerate(downdates.residual_products(groups)):
        slope, at_zero = products[z][:, x], products[z, y[0]]
        if _is_identified(fit, slope):
            estimates[group] = least_squares(root @ slope, root @ at_zero)
    return estimates
