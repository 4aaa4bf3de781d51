"""The protocol that built-in scores and users' scores both meet."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, TypeVar

import numpy as np

from fsdml._typing import Array, Mask
from fsdml.engine.moments import LinearMoments, Moments, hat_shares
from fsdml.errors import DataError, Note, listing
from fsdml.jackknife.polynomial_score import Expanded
from fsdml.jackknife.shortcuts import Shortcut
from fsdml.learners.base import Learner
from fsdml.learners.ols import OLS
from fsdml.learners.trainer import Trainer
from fsdml.sample.clusters import Dimension
from fsdml.sample.controls import Controls
from fsdml.sample.design import Block, Design, Sample
from fsdml.scores.traits import Traits
from fsdml.support.linalg import root_weighted

Eta = Mapping[str, Array]
_Score = TypeVar("_Score", bound="BuiltIn")


@dataclass(frozen=True)
class Remarks:
    """What a score has to say about its fitted nuisances."""

    facts: dict[str, str] = field(default_factory=dict)  # lines for the summary's header
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True, eq=False)
class Forecast:
    """New rows. `nuisance(name, controls, forced)` predicts for them, effects included."""

    treatments: Array
    controls: Controls
    offset: Array | None
    nuisance: Callable[..., Array]
    slopes: Mapping[str, Array]  # of each index's forced columns


class Score(ABC):
    """Holds its data, asks a trainer for its nuisances, and turns them into moments."""

    traits: ClassVar[Traits]
    chained: ClassVar[bool] = False  # whether a later nuisance is built from an earlier one

    @property
    def title(self) -> str:
        """The model's name in the summary."""
        return self.traits.label

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The parameters."""

    @property
    @abstractmethod
    def sample(self) -> Sample: ...

    @property
    @abstractmethod
    def n_controls(self) -> int:
        """The most that any nuisance has."""

    @abstractmethod
    def take(self, rows: Mask) -> Score: ...

    @abstractmethod
    def learn(self, trainer: Trainer) -> dict[str, Array]: ...

    @abstractmethod
    def moments(self, eta: Eta) -> Moments: ...

    @abstractmethod
    def features(self, nuisance: str) -> Controls | None:
        """Return the variables of which a nuisance is a function."""

    @abstractmethod
    def learners_in_use(self) -> list[Learner]: ...

    @abstractmethod
    def search_roles(self, eta: Eta) -> dict[str, bool]:
        """Name the nuisances to search for missed terms, and say whether each leads.

        Bias is a sum of products of two nuisances' errors. Each product has a leader's in it.
        """

    def label(self, nuisance: str) -> str:
        """Return the user's name for a nuisance's target."""
        return nuisance

    @property
    def moment_names(self) -> tuple[str, ...] | None:
        return self.names

    def leverage(self, eta: Eta, moments: Moments, theta: Array, weights: Array | None) -> Array:
        """Return each row's share of the information on θ."""
        representer = self.representer(eta)
        if representer is None:
            return moments.leverage(theta, weights)
        return hat_shares(representer, weights)

    def loadings(
        self, eta: Eta, moments: Moments, theta: Array, weights: Array | None
    ) -> Array | None:
        """Return rows whose squares are each parameter's leverage, if `leverage` will not do."""
        if self.sample.effects and (representer := self.representer(eta)) is not None:
            return root_weighted(representer, weights)  # the correction for effects needs signs
        is_plain = isinstance(moments, LinearMoments) and len(theta) == 1
        return None if is_plain else moments.loadings(theta, weights)

    def representer(self, eta: Eta) -> Array | None:
        """Return the weight on each row's outcome, by parameter, if the moments do not show it."""
        return None

    def screened(self) -> tuple[Score, list[Note]]:
        """Check identification before learning, and return the score without redundant parts."""
        return self, []

    def complete(self, eta: Eta) -> Eta:
        """Finish nuisances that were pieced together from cross-fitting blocks."""
        return eta

    def review_held_out(self, eta: Eta) -> list[Note]:
        """Check cross-fitted nuisances, once they are complete."""
        return []

    def review(self, eta: Eta) -> Remarks:
        """Check the fitted nuisances."""
        return Remarks()

    def shortcut(self, trainer: Trainer, eta: Eta, theta: Array, exact: bool) -> Shortcut | None:
        """Return a fast way to delete clusters from the trainer's fit, or None to refit.

        Unless it must be `exact`, it may approximate.
        """
        return None

    def undefined(self, groups: Dimension) -> Mask | None:
        """Mark, by group, the parameters that its deletion may leave without data."""
        return None

    def absorbed_weights(self, eta: Eta, theta: Array) -> Array | None:
        """Return the weights under which any fixed effects are projected out."""
        return self.sample.weights

    def with_linear_controls(self) -> Score | None:
        """Return the same score with least squares as its learner, if that is another model.

        It is None too where the controls are too many for least squares.
        """
        if set(self.learners_in_use()) <= {OLS()} or self.has_wide_controls:
            return None
        return self.with_learner(OLS())

    @property
    @abstractmethod
    def has_wide_controls(self) -> bool: ...

    @abstractmethod
    def with_learner(self, learner: Learner) -> Score:
        """Return the same score with one learner for every nuisance."""

    def check_cross_fitting(self) -> None:  # noqa: B027
        """Refuse cross-fitting where it cannot work."""

    def check_perturbation(self) -> None:  # noqa: B027
        """Refuse the orthogonality check where nuisances cannot move one at a time."""


@dataclass(frozen=True, eq=False)
class BuiltIn(Score):
    """A score that the `score` argument names. `learners` has one entry for each role."""

    design: Design
    learners: Mapping[str, Learner]
    clip: float

    @property
    def names(self) -> tuple[str, ...]:
        return self.design.treatments.names

    @property
    def sample(self) -> Sample:
        return self.design.sample

    @property
    def n_controls(self) -> int:
        return self.design.controls.size

    @property
    def outcome(self) -> Array:
        return self.design.outcome.values[:, 0]

    def learners_in_use(self) -> list[Learner]:
        if not self.design.controls.size:
            return []
        roles = ["outcome", "treatment"] + ["instrument"] * (self.design.instruments is not None)
        return [self.learners[role] for role in roles]

    @property
    def has_wide_controls(self) -> bool:
        return self.design.controls.is_wide

    def with_learner(self: _Score, learner: Learner) -> _Score:
        return replace(self, learners=dict.fromkeys(self.learners, learner))

    def search_roles(self, eta: Eta) -> dict[str, bool]:
        return dict.fromkeys(self.names, True) | {self.design.outcome.names[0]: False}

    def validate(self) -> None:
        """Refuse data that the score is not for."""

    def separated(self) -> Mask | None:
        """Mark any rows that the controls predict perfectly, and which are to be left out."""
        return None

    def review_groups(self, eta: Eta, basis: Array, names: Sequence[str]) -> list[Note]:
        """Check the fitted nuisances within each group, of which `basis` has the dummies."""
        return []

    def expanded(self, trainer: Trainer, eta: Eta, exact: bool) -> Expanded | None:
        """Return the score as a polynomial in the refits of its nuisances, if that will do."""
        return None

    def predict(self, new: Forecast, theta: Array) -> Array:
        """Return the outcome's mean in new rows, unless the traits refuse predictions."""
        raise NotImplementedError

    def companion(self) -> BuiltIn | None:
        """Return a score that learns what predictions need and the estimate does not."""
        return None

    def take(self: _Score, rows: Mask) -> _Score:
        return replace(self, design=self.design.take(rows))

    def features(self, nuisance: str) -> Controls | None:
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
