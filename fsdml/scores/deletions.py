"""What a score's fast deletions hand back, and the pieces that the built-in ones share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from fsdml._typing import Array
from fsdml.engine.moments import LinearMoments
from fsdml.learners.deletion.expansion import Derivatives, Expansion, Local
from fsdml.learners.deletion.products import Regression, ResidualProducts
from fsdml.learners.gram import Terms
from fsdml.learners.rules import shared
from fsdml.learners.trainer import Trainer
from fsdml.sample.clusters import Dimension
from fsdml.sample.design import Sample
from fsdml.support.linalg import solve_psd, weighted

_STEP = 0.05  # of an index; wide enough to smooth over the kink where a propensity is clipped
_MOVED, _SHARE = 0.3, 0.8  # a deletion beyond either is in doubt: RMS change of an index; weight


@dataclass(frozen=True, eq=False)
class Deleted:
    """The mean score without each group, as a − Bθ.

    `systems` is groups by moments by (a, B). An approximation has a `doubt` for each group, which
    exceeds one where that group is better refitted.
    """

    systems: Array
    doubt: Array | None = None


Shortcut = Callable[[Dimension], Deleted | None]


def doubt(squared_change: Array, shares: Array) -> Array:
    """Judge deletions by the mean squared change in an index, and by the weight that leaves."""
    return np.maximum(np.sqrt(np.abs(squared_change)) / _MOVED, shares / _SHARE)


def regressions(trainer: Trainer, names: Sequence[str]) -> list[Regression] | None:
    """Return the fits of the named nuisances, or None unless all are linear in a basis."""
    found = []
    for own, learner in trainer.learned.frozen.items():
        if (smoother := learner.smoother) is None:
            return None
        request = trainer.requests[own[0]]
        terms = Terms(smoother.basis, request.controls, request.forced)
        for rule, targets in shared(smoother.rules):
            found.append(Regression(terms, rule, [names.index(own[j]) for j in targets]))
    return found


def index_shortcut(
    fits: list[Regression], residuals: Array, information: Array, sample: Sample, theta: Array
) -> Shortcut:
    """Delete from a GLM's working regression, which comes first, and from its treatments'."""
    scale, weights = information.mean(), information / information.mean()
    fits = [
        replace(fits[0], rule=replace(fits[0].rule, ridge=fits[0].rule.ridge / scale)),
        *fits[1:],
    ]
    products = ResidualProducts(fits, residuals, weights, sample.effects)
    whole, every = residuals * weights @ residuals.T, list(range(len(residuals)))
    start = theta - solve_psd(whole[1:, 1:], whole[1:, :1])[:, 0]

    def shortcut(groups: Dimension) -> Deleted | None:
        found = products.without_each(groups, every, every, exact=False)
        if found is None:
            return None
        systems, shares = scale * found.products[:, 1:], groups.sums(weights) / len(weights)
        systems[:, :, :1] += systems[:, :, 1:] @ (start + found.slopes)[:, :, None]
        before = (whole[0, 0] - groups.sums(weights * residuals[0] ** 2)) / len(weights)
        return Deleted(systems, doubt(before / (1 - shares) - found.products[:, 0, 0], shares))

    return shortcut


def ratio_shortcut(
    trainer: Trainer,
    moments: Callable[[dict[str, Array]], LinearMoments],
    weights: Array | None,
    pivot: str,
) -> Shortcut | None:
    """Expand a score a − bθ in which only the `pivot` nuisance multiplies others."""
    eta, names = trainer.learned.values, list(trainer.requests)
    fits = regressions(trainer, names)
    if not fits:
        return None
    local = {names[j]: _local(trainer, names[j], fit, weights) for fit in fits for j in fit.targets}
    mass = np.ones(len(eta[pivot])) if weights is None else weights

    def parts(steps: dict[str, float]) -> Array:
        found = moments(eta | {n: _shifted(trainer, n, by) for n, by in steps.items()})
        return np.array([found.y, found.x[:, 0]]) * mass

    base, taylor = parts({}), _taylor(trainer, parts, list(local), pivot)
    functions: list[Derivatives] = [
        {key: values[k] for key, values in taylor.items() if values[k].any()} for k in range(2)
    ]
    squares: Derivatives = {
        (n, n): own.mass / own.mass.sum() for n, own in local.items() if _is_link(trainer, n)
    }
    expansion = Expansion(local, [*functions, squares])

    def shortcut(groups: Dimension) -> Deleted:
        changes, shares = expansion.changes(groups)
        sums = base.sum(axis=1) - groups.sums(base.T) + changes[:, :2]
        left = mass.sum() - groups.sums(mass)
        return Deleted((sums / left[:, None])[:, None], doubt(changes[:, 2], shares))

    return shortcut


def _is_link(trainer: Trainer, name: str) -> bool:
    return trainer.requests[name].kind == "probability"


def _local(trainer: Trainer, name: str, fit: Regression, weights: Array | None) -> Local:
    request, fitted = trainer.requests[name], trainer.learned.values[name]
    used = np.ones(len(fitted)) if request.subset is None else 1.0 * request.subset
    mass, slope = weighted(used, weights), np.ones(len(fitted))
    if _is_link(trainer, name):
        slope = np.maximum(fitted * (1 - fitted), 1e-14)
    return Local(fit.terms, fit.rule, used * (request.target - fitted) / slope, mass * slope, mass)


def _unit(trainer: Trainer, name: str) -> float:
    return _STEP if _is_link(trainer, name) else float(trainer.requests[name].target.std())


def _shifted(trainer: Trainer, name: str, by: float) -> Array:
    values = trainer.learned.values[name]
    return expit(logit(values) + by) if _is_link(trainer, name) else values + by


def _taylor(
    trainer: Trainer, parts: Callable[[dict[str, float]], Array], names: list[str], pivot: str
) -> dict[tuple[str, ...], Array]:
    """Return the coefficients of the second-order expansion, by central differences."""
    base, sums = parts({}), {}
    found: dict[tuple[str, ...], Array] = {}
    for name in names:
        step = _unit(trainer, name)
        up, down = parts({name: step}), parts({name: -step})
        found[name,], sums[name] = (up - down) / (2 * step), up + down - 2 * base
        if _is_link(trainer, name):
            found[name, name] = sums[name] / (2 * step**2)
    for name in (name for name in names if name != pivot and pivot in names):
        step = _unit(trainer, name)
        both = parts({name: step, pivot: _STEP}) + parts({name: -step, pivot: -_STEP}) - 2 * base
        mixed = (both - sums[name] - sums[pivot]) / (2 * step * _STEP)
        found[name, pivot] = mixed * found[name,].any(axis=1, keepdims=True)
    return found
