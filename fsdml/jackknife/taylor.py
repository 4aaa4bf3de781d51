"""Sums of a smooth function of the nuisances without each group, to second order in the refits.

A probability takes one Newton step from the full fit, with the Hessian of the rows that remain.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.fixed_effects.absorb import absorb_and_clear
from fsdml.jackknife.batches import Batch, batches
from fsdml.jackknife.downdate import Downdate
from fsdml.jackknife.effect_updates import EffectsSplit
from fsdml.learners.linear.gram import Terms
from fsdml.learners.linear.rules import Rule
from fsdml.sample.clusters import Dimension
from fsdml.support.linalg import row_chunks

# A function's Taylor coefficients, each with one value for each row. The key (a,) multiplies the
# change in nuisance a's index, and (a, b) the product of two such changes.
Derivatives = Mapping[tuple[str, ...], Array]


@dataclass(frozen=True, eq=False)
class Local:
    """A nuisance's weighted least-squares problem around its fit.

    `mass` is each row's sampling weight, and zero outside the training subset. For a probability,
    `residual` and `weights` are the working ones of iteratively reweighted least squares.
    """

    terms: Terms
    rule: Rule
    residual: Array
    weights: Array
    mass: Array

    def columns(self, rows: slice | Array, count: int) -> Array:
        """Return the selected terms on `count` rows, as terms by rows."""
        values = np.empty((self.terms.size, count))
        self.terms.fill(rows, values)
        return values if len(self.rule.active) == len(values) else values[self.rule.active]


class _NetTerms(Terms):
    """Terms and then the dummies of some fixed effects, all net of the absorbed ones."""

    def __init__(self, terms: Terms, split: EffectsSplit, weights: Array | None) -> None:
        self.__dict__.update(terms.__dict__)
        self._held = terms.whole(split.n_dummies)
        self._held[terms.size :] = split.dummies(terms.n_rows)
        self.size += split.n_dummies
        if split.absorbed:
            absorb_and_clear(self._held, split.absorbed, weights)


def with_effects(
    nuisances: Mapping[str, Local], split: EffectsSplit, weights: Array | None
) -> dict[str, Local]:
    """Let deletions refit the fixed effects that are dummies. The others stay as fitted."""
    distinct = dict.fromkeys(own.terms for own in nuisances.values())
    net = {terms: _NetTerms(terms, split, weights) for terms in distinct}
    found = {}
    for name, own in nuisances.items():
        active = np.r_[own.rule.active, own.terms.size + np.arange(split.n_dummies)]
        ridge, shift = (
            np.pad(each, (0, split.n_dummies)) for each in (own.rule.ridge, own.rule.shift)
        )
        rule = replace(own.rule, active=active, ridge=ridge, shift=shift)
        found[name] = replace(own, terms=net[own.terms], rule=rule)
    return found


class Expansion:
    """Sums over rows of several functions of the nuisances, as quadratics in the coefficients.

    Each function is given by its Taylor coefficients. They are summed over all rows once, and a
    deletion then needs only its own rows. `profiles` maps row numbers to multipliers, in a last
    axis, and each function is summed under each multiplier.
    """

    def __init__(
        self,
        nuisances: Mapping[str, Local],
        functions: Sequence[Derivatives],
        profiles: Callable[[slice | Codes], Array] | None = None,
    ) -> None:
        self._nuisances = nuisances
        self._functions = functions
        self._profiles = profiles
        self._n_profiles = 1 if profiles is None else profiles(slice(1)).shape[-1]
        normal: list[Derivatives] = [
            {(name, name): own.weights, (name,): own.weights * own.residual}
            for name, own in nuisances.items()
        ]
        sums = self._sums(normal)
        self._downdates = {
            name: Downdate(own[name, name][0], own[name,].T, each.mass.sum() * each.rule.ridge)
            for (name, each), own in zip(nuisances.items(), sums, strict=False)
        }
        self._totals = [
            {key: self._whitened(key, total) for key, total in each.items()}
            for each in sums[len(normal) :]
        ]

    def _sums(self, plain: list[Derivatives]) -> list[dict[tuple[str, ...], Array]]:
        """Sum each coefficient times its nuisances' terms, for `plain` and then the functions."""
        every = [*plain, *self._functions]
        sums: list[dict] = [dict.fromkeys(function, 0.0) for function in every]
        some = next(iter(self._nuisances.values()))
        for rows in row_chunks(some.terms.n_rows, some.terms.size):
            count = rows.stop - rows.start
            blocks = {name: own.columns(rows, count) for name, own in self._nuisances.items()}
            one = np.ones((1, count))
            profiles = one if self._profiles is None else self._profiles(rows).T
            for k, (function, total) in enumerate(zip(every, sums, strict=True)):
                for key, values in function.items():
                    parts = values[rows] * (one if k < len(plain) else profiles)
                    total[key] += _products(parts, *(blocks[name] for name in key))
        return sums

    def _whitened(self, key: tuple[str, ...], total: Array) -> Array:
        roots = [self._downdates[name].root for name in key]
        return total @ roots[0] if len(key) == 1 else roots[0].T @ total @ roots[1]

    def changes(self, groups: Dimension) -> tuple[Array, Array]:
        """Return the changes in the sums over the remaining rows, and the groups' shares.

        The changes are groups by functions by profiles. A group's share is the largest that it has
        of any nuisance's weight.
        """
        shares = {n: groups.sums(own.mass) / own.mass.sum() for n, own in self._nuisances.items()}
        result = np.zeros((groups.count, len(self._functions), self._n_profiles))
        for batch in batches(groups, max(own.terms.size for own in self._nuisances.values())):
            steps = {name: self._step(name, batch, shares[name]) for name in self._nuisances}
            profiles = self._profiles and self._profiles(batch.rows)
            for k, pair in enumerate(zip(self._functions, self._totals, strict=True)):
                if pair[0]:
                    result[batch.groups, k] = _moved(*pair, steps, batch, profiles)
        return result, np.max(list(shares.values()), axis=0)

    def _step(self, name: str, batch: Batch, shares: Array) -> tuple[Array, Array]:
        """Return each group's change in a nuisance's coefficients, and in its own rows' index."""
        own = self._nuisances[name]
        terms = batch.arrange(own.columns(batch.rows.ravel(), batch.rows.size))
        residuals = own.residual[batch.rows][:, :, None]
        weights = batch.of(own.weights)
        change, moved = self._downdates[name].solve(terms, residuals, shares[batch.groups], weights)
        return change[:, :, 0], moved[:, :, 0]


def _products(parts: Array, first: Array, second: Array | None = None) -> Array:
    """Sum one or two blocks of terms under each row of weights. Zero weights may be skipped."""
    if second is None:
        return parts @ first.T
    used = [np.flatnonzero(p) if 2 * np.count_nonzero(p) < len(p) else slice(None) for p in parts]
    pairs = zip(parts, used, strict=True)
    return np.array([first[:, rows] * part[rows] @ second[:, rows].T for part, rows in pairs])


def _moved(
    function: Derivatives,
    totals: Derivatives,
    steps: Mapping[str, tuple[Array, Array]],
    batch: Batch,
    profiles: Array | None,
) -> Array:
    """Add up the polynomial over all rows, less the batch's own."""
    everywhere = np.zeros((1, 1))
    own = np.zeros(batch.rows.shape)
    for key, total in totals.items():
        (change, moved), (other, also) = steps[key[0]], steps[key[-1]]
        if len(key) == 1:
            everywhere = everywhere + change @ total.T
        else:
            everywhere = everywhere + np.einsum("cgk,gk->gc", change @ total, other)
        own += batch.of(function[key]) * (moved if len(key) == 1 else moved * also)
    if profiles is None:
        return everywhere - own.sum(axis=1, keepdims=True)
    return everywhere - np.einsum("gr,grc->gc", own, profiles)
