"""Screen steps and products cheaply, by their correlation with the residuals.

The screens only rank candidates, so they work in single precision.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.learners.linear.shapes import AddedTerm, ShapeFactor, swapped, without
from fsdml.search.state import Field
from fsdml.search.workspace import Workspace

MAX_FACTORS = 4
_SHARES = np.array([0.0573, 0.1913, 0.3891, 0.6109, 0.8087, 0.9427])  # never midway between rows
_JUMP = 0.035  # the variance that splines leave of a step
_CORNER = 0.6  # the share that products of the variables leave of a product of steps
_MAX_FOURFOLD = 12  # most variables whose products are screened in fours

Seeds = list[tuple[float, AddedTerm]]  # each with a guess at its squared t


class Products:
    """Holds the atoms: each variable itself, and centred steps at a few of its quantiles."""

    def __init__(self, field: Field) -> None:
        self._field, rows = field, []
        self._atoms: list[tuple[int, float | None]] = []  # a variable, and any cut
        for j, gaps in enumerate(field.gaps):
            chosen = gaps.nearest(_SHARES)
            cuts, shares = gaps.cuts[chosen], gaps.shares[chosen].astype(np.float32)
            self._atoms += [(j, cut) for cut in cuts.tolist()]
            rows.append(shares[:, None] - (field.x[j] < cuts[:, None]))
            if not field.is_binary(j):
                self._atoms.append((j, None))
                rows.append(field.clipped[j, None])
        self._values = np.vstack(rows)
        self._squares = self._values**2
        self._owner = np.array([variable for variable, _ in self._atoms])
        self._orders, self._precisions = _jump_precisions(field)
        self._kept = {space: self._kept_shares(space) for space in field.spaces}
        self._pair_sizes = {space: self._sizes_of_pairs(space) for space in field.spaces}

    def _sides(self, atom: int) -> list[ShapeFactor]:
        j, cut = self._atoms[atom]
        return (
            [ShapeFactor.of("linear", j)] if cut is None else ShapeFactor.of("step", j, cut).sides()
        )

    def _kept_shares(self, space: Workspace) -> Array:
        """Guess how much of each product of two variables outlasts the sweeps."""
        x, kept = space.rooted(self._field.x), np.ones((len(self._field.x),) * 2)
        for groups in dict.fromkeys(space.sweeps):
            between = groups.between(x) / (np.einsum("ij,ij->j", x, x) + 1e-9)
            kept *= 1 - (1 - ((1 - groups.share) ** 2).mean()) * np.outer(between, between)
        return np.maximum(kept, 0.01)

    def _sizes_of_pairs(self, space: Workspace) -> Array:
        rooted = self._squares
        if space.weights is not None:
            rooted = rooted * np.float32(np.sqrt(space.weights))
        sizes = (rooted @ rooted.T + 1) * self._kept[space][self._owner][:, self._owner]
        is_linear = np.array([cut is None for _, cut in self._atoms])
        allowed = (self._owner[:, None] < self._owner) | np.diag(is_linear)
        return np.where(allowed, _CORNER * sizes, np.inf)

    def steps(self, space: Workspace, count: int) -> list[Seeds]:
        """Return each probe's best jump in each of a few variables."""
        pulls = space.pulls - space.pulls.mean(axis=1, keepdims=True)
        scores = pulls.take(self._orders, axis=1).cumsum(axis=2) ** 2 * self._precisions
        heights = scores.max(axis=2) / np.diagonal(self._kept[space]) ** 0.5 / space.n_rows
        found: list[Seeds] = []
        for own, height in zip(scores, heights, strict=True):
            best = [j for j in np.argsort(-height)[:count].tolist() if height[j] > 0]
            found.append([(height[j], (self._step_above(j, own[j].argmax()),)) for j in best])
        return found

    def _step_above(self, variable: int, position: np.intp) -> ShapeFactor:
        rows = self._orders[variable, position : position + 2]
        return ShapeFactor.of("step", variable, self._field.x[variable, rows].sum() / 2)

    def pairs(self, space: Workspace, pull: Array, count: int) -> Seeds:
        """Return the best products of two atoms, each from another pair of variables."""
        scores = ((self._values * pull) @ self._values.T) ** 2 / self._pair_sizes[space]
        found: Seeds = []
        for _ in range(count):
            a, b = divmod(int(scores.argmax()), len(scores))
            if scores[a, b] > 0:
                sides = itertools.product(self._sides(a), self._sides(b))
                found += [(scores[a, b], term) for term in sides]
            scores[np.outer(self._owner == self._owner[a], self._owner == self._owner[b])] = 0
        return found

    def extensions(self, parents: Sequence[AddedTerm], count: int) -> list[AddedTerm]:
        """Return the best products of a parent and one more atom."""
        parents = [parent for parent in parents if 0 < len(parent) < MAX_FACTORS]
        if not parents:
            return []
        values = self._field.values(parents).astype(np.float32)
        scores = np.zeros((len(parents), len(self._atoms)))
        for space in self._field.spaces:
            squares = values**2 if space.weights is None else values**2 * np.float32(space.weights)
            sizes = squares @ self._squares.T + 1
            scores += sum(((values * pull) @ self._values.T) ** 2 for pull in space.pulls) / sizes
        found: list[AddedTerm] = []
        for _ in range(count):
            parent, atom = divmod(int(scores.argmax()), len(self._atoms))
            if scores[parent, atom] > 0:
                found += [(*parents[parent], side) for side in self._sides(atom)]
            scores[parent, self._owner == self._owner[atom]] = 0
        return found


def _jump_precisions(field: Field) -> tuple[Codes, Array]:
    """Return each variable's row order, and one over the variance of a jump after each row."""
    shares = np.arange(1, field.n_rows + 1) / field.n_rows
    anywhere = 1 / _JUMP + 1 / (shares * (1 - shares) + 5 / field.n_rows)
    precisions = np.zeros(field.x.shape, dtype=np.float32)
    for row, gaps in zip(precisions, field.gaps, strict=True):
        if len(gaps.ends) > 1:
            row[gaps.ends] = anywhere[gaps.ends]
    return np.array([gaps.order for gaps in field.gaps]), precisions


class Monomials:
    """Products of three or four variables, as a pair times a variable or another pair."""

    def __init__(self, field: Field) -> None:
        self._field, x = field, field.clipped
        self._first, self._second = first, second = np.triu_indices(len(x))
        self._pairs = x[first] * x[second]
        fours = np.flatnonzero((first < second) & (len(x) <= _MAX_FOURFOLD))
        self._others = np.vstack([x, self._pairs[fours]])
        self._tails = [(j,) for j in range(len(x))] + [(first[k], second[k]) for k in fours]
        binary = np.array([field.is_binary(j) for j in range(len(x))])
        starts, later = np.array([tail[0] for tail in self._tails]), second[:, None]
        squared = (starts == later) & (first < second)[:, None] & ~binary[starts]
        squared[:, len(x) :] = False
        allowed = ((starts > later) | squared) & ~((first == second) & binary[first])[:, None]
        self._sizes = np.where(allowed, self._pairs**2 @ self._others.T**2 + 1, np.inf)

    def screen(self, pull: Array, count: int) -> tuple[Seeds, Array]:
        """Return the best products, and Σ pull × x_i x_j x_k for every three variables."""
        moments, size = self._pairs @ (self._others * pull).T, len(self._field.x)
        scores, found = moments**2 / self._sizes, []
        for _ in range(count):
            pair, tail = divmod(int(scores.argmax()), len(self._tails))
            if scores[pair, tail] > 0:
                variables = self._first[pair], self._second[pair], *self._tails[tail]
                terms = itertools.product(*map(self._whole, variables))
                found += [(scores[pair, tail], term) for term in terms]
            scores[pair, tail] = 0
        cubic = np.empty((size, size, size))
        cubic[self._first, self._second] = cubic[self._second, self._first] = moments[:, :size]
        return found, cubic

    def _whole(self, variable: int) -> list[ShapeFactor]:
        if not self._field.is_binary(variable):
            return [ShapeFactor.of("linear", variable)]
        cuts = self._field.gaps[variable].cuts
        return [side for cut in cuts for side in ShapeFactor.of("step", variable, cut).sides()]


def relatives(term: AddedTerm) -> Iterator[AddedTerm]:
    """Yield a term, and the term with any one factor left out or mirrored."""
    yield term
    for position, factor in enumerate(term):
        if len(term) > 1:
            yield without(term, position)
        yield from (swapped(term, position, side) for side in factor.sides()[1:])
