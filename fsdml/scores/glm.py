"""Logit and Poisson scores for E[y | d, x] = G(d'θ + g(x)).

The score is (y − G(·))(d − m(x)), where m is the G′-weighted regression of d on x. The index is
written (d − m)'θ + l(x) with l = g + m'θ, so that shifting d by a constant changes nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from fsdml._typing import Array, Mask
from fsdml.engine.moments import Moments, hat_shares, mean_score, regression_loadings
from fsdml.errors import DataError, FormulaError, Note, counted
from fsdml.jackknife.shortcuts import Shortcut, index_shortcut, regressions
from fsdml.learners.linear.irls import FAMILIES, Family
from fsdml.learners.linear.separation import check_separation
from fsdml.learners.trainer import Request, Trainer
from fsdml.record import Record
from fsdml.scores.base import BuiltIn, Eta, Forecast, Remarks, Score, require_binary
from fsdml.scores.identification import check_identified, check_residual_variation, linear_residuals
from fsdml.scores.traits import INCIDENTAL_PARAMETERS, Traits, fit_from_residuals
from fsdml.support.linalg import is_positive_definite, weighted

INDEX = "l(x)"
_WIDEST_OFFSET = 50  # exposures that differ by a factor of e⁵⁰ suggest a missing log
_NEWTON_STEPS = 12
_SETTLED = 1e-8  # a change in the index that ends them
_DIVERGED = 10  # a change in the index that abandons them for the general search


@dataclass(frozen=True, eq=False)
class _IndexMoments(Moments):
    """ψ = (d − m) (y − G((d − m)'θ + l)), with G the family's inverse link."""

    family: Family
    outcome: Array
    treatments: Array  # d − m(x)
    offset: Array  # l(x) plus any offset
    start: Array

    def _index(self, theta: Array) -> Array:
        return self.treatments @ theta + self.offset

    def residuals(self, theta: Array) -> Array:
        return self.outcome - self.family.mean(self._index(theta))

    def scores(self, theta: Array) -> Array:
        return self.treatments * self.residuals(theta)[:, None]

    def _information(self, theta: Array, weights: Array | None) -> Array:
        return weighted(self.family.slope(self._index(theta)), weights)

    def jacobian(self, theta: Array, weights: Array | None) -> Array:
        scaled = weighted(self.treatments, self._information(theta, weights))
        return scaled.T @ self.treatments / len(scaled)

    def solution(self, weights: Array | None) -> Array | None:
        """Take plain Newton steps, and leave any trouble to the general search."""
        theta = self.start
        for _ in range(_NEWTON_STEPS):
            slope = self.jacobian(theta, weights)
            if not is_positive_definite(slope):
                break
            step = np.linalg.solve(slope, mean_score(self.scores(theta), weights))
            theta = theta + step
            move = np.abs(self.treatments @ step).max()
            if move < _SETTLED:
                return theta
            if not move < _DIVERGED:
                break
        return None

    def leverage(self, theta: Array, weights: Array | None) -> Array:
        return hat_shares(self.treatments, self._information(theta, weights))

    def loadings(self, theta: Array, weights: Array | None) -> Array | None:
        return regression_loadings(self.treatments, self._information(theta, weights))


def _event_cells(record: Record, with_non_events: bool) -> list[Mask]:
    """Mark the events, and perhaps the non-events, in each arm of each binary treatment."""
    observed = record.rows.observed
    events = observed[record.about.outcome] > 0
    kinds = [events, ~events] if with_non_events else [events]
    treatments = [observed[name] for name in record.about.names]
    binary = [each for each in treatments if np.isin(each, (0, 1)).all()]
    return [(each == value) & kind for each in binary for value in (0, 1) for kind in kinds]


_NOT_LINEAR = "a {} coefficient is no linear functional of the regression; use score='ate'"


@dataclass(frozen=True, eq=False)
class _IndexScore(BuiltIn):
    """The score ψ = (d − m) (y − G((d − m)'θ + l)), for any inverse link G.

    A pilot regression of y on d and the controls gives the index, and so l and the weights G′ of
    the regressions m. The nuisances are l, named `INDEX`, and each m, named after its treatment.
    """

    chained = True
    _name: ClassVar[str]  # the key of G in `FAMILIES`

    def validate(self) -> None:
        if self.design.instruments is not None:
            raise FormulaError(
                f"score={self._name!r} takes no instruments. Remove the |, or write the moments "
                "yourself with fsdml.MomentModel."
            )
        for learner in (self.learners["outcome"], self.learners["treatment"]):
            if not learner._on_basis:
                raise ValueError(
                    f"score={self._name!r} fits d'θ + g(x) inside the link, which needs a learner "
                    f"that is linear in a basis, and {learner._label} is not. Use 'auto', 'ols', "
                    "'mpb-lasso', 'ridge' or 'elastic-net'."
                )

    def separated(self) -> Mask:
        treatments = self.design.treatments.values
        controls = self.design.controls
        are_free = self.learners["outcome"]._keeps_linear and not controls.is_wide
        terms = controls.values.T if are_free else controls.values.T[:0]
        return check_separation(self._name, self.outcome, treatments, terms, self.sample.effects)

    def screened(self) -> tuple[Score, list[Note]]:
        residuals = linear_residuals(self.design)
        # An outcome that the controls determine is separation, which the fit reports.
        residuals[self.design.outcome.names[0]] = self.outcome - self.outcome.mean()
        check_identified(self.design, residuals)
        return self, []

    def check_cross_fitting(self) -> None:
        if self.sample.effects:
            raise ValueError(
                f"cross_fit= cannot be used with fe() and score={self._name!r}: held-out clusters "
                "have no estimated effects to put inside the link. Leave out cross_fit=."
            )

    @cached_property
    def _level(self) -> float:
        """The log of the mean exposure, which the learner's intercept holds."""
        offset = self.design.offset
        weights = self.sample.weights
        if offset is None:
            return 0.0
        return float(offset.max() + np.log(np.average(np.exp(offset - offset.max()), 0, weights)))

    def learn(self, trainer: Trainer) -> dict[str, Array]:
        controls = self.design.controls
        treatments = self.design.treatments.values
        name = self.design.outcome.names[0]
        offset = self.design.offset
        pilot = Request(
            name,
            self.outcome,
            controls,
            self.learners["outcome"],
            self._name,
            forced=treatments - treatments.mean(axis=0),
            exposure=None if offset is None else np.exp(offset - self._level),
        )
        index = trainer.learn([pilot])[name]
        slope = pilot.working(index)[1]
        requests = [
            Request(each, column, controls, self.learners["treatment"], weights=slope)
            for each, column in zip(self.names, treatments.T, strict=True)
        ]
        eta = trainer.learn(requests)
        index = index - self._level - self._partialled(eta) @ trainer.learned.slopes[name]
        return {INDEX: index, **eta}

    def predict(self, new: Forecast, theta: Array) -> Array:
        return FAMILIES[self._name].mean(self.index(new, theta))

    def index(self, new: Forecast, theta: Array) -> Array:
        name = self.design.outcome.names[0]
        center = self.design.treatments.values.mean(axis=0)
        fitted = np.column_stack([new.nuisance(each, new.controls) for each in self.names])
        index = new.nuisance(name, new.controls, new.treatments - center) - self._level
        index += (new.treatments - fitted) @ (theta - new.slopes[name])
        return index if new.offset is None else index + new.offset

    def _partialled(self, eta: Eta) -> Array:
        """Return d − m, as rows by treatments."""
        return self.design.treatments.values - np.column_stack([eta[n] for n in self.names])

    def review(self, eta: Eta) -> Remarks:
        residuals = dict(zip(self.names, self._partialled(eta).T, strict=True))
        check_residual_variation(self.design, residuals)
        return Remarks()

    def moments(self, eta: Eta) -> _IndexMoments:
        family = FAMILIES[self._name]
        start = np.zeros(len(self.names))
        index = eta[INDEX] if self.design.offset is None else eta[INDEX] + self.design.offset
        return _IndexMoments(family, self.outcome, self._partialled(eta), index, start)

    def absorbed_weights(self, eta: Eta, theta: Array) -> Array:
        slope = self.moments(eta)._information(theta, None)
        return weighted(np.maximum(slope, 1e-14 * slope.mean()), self.sample.weights)

    def shortcut(self, trainer: Trainer, eta: Eta, theta: Array, exact: bool) -> Shortcut | None:
        """Take one Newton step: delete from the weighted least squares around the fitted index."""
        name = self.design.outcome.names[0]
        fits = None if exact else regressions(trainer, [name, *self.names])
        if not fits:
            return None
        working, slope = trainer.requests[name].working(trainer.learned.values[name])
        residuals = np.vstack([working, self._partialled(eta).T])
        return index_shortcut(fits, residuals, slope, self.sample, theta)


@dataclass(frozen=True, eq=False)
class PartiallyLogit(_IndexScore):
    """The logit score for a binary outcome: ψ = (d − m) (y − expit((d − m)'θ + l))."""

    traits = Traits(
        label="Logit",
        has_outcome_residuals=True,
        no_fixed_effects=INCIDENTAL_PARAMETERS,
        no_predictions=None,
        no_sensitivity=_NOT_LINEAR.format("logit"),
        outcome_fit=fit_from_residuals,
        event_cells=partial(_event_cells, with_non_events=True),
    )
    title = "Partially linear logit"
    _name = "logit"

    def validate(self) -> None:
        super().validate()
        require_binary(self.design.outcome, "outcome", self._name)


@dataclass(frozen=True, eq=False)
class PartiallyPoisson(_IndexScore):
    """The Poisson score for a non-negative outcome: ψ = (d − m) (y − exp((d − m)'θ + l)).

    Any offset is added to the index.
    """

    traits = replace(
        PartiallyLogit.traits,
        label="Poisson",
        takes_offset=True,
        drops_zero_groups=True,
        no_fixed_effects=None,
        no_sensitivity=_NOT_LINEAR.format("Poisson"),
        event_cells=partial(_event_cells, with_non_events=False),
    )
    _name = "poisson"

    title = "Partially linear Poisson"

    def validate(self) -> None:
        super().validate()
        if self.design.offset is not None and np.ptp(self.design.offset) > _WIDEST_OFFSET:
            raise DataError(
                f"The offset spans {np.ptp(self.design.offset):.3g}, and it is on the log scale. "
                "For a size such as population, pass exposure= instead."
            )
        negative = int((self.outcome < 0).sum())
        if negative:
            raise DataError(
                f"score='poisson' needs a non-negative outcome, but "
                f"{self.design.outcome.names[0]!r} is negative in {counted(negative, 'row')}. "
                "Drop those rows, or use score='linear'."
            )
