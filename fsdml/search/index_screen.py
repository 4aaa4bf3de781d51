"""The screen for shapes of an index a′x, along directions that the data suggest."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from fsdml._typing import Array
from fsdml.learners.linear.shapes import AddedTerm, ShapeFactor
from fsdml.search.product_screen import Candidates
from fsdml.search.state import CLIP, SearchState
from fsdml.search.workspace import Workspace

# These grids give only starting values, which are tuned afterwards. Finer ones would take longer.
_PER_SD = 5  # bins of an index per standard deviation
_HALF = 16  # bins on each side of its mean
_SMALL = 0.2  # weights below this share of the largest start at zero
_MAX_PAIRED = 12  # most variables whose sums and differences are tried
_KNOTS = (-1.2, -0.6, 0.0, 0.6, 1.2)
_DAMPING = 0.01  # added to the variables' covariance matrix, which may be singular
# Inflates a shape's sum of squares, so that one that is all but quadratic on the occupied bins is
# not divided by nearly zero. A larger value favours shapes that are far from the dictionary.
_INFLATION = 1.003
# The shapes that are tried on a standardised index.
MENU = [
    *(ShapeFactor.of("hinge", 0, knot) for knot in _KNOTS),
    *(ShapeFactor.of("logistic", 0, knot, slope) for knot in _KNOTS for slope in (4, 12)),
    *(ShapeFactor.of("bump", 0, knot, 1.5) for knot in _KNOTS),
    *(ShapeFactor("sine", (0,), (w,), b) for w in (1.5, 2.2, 3, 4, 5.5) for b in (0.0, np.pi / 2)),
]
_CENTERS = np.arange(-_HALF, _HALF + 1) / _PER_SD
_CURVES = np.array([factor.values(_CENTERS[None]) for factor in MENU]).T
_QUADRATIC = np.vander(_CENTERS, 3)


class IndexScreen:
    """The screen for hinges, logistics, bumps and sines of an index.

    A direction holds one weight for each of the J variables in `SearchState.ordered`.
    """

    def __init__(self, state: SearchState) -> None:
        self._state, self._x = state, np.clip(state.x[state.ordered], -CLIP, CLIP)
        self._covariance = self._x @ self._x.T / state.n_rows
        sizes, vectors = np.linalg.eigh(self._covariance)
        self._white = vectors / np.sqrt(sizes + _DAMPING) @ vectors.T

    def suggested(self, targets: Array, cubics: Array) -> Array:
        """Return four directions for each target, as (targets, 4, J), or none if J < 2.

        The first is the target's regression slope, which finds a monotone function of an index. The
        next two find a symmetric one. They are the principal Hessian directions of Li (1992): the
        eigenvectors of Σ r x x′ with the largest absolute eigenvalues, where x is whitened and r is
        the residual of that regression. The last finds an odd function with little slope. It is the
        leading left singular vector of the third moments Σ e x_i x_j x_k, laid out as (J, J²).

        `targets` is (targets, rows). `cubics` holds each one's third moments, over all variables.
        """
        x, white, ordered = self._x, self._white, self._state.ordered
        if len(x) < 2:
            return np.empty((len(targets), 0, len(x)))
        slopes = targets @ x.T @ white @ white / x.shape[1]
        hessians = [(x * curvature) @ x.T for curvature in targets - slopes @ x]
        if len(ordered) < cubics.shape[1]:
            cubics = cubics[:, ordered][:, :, ordered][..., ordered]
        flat = white @ (white @ cubics @ white).reshape(len(cubics), len(x), -1)
        forms = np.concatenate([white @ hessians @ white, flat @ flat.swapaxes(1, 2)])
        sizes, vectors = np.linalg.eigh(forms)
        chief = np.argsort(-np.abs(sizes))[:, :2, None]
        curved, skew = np.split(np.take_along_axis(vectors.swapaxes(1, 2), chief, 1) @ white, 2)
        return np.concatenate([slopes[:, None], curved, skew[:, :1]], axis=1)

    def plain(self, terms: Sequence[AddedTerm], relevance: Array) -> Array:
        """Return as directions the variables, sums and differences of two, and indices in use."""
        ordered, unit = self._state.ordered, np.eye(len(self._x))
        paired = np.sort(np.argsort(-relevance[ordered])[:_MAX_PAIRED])
        rows = list(unit)
        rows += [
            unit[i] + s * unit[j] for i, j in itertools.combinations(paired, 2) for s in (1, -1)
        ]
        for factor in (f for term in terms for f in term if len(f.variables) > 1):
            rows.append(factor.weights @ unit[[ordered.index(j) for j in factor.variables]])
        return np.reshape(rows, (len(rows), len(unit)))

    def screen(self, space: Workspace, directions: Array, count: int) -> list[Candidates]:
        """Return each residual's best shape along each of its best `count` directions.

        `directions` is (residuals, directions, J).
        """
        if not directions.size:
            return [[] for _ in directions]
        # Rounding and a fixed sign give the same candidates for data that differ by rounding.
        chief = np.take_along_axis(directions, np.abs(directions).argmax(2)[..., None], 2)
        directions = (directions / np.where(chief == 0, np.inf, chief)).round(2)
        directions[np.abs(directions) < _SMALL] = 0
        variances = (directions @ self._covariance * directions).sum(axis=2, keepdims=True)
        directions /= np.sqrt(np.where(variances > 1e-9, variances, np.inf))
        found: list[Candidates] = []
        for scores, own in zip(self._scores(space, directions), directions, strict=True):
            peaks = scores.max(axis=1) * own.any(axis=1)
            best = [d for d in np.argsort(-peaks)[:count] if peaks[d] > 0]
            found.append([(peaks[d], (self._factor(scores[d].argmax(), own[d]),)) for d in best])
        return found

    def _scores(self, space: Workspace, directions: Array) -> Array:
        """Return approximate squared t's, as (residuals, directions, shapes of `MENU`).

        Each index is binned, and each shape is taken net of a quadratic, which the dictionary
        holds.
        """
        mass, sums = np.empty((2, *directions.shape[:2], len(_CENTERS)))
        for k, residual in enumerate(space.screening_residuals.astype(float)):
            indices = np.rint(_PER_SD * directions[k] @ self._x).clip(-_HALF, _HALF) + _HALF
            for d, bins in enumerate(indices.astype(np.intp)):
                mass[k, d] = np.bincount(bins, space.weights, len(_CENTERS))
                sums[k, d] = np.bincount(bins, residual, len(_CENTERS))
        weighted = _QUADRATIC.T * mass[:, :, None]
        cross = weighted @ _CURVES
        explained = cross * (np.linalg.inv(weighted @ _QUADRATIC + 1e-3 * np.eye(3)) @ cross)
        net_squares = _INFLATION * mass @ _CURVES**2 - explained.sum(axis=2) + 1
        return (sums @ _CURVES) ** 2 / net_squares

    def _factor(self, choice: np.intp, direction: Array) -> ShapeFactor:
        shape, used = MENU[choice], np.flatnonzero(direction)
        variables = tuple(self._state.ordered[j] for j in used)
        weights = tuple((shape.weights[0] * direction[used]).tolist())
        return ShapeFactor(shape.shape, variables, weights, shape.offset)
