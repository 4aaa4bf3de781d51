"""Screen shapes of an index w'x, along directions that the data suggest."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from fsdml._typing import Array
from fsdml.learners.growth.field import CLIP, Field
from fsdml.learners.growth.products import Seeds
from fsdml.learners.growth.terms import Factor, Term

_PER_SD, _HALF = 5, 16  # bins per standard deviation, and on each side of the mean
_SMALL = 0.2  # weights below this share of the largest start at zero
_MAX_PAIRED = 12
_KNOTS = (-1.2, -0.6, 0.0, 0.6, 1.2)
# Shapes of a standardised index. The set spans the same terms when the index changes sign.
MENU = [
    *(Factor.of("hinge", 0, knot) for knot in _KNOTS),
    *(Factor.of("logistic", 0, knot, slope) for knot in _KNOTS for slope in (4, 12)),
    *(Factor.of("bump", 0, knot, 1.5) for knot in _KNOTS),
    *(Factor("sine", (0,), (w,), b) for w in (1.5, 2.2, 3, 4, 5.5) for b in (0.0, np.pi / 2)),
]
_CENTERS = np.arange(-_HALF, _HALF + 1) / _PER_SD
_CURVES = np.array([factor.values(_CENTERS[None]) for factor in MENU]).T
_QUADRATIC = np.vander(_CENTERS, 3)


class Indices:
    """Directions are rows of weights on the variables that have an order."""

    def __init__(self, field: Field) -> None:
        self._field, self._x = field, np.clip(field.x[field.ordered], -CLIP, CLIP)
        self._covariance = self._x @ self._x.T / field.n_rows
        sizes, vectors = np.linalg.eigh(self._covariance)
        self._white = vectors / np.sqrt(sizes + 0.01) @ vectors.T

    def suggested(self, target: Array, moments: Array) -> Array:
        """Return the target's slope, its two most curved directions, and the residual's most skew.

        The curved ones are the principal Hessian directions of Li (1992).
        """
        x, white, ordered = self._x, self._white, self._field.ordered
        if len(x) < 2:
            return np.empty((0, len(x)))
        slope = white @ (white @ (x @ target)) / len(target)
        sizes, curved = np.linalg.eigh(white @ ((x * (target - slope @ x)) @ x.T) @ white)
        cubic = white @ moments[np.ix_(ordered, ordered, ordered)] @ white
        flat = white @ cubic.reshape(len(x), -1)
        skew = np.linalg.eigh(flat @ flat.T)[1][:, -1]
        return np.vstack([slope, curved[:, np.argsort(-np.abs(sizes))[:2]].T @ white, white @ skew])

    def plain(self, terms: Sequence[Term], relevance: Array) -> Array:
        """Return single variables, sums and differences of two, and the directions in use."""
        ordered, unit = self._field.ordered, np.eye(len(self._x))
        paired = np.sort(np.argsort(-relevance[ordered])[:_MAX_PAIRED])
        rows = list(unit)
        rows += [
            unit[i] + s * unit[j] for i, j in itertools.combinations(paired, 2) for s in (1, -1)
        ]
        for factor in (f for term in terms for f in term if len(f.variables) > 1):
            rows.append(factor.weights @ unit[[ordered.index(j) for j in factor.variables]])
        return np.reshape(rows, (len(rows), len(unit)))

    def screen(self, directions: Array, pulls: Array, weights: Array | None, count: int) -> Seeds:
        """Return the best shape along each of the `count` most promising directions."""
        largest = np.abs(directions).max(axis=1, keepdims=True, initial=0)
        directions = np.where(np.abs(directions) > _SMALL * largest, directions, 0)
        variances = ((directions @ self._covariance) * directions).sum(axis=1)
        usable = variances > 1e-9 * largest[:, 0] ** 2
        directions = directions[usable] / np.sqrt(variances[usable, None])
        if not len(directions):
            return []
        scores = self._scores(directions, pulls, weights)
        best = np.argsort(-scores.max(axis=1))[:count]
        return [
            (scores[d].max(), (self._factor(MENU[scores[d].argmax()], directions[d]),))
            for d in best
        ]

    def _scores(self, directions: Array, pulls: Array, weights: Array | None) -> Array:
        """Score each shape on binned indices, net of a quadratic, which the dictionary holds."""
        width = len(_CENTERS)
        bins = np.clip(np.rint(_PER_SD * directions @ self._x), -_HALF, _HALF).astype(np.intp)
        bins += _HALF
        mass = np.array([np.bincount(row, weights, width) for row in bins])
        sums = np.array([[np.bincount(row, pull, width) for pull in pulls] for row in bins])
        weighted = _QUADRATIC.T * mass[:, None]
        fits = np.linalg.solve(weighted @ _QUADRATIC + 1e-6 * np.eye(3), weighted @ _CURVES)
        left = _CURVES - _QUADRATIC @ fits
        sizes = (mass[:, None] @ (left**2 + 0.003 * _CURVES**2))[:, 0] + 1
        return ((sums @ _CURVES) ** 2).sum(axis=1) / sizes

    def _factor(self, shape: Factor, direction: Array) -> Factor:
        used = np.flatnonzero(direction)
        variables = tuple(self._field.ordered[j] for j in used)
        weights = tuple((shape.weights[0] * direction[used]).tolist())
        return Factor(shape.shape, variables, weights, shape.offset)
