"""The reduced form of an IV model: first-stage strength, and the Anderson-Rubin scores."""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from fsdml._typing import Array
from fsdml.covariance.adaptive import Parts
from fsdml.covariance.cov_types import CovarianceOptions
from fsdml.covariance.linearised import Linearised
from fsdml.covariance.sandwich import capacity, cluster_products
from fsdml.errors import IdentificationError
from fsdml.inference.anderson_rubin import AndersonRubin
from fsdml.inference.distributions import wald_pvalue
from fsdml.record import Covariance, Point, Record
from fsdml.scores.registry import traits_of
from fsdml.support.linalg import (
    is_positive_definite,
    least_squares,
    root_weighted,
    weighted,
    whitener,
)
from fsdml.support.tolerances import SINGULAR

# A cache for the warning, the summary and tables. Its key belongs to one fit and its clusters.
_STRENGTHS: WeakKeyDictionary[Covariance, tuple[str, float]] = WeakKeyDictionary()


class ReducedForm:
    """The outcome `y`, the endogenous treatments `x` and the excluded instruments `z`.

    Each is rows by columns, net of the controls and the exogenous treatments. `z` is orthonormal
    under the weights.
    """

    def __init__(self, record: Record) -> None:
        about = record.about
        linear = record.rows.linear
        self._record = record
        if linear is None or not about.instrumented:
            raise IdentificationError(
                "The model has no excluded instruments, so it has no first stage. "
                "This needs a formula such as 'y ~ d | z + nuis(x)'."
            )
        self.weights = record.rows.weights
        self.df = record.covariance.df if record.covariance.use_t else None
        endogenous = np.array([name not in about.moments for name in about.names])
        excluded = np.array([name not in about.names for name in about.moments])
        self.names = [name for name in about.names if name not in about.moments]
        columns = np.column_stack([linear.y, linear.x[:, endogenous], linear.z[:, excluded]])
        if not endogenous.all():
            exogenous = linear.x[:, ~endogenous]
            exogenous = exogenous @ whitener(exogenous, self.weights)
            columns -= exogenous @ self._project(exogenous, columns)
        self.y, self.x, z = np.split(columns, [1, 1 + len(self.names)], axis=1)
        self._endogenous, self._excluded = endogenous, excluded
        self._to_white = whitener(z, self.weights)
        self.z = z @ self._to_white
        self.n_instruments = z.shape[1]

    def _project(self, white: Array, values: Array) -> Array:
        """Return the coefficients of `values` on orthonormal columns."""
        return weighted(white, self.weights).T @ values / len(values)

    def _covariance(self, scores: Array, kind: str = "psd") -> Array:
        """Return the clustered covariance of the weighted mean of `scores`."""
        rows = weighted(scores, self.weights) / len(scores)
        record = self._record
        matrix = cluster_products(rows, record.clusters, kind, record.covariance.use_correction)
        return matrix if kind == "psd" or is_positive_definite(matrix) else self._covariance(scores)

    def strength(self, j: int) -> dict[str, float]:
        """Return the first-stage statistics of endogenous treatment j.

        The effective F is that of Montiel Olea and Pflueger (2013), and the conditional F that of
        Sanderson and Windmeijer (2016).
        """
        x = self.x[:, j]
        others = np.delete(self.x, j, axis=1)
        slopes, wald, effective = self._regress(x)
        conditional = wald
        if others.size:  # Sanderson and Windmeijer: what the other treatments leave of this one
            rest = x - others @ least_squares(self._project(self.z, others), slopes)
            conditional = self._regress(rest)[1]
        explained = slopes @ slopes / np.average(x**2, weights=self.weights)
        return {
            "partial_r2": explained if traits_of(self._record).is_least_squares else np.nan,
            "f_statistic": wald / self.n_instruments,
            "f_pvalue": wald_pvalue(wald, self.n_instruments, self.df),
            "effective_f": effective,
            "conditional_f": conditional / (self.n_instruments - others.shape[1]),
        }

    def effective_f(self) -> float:
        """Return the first treatment's effective F alone."""
        return _effective_f(*self._slopes(self.x[:, 0]))

    def _slopes(self, x: Array) -> tuple[Array, Array]:
        """Return the coefficients of x on the instruments, and their clustered covariance."""
        slopes = self._project(self.z, x)
        kind = CovarianceOptions.of(self._record.covariance).sandwich
        return slopes, self._covariance(self.z * (x - self.z @ slopes)[:, None], kind)

    def _regress(self, x: Array) -> tuple[Array, float, float]:
        """Return the coefficients of x on the instruments, their Wald statistic and effective F."""
        slopes, cov = self._slopes(x)
        effective = _effective_f(slopes, cov)
        if np.isinf(effective):
            return slopes, np.inf, np.inf
        if not self.is_testable():
            return slopes, np.nan, effective
        # An instrument for another group's treatment has neither slope nor noise here.
        values, vectors = np.linalg.eigh(cov)
        noisy = values > SINGULAR * values[-1]
        squares = (slopes @ vectors) ** 2
        if squares[~noisy].sum() > SINGULAR * (squares.sum() + values[-1]):
            return slopes, np.nan, effective
        return slopes, float((squares[noisy] / values[noisy]).sum()), effective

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
        if not (self.is_testable() and is_positive_definite(cov[0, :, 0])):
            raise IdentificationError(
                f"The Anderson-Rubin test needs the covariance of {self.n_instruments} moments, "
                "which the clusters cannot support. Use fewer instruments."
            )
        test = AndersonRubin(self.names, center, unit, means.reshape(shape), cov[None], self.df)
        record = self._record
        has_systems = all(each.systems is not None for each in record.replicates or ())
        if not (record.covariance.is_adaptive and has_systems):
            return test
        if self.n_instruments > sum(each.n_deletions - 1 for each in record.clusters):
            raise IdentificationError(
                f"The adaptive Anderson-Rubin test needs the covariance of {self.n_instruments} "
                "moments, which so few clusters or blocks of periods cannot support. Use fewer "
                "instruments."
            )
        return self._adapted(test, scores - means, residual.std())

    def is_testable(self) -> bool:
        """Say whether the clusters can support the Anderson-Rubin test."""
        return self.n_instruments < capacity(self._record.clusters)

    def _adapted(self, test: AndersonRubin, scores: Array, scale: float) -> AndersonRubin:
        """Apply the adaptive rule to the mean scores, as estimates with the fit's deletions."""
        record = self._record
        means = test.means.ravel()
        to_offsets = np.diag(np.r_[1, -test.unit])
        to_offsets[1:, 0] = -test.center
        replicates = []
        for deletions in record.replicates or ():
            assert deletions.systems is not None
            moved = self._to_white.T @ self._net(deletions.systems) @ to_offsets / scale
            replicates.append(
                replace(deletions, estimates=moved.swapaxes(1, 2).reshape(len(moved), -1))
            )
        influence = weighted(scores, self.weights) / len(scores)
        point = Point(means, means[None], influence[None], None)
        names = ("",) * len(means)
        rooted = root_weighted(self.z, self.weights)
        loadings = np.linalg.norm(rooted, axis=1, keepdims=True)
        linearised = Linearised(
            names, names, point, loadings, record.clusters, tuple(replicates), 0
        )
        at_estimate = linearised.linear(np.eye(self.n_instruments, len(means)))
        df = None if self.df is None else Parts.of(at_estimate).joint_df()
        covs = Parts.of(linearised).candidates.reshape(-1, *test.covs.shape[1:])
        return replace(test, covs=covs, df=df)

    def _net(self, systems: Array) -> Array:
        """Return the excluded instruments' products with y and x, net of exogenous treatments."""
        kept = np.r_[True, self._endogenous]
        own, exogenous = systems[:, self._excluded], systems[:, ~self._excluded]
        if kept.all():
            return own
        left, right = exogenous[:, :, ~kept], exogenous[:, :, kept]
        try:
            slopes = np.linalg.solve(left, right)
        except np.linalg.LinAlgError:  # a deletion leaves one of them without data
            slopes = np.array([least_squares(*pair) for pair in zip(left, right, strict=True)])
        return own[:, :, kept] - own[:, :, ~kept] @ slopes


def _effective_f(slopes: Array, cov: Array) -> float:
    """Return π′π / tr V, for coefficients π on orthonormal instruments with covariance V."""
    signal, noise = slopes @ slopes, np.trace(cov)
    return float(signal / noise) if noise > 1e-24 * signal else np.inf


def first_stage(record: Record) -> pd.DataFrame:
    """Return one row of statistics for each endogenous treatment."""
    reduced = ReducedForm(record)
    return pd.DataFrame([reduced.strength(j) for j in range(len(reduced.names))], reduced.names)


def weakest_first_stage(record: Record) -> tuple[str, float] | None:
    """Return the effective F, or with several endogenous treatments the least conditional F.

    It is NaN if any cannot be computed.
    """
    if not record.about.instrumented:
        return None
    if record.covariance not in _STRENGTHS:
        _STRENGTHS[record.covariance] = _weakest(ReducedForm(record))
    return _STRENGTHS[record.covariance]


def _weakest(reduced: ReducedForm) -> tuple[str, float]:
    if len(reduced.names) == 1:
        return "effective", reduced.effective_f()
    values = [reduced.strength(j)["conditional_f"] for j in range(len(reduced.names))]
    return "conditional", float(np.min(values))
