"""The Anderson-Rubin test, and the set of values that it does not reject."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from fsdml._typing import Array
from fsdml.covariance.adaptive import hotelling, least_wald
from fsdml.errors import IdentificationError, listing
from fsdml.inference.distributions import TestResult, quadratic_test, wald_critical_value


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """A confidence set for one coefficient that is valid however weak the instruments.

    `weak_iv_conf_set` returns it. It holds the values that the Anderson-Rubin test does not reject,
    and ``value in s`` tests for membership. It is a union of closed intervals: unbounded if the
    instruments are very weak, and empty if the data reject them at every value.

    Attributes
    ----------
    intervals : list of (float, float)
        Disjoint and in increasing order. An unbounded end is infinite.
    name : str
        The coefficient.
    alpha : float
        One less the confidence level.

    References
    ----------
    Anderson, T. W. and H. Rubin (1949). Estimation of the parameters of a single equation in a
    complete system of stochastic equations. *Annals of Mathematical Statistics* 20(1).

    Examples
    --------
    >>> import fsdml
    >>> data = fsdml.datasets.make_pliv((30, 30), random_state=0)
    >>> model = fsdml.dml("y ~ d | z + nuis(x1 + x2)", data, cluster="firm", learner="ols")
    >>> result = model.fit()
    >>> values = result.weak_iv_conf_set()
    >>> values.name, values.alpha, len(values.intervals)
    ('d', 0.05, 1)
    >>> result.params["d"] in values
    True
    """

    intervals: list[tuple[float, float]]
    name: str
    alpha: float

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        pieces = [
            f"{'(' if np.isinf(low) else '['}{low:.6g}, {high:.6g}{')' if np.isinf(high) else ']'}"
            for low, high in self.intervals
        ]
        text = " U ".join(pieces) or "empty (the data reject the instruments)"
        if np.isinf(self.intervals).any():
            text += " (unbounded: the instruments are too weak to limit it)"
        return f"{100 * (1 - self.alpha):g}% Anderson-Rubin set for {self.name}: {text}"


@dataclass(frozen=True, eq=False)
class AndersonRubin:
    """The Anderson-Rubin statistic g(θ)′ Ω(θ)⁻¹ g(θ), as a function of the endogenous θ.

    With a = (1, (θ − center) / unit), the mean score is g = a′means and its covariance Ω = a′cov a.
    For p coefficients and q instruments, `means` is (1 + p) by q. `covs` stacks one such cov, or
    the candidates of the adaptive rule, each (1 + p) by q by (1 + p) by q. `df` is None for a
    chi-squared reference.
    """

    names: list[str]
    center: Array
    unit: Array
    means: Array
    covs: Array
    df: float | None

    @property
    def _reference(self) -> tuple[float, float | None]:
        """The factor on the statistic, and the denominator's degrees of freedom."""
        if len(self.covs) == 1 or self.df is None:
            return 1.0, self.df
        return hotelling(self.df, self.means.shape[1])

    def _statistic(self, offsets: Array) -> float:
        a = np.r_[1, offsets]
        mean, covs = a @ self.means, np.einsum("i,kiajb,j->kab", a, self.covs, a)
        if len(covs) > 1:
            return least_wald(mean, covs)
        return float(mean @ np.linalg.solve(covs[0], mean))

    def test(self, value: Any) -> TestResult:
        """Test one value for each coefficient, given in order or by name."""
        if isinstance(value, Mapping | pd.Series):
            value = [value.get(name, np.nan) for name in self.names]
        values = np.asarray(value, dtype=float).ravel()
        if len(values) != len(self.names) or not np.isfinite(values).all():
            raise ValueError(
                f"Give one finite value for each endogenous treatment: {listing(self.names)}."
            )
        statistic = self._statistic((values - self.center) / self.unit)
        factor, df = self._reference
        return quadratic_test("Anderson-Rubin", factor * statistic, self.means.shape[1], df)

    def confidence_set(self, alpha: float) -> ConfidenceSet:
        """Invert the test: find every possible boundary, and test a point between each two."""
        if len(self.names) != 1:
            raise IdentificationError(
                f"The set is for one endogenous treatment, and there are {len(self.names)}. "
                "Test joint values with anderson_rubin([...])."
            )
        factor, df = self._reference
        critical = wald_critical_value(alpha, self.means.shape[1], df) / factor
        covs = self.covs if len(self.covs) == 1 else [*self.covs, self.covs[1:].sum(axis=0)]
        roots = np.unique(np.concatenate([self._boundaries(critical, cov) for cov in covs]))
        outer = 1 + 2 * np.abs(roots).max(initial=0)
        inside = np.r_[-outer, (roots[1:] + roots[:-1]) / 2, outer][: len(roots) + 1]
        ends = np.r_[-np.inf, self.center[0] + self.unit[0] * roots, np.inf].tolist()
        intervals: list[tuple[float, float]] = []
        for low, high, point in zip(ends, ends[1:], inside, strict=False):
            if self._statistic(point) <= critical:
                joins = intervals and intervals[-1][1] == low
                intervals.append((intervals.pop()[0] if joins else low, high))
        return ConfidenceSet(intervals, self.names[0], alpha)

    def _boundaries(self, critical: float, cov: Array) -> Array:
        """The statistic equals c where det(c Ω(θ) − g g') = 0: a quadratic eigenvalue problem."""
        form = critical * cov - np.multiply.outer(self.means, self.means)
        form /= np.abs(form).max()
        identity = np.eye(self.means.shape[1])
        left = np.block(
            [[0 * identity, identity], [-form[0, :, 0], -form[0, :, 1] - form[1, :, 0]]]
        )
        roots = scipy.linalg.eigvals(left, scipy.linalg.block_diag(identity, form[1, :, 1]))
        roots = roots[np.isfinite(roots)]
        return np.unique(roots.real[np.abs(roots.imag) <= 1e-8 * (1 + np.abs(roots.real))])
