"""A direct solver for fixed effects, where all but the largest have few levels.

The largest fixed effect is eliminated in closed form, and the rest solve one small dense system,
its Schur complement. So a basis needs only its sums by level, and never has to be held whole.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from fsdml._typing import Array, Codes
from fsdml.sample.clusters import Grouping
from fsdml.support import budgets

# A Cholesky pivot between these leaves the rank unclear, and the iterative solver is used instead.
_ZERO = 1e-11
_SAFE = 1e-6


@dataclass(frozen=True, eq=False)
class Levels:
    """The factored normal equations of some fixed effects.

    The levels of all the fixed effects are stacked along one axis, those of the largest first. Sums
    and values by level are (variables, stacked levels), and data are (variables, rows).
    """

    codes: Sequence[Codes]  # for each fixed effect, every row's place in the stack
    mass: Array  # the total weight of each level of the largest fixed effect
    cross: Array  # the weight that each of those shares with each other level
    scale: Array  # the root of the other levels' total weights
    kept: Codes  # the other levels that are not redundant
    factor: Array  # the lower Cholesky factor of their scaled Schur complement

    @classmethod
    def of(cls, effects: Sequence[Grouping], weights: Array | None) -> Levels | None:
        """Factor the equations, or return None if they are large or poorly connected."""
        first, *rest = _by_size(effects)
        size, n_rows = sum(effect.count for effect in rest), first.n_rows
        cells = first.count * size
        if (
            n_rows < budgets.BY_LEVEL_ROWS
            or cells > budgets.BY_LEVEL_CELLS
            or cells * size > budgets.BY_LEVEL_WORK * n_rows
        ):
            return None
        mass = np.bincount(first.codes, weights, first.count).astype(float)
        if not rest:
            return cls([first.codes], mass, np.empty((first.count, 0)), *np.empty((3, 0), np.intp))
        cross = np.hstack([_table(first, effect, weights) for effect in rest])
        own = np.block([[_table(a, b, weights) for b in rest] for a in rest])
        scale, rooted = np.sqrt(np.diagonal(own)), cross / np.sqrt(mass)[:, None]
        schur = (own - rooted.T @ rooted) / np.outer(scale, scale)
        starts = first.count + np.cumsum([0, *(effect.count for effect in rest)])
        for start, end in itertools.pairwise(starts - first.count):
            base = start + scale[start:end].argmax()  # surely redundant, whatever rounding says
            schur[base], schur[:, base] = 0, 0
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(schur, _ZERO, lower=True)
        if not rank or np.diagonal(factor)[:rank].min() ** 2 < _SAFE:
            return None
        codes = [first.codes, *(e.codes + start for e, start in zip(rest, starts, strict=False))]
        factor = np.asfortranarray(factor[:rank, :rank])
        return cls(codes, mass, cross, scale, order[:rank] - 1, factor)

    @property
    def count(self) -> int:
        """The number of stacked levels."""
        return sum(self.cross.shape)

    def add(self, sums: Array, columns: Array, rows: slice) -> None:
        """Add weighted `columns`, which hold only these `rows`, to their `sums` by level."""
        places = np.column_stack([each[rows] for each in self.codes])
        if self.count < len(places):  # else the product would be mostly zeros
            starts = np.arange(0, places.size + 1, len(self.codes))
            parts = np.ones(places.size), places.ravel(), starts
            sums += (scipy.sparse.csc_array(parts, (self.count, len(places))) @ columns.T).T
            return
        for codes in places.T:
            for total, column in zip(sums, columns, strict=True):
                np.add.at(total, codes, column)

    def solve(self, sums: Array) -> Array:
        """Return the least-squares values by level, given the weighted sums by level."""
        own, others = np.split(sums, [len(self.mass)], axis=1)
        values = np.zeros(others.shape)
        if others.size:
            right = ((others - own / self.mass @ self.cross) / self.scale)[:, self.kept]
            values[:, self.kept] = scipy.linalg.cho_solve(
                (self.factor, True), right.T, check_finite=False
            ).T
            values /= self.scale
        return np.asfortranarray(np.hstack([(own - values @ self.cross.T) / self.mass, values]))

    def by_effect(self, values: Array, effects: Sequence[Grouping]) -> list[Array]:
        """Split `values`, (stacked levels, variables), by fixed effect, in the order given."""
        ordered = _by_size(effects)
        parts = np.split(values, np.cumsum([effect.count for effect in ordered])[:-1])
        return [parts[ordered.index(effect)] for effect in effects]

    def subtract(self, columns: Array, values: Array, rows: slice | Codes = slice(None)) -> None:
        """Subtract values by level, in place, from `columns`, which hold only these `rows`."""
        first, *rest = (values.T.take(codes[rows], axis=0) for codes in self.codes)
        for other in rest:
            first += other
        columns -= first.T


def _by_size(effects: Sequence[Grouping]) -> list[Grouping]:
    return sorted(effects, key=lambda effect: -effect.count)


def _table(left: Grouping, right: Grouping, weights: Array | None) -> Array:
    """Return the total weight in each cell of two fixed effects, as (left levels, right levels)."""
    if left is right:
        return np.diag(np.bincount(left.codes, weights, left.count))
    cells = np.bincount(left.codes * right.count + right.codes, weights, left.count * right.count)
    return cells.reshape(left.count, right.count)
