"""Fast deletions for a score a − Bθ that is a smooth function of its nuisances."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from fsdml._typing import Array, Codes
from fsdml.jackknife.residual_products import Regression
from fsdml.jackknife.shortcuts import Shortcut, Update, nonlinearity, regressions
from fsdml.jackknife.taylor import Derivatives, Expansion, Local
from fsdml.learners.trainer import Trainer
from fsdml.sample.clusters import Dimension
from fsdml.support import budgets
from fsdml.support.linalg import least_squares, row_chunks, weighted

_STEP = 0.05  # in the logit; wide enough to smooth over the kink where a propensity is clipped


@dataclass(frozen=True, eq=False)
class Expanded:
    """A score a − Bθ, with its second-order expansion in the nuisances.

    `systems` holds each row's weighted (a, B), and `functions` the Taylor coefficients of each of
    their entries in turn. `mass` is each row's sampling weight. `accuracy` says whether a
    dimension's deletions are exact, or returns None if they are too rough to use.
    """

    nuisances: Mapping[str, Local]
    systems: Array  # moments by (a, B) by rows
    functions: Sequence[Derivatives]  # one for each entry
    mass: Array
    links: Sequence[str] = ()  # the probabilities, whose refits are one Newton step
    accuracy: Callable[[Dimension], bool | None] = lambda groups: True

    def shortcut(self, basis: Array | None = None, attenuation: Array | None = None) -> Shortcut:
        """Return the score's deletions or, given its basis and attenuation, a `Projected` one's."""
        profiles = _BasisProducts(np.ones((len(self.mass), 1)) if basis is None else basis)
        local = self.nuisances
        entries = self.systems.reshape(-1, len(self.mass))
        functions = [*self.functions, squared_change(local, self.links)]
        expansion = Expansion(local, functions, None if basis is None else profiles)

        def without_each(groups: Dimension) -> Update | None:
            is_exact = self.accuracy(groups)
            n_cells = groups.count * len(entries) * profiles.size**2
            if is_exact is None or n_cells > budgets.DELETED_SYSTEM_CELLS:
                return None
            changes, shares = expansion.changes(groups)
            for k, profile in enumerate(profiles(slice(None)).T):
                values = entries * profile
                changes[:, :-1, k] += values.sum(axis=1) - groups.sums(values.T)
            sums = profiles.unfold(changes)
            left = self.mass.sum() - groups.sums(self.mass)
            systems = profiles.arrange(sums[:, :-1], len(self.systems)) / left[:, None, None]
            if attenuation is not None:
                systems[:, :, 1:] = systems[:, :, 1:] @ attenuation
            if not self.links:
                return Update(systems, None if is_exact else np.zeros(groups.count))
            return Update(systems, nonlinearity(sums[:, -1] @ profiles.one @ profiles.one, shares))

        return without_each


def squared_change(nuisances: Mapping[str, Local], names: Sequence[str]) -> Derivatives:
    """Return the function that adds up the mean squared changes of some nuisances' indices."""
    return {(n, n): nuisances[n].mass / nuisances[n].mass.sum() for n in names}


class _BasisProducts:
    """The pairwise products of a basis's columns, less those that are zero in every row.

    A projected score's (a, B) are the parent's, summed under each of these products.
    """

    def __init__(self, basis: Array) -> None:
        self._basis = basis
        self.size = basis.shape[1]
        chunks = [basis[rows] for rows in row_chunks(*basis.shape)]
        self._pairs = np.nonzero(np.triu(sum(np.abs(each).T @ np.abs(each) for each in chunks)))
        self.one = least_squares(basis, np.ones(len(basis)))  # the constant's coefficients

    def __call__(self, rows: slice | Codes) -> Array:
        values = self._basis[rows]
        return values[..., self._pairs[0]] * values[..., self._pairs[1]]

    def unfold(self, sums: Array) -> Array:
        """Turn a last axis of products into a symmetric matrix."""
        result = np.zeros((*sums.shape[:-1], self.size, self.size))
        left, right = self._pairs
        result[..., left, right] = result[..., right, left] = sums
        return result

    def arrange(self, sums: Array, n_moments: int) -> Array:
        """Turn each entry's matrix into the systems of the moments times the basis."""
        blocks = sums.reshape(len(sums), n_moments, -1, self.size, self.size).swapaxes(2, 3)
        blocks = blocks.reshape(len(sums), n_moments * self.size, -1, self.size)
        slopes = blocks[:, :, 1:].reshape(*blocks.shape[:2], -1)
        return np.concatenate([blocks[:, :, 0] @ self.one[:, None], slopes], axis=2)


def local_fits(
    trainer: Trainer, weights: Array | None, names: Sequence[str] | None = None
) -> dict[str, Local] | None:
    """Return each learned nuisance's problem around its fit, if all are linear in a basis."""
    names = list(trainer.requests) if names is None else names
    fits = regressions(trainer, names) or ()
    return {
        names[j]: _local(trainer, names[j], f, weights) for f in fits for j in f.targets
    } or None


def _local(trainer: Trainer, name: str, fit: Regression, weights: Array | None) -> Local:
    request = trainer.requests[name]
    residual, slope = request.working(trainer.learned.values[name])
    in_subset = np.ones(len(slope)) if request.subset is None else 1.0 * request.subset
    mass = weighted(in_subset, weights)
    return Local(fit.terms, fit.rule, residual, mass * slope, mass)


def by_differences(
    trainer: Trainer,
    row_systems: Callable[[dict[str, Array]], Array],
    weights: Array | None,
    pairs: Sequence[tuple[str, str]],
) -> Expanded | None:
    """Expand a score by central differences. None unless every nuisance is linear in a basis.

    `row_systems` maps the nuisances to each row's (a, B). `pairs` names each regression and the
    propensity score that multiplies it: no other cross derivative is taken.
    """
    nuisances = local_fits(trainer, weights)
    eta = trainer.learned.values
    if nuisances is None:
        return None
    mass = np.ones(len(eta[pairs[0][0]])) if weights is None else weights
    links = [name for name in nuisances if trainer.requests[name].kind == "probability"]
    steps = {n: _STEP if n in links else float(trainer.requests[n].target.std()) for n in nuisances}

    def moved(sign: int, *names: str) -> Array:
        shifted = {
            n: expit(logit(eta[n]) + sign * _STEP) if n in links else eta[n] + sign * steps[n]
            for n in names
        }
        return row_systems(eta | shifted) * mass

    base = moved(0)
    second_differences = {}
    taylor = dict[tuple[str, ...], Array]()
    for name, step in steps.items():
        up, down = moved(1, name), moved(-1, name)
        taylor[name,] = (up - down) / (2 * step)
        second_differences[name] = up + down - 2 * base
        if name in links:
            taylor[name, name] = second_differences[name] / (2 * step**2)
    for a, b in (pair for pair in pairs if set(pair) <= set(steps)):
        both = moved(1, a, b) + moved(-1, a, b) - 2 * base
        is_in = taylor[a,].any(axis=2, keepdims=True)  # elsewhere, all that is left is rounding
        taylor[a, b] = (
            is_in
            * (both - second_differences[a] - second_differences[b])
            / (2 * steps[a] * steps[b])
        )
    functions = [
        {key: values[entry] for key, values in taylor.items() if values[entry].any()}
        for entry in np.ndindex(base.shape[:2])
    ]
    return Expanded(nuisances, base, functions, mass, links)
