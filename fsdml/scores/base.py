"""The protocol that built-in scores and users' scores both meet.

A score is a moment function ψ(row, θ, η) with its data. A fit calls its hooks in this order:

1. `validate` and `separated`, when a built-in model is built;
2. `screened`, and `check_cross_fitting` if that is asked for;
3. `learn`, with `search_roles` if the learner searches for added terms;
4. `complete` and `review_held_out`, after cross-fitting only;
5. `review`, `moments`, `leverage` and `loadings`;
6. `shortcut`, `undefined` and `take`, if the covariance deletes clusters.

A new score subclasses `BuiltIn`, sets `traits`, writes `learn` and `moments`, and takes one line in
registry.py. Every other hook of `BuiltIn` has a default.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, TypeVar

import numpy as np

from fsdml._typing import Array, Mask
from fsdml.engine.moments import LinearMoments, Moments, hat_shares
from fsdml.errors import DataError, Note, listing
from fsdml.jackknife.shortcuts import Shortcut
from fsdml.jackknife.taylor import Expanded
from fsdml.learners.base import Learner
from fsdml.learners.ols import OLS
from fsdml.learners.trainer import Trainer
from fsdml.sample.clusters import Dimension
from fsdml.sample.controls import Controls
from fsdml.sample.design import Block, Design, Sample
from fsdml.scores.traits import Traits
from fsdml.support.linalg import root_weighted

Eta = Mapping[str, Array]  # the fitted nuisances η by name, each with one value for each row
_Score = TypeVar("_Score", bound="BuiltIn")


@dataclass(frozen=True)
class Remarks:
    """What a score has to say about its fitted nuisances."""

    facts: dict[str, str] = field(default_factory=dict)  # lines for the summary's header
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True, eq=False)
class Forecast:
    """New rows for which the outcome is to be predicted.

    `treatments` is rows by treatments. `nuisance(name, controls, forced)` predicts a fitted
    nuisance for these rows, fixed effects included.
    """

    treatments: Array
    controls: Controls
    offset: Array | None
    nuisance: Callable[..., Array]
    slopes: Mapping[str, Array]  # of each index's forced columns


class Score(ABC):
    """A moment function with its data. It has a trainer learn nuisances, and builds moments.

    A score is immutable: a hook that changes it returns a new one. `traits` declares which optional
    features it supports.
    """

    traits: ClassVar[Traits]
    chained: ClassVar[bool] = False  # whether a later nuisance is built from an earlier one

    @property
    def title(self) -> str:
        """The model's name in the summary: by default the traits' label. It can be a string."""
        return self.traits.label

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of θ, which label every result. No default."""

    @property
    @abstractmethod
    def sample(self) -> Sample:
        """The rows' weights, clusters and fixed effects, which every stage reads. No default."""

    @property
    @abstractmethod
    def control_sets(self) -> list[Controls]:
        """The controls of the nuisances, for `n_controls` and `has_wide_controls`. No default."""

    @property
    def n_controls(self) -> int:
        """The most controls that any nuisance has, which sets a fit's threads."""
        return max((each.size for each in self.control_sets), default=0)

    @abstractmethod
    def take(self, rows: Mask) -> Score:
        """Return the same score on the marked rows, for each refitted deletion. No default."""

    @abstractmethod
    def learn(self, trainer: Trainer) -> dict[str, Array]:
        """Pass `Request`s to `trainer.learn`, and return η: an array over all rows for each name.

        It is called for the fit, each round of the search, each cross-fitting block and each
        refitted deletion. The trainer decides which rows train and what is tuned, so the same
        requests must be made every time. No default.
        """

    @abstractmethod
    def moments(self, eta: Eta) -> Moments:
        """Return ψ as a function of θ alone, with the nuisances fixed at `eta`.

        It is called after each `learn`, and with perturbed nuisances by the orthogonality check, so
        it must not train anything. Return `LinearMoments` where ψ is linear in θ. No default.
        """

    @abstractmethod
    def features(self, nuisance: str) -> Controls | None:
        """Return the controls of which a nuisance is a function, or None if it has none.

        The orthogonality check perturbs the nuisance along them, and cross-fitting reads them for
        its notes. No default.
        """

    @abstractmethod
    def learners_in_use(self) -> list[Learner]:
        """Return the learners of the nuisances that have controls.

        The search and `with_linear_controls` read them, to decide whether to run. No default.
        """

    @abstractmethod
    def search_roles(self, eta: Eta) -> dict[str, bool]:
        """Name the nuisances to search for added terms, with True for each primary one.

        The search calls it after the first `learn`. The bias of θ̂ is a sum of products of two
        nuisances' estimation errors, and every product must contain a primary nuisance. See
        docs/methods/default-learner.md. No default.
        """

    def label(self, nuisance: str) -> str:
        """Return the user's name for a nuisance's target, for notes. By default, its own name."""
        return nuisance

    @property
    def moment_names(self) -> tuple[str, ...] | None:
        """The moments' names for the record, or None to number them. By default, `names`.

        A moment that is not named after a parameter is that of an excluded instrument.
        """
        return self.names

    def leverage(self, eta: Eta, moments: Moments, theta: Array, weights: Array | None) -> Array:
        """Return each row's share of the information on θ. The shares sum to one.

        It is called once θ is estimated, for the diagnostics. The default uses `representer` if
        there is one, and otherwise asks the moments.
        """
        representer = self.representer(eta)
        if representer is None:
            return moments.leverage(theta, weights)
        return hat_shares(representer, weights)

    def loadings(
        self, eta: Eta, moments: Moments, theta: Array, weights: Array | None
    ) -> Array | None:
        """Return the leverage vectors, as rows by parameters, or None if `leverage` serves all.

        It is called once θ is estimated, for effective numbers of clusters and the correction for
        fixed effects. The default asks the moments, unless they are linear in one parameter, or
        there are both fixed effects and a `representer`.
        """
        if self.sample.effects and (representer := self.representer(eta)) is not None:
            return root_weighted(representer, weights)  # the correction for effects needs signs
        is_plain = isinstance(moments, LinearMoments) and len(theta) == 1
        return None if is_plain else moments.loadings(theta, weights)

    def representer(self, eta: Eta) -> Array | None:
        """Return the Riesz representer, the weight on the outcome's residual: rows by parameters.

        `leverage` and `loadings` call it. The default, None, suits a score whose leverage can be
        read from its moments, as in a regression.
        """
        return None

    def mean_of(self, outcome: str) -> float | None:
        """Return the weighted mean of the dependent variable of this name, for a table."""
        return None

    def screened(self) -> tuple[Score, list[Note]]:
        """Check identification before learning. Return the score to fit, and any notes.

        Raise `IdentificationError`, or drop redundant instruments. The default checks nothing.
        """
        return self, []

    def complete(self, eta: Eta) -> Eta:
        """Return the final η, from nuisances that cross-fitting has pieced together by block.

        It is called only under cross-fitting. The default changes nothing.
        """
        return eta

    def review_held_out(self, eta: Eta) -> list[Note]:
        """Return notes on cross-fitted nuisances, after `complete`. By default there are none."""
        return []

    def review(self, eta: Eta) -> Remarks:
        """Check the fitted nuisances before θ is estimated, and return summary lines and notes.

        Raise if they cannot be used, as without overlap. The default has nothing to say.
        """
        return Remarks()

    def shortcut(self, trainer: Trainer, eta: Eta, theta: Array, exact: bool) -> Shortcut | None:
        """Return a fast way to delete clusters from the trainer's fit, or None to refit each.

        It is called if the covariance deletes clusters. With `exact` the deletions must equal
        refits, and otherwise they may be approximate and are spot-checked. The default is None,
        which is always correct.
        """
        return None

    def undefined(self, groups: Dimension) -> Mask | None:
        """Mark the parameters that each deletion leaves without data, as groups by parameters.

        The jackknife holds those at their full-sample values. With the default, None, such a
        parameter counts as unidentified and gets a NaN standard error.
        """
        return None

    def absorbed_weights(self, eta: Eta, theta: Array) -> Array | None:
        """Return the row weights under which fixed effects are projected out, or None for ones.

        The correction for fixed effects calls it. The default is the sampling weights.
        """
        return self.sample.weights

    def with_linear_controls(self) -> Score | None:
        """Return the same score with least squares as its learner, for comparison with the fit.

        The summary's linear fit and `explain` call it. The default uses `with_learner`, and is None
        if that is the same model or the controls are too many for least squares.
        """
        if set(self.learners_in_use()) <= {OLS()} or self.has_wide_controls:
            return None
        return self.with_learner(OLS())

    @property
    def has_wide_controls(self) -> bool:
        """Whether the controls are too many for a comparison with least squares."""
        return any(each.is_wide for each in self.control_sets)

    @abstractmethod
    def with_learner(self, learner: Learner) -> Score:
        """Return the same score with one learner for every nuisance.

        `with_linear_controls` calls it. No default.
        """

    def check_cross_fitting(self) -> None:  # noqa: B027
        """Raise `ValueError` if cross-fitting cannot work. It is called before any is done.

        The default allows it.
        """

    def check_perturbation(self) -> None:  # noqa: B027
        """Raise `ValueError` if the nuisances cannot be moved one at a time.

        The orthogonality check calls it first. The default allows the check.
        """


@dataclass(frozen=True, eq=False)
class BuiltIn(Score):
    """A score that the `score` argument names, whose data are a formula's `design`.

    `learners` has an entry for each role: "outcome", "treatment" and "instrument". `clip` is the
    distance from 0 and 1 at which propensity scores are clipped. The hooks that are abstract in
    `Score` have defaults here, except for `learn` and `moments`.
    """

    design: Design
    learners: Mapping[str, Learner]
    clip: float

    @property
    def names(self) -> tuple[str, ...]:
        """The treatments' columns: one parameter for each."""
        return self.design.treatments.names

    @property
    def sample(self) -> Sample:
        return self.design.sample

    @property
    def control_sets(self) -> list[Controls]:
        return [self.design.controls]

    @property
    def outcome(self) -> Array:
        """The outcome, with one value for each row."""
        return self.design.outcome.values[:, 0]

    def learners_in_use(self) -> list[Learner]:
        """Return the learner of each role that the formula has, or none without controls."""
        if not self.design.controls.size:
            return []
        roles = ["outcome", "treatment"]
        if self.design.instruments is not None:
            roles.append("instrument")
        return [self.learners[role] for role in roles]

    def with_learner(self: _Score, learner: Learner) -> _Score:
        return replace(self, learners=dict.fromkeys(self.learners, learner))

    def search_roles(self, eta: Eta) -> dict[str, bool]:
        """Search the treatments, as primary, and the outcome.

        Override it unless the nuisances are named after those columns.
        """
        return dict.fromkeys(self.names, True) | {self.design.outcome.names[0]: False}

    def mean_of(self, outcome: str) -> float:
        is_outcome = outcome in self.design.outcome.names  # a first stage has a treatment instead
        block = self.design.outcome if is_outcome else self.design.treatments
        column = block.values[:, block.names.index(outcome)]
        return float(np.average(column, weights=self.sample.weights))

    def validate(self) -> None:
        """Raise `FormulaError`, `DataError` or `ValueError` for a model that the score is not for.

        It is called when the model is built. The default accepts everything.
        """

    def separated(self) -> Mask | None:
        """Mark the rows whose outcome is predicted perfectly, which then leave the sample.

        It is called when the model is built, after `validate`. The default, None, keeps all rows.
        """
        return None

    def review_groups(self, eta: Eta, basis: Array, names: Sequence[str]) -> list[Note]:
        """Return notes on the fitted nuisances within each group. By default there are none.

        `group_effects` calls it. `basis` has the groups' dummies, as rows by `names`.
        """
        return []

    def expanded(self, trainer: Trainer, eta: Eta, exact: bool) -> Expanded | None:
        """Return the score's second-order expansion in its nuisances, for fast deletions.

        The deletions of `group_effects` and `cate` call it, with `exact` as in `shortcut`. With the
        default, None, they are refits.
        """
        return None

    def predict(self, new: Forecast, theta: Array) -> Array:
        """Return the outcome's mean in each new row, for a result's `predict`.

        It is called only if `traits.no_predictions` is None, and must then be overridden.
        """
        raise NotImplementedError

    def index(self, new: Forecast, theta: Array) -> Array:
        """Return `predict` on the scale on which fixed effects add. By default that is its own."""
        return self.predict(new, theta)

    def stage(self, target: str) -> Score:
        """Return the score of an endogenous treatment or the outcome, given the instruments.

        It must learn the same nuisances as this score. Only a score with instruments needs one.
        """
        raise ValueError(f"The {self.traits.label} score has no first stage or reduced form.")

    def companion(self) -> BuiltIn | None:
        """Return a score for the nuisances that predictions need and the estimate does not.

        Predictions and sensitivity call it if `traits.has_companion` is set. The default is None.
        """
        return None

    def take(self: _Score, rows: Mask) -> _Score:
        """Return the same score on the marked rows. Override it if other fields run over rows."""
        return replace(self, design=self.design.take(rows))

    def features(self, nuisance: str) -> Controls | None:
        """Return the formula's controls, which every nuisance shares."""
        return self.design.controls


def require_binary(block: Block, role: str, score: str) -> None:
    """Refuse anything but one column of zeros and ones, with both present."""
    values = np.unique(block.values)
    if block.size != 1 or values.tolist() != [0, 1]:
        found = f"has the values {listing(values)}" if block.size == 1 else "has several columns"
        raise DataError(
            f"score={score!r} needs one binary {role}, coded 0 and 1 with both present, but "
            f"{listing(block.names)} {found}. Recode it, or use score='linear'."
            + (" For several arms, write it as one C() term." if score == "ate" else "")
        )
