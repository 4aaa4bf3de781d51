"""Fast deletions for a score a − Bθ that is a smooth function of its nuisances."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from fsdml._typing import Array, Codes
from fsdml.jackknife.residual_products import Regression
from fsdml.jackknife.shortcuts import Shortcut, Update, doubt, regressions
from fsdml.jackknife.taylor import Derivatives, Expansion, Local
from fsdml.learners.trainer import Trainer
from fsdml.sample.clusters import Dimension
from fsdml.support import budgets
from fsdml.support.linalg import least_squares, row_chunks, weighted

_STEP = 0.05  # of an index; wide enough to smooth over the kink where a propensity is clipped


@dataclass(frozen=True, eq=False)
class Expanded:
    """Each row's weighted (a, B), and the Taylor coefficients of its entries in the nuisances."""

    nuisances: Mapping[str, Local]
    systems: Array  # moments by (a, B) by rows
    functions: Sequence[Derivatives]  # one for each entry
    mass: Array
    links: Sequence[str] = ()  # the nuisances whose refits are approximated
    accuracy: Callable[[Dimension], bool | None] = lambda groups: True  # exact, near, or None

    def shortcut(self, basis: Array | None = None, blur: Array | None = None) -> Shortcut:
        """Delete from the score itself, or from a `Projected` one with this basis and blur."""
        profiles = _Profiles(np.ones((len(self.mass), 1)) if basis is None else basis)
        local, entries = self.nuisances, self.systems.reshape(-1, len(self.mass))
        squares: Derivatives = {(n, n): local[n].mass / local[n].mass.sum() for n in self.links}
        expansion = Expansion(
            local, [*self.functions, squares], None if basis is None else profiles
        )

        def without_each(groups: Dimension) -> Update | None:
            is_exact = self.accuracy(groups)
            if (
                is_exact is None
                or groups.count * len(entries) * profiles.size**2 > budgets.DELETED_SYSTEM_CELLS
            ):
                return None
            changes, shares = expansion.changes(groups)
            for k, profile in enumerate(profiles(slice(None)).T):
                values = entries * profile
                changes[:, :-1, k] += values.sum(axis=1) - groups.sums(values.T)
            sums, left = profiles.unfold(changes), self.mass.sum() - groups.sums(self.mass)
            systems = profiles.arrange(sums[:, :-1], len(self.systems)) / left[:, None, None]
            if blur is not None:
                systems[:, :, 1:] = systems[:, :, 1:] @ blur
            if not self.links:
                return Update(systems, None if is_exact else np.zeros(groups.count))
            return Update(systems, doubt(sums[:, -1] @ profiles.one @ profiles.one, shares))

        return without_each


class _Profiles:
    """The products of two columns of a basis that are not zero in every row."""

    def __init__(self, basis: Array) -> None:
        self._basis, self.size = basis, basis.shape[1]
        chunks = [basis[rows] for rows in row_chunks(*basis.shape)]
        self._pairs = np.nonzero(np.triu(sum(np.abs(each).T @ np.abs(each) for each in chunks)))
        self.one = least_squares(basis, np.ones(len(basis)))  # the constant's coefficients

    def __call__(self, rows: slice | Codes) -> Array:
        values = self._basis[rows]
        return values[..., self._pairs[0]] * values[..., self._pairs[1]]

    def unfold(self, sums: Array) -> Array:
        """Turn a last axis of products into a symmetric matrix."""
        result, (left, right) = np.zeros((*sums.shape[:-1], self.size, self.size)), self._pairs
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
    return {names[j]: local(trainer, names[j], f, weights) for f in fits for j in f.targets} or None


def local(trainer: Trainer, name: str, fit: Regression, weights: Array | None) -> Local:
    request = trainer.requests[name]
    residual, slope = request.working(trainer.learned.values[name])
    mass = weighted(
        np.ones(len(slope)) if request.subset is None else 1.0 * request.subset, weights
    )
    return Local(fit.terms, fit.rule, residual, mass * slope, mass)


def by_differences(
    trainer: Trainer,
    row_systems: Callable[[dict[str, Array]], Array],
    weights: Array | None,
    pairs: Sequence[tuple[str, str]],
) -> Expanded | None:
    """Expand a score numerically. `pairs` has each mean and the propensity that multiplies it."""
    nuisances, eta = local_fits(trainer, weights), trainer.learned.values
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

    base, bends, taylor = moved(0), {}, dict[tuple[str, ...], Array]()
    for name, step in steps.items():
        up, down = moved(1, name), moved(-1, name)
        taylor[name,], bends[name] = (up - down) / (2 * step), up + down - 2 * base
        if name in links:
            taylor[name, name] = bends[name] / (2 * step**2)
    for a, b in (pair for pair in pairs if set(pair) <= set(steps)):
        both = moved(1, a, b) + moved(-1, a, b) - 2 * base
        is_in = taylor[a,].any(axis=2, keepdims=True)  # elsewhere, all that is left is rounding
        taylor[a, b] = is_in * (both - bends[a] - bends[b]) / (2 * steps[a] * steps[b])
    functions = [
        {key: values[entry] for key, values in taylor.items() if values[entry].any()}
        for entry in np.ndindex(base.shape[:2])
    ]
    return Expanded(nuisances, base, functions, mass, links)
