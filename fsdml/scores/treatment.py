"""Doubly robust scores for a binary treatment: ATE, ATT and LATE.

Each is linear in θ, ψ = a − bθ. For the ATT and the LATE, b is random, which is how their
variances account for the estimated shares of the treated and of compliers.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from fsdml._typing import Array, Mask
from fsdml.engine.moments import LinearMoments, ratio
from fsdml.errors import (
    DataError,
    FormulaError,
    IdentificationError,
    Note,
    counted,
    listing,
    warning,
)
from fsdml.jackknife.polynomial_score import Expanded, by_differences
from fsdml.jackknife.shortcuts import Shortcut
from fsdml.learners.linear.separation import Overlap
from fsdml.learners.trainer import Request, Trainer
from fsdml.record import Record
from fsdml.sample.design import Block
from fsdml.scores.base import BuiltIn, Eta, Forecast, Remarks, Score, require_binary
from fsdml.scores.identification import check_identified, linear_residuals
from fsdml.scores.traits import INCIDENTAL_PARAMETERS, Traits, fit_from_regressions
from fsdml.support.linalg import weighted

PROPENSITY = "propensity"
EXTREME = 0.01
POOR_OVERLAP = 0.1  # share of the population with an extreme propensity


def is_hopeless(chance: Array, members: Array) -> Mask:
    """Mark the rows whose chance of an arm is next to nothing, even for an arm that is rare."""
    return chance < min(1e-3, members.mean() / 10)


def _representer_squares(record: Record, j: int, on_treated: bool = False) -> Array:
    """The ATE's representer is α = D/p − (1 − D)/(1 − p). The ATT's is that times p/E[D]."""
    rows, clip = record.rows, record.about.clip
    if clip is None:
        raise DataError("This result was saved without what sensitivity() needs. Fit it again.")
    if PROPENSITY in rows.eta:
        chance = np.clip(rows.eta[PROPENSITY], clip, 1 - clip)
        treated = rows.observed[PROPENSITY]
        other, untreated = 1 - chance, 1 - treated
    else:
        arms = [f"{PROPENSITY}{k}" for k in (j + 1, 0)]
        chance, other = (np.maximum(rows.eta[arm], clip) for arm in arms)
        treated, untreated = (rows.observed[arm] for arm in arms)
    representer, moment = treated / chance - untreated / other, 1 / chance + 1 / other
    if on_treated:
        share = np.average(treated, weights=rows.weights)
        representer, moment = representer * chance / share, moment * treated * chance / share**2
    squares = 2 * moment - representer**2
    # With extreme propensities the orthogonal form can be negative, and the plain one stands in.
    return squares if np.average(squares, weights=rows.weights) > 0 else representer**2


def _take_up_cells(record: Record) -> list[Mask]:
    """Mark the treated and the untreated in each arm of the instrument."""
    return [record.rows.observed[name] == value for name in ("r0", "r1") for value in (0, 1)]


@dataclass(frozen=True, eq=False)
class AverageEffect(BuiltIn):
    """The nuisances are g0 and g1, the outcome's regressions in each arm, and the propensity."""

    traits = Traits(
        label="ATE",
        weights_by_propensity=True,
        propensity=PROPENSITY,
        has_group_effects=True,
        no_fixed_effects=INCIDENTAL_PARAMETERS,
        no_predictions=None,
        no_sensitivity=None,
        outcome_fit=fit_from_regressions,
        representer_squares=_representer_squares,
    )
    _name: ClassVar[str] = "ate"
    _arms: ClassVar[tuple[int, ...]] = (0, 1)
    _averaged: ClassVar[tuple[int, ...]] = (0, 1)  # the arms whose effects it averages
    _assigned_by: ClassVar[str] = "treatment"
    _ends: ClassVar[str] = "0 or 1"

    @property
    def title(self) -> str:
        return "Average treatment effect"

    @property
    def _assignment(self) -> Block:
        return self.design.instruments or self.design.treatments

    def validate(self) -> None:
        if (self.design.instruments is None) != (self._assigned_by == "treatment"):
            raise FormulaError(
                "score='late' needs one instrument, as in 'y ~ d | z + nuis(x)', and 'ate' and "
                f"'att' take none. The formula does not suit score={self._name!r}."
            )
        require_binary(self.design.treatments, "treatment", self._name)
        require_binary(self._assignment, self._assigned_by, self._name)

    def screened(self) -> tuple[Score, list[Note]]:
        check_identified(self.design, linear_residuals(self.design))
        return self, []

    def _by_arm(self, stem: str, target: Array, role: str, kind: str) -> list[Request]:
        controls, assigned = self.design.controls, self._assignment.values[:, 0]
        return [
            Request(f"{stem}{arm}", target, controls, self.learners[role], kind, assigned == arm)
            for arm in self._arms
        ]

    def _requests(self) -> list[Request]:
        assigned, learner = self._assignment.values[:, 0], self.learners[self._assigned_by]
        propensity = Request(PROPENSITY, assigned, self.design.controls, learner, "probability")
        overlap = Overlap(repr(self._assignment.names[0]), self._averaged, self._averaged)
        propensity = replace(propensity, overlap=overlap)
        return [*self._by_arm("g", self.outcome, "outcome", "mean"), propensity]

    def learn(self, trainer: Trainer) -> dict[str, Array]:
        return trainer.learn(self._requests())

    def search_roles(self, eta: Eta) -> dict[str, bool]:
        return {name: name.startswith(PROPENSITY) for name in eta}

    def label(self, nuisance: str) -> str:
        return self._assignment.names[0] if nuisance == PROPENSITY else nuisance

    def _propensity(self, eta: Eta) -> Array:
        return np.clip(eta[PROPENSITY], self.clip, 1 - self.clip)

    def _outcome_weights(self, eta: Eta) -> Array:
        """Return the signed inverse-probability weight on each row's outcome."""
        chance = self._propensity(eta)
        return (self._assignment.values[:, 0] - chance) / (chance * (1 - chance))

    def representer(self, eta: Eta) -> Array:
        return self._outcome_weights(eta)[:, None]

    def _contrast(self, target: Array, stem: str, eta: Eta) -> Array:
        """Return the augmented inverse-probability-weighted difference between the arms."""
        low, high = eta[f"{stem}0"], eta[f"{stem}1"]
        residual = target - np.where(self._assignment.values[:, 0] == 1, high, low)
        return high - low + self._outcome_weights(eta) * residual

    def moments(self, eta: Eta) -> LinearMoments:
        return ratio(self._contrast(self.outcome, "g", eta), np.ones(self.sample.n_rows))

    def shortcut(self, trainer: Trainer, eta: Eta, theta: Array, exact: bool) -> Shortcut | None:
        expanded = self.expanded(trainer, eta, exact)
        return None if expanded is None else expanded.shortcut()

    def _pairs(self, trainer: Trainer) -> list[tuple[str, str]]:
        return [(name, PROPENSITY) for name in trainer.requests if name != PROPENSITY]

    def expanded(self, trainer: Trainer, eta: Eta, exact: bool) -> Expanded | None:
        def systems(moved: Eta) -> Array:
            return self.moments(moved).row_systems()

        weights = self.sample.weights
        return None if exact else by_differences(trainer, systems, weights, self._pairs(trainer))

    def predict(self, new: Forecast, theta: Array) -> Array:
        arms = [1 - new.treatments.sum(axis=1), *new.treatments.T]
        if not np.isin(arms, (0, 1)).all():
            raise DataError(f"The treatment {self.names[0]!r} must be 0 or 1 in the new data.")
        means = [new.nuisance(f"g{k}", new.controls) for k in range(len(arms))]
        return (np.array(arms) * means).sum(axis=0)

    def review(self, eta: Eta) -> Remarks:
        chance, name = eta[PROPENSITY], self._assignment.names[0]
        assigned = self._assignment.values[:, 0]
        extreme = is_hopeless(chance, assigned) | is_hopeless(1 - chance, 1 - assigned)
        if extreme.all() or np.isin(self._propensity(eta), self._averaged).any():
            raise IdentificationError(
                f"There is no overlap: the propensity of {name!r} is 0 or 1 in "
                f"{counted(int(extreme.sum()), 'row')}. The controls determine it, or the learner "
                "overfits. Drop those controls or rows, raise clip=, or pass cross_fit= to fit()."
            )
        facts = {
            "Overlap": f"propensity {chance.min():.3f} to {chance.max():.3f}, clip={self.clip:g}"
        }
        return Remarks(facts, self._overlap_notes(chance))

    def review_groups(self, eta: Eta, basis: Array, names: Sequence[str]) -> list[Note]:
        """Rows without overlap can be few in the sample, and yet many in one group."""
        whom, weights = self._population()
        mass = weighted(np.ones(len(basis)), weights)
        shares = (mass * self._lacks_overlap(eta)) @ basis / (mass @ basis)
        poor = [name for name, share in zip(names, shares, strict=True) if share > POOR_OVERLAP]
        text = (
            f"Overlap is poor in the group {listing(poor)}: up to {shares.max():.0%} of {whom} "
            "there have an extreme propensity, so its effect extrapolates the outcome model and "
            "its standard error does not show it. Keep the rows where every arm occurs."
        )
        return [warning(text)] if poor else []

    def _lacks_overlap(self, eta: Eta) -> Mask:
        return self._beyond(eta[PROPENSITY], EXTREME)

    def _beyond(self, chance: Array, limit: float) -> Mask:
        """Mark the rows whose propensity is within `limit` of an end that harms this estimand."""
        return (chance < limit) | (chance > 1 - limit)

    def _population(self) -> tuple[str, Array | None]:
        """Name the rows that the effect is averaged over, and return their weights."""
        return "the rows", self.sample.weights

    def _overlap_notes(self, chance: Array) -> tuple[Note, ...]:
        (whom, weights), name = self._population(), self._assignment.names[0]
        unmatched = np.average(self._beyond(chance, EXTREME), weights=weights)
        if unmatched > POOR_OVERLAP:
            text = (
                f"Overlap is poor: {unmatched:.0%} of {whom} have a propensity of {name!r} within "
                f"{EXTREME:g} of {self._ends}, so the estimate extrapolates the outcome model and "
                "its standard error does not show it. Keep the rows where both arms occur"
            )
            return (warning(text + (", or use score='att'." if self._suits_att(chance) else ".")),)
        clipped = int(self._beyond(chance, self.clip).sum())
        text = (
            f"The propensity was clipped to [{self.clip:g}, {1 - self.clip:g}] in "
            f"{counted(clipped, 'row')} ({clipped / len(chance):.1%}), where overlap is poor. "
            "Check that the estimate is stable when clip= changes."
        )
        return (Note(text),) if clipped else ()

    def _suits_att(self, chance: Array) -> bool:
        treated = self._assignment.values[:, 0] == 1
        return self._name == "ate" and (chance[treated] > 1 - EXTREME).mean() <= POOR_OVERLAP


@dataclass(frozen=True, eq=False)
class EffectOnTreated(AverageEffect):
    """Only the untreated arm's regression is needed."""

    traits = replace(
        AverageEffect.traits,
        label="ATT",
        has_companion=True,
        representer_squares=functools.partial(_representer_squares, on_treated=True),
    )
    _name = "att"
    _arms = (0,)
    _averaged = (1,)
    _ends = "1"

    @property
    def title(self) -> str:
        return "Average effect on the treated"

    def companion(self) -> TreatedArm:
        return TreatedArm(self.design, self.learners, self.clip)

    def _outcome_weights(self, eta: Eta) -> Array:
        chance = self._propensity(eta)
        return (self._assignment.values[:, 0] - chance) / (1 - chance)

    def _beyond(self, chance: Array, limit: float) -> Mask:
        return chance > 1 - limit  # untreated rows that resemble no treated one do no harm

    def _population(self) -> tuple[str, Array | None]:
        return "the treated", weighted(self.design.treatments.values[:, 0], self.sample.weights)

    def moments(self, eta: Eta) -> LinearMoments:
        treated = self.design.treatments.values[:, 0]
        contrast = self._outcome_weights(eta) * (self.outcome - eta["g0"])
        share = np.average(treated, weights=self.sample.weights) or 1.0  # none, in a replicate
        return ratio(contrast / share, treated / share)


@dataclass(frozen=True, eq=False)
class TreatedArm(AverageEffect):
    """Learns g1 alone. The ATT needs it only for predictions and sensitivity."""

    _arms = (1,)

    def _requests(self) -> list[Request]:
        return self._by_arm("g", self.outcome, "outcome", "mean")

    def review(self, eta: Eta) -> Remarks:
        return Remarks()


@dataclass(frozen=True, eq=False)
class LocalEffect(AverageEffect):
    """The arms are the instrument's, and r0 and r1 are the chances of treatment in each."""

    traits = replace(
        AverageEffect.traits,
        label="LATE",
        no_predictions=(
            "score='late' models the outcome given the instrument, not given the treatment"
        ),
        no_sensitivity=(
            "with an instrument, the threat is to its validity, which these bounds do not cover"
        ),
        outcome_fit=None,
        representer_squares=None,
        event_cells=_take_up_cells,
    )
    _name = "late"
    _assigned_by = "instrument"

    @property
    def title(self) -> str:
        return "Local average treatment effect"

    @property
    def moment_names(self) -> tuple[str, ...]:
        return self._assignment.names

    def _requests(self) -> list[Request]:
        treated = self.design.treatments.values[:, 0]
        take_up = self._by_arm("r", treated, "treatment", "probability")
        harmless = Overlap(repr(self.names[0]), unmatched=())  # no chance of take-up is inverted
        return [*super()._requests(), *(replace(each, overlap=harmless) for each in take_up)]

    def moments(self, eta: Eta) -> LinearMoments:
        take_up = self._contrast(self.design.treatments.values[:, 0], "r", eta)
        return ratio(self._contrast(self.outcome, "g", eta), take_up)
