"""Move a term's cuts, knots and weights to where they fit best."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fsdml._typing import Array
from fsdml.learners.linear.shapes import SHAPES, AddedTerm, ShapeFactor, swapped, without
from fsdml.search.state import Field

_WINDOW = np.array([-0.2371, -0.1173, -0.0413, 0.0413, 0.1173, 0.2371])  # in shares of the rows
_TIED = 1e-4
_STRIDES = (2.0, 1.0, 0.4, 0.1)
_MAX_STEPS = 8
_KEEP_WEIGHT = 9.0  # squared t at which a variable earns its place in an index
_STEEPEST = {"logistic": 300.0, "sine": 25.0, "bump": 15.0}

Slot = tuple[int, int | None]  # a factor's position, and a variable or None for the offset


def tune(field: Field, term: AddedTerm, widen: bool = False) -> AddedTerm:
    """Tune every factor. With `widen`, variables may also enter and leave its indices."""
    for position, factor in enumerate(term):
        if factor.jumps:
            term = _move_cut(field, term, position)
    if all(factor.jumps for factor in term):
        return term
    term = _descend(field, term)
    if widen and (other := _reselected(field, term)) is not None:
        return field.best([term, _descend(field, other)])
    return term


def _move_cut(field: Field, term: AddedTerm, position: int) -> AddedTerm:
    """Score every nearby cut: numerators are running sums, and denominators are interpolated."""
    factor = term[position]
    variable, side = factor.variables[0], factor.weights[0]
    gaps = field.gaps[variable]
    if len(gaps.cuts) < 2:
        return term

    def cut_at(gap: int) -> AddedTerm:
        return swapped(term, position, ShapeFactor.of(factor.shape, variable, gaps.cuts[gap], side))

    at = int(np.abs(gaps.cuts - factor.knot).argmin())
    neighbours = {max(at - 1, 0), at, min(at + 1, len(gaps.cuts) - 1)}
    grid = sorted({*gaps.nearest(gaps.shares[at] + _WINDOW), *neighbours})
    near, values = np.arange(grid[0], grid[-1] + 1), field.values([cut_at(gap) for gap in grid])
    rest, scores = field.values([without(term, position)])[0], np.zeros(len(near))
    low, high = SHAPES[factor.shape].value(np.array([-side, side]))
    for space in field.spaces:
        sums = (space.pulls * rest).take(gaps.order, axis=1).cumsum(axis=1)
        numerators = high * sums[:, [-1]] + (low - high) * sums[:, gaps.ends[near]]
        sizes = space.sizes(space.transform(values))
        sizes = np.where(np.isfinite(sizes), sizes, sizes[np.isfinite(sizes)].max(initial=1))
        scores += (numerators**2).sum(axis=0) / np.interp(near, grid, sizes)
    top = near[scores >= (1 - _TIED) * scores.max()]
    return field.best([cut_at(gap) for gap in [at, *top[:8]]])


def _slots(term: AddedTerm, variables: Sequence[int] | None = None) -> list[Slot]:
    """List the free parameters, with any `variables` in place of those in use."""
    slots: list[Slot] = []
    for position, factor in enumerate(term):
        if not factor.jumps:
            pinned = None if SHAPES[factor.shape].has_scale else _chief(factor)
            free = [j for j in variables or factor.variables if j != pinned]
            slots += [(position, j) for j in [None, *free]]
    return slots


def _chief(factor: ShapeFactor) -> int:
    return factor.variables[int(np.abs(factor.weights).round(9).argmax())]


def _newton(field: Field, term: AddedTerm, slots: list[Slot]) -> tuple[Array, Array]:
    """Return the Gauss-Newton step and its variances, profiling out the term's coefficients."""
    values, slopes = np.empty((1 + len(slots), field.n_rows)), {}
    values[0] = field.values([term])[0]
    for row, (position, variable) in zip(values[1:], slots, strict=True):
        if position not in slopes:
            slope = SHAPES[term[position].shape].slope
            assert slope is not None
            rest = field.values([without(term, position)])[0]
            slopes[position] = slope(term[position].argument(field.x)) * rest
        row[:] = slopes[position] if variable is None else slopes[position] * field.x[variable]
    hessian, gradient, whole = np.zeros((len(slots),) * 2), np.zeros(len(slots)), 1e-9
    for space in field.spaces:
        columns = space.transform(values)
        gram = space.products(columns)
        cross = columns.T @ space.residuals / np.sqrt(space.noise_along(columns[:, :1]))
        size = gram[0, 0] + 1e-7 * space.n_rows
        beta = cross[0] / size
        hessian += beta @ beta * (gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / size)
        gradient += (cross[1:] - np.outer(gram[0, 1:], beta)) @ beta
        whole += beta @ beta * np.einsum("ij,ij->j", columns, columns)[1:]
    # Damping holds still a parameter that moves the term only within the dictionary.
    inverse = np.linalg.inv(hessian + np.diag(1e-3 * np.abs(np.diagonal(hessian)) + 1e-4 * whole))
    return inverse @ gradient, np.diagonal(inverse)


def _moved(term: AddedTerm, slots: list[Slot], step: Array) -> AddedTerm:
    factors = []
    for position, factor in enumerate(term):
        changes = {j: s for (p, j), s in zip(slots, step.tolist(), strict=True) if p == position}
        offset = factor.offset + changes.pop(None, 0.0)
        weights = dict(zip(factor.variables, factor.weights, strict=True))
        weights |= {j: weights.get(j, 0.0) + s for j, s in changes.items() if j is not None}
        moved = _with_weights(replace(factor, offset=offset), weights)
        excess = float(np.linalg.norm(moved.weights)) / _STEEPEST.get(factor.shape, np.inf)
        factors.append(moved.stretched(1 / excess) if excess > 1 else moved)
    return tuple(factors)


def _with_weights(factor: ShapeFactor, weights: dict[int, float]) -> ShapeFactor:
    variables = tuple(sorted(weights))
    return replace(factor, variables=variables, weights=tuple(weights[j] for j in variables))


def _descend(field: Field, term: AddedTerm) -> AddedTerm:
    for _ in range(_MAX_STEPS):
        slots = _slots(term)
        step = _newton(field, term, slots)[0]
        trials = [term, *(_moved(term, slots, stride * step) for stride in _STRIDES)]
        gains = field.gains(trials).sum(axis=1)
        if gains.max() < gains[0] + 0.3:
            break
        term = trials[int(gains.argmax())]
    return term


def _reselected(field: Field, term: AddedTerm) -> AddedTerm | None:
    """Free every weight for one step, and keep the variables whose weights are clearly not zero."""
    slots = _slots(term, field.ordered)
    step, variances = _newton(field, term, slots)
    noise, factors = dict(zip(slots, variances, strict=True)), []
    for position, (old, new) in enumerate(zip(term, _moved(term, slots, step), strict=True)):
        weights = {
            j: weight
            for j, weight in zip(new.variables, new.weights, strict=True)
            if j == _chief(old) or weight**2 > _KEEP_WEIGHT * noise[position, j]
        }
        factors.append(old if tuple(weights) == old.variables else _with_weights(new, weights))
    return None if tuple(factors) == term else tuple(factors)
