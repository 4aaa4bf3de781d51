"""Minimise ‖L'ψ̄(θ)‖ for one weight matrix Υ = L L'."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fsdml._typing import Array
from fsdml.engine.moments import LinearMoments, Moments, mean_score
from fsdml.errors import IdentificationError
from fsdml.support.linalg import least_squares, weighted

_Function = Callable[[Array], Array]
_STEP_EFFECT = 1e-3  # a difference step moves the scores by about this share of their size
_RESTARTS = 6
_SOLVED = 1e-7  # no restart is needed if one more step would move the moments by less than this


def score_sizes(scores: Array) -> Array:
    """Return each moment's root mean square, with ones in place of zeros."""
    sizes = np.sqrt(np.mean(scores**2, axis=0))
    return np.where(sizes > 0, sizes, 1.0)


def jacobian(moments: Moments, theta: Array, weights: Array | None) -> Array:
    """Return J = −∂ψ̄/∂θ, analytic where the moments have it."""
    exact = moments.jacobian(theta, weights)
    result = numerical_jacobian(moments, theta, weights) if exact is None else exact
    if not np.isfinite(result).all():
        raise IdentificationError(
            f"The score's derivative is not finite at theta = {theta}. Try other starting "
            "values, or set bounds that keep the score defined."
        )
    return result


def numerical_jacobian(moments: Moments, theta: Array, weights: Array | None) -> Array:
    """Take fourth-order differences, with steps fitted to each parameter's own scale."""
    return np.column_stack([-mean_score(each, weights) for each in _differences(moments, theta)])


def row_derivatives(moments: Moments, theta: Array) -> Array:
    """Return ∂ψ/∂θ by parameter, row and moment."""
    return np.array(list(_differences(moments, theta)))


def _differences(moments: Moments, theta: Array) -> Iterator[Array]:
    """Yield ∂ψ/∂θ_j for each j, by a five-point stencil that is one-sided near a bound."""
    base = moments.scores(theta)
    lower, upper = moments.bounds or (np.full(len(theta), -np.inf), np.full(len(theta), np.inf))
    for j, unit in enumerate(np.eye(len(theta))):
        below, above = theta[j] - lower[j], upper[j] - theta[j]
        inward = 1 if above >= below else -1
        step = _step(moments, theta, inward * unit, base, max(below, above) / 4)
        if min(below, above) >= 2 * step:
            stencil = {-2: 1, -1: -8, 1: 8, 2: -1}
        else:
            stencil, step = {0: -25, 1: 48, 2: -36, 3: 16, 4: -3}, inward * step
        total = sum(c * moments.scores(theta + k * step * unit) for k, c in stencil.items())
        yield np.asarray(total) / (12 * step)


def _step(moments: Moments, theta: Array, direction: Array, base: Array, room: float) -> float:
    """Find a difference step, of at most `room`, that moves the scores by about `_STEP_EFFECT`."""
    size = abs(theta @ direction)
    sizes = score_sizes(base)
    step = min(1e-4 * (size or 1.0), room)
    limit = min(room, 1e-3 * size if size > 1e-3 else 1.0)
    for _ in range(12):
        change = (moments.scores(theta + step * direction) - base) / sizes
        effect = np.sqrt(np.mean(change**2, axis=0)).max()
        if not effect <= 3 * _STEP_EFFECT:
            step *= max(_STEP_EFFECT / effect, 1e-3) if np.isfinite(effect) else 1e-3
        elif 0 < effect < _STEP_EFFECT / 100 and step < limit:
            step = min(step * 10, limit)
        else:
            break
    return float(step)


def minimise(moments: Moments, weights: Array | None, root: Array, start: Array) -> Array:
    """Return the minimiser: in closed form for linear moments, else searching from `start`."""
    if isinstance(moments, LinearMoments):
        at_zero = weighted(moments.y, weights) @ moments.z / len(moments.y)
        return least_squares(root.T @ moments.jacobian(start, weights), root.T @ at_zero)
    if (known := moments.solution(weights)) is not None:
        return known
    theta, finished = _search(moments, weights, root, start, np.inf)
    for _ in range(_RESTARTS):  # far from the root, the first scales can be wrong by many digits
        if finished and _gap(moments, weights, root, theta) < _SOLVED:
            break
        previous, (theta, finished) = theta, _search(moments, weights, root, theta, 1.0)
        if finished and np.allclose(theta, previous, rtol=1e-10, atol=0):
            break
    if not finished:
        raise not_converged(theta)
    return theta


def _gap(moments: Moments, weights: Array | None, root: Array, theta: Array) -> float:
    """Return how far a Gauss-Newton step would move the moments, relative to the scores' size."""
    scores = moments.scores(theta)
    rooted = root.T / np.abs(root.T * score_sizes(scores)).max()
    slope = rooted @ jacobian(moments, theta, weights)
    return float(np.linalg.norm(slope @ least_squares(slope, rooted @ mean_score(scores, weights))))


def _search(
    moments: Moments, weights: Array | None, root: Array, start: Array, reach: float
) -> tuple[Array, bool]:
    """Search once, with first steps of at most `reach` times one or the start's size."""
    from scipy.optimize import least_squares as search

    root = root / np.abs(root.T * score_sizes(moments.scores(start))).max()

    def residual(theta: Array) -> Array:
        return root.T @ mean_score(moments.scores(theta), weights)

    def slope(theta: Array) -> Array:
        return -root.T @ jacobian(moments, theta, weights)

    # The search runs in steps from the start, scaled so that each moves the moments equally.
    lengths = np.linalg.norm(slope(start), axis=0)
    unit = np.minimum(1 / np.where(lengths > 0, lengths, 1.0), reach * np.maximum(abs(start), 1))
    lower, upper = moments.bounds or (-np.inf, np.inf)
    with np.errstate(all="ignore"):
        found = search(
            lambda u: residual(start + unit * (u - 1)),
            np.ones(len(start)),
            lambda u: slope(start + unit * (u - 1)) * unit,
            bounds=((lower - start) / unit + 1, (upper - start) / unit + 1),
            xtol=1e-14,
            ftol=1e-14,
            gtol=1e-15,
            max_nfev=500,
        )
    theta = start + unit * (found.x - 1)
    return _polish(theta, residual, slope, lower, upper) if found.success else theta, found.success


def _polish(theta: Array, residual: _Function, slope: _Function, lower: Any, upper: Any) -> Array:
    """Finish on the first-order condition, which keeps more digits than the objective does."""
    previous, best = np.inf, theta
    for _ in range(10):
        matrix = slope(theta)
        step = least_squares(matrix, -residual(theta))
        gap = float(np.linalg.norm(matrix @ step))
        if not gap < previous:
            break
        previous, best, theta = gap, theta, theta + step
        if not 1e-15 < gap < 1e-6 or (theta < lower).any() or (theta > upper).any():
            break
    return best


def not_converged(theta: Array) -> IdentificationError:
    """Return the error for a search that found no solution."""
    return IdentificationError(
        f"The GMM search did not converge; it stopped at theta = {theta}. The moments may have no "
        "solution. Try other starting values or bounds, and check the score."
    )
