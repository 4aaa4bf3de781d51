"""Screen shapes of an index w'x, along directions that the data suggest."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from fsdml._typing import Array
from fsdml.learners.linear.shapes import AddedTerm, ShapeFactor
from fsdml.search.product_screen import Seeds
from fsdml.search.state import CLIP, Field
from fsdml.search.workspace import Workspace

_PER_SD, _HALF = 5, 16  # bins per standard deviation, and on each side of the mean
_SMALL = 0.2  # weights below this share of the largest start at zero
_MAX_PAIRED = 12
_KNOTS = (-1.2, -0.6, 0.0, 0.6, 1.2)
# Shapes of a standardised index.
MENU = [
    *(ShapeFactor.of("hinge", 0, knot) for knot in _KNOTS),
    *(ShapeFactor.of("logistic", 0, knot, slope) for knot in _KNOTS for slope in (4, 12)),
    *(ShapeFactor.of("bump", 0, knot, 1.5) for knot in _KNOTS),
    *(ShapeFactor("sine", (0,), (w,), b) for w in (1.5, 2.2, 3, 4, 5.5) for b in (0.0, np.pi / 2)),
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

    def suggested(self, targets: Array, cubics: Array) -> Array:
        """Return each target's slope and two most curved directions, and its pull's most skew.

        The curved ones are the principal Hessian directions of Li (1992).
        """
        x, white, ordered = self._x, self._white, self._field.ordered
        if len(x) < 2:
            return np.empty((len(targets), 0, len(x)))
        slopes = targets @ x.T @ white @ white / x.shape[1]
        hessians = [(x * bent) @ x.T for bent in targets - slopes @ x]
        if len(ordered) < cubics.shape[1]:
            cubics = cubics[:, ordered][:, :, ordered][..., ordered]
        flat = white @ (white @ cubics @ white).reshape(len(cubics), len(x), -1)
        forms = np.concatenate([white @ hessians @ white, flat @ flat.swapaxes(1, 2)])
        sizes, vectors = np.linalg.eigh(forms)
        chief = np.argsort(-np.abs(sizes))[:, :2, None]
        curved, skew = np.split(np.take_along_axis(vectors.swapaxes(1, 2), chief, 1) @ white, 2)
        return np.concatenate([slopes[:, None], curved, skew[:, :1]], axis=1)

    def plain(self, terms: Sequence[AddedTerm], relevance: Array) -> Array:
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

    def screen(self, space: Workspace, directions: Array, count: int) -> list[Seeds]:
        """Return each probe's best shapes, along the most promising of its own directions."""
        if not directions.size:
            return [[] for _ in directions]
        # Rounding and a fixed sign make the seeds equal for data that differ by rounding error.
        chief = np.take_along_axis(directions, np.abs(directions).argmax(2)[..., None], 2)
        directions = (directions / np.where(chief == 0, np.inf, chief)).round(2)
        directions[np.abs(directions) < _SMALL] = 0
        variances = (directions @ self._covariance * directions).sum(axis=2, keepdims=True)
        directions /= np.sqrt(np.where(variances > 1e-9, variances, np.inf))
        found: list[Seeds] = []
        for scores, own in zip(self._scores(space, directions), directions, strict=True):
            heights = scores.max(axis=1) * own.any(axis=1)
            best = [d for d in np.argsort(-heights)[:count] if heights[d] > 0]
            found.append([(heights[d], (self._factor(scores[d].argmax(), own[d]),)) for d in best])
        return found

    def _scores(self, space: Workspace, directions: Array) -> Array:
        """Score each shape on binned indices, net of a quadratic, which the dictionary holds."""
        mass, sums = np.empty((2, *directions.shape[:2], len(_CENTERS)))
        for k, pull in enumerate(space.pulls.astype(float)):
            indices = np.rint(_PER_SD * directions[k] @ self._x).clip(-_HALF, _HALF) + _HALF
            for d, bins in enumerate(indices.astype(np.intp)):
                mass[k, d] = np.bincount(bins, space.weights, len(_CENTERS))
                sums[k, d] = np.bincount(bins, pull, len(_CENTERS))
        weighted = _QUADRATIC.T * mass[:, :, None]
        cross = weighted @ _CURVES
        explained = cross * (np.linalg.inv(weighted @ _QUADRATIC + 1e-3 * np.eye(3)) @ cross)
        return (sums @ _CURVES) ** 2 / (1.003 * mass @ _CURVES**2 - explained.sum(axis=2) + 1)

    def _factor(self, choice: np.intp, direction: Array) -> ShapeFactor:
        shape, used = MENU[choice], np.flatnonzero(direction)
        variables = tuple(self._field.ordered[j] for j in used)
        weights = tuple((shape.weights[0] * direction[used]).tolist())
        return ShapeFactor(shape.shape, variables, weights, shape.offset)
