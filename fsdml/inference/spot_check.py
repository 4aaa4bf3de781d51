"""Measure the error of approximate deletions on a few exact ones.

Deletions are drawn with probability proportional to size, where size mixes a deletion's share of
the variance, the doubt about it and its rows. Each draw then estimates the relative error of every
coefficient's whole jackknife variance (Hansen and Hurwitz 1943).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsdml._typing import Array, Codes, Mask
from fsdml.support.linalg import row_chunks

TOLERANCE = 0.04  # of a variance, and so 2% of a standard error
FIRST_DRAWS = 3
MOST_DRAWS = 30
_ADDITIVE = 200  # from this many clusters, the effects of deleting a few add up
_LEAST_SUM, _MOST_SUM = 0.03, 0.5  # of a typical sum: above rounding; half, as errors can cancel


@dataclass(frozen=True, eq=False)
class SpotCheck:
    """`deviations` are each deletion's estimates less the full sample's.

    `exact` gives the deviations of some refits, and `together` that of one refit without them all.
    """

    deviations: Array
    is_approximate: Mask
    doubt: Array
    sizes: Codes
    exact: Callable[[Codes], Array]
    together: Callable[[Codes], Array]

    def error(self, most_draws: int = MOST_DRAWS) -> float | None:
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
        if most_draws > FIRST_DRAWS:
            errors = self._errors(most_draws, 0.5)
        means = errors.mean(axis=0)
        margins = 2 * errors.std(axis=0) / np.sqrt(len(errors))
        if (np.abs(means) + margins).max() <= TOLERANCE:
            return None
        return float(means[np.abs(means).argmax()])

    @cached_property
    def _variances(self) -> Array:
        """Zero for a coefficient that has none, as some deletion does not identify it."""
        return np.nan_to_num(np.einsum("ij,ij->j", self.deviations, self.deviations))

    def _shares(self, deviations: Array) -> Array:
        known = self._variances > 0
        return deviations[:, known] ** 2 / self._variances[known]

    @cached_property
    def _chances(self) -> Array:
        chunks = row_chunks(*self.deviations.shape)
        shares = np.concatenate([self._shares(self.deviations[c]).max(axis=1) for c in chunks])
        parts = (shares, self.doubt**2, self.sizes)
        total = np.zeros(len(self.sizes))
        for weight, part in zip((2, 1, 1), parts, strict=True):
            part = np.where(self.is_approximate, part, 0)
            total += weight * part / (part.sum() or 1)
        return total / total.sum()

    def _drawn(self, count: int, start: float) -> Codes:
        """Draw deletions at even steps of probability, from the likeliest down."""
        order = np.argsort(-self._chances, kind="stable")
        steps = (start + np.arange(count)) / count
        return order[np.searchsorted(self._chances[order].cumsum(), steps)]

    def _adds_up(self) -> bool:
        """Say whether one refit without all of the first draws moves as their sum predicts.

        Deviations of opposite signs cancel, and an error in proportion cancels with them. So the
        gap is judged beside what is left of their sum, within bounds set by their typical size.
        """
        drawn = np.unique(self._drawn(FIRST_DRAWS, 0.0))
        shares, near = self.sizes[drawn] / self.sizes.sum(), self.deviations[drawn]
        expected = (1 - shares) @ near / (1 - shares.sum())
        average = len(drawn) * self._variances / len(self.sizes)
        typical = np.sqrt(np.maximum((near**2).sum(axis=0), average))
        size = np.clip(np.abs(expected), _LEAST_SUM * typical, _MOST_SUM * typical)
        is_near = np.abs(self.together(drawn) - expected) <= TOLERANCE / 2 * size
        return bool(is_near[self._variances > 0].all())

    def _errors(self, count: int, start: float) -> Array:
        """Return each draw's estimate of the relative error of every variance."""
        drawn = self._drawn(count, start)
        near, exact = (
            self._shares(each) / self._chances[drawn, None]
            for each in (self.deviations[drawn], self.exact(drawn))
        )
        # Draws that hold more than their share of a coefficient's variance would overstate it.
        errors = (exact - near) / np.maximum(near.mean(axis=0), 1)
        return np.nan_to_num(errors, nan=1.0)  # a deletion that only seemed to be identified
