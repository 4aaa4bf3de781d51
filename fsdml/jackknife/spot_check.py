"""Measure the approximation error of fast deletions on a few refits.

Deletions are drawn with probability proportional to size, where size mixes a deletion's share of
the variance, its nonlinearity and its rows. Each draw then estimates the relative error of every
coefficient's whole jackknife variance (Hansen and Hurwitz 1943).

A coefficient can rest on clusters that the draws miss, as one group's treatment effect does. It
then gets a targeted refit, of the deletion that moves it most. See "The check on approximations" in
docs/methods/adaptive-covariance.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsdml._typing import Array, Codes, Mask
from fsdml.support.linalg import row_chunks

# These are rules of thumb. A lower tolerance or more draws cost refits, and miss fewer errors.
TOLERANCE = 0.04  # of a variance, and so 2% of a standard error
FIRST_DRAWS = 3
MOST_DRAWS = 30
_MOST_TARGETED = 20
_COVERED = 0.5  # of what the refits should hold of a coefficient's variance
_ADDITIVE = 200  # from this many clusters, the effects of deleting a few add up
# Bounds on the yardstick of `_adds_up`, as shares of a typical sum of deviations. The lower keeps
# it above rounding error, and the upper allows for errors that cancel.
_LEAST_SUM, _MOST_SUM = 0.03, 0.5


@dataclass(frozen=True, eq=False)
class SpotCheck:
    """The check of one dimension's approximate deletions.

    `deviations` are the deletions' estimates less the full sample's, as deletions by coefficients.
    `sizes` counts each deletion's rows. Given some deletions, `exact` returns the deviations of
    their refits, and `together` that of one refit without them all. `most_draws` bounds the cost.
    """

    deviations: Array
    is_approximate: Mask
    nonlinearity: Array
    sizes: Codes
    exact: Callable[[Codes], Array]
    together: Callable[[Codes], Array]
    most_draws: int = MOST_DRAWS

    def error(self) -> float | None:
        """Return the worst relative error of a variance, or None if all are within tolerance.

        It is positive where the exact variance is the larger. The first draws pass only if their
        errors are small whatever their signs. Among more draws, errors may cancel.
        """
        if not (self.is_approximate.any() and self._variances.any()):
            return None
        if len(self.sizes) >= _ADDITIVE and self._adds_up():
            return None
        errors = self._errors(FIRST_DRAWS, 0.0)
        if np.abs(errors).mean(axis=0).max() <= TOLERANCE:
            return None
        if self.most_draws > FIRST_DRAWS:
            errors = self._errors(self.most_draws, 0.5)
        means = errors.mean(axis=0)
        margins = 2 * errors.std(axis=0) / np.sqrt(len(errors))
        if (np.abs(means) + margins).max() <= TOLERANCE:
            return None
        return float(means[np.abs(means).argmax()])

    @cached_property
    def _variances(self) -> Array:
        """The sums of squared deviations; zero for a coefficient that some deletion loses."""
        return np.nan_to_num(np.einsum("ij,ij->j", self.deviations, self.deviations))

    def _shares(self, deviations: Array) -> Array:
        """Return squared deviations as shares of each variance that is positive."""
        known = self._variances > 0
        return deviations[:, known] ** 2 / self._variances[known]

    @cached_property
    def _probabilities(self) -> Array:
        """Each deletion's probability: half by variance, a quarter each by λ² and by rows."""
        chunks = row_chunks(*self.deviations.shape)
        shares = np.concatenate([self._shares(self.deviations[c]).max(axis=1) for c in chunks])
        parts = (shares, self.nonlinearity**2, self.sizes)
        total = np.zeros(len(self.sizes))
        for weight, part in zip((2, 1, 1), parts, strict=True):
            part = np.where(self.is_approximate, part, 0)
            total += weight * part / (part.sum() or 1)
        return total / total.sum()

    def _drawn(self, count: int, start: float) -> Codes:
        """Draw deletions at even steps of probability, from the likeliest down."""
        order = np.argsort(-self._probabilities, kind="stable")
        steps = (start + np.arange(count)) / count
        return order[np.searchsorted(self._probabilities[order].cumsum(), steps)]

    def _share_sums(self, power: int) -> Array:
        """Sum a power of the approximate deletions' shares, for each coefficient."""
        chunks = row_chunks(*self.deviations.shape)
        parts = (self._shares(self.deviations[c][self.is_approximate[c]]) for c in chunks)
        return np.sum([(each**power).sum(axis=0) for each in parts], axis=0)

    @cached_property
    def _approximate_shares(self) -> Array:
        return self._share_sums(1)

    def _expanded(self, deviations: Array, drawn: Codes) -> Array:
        """Return each draw's estimate of the sum of all shares, from its own deviations."""
        return self._shares(deviations) / self._probabilities[drawn, None]

    def _are_missed(self, drawn: Codes) -> Mask:
        """Mark the coefficients of whose approximate variance some draws hold too little."""
        held = self._expanded(self.deviations[drawn], drawn).mean(axis=0)
        return (held < _COVERED * self._approximate_shares) & (self._approximate_shares > TOLERANCE)

    @cached_property
    def _first(self) -> Codes:
        """The first draws and the targeted refits, for the most concentrated variances first."""
        drawn = self._drawn(FIRST_DRAWS, 0.0)
        wanted = _COVERED * self._share_sums(2) * self._are_missed(drawn)
        columns = np.flatnonzero(self._variances > 0)
        chosen = drawn.tolist()
        for _ in range(min(_MOST_TARGETED, self.most_draws)):
            if not wanted.any():
                break
            moves = np.abs(self.deviations[:, columns[wanted.argmax()]]) * self.is_approximate
            chosen.append(int(moves.argmax()))
            wanted[self._shares(self.deviations[chosen[-1:]])[0] >= wanted] = 0
        return np.unique(chosen)

    def _adds_up(self) -> bool:
        """Say whether one refit without all of `_first` moves as the sum of their deletions.

        Deviations of opposite signs cancel, and an error in proportion cancels with them. So the
        gap is judged beside what is left of their sum, within bounds set by their typical size.
        """
        drawn = self._first
        shares = self.sizes[drawn] / self.sizes.sum()
        approximate = self.deviations[drawn]
        expected = (1 - shares) @ approximate / (1 - shares.sum())
        average = len(drawn) * self._variances / len(self.sizes)
        typical = np.sqrt(np.maximum((approximate**2).sum(axis=0), average))
        size = np.clip(np.abs(expected), _LEAST_SUM * typical, _MOST_SUM * typical)
        is_near = np.abs(self.together(drawn) - expected) <= TOLERANCE / 2 * size
        return bool(is_near[self._variances > 0].all())

    def _errors(self, count: int, start: float) -> Array:
        """Return each draw's estimate of the relative error of every variance."""
        drawn = self._drawn(count, start)
        approximate = self._expanded(self.deviations[drawn], drawn)
        exact = self._expanded(self.exact(drawn), drawn)
        # Draws that hold more than their share of a coefficient's variance would overstate it.
        errors = (exact - approximate) / np.maximum(approximate.mean(axis=0), 1)
        errors = np.where(self._are_missed(drawn), self._targeted_errors(), errors)
        return np.nan_to_num(errors, nan=1.0)  # a deletion that only seemed to be identified

    def _targeted_errors(self) -> Array:
        """Return each variance's relative error, if the deletions in `_first` are typical."""
        approximate = self._shares(self.deviations[self._first]).sum(axis=0)
        exact = self._shares(self.exact(self._first)).sum(axis=0)
        least = _COVERED * self._share_sums(2) + np.finfo(float).tiny
        return self._approximate_shares * (exact - approximate) / np.maximum(approximate, least)
