"""Estimate without a cluster, keeping the coefficients that the remaining rows identify."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fsdml._typing import Array, Codes, Mask
from fsdml.engine.gmm import Estimate
from fsdml.engine.moments import LinearMoments, Moments, mean_score
from fsdml.engine.solver import jacobian, minimise
from fsdml.errors import IdentificationError
from fsdml.jackknife.shortcuts import Shortcut
from fsdml.learners.trainer import Plan, Trainer
from fsdml.sample.clusters import Dimension
from fsdml.sample.design import Sample
from fsdml.support.linalg import diagonal_scale, triangular_factor
from fsdml.support.tolerances import VANISHED

_INVOLVED = 1e-4  # a coefficient's cosine with the lost directions, beyond which it is lost too
_NEWTON_STEPS = 25
_SETTLED = 1e-9  # a step this small, relative to the estimate and its standard error, ends them


class Deletable(Protocol):
    """What the jackknife asks of a score. `scores.base.Score` documents each member."""

    @property
    def sample(self) -> Sample: ...

    def take(self, rows: Mask) -> Deletable: ...

    def learn(self, trainer: Trainer) -> dict[str, Array]: ...

    def moments(self, eta: Mapping[str, Array]) -> Moments: ...

    def undefined(self, groups: Dimension) -> Mask | None: ...

    def shortcut(
        self, trainer: Trainer, eta: Mapping[str, Array], theta: Array, exact: bool
    ) -> Shortcut | None: ...


@dataclass(frozen=True, eq=False)
class FullFit:
    """The full-sample fit from which clusters are deleted."""

    score: Deletable
    eta: Mapping[str, Array]
    trainer: Trainer
    estimate: Estimate
    seed: int


def solve_systems(fit: FullFit, systems: Array) -> Array:
    """Minimise each group's linear moments a − Bθ under the full sample's GMM weight.

    `systems` is groups by moments by (1 + parameters). The result is groups by parameters, with NaN
    for a coefficient that a deletion does not identify.
    """
    is_finite = np.isfinite(systems.sum(axis=(1, 2)))
    usable = is_finite.copy()
    usable[is_finite] = _is_identified(fit, systems[is_finite, :, 1:])
    rooted = fit.estimate.weight_root.T @ systems[usable]
    estimates = np.full((len(systems), systems.shape[2] - 1), np.nan)
    at_zero, slopes = rooted[:, :, :1], rooted[:, :, 1:]
    if slopes.shape[2] == 1:
        estimates[usable] = (slopes * at_zero).sum(axis=1) / (slopes**2).sum(axis=1)
        return estimates
    if usable.any():
        scale = diagonal_scale(slopes[0].T @ slopes[0])
        orthogonal, triangle = np.linalg.qr(slopes / scale)
        estimates[usable] = (
            np.linalg.solve(triangle, orthogonal.swapaxes(1, 2) @ at_zero)[..., 0] / scale
        )
    theta = fit.estimate.params
    for group in np.flatnonzero(is_finite & ~usable):
        slope = systems[group, :, 1:]
        step, lost = _identified_step(fit, slope, systems[group, :, 0] - slope @ theta)
        estimates[group] = np.where(lost, np.nan, theta + step)
    return estimates


def refit(fit: FullFit, groups: Dimension, which: int | Codes) -> tuple[Array, Array | None]:
    """Return the estimate without some groups and, for linear moments, its system (a, B)."""
    deleted = groups.on_rows(np.isin(np.arange(groups.count), which)) > 0
    score = fit.score.take(~deleted)
    theta = fit.estimate.params
    weights = score.sample.weights
    failed = np.full(len(theta), np.nan)
    system = None
    try:
        plan = Plan(score.sample, fit.seed, frozen=fit.trainer.learned.frozen)
        moments = score.moments(score.learn(Trainer(plan)))
        if moments.are_means and (means := moments.solution(weights)) is not None:
            return means, None
        slope = jacobian(moments, theta, weights)
        if isinstance(moments, LinearMoments):
            system = np.column_stack([mean_score(moments.z * moments.y[:, None], weights), slope])
        if not _is_identified(fit, slope):
            return _identified_part(fit, moments, weights), system
        theta = minimise(moments, weights, fit.estimate.weight_root, theta)
        return theta if _is_identified(fit, jacobian(moments, theta, weights)) else failed, system
    except IdentificationError:
        return failed, system


def _is_identified(fit: FullFit, slopes: Array) -> Array:
    """Test each Jacobian J. A J is the identity in full, so its eigenvalues are shares left."""
    shares = fit.estimate.sensitivity @ slopes
    values = shares[..., 0] if shares.shape[-1] == 1 else np.linalg.eigvals(shares)
    return np.abs(values).min(axis=-1) > VANISHED


def _identified_step(fit: FullFit, slope: Array, mean: Array) -> tuple[Array, Mask]:
    """Take a Gauss-Newton step in the identified directions, and mark the other coefficients.

    With θ = T u, the weighted Jacobian in u is orthonormal on the full sample. So its singular
    values are shares of information, whatever the units.
    """
    root = fit.estimate.weight_root
    to_theta = triangular_factor([np.linalg.solve(root, fit.estimate.sensitivity.T)]).T
    left, shares, right = np.linalg.svd(root.T @ slope @ to_theta, full_matrices=False)
    kept = shares > max(VANISHED, shares[-1])
    step = to_theta @ right[kept].T @ (left[:, kept].T @ root.T @ mean / shares[kept])
    in_lost = np.linalg.norm(to_theta @ right[~kept].T, axis=1)
    return step, in_lost > _INVOLVED * np.linalg.norm(to_theta, axis=1)


def _identified_part(fit: FullFit, moments: Moments, weights: Array | None) -> Array:
    """Solve moments whose Jacobian is singular, with NaN for the unidentified coefficients."""
    theta = fit.estimate.params
    scale = np.linalg.norm(fit.estimate.influence, axis=0) + np.abs(theta)
    for _ in range(_NEWTON_STEPS):
        mean = mean_score(moments.scores(theta), weights)
        step, lost = _identified_step(fit, jacobian(moments, theta, weights), mean)
        theta = theta + step
        if (np.abs(step) <= _SETTLED * scale)[~lost].all():
            return np.where(lost, np.nan, theta)
    return np.full(len(theta), np.nan)
