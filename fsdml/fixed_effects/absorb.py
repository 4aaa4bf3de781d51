"""The within transformation: weighted least squares on fixed effects, without their dummies.

One fixed effect needs only means by level. Several are solved directly if all but the largest have
few levels (`by_level`), and otherwise iteratively by LSMR.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fsdml._typing import Array
from fsdml.errors import IdentificationError, listing
from fsdml.fixed_effects.by_level import Levels
from fsdml.sample.clusters import Grouping
from fsdml.support.linalg import row_chunks, weighted
from fsdml.support.parallel import progress

_TOLERANCE = 1e-13  # LSMR's relative stopping tolerance
_MAX_STEPS = 20_000
_PROCESS = os.getpid()  # differs from the current one in a forked worker
# From (rows, variables) to the coefficients, the residuals and whether it converged.
_Solver = Callable[[Array], tuple[Array, Array, bool]]
ABSORBED = 1e-17  # a column with less than this share of its sum of squares left is absorbed
_BATCH = 16  # columns solved together; bounds the solver's working memory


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
    from scipy import sparse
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
