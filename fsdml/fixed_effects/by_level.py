"""Fit fixed effects directly from sums by level, where all but the largest have few levels.

The largest effect is eliminated in closed form, and the rest solve one small dense system. So a
basis needs only its sums by level, and never has to be held whole.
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

_ZERO, _SAFE = 1e-11, 1e-6  # a pivot between these leaves the rank in doubt


@dataclass(frozen=True, eq=False)
class Levels:
    """The factored normal equations of some effects. Values by level are stacked in one array."""

    codes: Sequence[Codes]  # each effect's places in the stack, the largest effect first
    mass: Array  # of the largest effect's levels
    cross: Array  # those by the other levels
    scale: Array
    kept: Codes  # the other levels that are not redundant
    factor: Array

    @classmethod
    def of(cls, effects: Sequence[Grouping], weights: Array | None) -> Levels | None:
        """Return None if the system would be large, or too poorly connected to trust."""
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
        return cls(
            codes, mass, cross, scale, order[:rank] - 1, np.asfortranarray(factor[:rank, :rank])
        )

    @property
    def count(self) -> int:
        return sum(self.cross.shape)

    def add(self, sums: Array, columns: Array, rows: slice) -> None:
        """Add weighted variables on some rows, one to a line, to their sums by level."""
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
        """Turn each line of sums by level into least-squares values by level."""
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
        """Cut stacked values into those of each effect, in the order given."""
        ordered = _by_size(effects)
        parts = np.split(values, np.cumsum([effect.count for effect in ordered])[:-1])
        return [parts[ordered.index(effect)] for effect in effects]

    def subtract(self, columns: Array, values: Array, rows: slice | Codes = slice(None)) -> None:
        """Take values by level from variables on some rows."""
        first, *rest = (values.T.take(codes[rows], axis=0) for codes in self.codes)
        for other in rest:
            first += other
        columns -= first.T


def _by_size(effects: Sequence[Grouping]) -> list[Grouping]:
    return sorted(effects, key=lambda effect: -effect.count)


def _table(left: Grouping, right: Grouping, weights: Array | None) -> Array:
    if left is right:
        return np.diag(np.bincount(left.codes, weights, left.count))
    cells = np.bincount(left.codes * right.count + right.codes, weights, left.count * right.count)
    return cells.reshape(left.count, right.count)
