"""Screen steps and products cheaply, by their correlation with the residuals.

The screens only rank candidates, so they work in single precision.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.learners.linear.added import AddedTerm, ShapeFactor, swapped, without
from fsdml.search.state import SearchState
from fsdml.search.workspace import Workspace, sums_of_squares

MAX_FACTORS = 4  # in one term
# The quantiles at which steps enter products. The odd digits keep each from falling midway between
# two rows, where rounding would choose the cut. Tuning moves the cuts afterwards.
_QUANTILES = np.array([0.0573, 0.1913, 0.3891, 0.6109, 0.8087, 0.9427])
# Rough stand-ins for the projection on the dictionary, which a screen skips. Smaller values raise
# the approximate squared t's, so that more candidates go on to the exact tests.
_STEP_VARIANCE = 0.035  # the variance that splines leave of a step
_PRODUCT_SHARE = 0.6  # the share that products of the variables leave of a product of steps
_MAX_FOURFOLD = 12  # most variables whose products are screened in fours, for speed

Candidates = list[tuple[float, AddedTerm]]  # terms, each after its approximate squared t


class ProductScreen:
    """The screen for single steps, and for products of elements.

    An element is a variable itself, or a centred step at one of a few of its quantiles. Their
    values are held as (elements, rows). A candidate f scores (f′e)² / S, where e is one of the
    `Workspace.screening_residuals`, and S approximates f's net sum of squares.
    """

    def __init__(self, state: SearchState) -> None:
        self._state, rows = state, []
        self._elements: list[tuple[int, float | None]] = []  # a variable, and any cut
        for j, cut_points in enumerate(state.cut_points):
            chosen = cut_points.nearest(_QUANTILES)
            cuts, shares = cut_points.cuts[chosen], cut_points.shares[chosen].astype(np.float32)
            self._elements += [(j, cut) for cut in cuts.tolist()]
            rows.append(shares[:, None] - (state.x[j] < cuts[:, None]))
            if not state.is_binary(j):
                self._elements.append((j, None))
                rows.append(state.clipped[j, None])
        self._values = np.vstack(rows)
        self._squares = self._values**2
        self._owner = np.array([variable for variable, _ in self._elements])
        self._orders, self._precisions = _jump_precisions(state)
        self._kept = {space: self._kept_shares(space) for space in state.spaces}
        self._pair_sizes = {space: self._sizes_of_pairs(space) for space in state.spaces}

    def _sides(self, element: int) -> list[ShapeFactor]:
        """Return the factors that an element stands for: a line, or a step in each direction."""
        j, cut = self._elements[element]
        if cut is None:
            return [ShapeFactor.of("linear", j)]
        return ShapeFactor.of("step", j, cut).sides()

    def _kept_shares(self, space: Workspace) -> Array:
        """Approximate the share of each product's sum of squares that demeaning leaves.

        The result is (variables, variables). The share of x_i x_j that lies between groups is taken
        to be the product of the two variables' own shares.
        """
        x, kept = space.rooted(self._state.x), np.ones((len(self._state.x),) * 2)
        for groups in dict.fromkeys(space.demeanings):
            between = groups.between(x) / (sums_of_squares(x) + 1e-9)
            kept *= 1 - (1 - ((1 - groups.share) ** 2).mean()) * np.outer(between, between)
        return np.maximum(kept, 0.01)

    def _sizes_of_pairs(self, space: Workspace) -> Array:
        """Return S for each two elements, with infinity for a pair that is not to be proposed."""
        rooted = self._squares
        if space.weights is not None:
            rooted = rooted * np.float32(np.sqrt(space.weights))
        sizes = (rooted @ rooted.T + 1) * self._kept[space][self._owner][:, self._owner]
        is_linear = np.array([cut is None for _, cut in self._elements])
        allowed = (self._owner[:, None] < self._owner) | np.diag(is_linear)
        return np.where(allowed, _PRODUCT_SHARE * sizes, np.inf)

    def steps(self, space: Workspace, count: int) -> list[Candidates]:
        """Return, for each residual, the best step in each of its best `count` variables."""
        centred = space.screening_residuals - space.screening_residuals.mean(axis=1, keepdims=True)
        scores = centred.take(self._orders, axis=1).cumsum(axis=2) ** 2 * self._precisions
        peaks = scores.max(axis=2) / np.diagonal(self._kept[space]) ** 0.5 / space.n_rows
        found: list[Candidates] = []
        for own, peak in zip(scores, peaks, strict=True):
            best = [j for j in np.argsort(-peak)[:count].tolist() if peak[j] > 0]
            found.append([(peak[j], (self._step_above(j, own[j].argmax()),)) for j in best])
        return found

    def _step_above(self, variable: int, position: np.intp) -> ShapeFactor:
        rows = self._orders[variable, position : position + 2]
        return ShapeFactor.of("step", variable, self._state.x[variable, rows].sum() / 2)

    def pairs(self, space: Workspace, residual: Array, count: int) -> Candidates:
        """Return the best products of two elements, each from another pair of variables."""
        scores = ((self._values * residual) @ self._values.T) ** 2 / self._pair_sizes[space]
        found: Candidates = []
        for _ in range(count):
            a, b = divmod(int(scores.argmax()), len(scores))
            if scores[a, b] > 0:
                sides = itertools.product(self._sides(a), self._sides(b))
                found += [(scores[a, b], term) for term in sides]
            scores[np.outer(self._owner == self._owner[a], self._owner == self._owner[b])] = 0
        return found

    def extensions(self, parents: Sequence[AddedTerm], count: int) -> list[AddedTerm]:
        """Return the best products of one of the `parents` and one more element."""
        parents = [parent for parent in parents if 0 < len(parent) < MAX_FACTORS]
        if not parents:
            return []
        values = self._state.values(parents).astype(np.float32)
        scores = np.zeros((len(parents), len(self._elements)))
        for space in self._state.spaces:
            squares = values**2 if space.weights is None else values**2 * np.float32(space.weights)
            sizes = squares @ self._squares.T + 1
            sums = ((values * residual) @ self._values.T for residual in space.screening_residuals)
            scores += sum(each**2 for each in sums) / sizes
        found: list[AddedTerm] = []
        for _ in range(count):
            parent, element = divmod(int(scores.argmax()), len(self._elements))
            if scores[parent, element] > 0:
                found += [(*parents[parent], side) for side in self._sides(element)]
            scores[parent, self._owner == self._owner[element]] = 0
        return found


def _jump_precisions(state: SearchState) -> tuple[Codes, Array]:
    """Return each variable's row order, and the precision of a step after each sorted row.

    Both are (variables, rows). The precision approximates M / S, and is zero where no cut lies.
    """
    shares = np.arange(1, state.n_rows + 1) / state.n_rows
    anywhere = 1 / _STEP_VARIANCE + 1 / (shares * (1 - shares) + 5 / state.n_rows)
    precisions = np.zeros(state.x.shape, dtype=np.float32)
    for row, cut_points in zip(precisions, state.cut_points, strict=True):
        if len(cut_points.ends) > 1:
            row[cut_points.ends] = anywhere[cut_points.ends]
    return np.array([cut_points.order for cut_points in state.cut_points]), precisions


class MonomialScreen:
    """The screen for products of three or four variables: a pair times a variable or a pair."""

    def __init__(self, state: SearchState) -> None:
        self._state, x = state, state.clipped
        self._first, self._second = first, second = np.triu_indices(len(x))
        self._pairs = x[first] * x[second]
        fours = np.flatnonzero((first < second) & (len(x) <= _MAX_FOURFOLD))
        self._others = np.vstack([x, self._pairs[fours]])
        self._tails = [(j,) for j in range(len(x))] + [(first[k], second[k]) for k in fours]
        binary = np.array([state.is_binary(j) for j in range(len(x))])
        starts, later = np.array([tail[0] for tail in self._tails]), second[:, None]
        squared = (starts == later) & (first < second)[:, None] & ~binary[starts]
        squared[:, len(x) :] = False
        allowed = ((starts > later) | squared) & ~((first == second) & binary[first])[:, None]
        self._sizes = np.where(allowed, self._pairs**2 @ self._others.T**2 + 1, np.inf)

    def screen(self, residual: Array, count: int) -> tuple[Candidates, Array]:
        """Return the best products for one residual e, and the array of Σ e x_i x_j x_k."""
        moments, size = self._pairs @ (self._others * residual).T, len(self._state.x)
        scores, found = moments**2 / self._sizes, []
        for _ in range(count):
            pair, tail = divmod(int(scores.argmax()), len(self._tails))
            if scores[pair, tail] > 0:
                variables = self._first[pair], self._second[pair], *self._tails[tail]
                terms = itertools.product(*map(self._factors, variables))
                found += [(scores[pair, tail], term) for term in terms]
            scores[pair, tail] = 0
        cubic = np.empty((size, size, size))
        cubic[self._first, self._second] = cubic[self._second, self._first] = moments[:, :size]
        return found, cubic

    def _factors(self, variable: int) -> list[ShapeFactor]:
        """Return a variable's factors: a line, or either dummy if it is binary."""
        if not self._state.is_binary(variable):
            return [ShapeFactor.of("linear", variable)]
        cuts = self._state.cut_points[variable].cuts
        return [side for cut in cuts for side in ShapeFactor.of("step", variable, cut).sides()]


def relatives(term: AddedTerm) -> Iterator[AddedTerm]:
    """Yield a term, and the term with any one factor left out or mirrored."""
    yield term
    for position, factor in enumerate(term):
        if len(term) > 1:
            yield without(term, position)
        yield from (swapped(term, position, side) for side in factor.sides()[1:])
