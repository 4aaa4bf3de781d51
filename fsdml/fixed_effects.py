"""The within transformation: weighted least squares on fixed effects, without their dummies.

One fixed effect needs only means by level. Several are solved directly if all but the largest have
few levels (`Levels`), and otherwise iteratively by LSMR.

In the direct solver, the largest fixed effect is eliminated in closed form, and the rest solve one
small dense system, its Schur complement. So a basis needs only its sums by level, and never has to
be held whole.
"""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy import sparse

from fsdml._typing import Array, Codes
from fsdml.errors import IdentificationError, listing
from fsdml.sample.clusters import Grouping
from fsdml.support import budgets
from fsdml.support.linalg import row_chunks, weighted
from fsdml.support.parallel import progress

_TOLERANCE = 1e-13  # LSMR's relative stopping tolerance
_MAX_STEPS = 20_000
_PROCESS = os.getpid()  # differs from the current one in a forked worker
# From (rows, variables) to the coefficients, the residuals and whether it converged.
_Solver = Callable[[Array], tuple[Array, Array, bool]]
ABSORBED = 1e-17  # a column with less than this share of its sum of squares left is absorbed
_BATCH = 16  # columns solved together; bounds the solver's working memory

# A Cholesky pivot between these leaves the rank unclear, and the iterative solver is used instead.
_ZERO = 1e-11
_SAFE = 1e-6


def absorb(columns: Array, effects: Sequence[Grouping], weights: Array | None) -> None:
    """Replace `columns`, (variables, rows), in place by their residuals on the fixed effects."""
    if len(effects) == 1:
        effect = effects[0]
        mass = effect.sizes() if weights is None else effect.sums(weights)
        for column in columns:
            column -= (effect.sums(weighted(column, weights)) / mass)[effect.codes]
    elif levels := Levels.of(effects, weights):
        for column, values in zip(columns, _by_level(levels, columns, weights), strict=True):
            levels.subtract(column, values)
    else:
        for batch, _, residuals in _solved(columns, effects, weights):
            batch[:] = residuals.T


def _by_level(levels: Levels, columns: Array, weights: Array | None) -> Array:
    """Return the fixed effects that fit `columns`, as (variables, stacked levels)."""
    sums = np.zeros((len(columns), levels.count))
    for rows in row_chunks(columns.shape[1], len(columns)):
        levels.add(sums, columns[:, rows] * (1 if weights is None else weights[rows]), rows)
    return levels.solve(sums)


def effect_coefficients(columns: Array, effects: Sequence[Grouping]) -> list[Array]:
    """Regress `columns`, (rows, variables), on the fixed effects, without weights.

    Returns one array (levels, variables) for each fixed effect. With several, only their sum on
    each row is identified.
    """
    if len(effects) == 1 or not columns.size:
        sums = [np.array([e.sums(c) for c in columns.T]).reshape(-1, e.count).T for e in effects]
        return [own / effect.sizes()[:, None] for own, effect in zip(sums, effects, strict=True)]
    if levels := Levels.of(effects, None):
        return levels.by_effect(_by_level(levels, columns.T, None).T, effects)
    values = np.hstack([found for _, found, _ in _solved(columns.T, effects, None)])
    return np.split(values, np.cumsum([effect.count for effect in effects])[:-1])


def _solved(
    columns: Array, effects: Sequence[Grouping], weights: Array | None
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each batch of variables with its coefficients and its residuals."""
    # The solver's threads do not survive a fork, and a forked worker would wait for them for ever.
    solve = (_threaded if os.getpid() == _PROCESS else _unthreaded)(effects, weights)
    starts = range(0, len(columns), _BATCH)
    for start in progress(starts, len(starts), "Absorbing fixed effects"):
        batch = columns[start : start + _BATCH]
        coefficients, residuals, converged = solve(batch.T)
        if not converged:
            raise IdentificationError(
                f"Absorbing the fixed effects {listing(effect.name for effect in effects)} did "
                "not converge: they are barely connected, or the weights are extreme. Absorb "
                "fewer fixed effects, or keep the largest connected set."
            )
        yield batch, coefficients, residuals


def _threaded(effects: Sequence[Grouping], weights: Array | None) -> _Solver:
    """Return the preconditioned LSMR solver of the `within` package."""
    import within

    codes = np.array([effect.codes for effect in effects], dtype=np.uint32).T
    solver = within.Solver(codes, None if weights is None else np.ascontiguousarray(weights))
    options = within.LsmrOptions(tol=_TOLERANCE, maxiter=_MAX_STEPS)

    def solve(values: Array) -> tuple[Array, Array, bool]:
        result = solver.solve_batch(values, options)
        return result.x, result.demeaned, all(result.converged)

    return solve


def _unthreaded(effects: Sequence[Grouping], weights: Array | None) -> _Solver:
    """Return SciPy's LSMR solver, on dummies scaled to unit length."""
    from scipy.sparse.linalg import lsmr

    n_rows = len(effects[0].codes)
    root, rows = np.ones(n_rows) if weights is None else np.sqrt(weights), np.arange(n_rows)
    dummies = sparse.hstack([sparse.csr_array((root, (rows, e.codes))) for e in effects]).tocsr()
    scale = 1 / np.sqrt(np.concatenate([effect.sums(root**2) for effect in effects]))
    scaled = dummies @ sparse.diags(scale)

    def solve(values: Array) -> tuple[Array, Array, bool]:
        options = {"atol": _TOLERANCE, "btol": _TOLERANCE, "conlim": 0, "maxiter": _MAX_STEPS}
        runs = [lsmr(scaled, root * column, **options) for column in values.T]
        coefficients = np.transpose([scale * run[0] for run in runs])
        residuals = values - dummies @ coefficients / root[:, None]
        return coefficients, residuals, all(run[2] < _MAX_STEPS for run in runs)

    return solve


def absorb_and_clear(columns: Array, effects: Sequence[Grouping], weights: Array | None) -> None:
    """Absorb fixed effects in place, and zero each variable of which only rounding is left."""
    before = np.einsum("ij,ij->i", columns, columns)
    absorb(columns, effects, weights)
    columns[np.einsum("ij,ij->i", columns, columns) <= ABSORBED * before] = 0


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
            sums += (sparse.csc_array(parts, (self.count, len(places))) @ columns.T).T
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
            solution = scipy.linalg.cho_solve((self.factor, True), right.T, check_finite=False)
            values[:, self.kept] = solution.T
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
