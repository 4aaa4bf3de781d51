"""First-stage strength, and Anderson-Rubin inference, under K-way clustering."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from fsdml._typing import Array
from fsdml.errors import IdentificationError, listing
from fsdml.inference.distributions import (
    TestResult,
    quadratic_test,
    reference_df,
    wald_critical_value,
    wald_pvalue,
)
from fsdml.inference.sandwich import capacity, cluster_products
from fsdml.linalg import is_positive_definite, least_squares, weighted, whitener
from fsdml.record import Record


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """A union of closed intervals, which may be empty or unbounded. Supports ``value in s``.

    Attributes
    ----------
    intervals : list of (float, float)
        Disjoint and in increasing order. An unbounded end is infinite.
    name : str
        The coefficient.
    alpha : float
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


class ReducedForm:
    """The outcome, endogenous treatments and orthonormal instruments, net of everything else."""

    def __init__(self, record: Record) -> None:
        about, linear, self._record = record.about, record.rows.linear, record
        if linear is None or not about.instrumented:
            raise IdentificationError(
                "The model has no excluded instruments, so it has no first stage. "
                "This needs a formula such as 'y ~ d | z + nuis(x)'."
            )
        self.weights, self.df = record.rows.weights, reference_df(record.covariance)
        endogenous = np.array([name not in about.moments for name in about.names])
        excluded = np.array([name not in about.names for name in about.moments])
        self.names = [name for name in about.names if name not in about.moments]
        columns = np.column_stack([linear.y, linear.x[:, endogenous], linear.z[:, excluded]])
        if not endogenous.all():
            exogenous = self._white(linear.x[:, ~endogenous])
            columns -= exogenous @ self._project(exogenous, columns)
        self.y, self.x, z = np.split(columns, [1, 1 + len(self.names)], axis=1)
        self.z = self._white(z)
        self.n_instruments = z.shape[1]

    def _white(self, values: Array) -> Array:
        return values @ whitener(values, self.weights)

    def _project(self, white: Array, values: Array) -> Array:
        return weighted(white, self.weights).T @ values / len(values)

    def _covariance(self, scores: Array, kind: str = "psd") -> Array:
        """Return the clustered covariance of the weighted mean of `scores`."""
        rows, record = weighted(scores, self.weights) / len(scores), self._record
        matrix = cluster_products(rows, record.clusters, kind, record.covariance.use_correction)
        return matrix if kind == "psd" or is_positive_definite(matrix) else self._covariance(scores)

    def _invertible(self, matrix: Array) -> bool:
        return len(matrix) < capacity(self._record.clusters) and is_positive_definite(matrix)

    def strength(self, j: int) -> dict[str, float]:
        """Describe one treatment's regression on the instruments."""
        x, others = self.x[:, j], np.delete(self.x, j, axis=1)
        slopes, wald, effective = self._regress(x)
        conditional = wald
        if others.size:  # Sanderson and Windmeijer: what the other treatments leave of this one
            rest = x - others @ least_squares(self._project(self.z, others), slopes)
            conditional = self._regress(rest)[1]
        explained = slopes @ slopes / np.average(x**2, weights=self.weights)
        return {
            "partial_r2": explained if self._record.about.score == "linear" else np.nan,
            "f_statistic": wald / self.n_instruments,
            "f_pvalue": wald_pvalue(wald, self.n_instruments, self.df),
            "effective_f": effective,
            "conditional_f": conditional / (self.n_instruments - others.shape[1]),
        }

    def _regress(self, x: Array) -> tuple[Array, float, float]:
        slopes = self._project(self.z, x)
        kind = "cgm" if self._record.covariance.cov_type == "cgm" else "psd"
        cov = self._covariance(self.z * (x - self.z @ slopes)[:, None], kind)
        if np.trace(cov) <= 1e-24 * (slopes @ slopes):
            return slopes, np.inf, np.inf
        wald = slopes @ np.linalg.solve(cov, slopes) if self._invertible(cov) else np.nan
        return slopes, float(wald), float(slopes @ slopes / np.trace(cov))

    def anderson_rubin(self) -> AndersonRubin:
        """Summarise the centred scores z (y − x'θ), which are linear in θ."""
        # Measuring θ from the estimate, in units of the residual, avoids cancellation.
        center = self._record.point.params[[self._record.about.names.index(n) for n in self.names]]
        residual = self.y - self.x @ center[:, None]
        unit = np.linalg.norm(residual) / np.linalg.norm(self.x, axis=0)
        columns = np.hstack([residual, -self.x * unit]) / residual.std()
        scores = np.hstack([self.z * column[:, None] for column in columns.T])
        means = np.average(scores, axis=0, weights=self.weights)
        shape = (columns.shape[1], self.n_instruments)
        cov = self._covariance(scores - means).reshape(*shape, *shape)
        if not self._invertible(cov[0, :, 0]):
            raise IdentificationError(
                f"The Anderson-Rubin test needs the covariance of {self.n_instruments} moments, "
                "which the clusters cannot support. Use fewer instruments."
            )
        return AndersonRubin(self.names, center, unit, means.reshape(shape), cov, self.df)


@dataclass(frozen=True, eq=False)
class AndersonRubin:
    """With a = (1, (θ − center)/unit), the mean score is a'means and its covariance a'cov a."""

    names: list[str]
    center: Array
    unit: Array
    means: Array
    cov: Array
    df: int | None

    def _statistic(self, offsets: Array) -> float:
        a = np.r_[1, offsets]
        mean = a @ self.means
        return float(mean @ np.linalg.solve(np.einsum("i,iajb,j->ab", a, self.cov, a), mean))

    def test(self, value: Any) -> TestResult:
        if isinstance(value, Mapping | pd.Series):
            value = [value.get(name, np.nan) for name in self.names]
        values = np.asarray(value, dtype=float).ravel()
        if len(values) != len(self.names) or not np.isfinite(values).all():
            raise ValueError(
                f"Give one finite value for each endogenous treatment: {listing(self.names)}."
            )
        statistic = self._statistic((values - self.center) / self.unit)
        return quadratic_test("Anderson-Rubin", statistic, self.means.shape[1], self.df)

    def confidence_set(self, alpha: float) -> ConfidenceSet:
        if len(self.names) != 1:
            raise IdentificationError(
                f"The set is for one endogenous treatment, and there are {len(self.names)}. "
                "Test joint values with anderson_rubin([...])."
            )
        critical = wald_critical_value(alpha, self.means.shape[1], self.df)
        roots = self._boundaries(critical)
        outer = 1 + 2 * np.abs(roots).max(initial=0)
        inside = np.r_[-outer, (roots[1:] + roots[:-1]) / 2, outer][: len(roots) + 1]
        ends = np.r_[-np.inf, self.center[0] + self.unit[0] * roots, np.inf].tolist()
        intervals: list[tuple[float, float]] = []
        for low, high, point in zip(ends, ends[1:], inside, strict=False):
            if self._statistic(point) <= critical:
                joins = intervals and intervals[-1][1] == low
                intervals.append((intervals.pop()[0] if joins else low, high))
        return ConfidenceSet(intervals, self.names[0], alpha)

    def _boundaries(self, critical: float) -> Array:
        """The statistic equals c where det(c Ω(θ) − g g') = 0: a quadratic eigenvalue problem."""
        form = critical * self.cov - np.multiply.outer(self.means, self.means)
        form /= np.abs(form).max()
        identity = np.eye(self.means.shape[1])
        left = np.block(
            [[0 * identity, identity], [-form[0, :, 0], -form[0, :, 1] - form[1, :, 0]]]
        )
        roots = scipy.linalg.eigvals(left, scipy.linalg.block_diag(identity, form[1, :, 1]))
        roots = roots[np.isfinite(roots)]
        return np.unique(roots.real[np.abs(roots.imag) <= 1e-8 * (1 + np.abs(roots.real))])


def first_stage(record: Record) -> pd.DataFrame:
    """Return one row of statistics for each endogenous treatment."""
    reduced = ReducedForm(record)
    return pd.DataFrame([reduced.strength(j) for j in range(len(reduced.names))], reduced.names)


def weakest_first_stage(record: Record) -> tuple[str, float] | None:
    """Return the effective F, or with several endogenous treatments the least conditional F."""
    if not record.about.instrumented:
        return None
    table = first_stage(record)
    kind = "effective" if len(table) == 1 else "conditional"
    value = float(table[f"{kind}_f"].min())
    return None if np.isnan(value) else (kind, value)
