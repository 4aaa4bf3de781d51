"""Sums of a smooth function of the nuisances without each group, to second order in the refits.

A probability takes one Newton step from the full fit, with the Hessian of the rows that remain.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fsdml._typing import Array
from fsdml.learners.deletion.batches import Batch, batches
from fsdml.learners.deletion.downdate import Downdate
from fsdml.learners.gram import Terms
from fsdml.learners.rules import Rule
from fsdml.sample.clusters import Dimension
from fsdml.support.linalg import row_chunks

Derivatives = Mapping[tuple[str, ...], Array]  # by one or two nuisances; one value for each row


@dataclass(frozen=True, eq=False)
class Local:
    """A nuisance's least-squares problem around its fit. `mass` is its rows' sampling weight."""

    terms: Terms
    rule: Rule
    residual: Array
    weights: Array
    mass: Array

    def columns(self, rows: slice | Array, count: int) -> Array:
        values = np.empty((self.terms.size, count))
        self.terms.fill(rows, values)
        return values if len(self.rule.active) == len(values) else values[self.rule.active]


class Expansion:
    """Each function is given by its Taylor coefficients in the nuisances' indices, row by row."""

    def __init__(self, nuisances: Mapping[str, Local], functions: list[Derivatives]) -> None:
        self._nuisances, self._functions = nuisances, functions
        normal = {
            name: {(name, name): own.weights, (name,): own.weights * own.residual}
            for name, own in nuisances.items()
        }
        sums = self._sums([*normal.values(), *functions])
        self._downdates = {
            name: Downdate(own[name, name], own[name,][:, None], each.mass.sum() * each.rule.ridge)
            for (name, each), own in zip(nuisances.items(), sums, strict=False)
        }
        self._totals = [
            {key: self._whitened(key, total) for key, total in each.items()}
            for each in sums[len(normal) :]
        ]

    def _sums(self, functions: list[Derivatives]) -> list[dict[tuple[str, ...], Array]]:
        """Sum each coefficient times its nuisances' terms."""
        sums: list[dict] = [dict.fromkeys(function, 0.0) for function in functions]
        some = next(iter(self._nuisances.values()))
        for rows in row_chunks(some.terms.n_rows, some.terms.size):
            count = rows.stop - rows.start
            blocks = {name: own.columns(rows, count) for name, own in self._nuisances.items()}
            for function, total in zip(functions, sums, strict=True):
                for key, values in function.items():
                    first, part = blocks[key[0]], values[rows]
                    total[key] += first @ part if len(key) == 1 else first * part @ blocks[key[1]].T
        return sums

    def _whitened(self, key: tuple[str, ...], total: Array) -> Array:
        total = self._downdates[key[0]].root.T @ total
        return total if len(key) == 1 else total @ self._downdates[key[1]].root

    def changes(self, groups: Dimension) -> tuple[Array, Array]:
        """Return how each function's sum over the remaining rows moves, one column for each.

        Also return each group's largest share of any nuisance's weight.
        """
        shares = {n: groups.sums(own.mass) / own.mass.sum() for n, own in self._nuisances.items()}
        result = np.empty((groups.count, len(self._functions)))
        for batch in batches(groups, max(own.terms.size for own in self._nuisances.values())):
            steps = {name: self._step(name, batch, shares[name]) for name in self._nuisances}
            pairs = zip(self._functions, self._totals, strict=True)
            result[batch.groups] = np.transpose([_moved(*pair, steps, batch) for pair in pairs])
        return result, np.max(list(shares.values()), axis=0)

    def _step(self, name: str, batch: Batch, shares: Array) -> tuple[Array, Array]:
        own = self._nuisances[name]
        terms = batch.arrange(own.columns(batch.rows.ravel(), batch.rows.size))
        residuals, weights = own.residual[batch.rows][:, :, None], batch.of(own.weights)
        change, moved = self._downdates[name].solve(terms, residuals, shares[batch.groups], weights)
        return change[:, :, 0], moved[:, :, 0]


def _moved(
    function: Derivatives,
    totals: Derivatives,
    steps: Mapping[str, tuple[Array, Array]],
    batch: Batch,
) -> Array:
    """Add up the polynomial over all rows, less the batch's own."""
    result = np.zeros(len(batch.groups))
    for key, total in totals.items():
        change, moved = steps[key[0]]
        everywhere, own = change @ total, batch.of(function[key]) * moved
        if len(key) == 2:
            everywhere = np.einsum("gk,gk->g", everywhere, steps[key[1]][0])
            own *= steps[key[1]][1]
        result += everywhere - own.sum(axis=1)
    return result
