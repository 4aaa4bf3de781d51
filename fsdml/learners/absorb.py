"""Project fixed effects out of columns, without dummies."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fsdml._typing import Array
from fsdml.clusters import Grouping
from fsdml.errors import IdentificationError, listing
from fsdml.linalg import weighted
from fsdml.parallel import progress

_TOLERANCE = 1e-13
_ABSORBED = 1e-17  # share of a column's sum of squares below which the effects have absorbed it
_BATCH = 16  # columns solved together; bounds the solver's working memory


def absorb(columns: Array, effects: Sequence[Grouping], weights: Array | None) -> None:
    """Replace each row of `columns`, which holds one variable, by its weighted residual."""
    if len(effects) == 1:
        effect = effects[0]
        mass = effect.sizes() if weights is None else effect.sums(weights)
        for column in columns:
            column -= (effect.sums(weighted(column, weights)) / mass)[effect.codes]
        return
    import within

    codes = np.array([effect.codes for effect in effects], dtype=np.uint32).T
    solver = within.Solver(codes, None if weights is None else np.ascontiguousarray(weights))
    options = within.LsmrOptions(tol=_TOLERANCE, maxiter=20_000)
    starts = range(0, len(columns), _BATCH)
    for start in progress(starts, len(starts), "Absorbing effects"):
        batch = columns[start : start + _BATCH]
        result = solver.solve_batch(batch.T, options)
        if not all(result.converged):
            raise IdentificationError(
                f"Absorbing the fixed effects {listing(effect.name for effect in effects)} did "
                "not converge: they are barely connected, or the weights are extreme. Absorb "
                "fewer effects, or keep the largest connected set."
            )
        batch[:] = result.demeaned.T


def absorb_and_clear(columns: Array, effects: Sequence[Grouping], weights: Array | None) -> None:
    """As `absorb`, and set to zero each variable of which only rounding error is left."""
    before = np.einsum("ij,ij->i", columns, columns)
    absorb(columns, effects, weights)
    columns[np.einsum("ij,ij->i", columns, columns) <= _ABSORBED * before] = 0
