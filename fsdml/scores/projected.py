"""Treatment effects that vary with a basis (Semenova and Chernozhukov 2021)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Array, Mask
from fsdml.engine.moments import LinearMoments, Moments, by_basis
from fsdml.fixed_effects import absorb
from fsdml.jackknife.shortcuts import Shortcut
from fsdml.learners.base import Learner
from fsdml.learners.trainer import Trainer
from fsdml.sample.controls import Controls
from fsdml.sample.design import Sample
from fsdml.scores.base import BuiltIn, Eta, Score
from fsdml.support.linalg import least_squares, root_weighted


@dataclass(frozen=True, eq=False)
class Projected(Score):
    """The score of group effects and curves: a parent's a − Bθ, with θ linear in a basis b.

        ψ = b (a − B b'β)

    It has the parent's nuisances. `basis` is rows by `labels`, and β runs over the basis within
    each of the parent's parameters.

    With fixed effects, that regression estimates an attenuation matrix times the true β. The field
    `blur` holds the matrix, to undo it. Alternatively, `reabsorbed` absorbs the fixed effects
    afresh from each interaction. See docs/methods/group-effects.md.
    """

    parent: BuiltIn
    basis: Array
    labels: tuple[str, ...]
    heading: str
    blur: Array | None = None
    reabsorbed: bool = False

    @property
    def title(self) -> str:
        return self.heading

    @property
    def names(self) -> tuple[str, ...]:
        own = self.parent.names
        return self.labels if len(own) == 1 else tuple(f"{a}:{b}" for a in own for b in self.labels)

    @property
    def moment_names(self) -> tuple[str, ...]:
        own = self.parent.moment_names or ()
        if own == self.parent.names:
            return self.names
        return tuple(f"{a}:{b}" for a in own for b in self.labels)

    @property
    def sample(self) -> Sample:
        return self.parent.sample

    @property
    def control_sets(self) -> list[Controls]:
        return self.parent.control_sets

    def mean_of(self, outcome: str) -> float:
        return self.parent.mean_of(outcome)

    def take(self, rows: Mask) -> Projected:
        return replace(self, parent=self.parent.take(rows), basis=self.basis[rows])

    def learn(self, trainer: Trainer) -> dict[str, Array]:
        return self.parent.learn(trainer)

    def features(self, nuisance: str) -> Controls | None:
        return self.parent.features(nuisance)

    def learners_in_use(self) -> list[Learner]:
        return self.parent.learners_in_use()

    def with_learner(self, learner: Learner) -> Score:
        return replace(self, parent=self.parent.with_learner(learner))

    def search_roles(self, eta: Eta) -> dict[str, bool]:
        return self.parent.search_roles(eta)

    def moments(self, eta: Eta) -> Moments:
        whole = self.parent.moments(eta)
        if self.blur is None and not self.reabsorbed:
            return whole.projected(self.basis)
        assert isinstance(whole, LinearMoments)
        if self.blur is not None:
            plain = whole.projected(self.basis)
            return LinearMoments(plain.z, plain.y, plain.x @ self.blur)
        effects = self.sample.effects
        weights = self.sample.weights
        # Restore what the fixed effects took from the treatment: its product with the basis is
        # not in their span.
        treatments = self.parent.design.treatments.values
        within = np.array(treatments.T)
        absorb(within, effects, weights)
        z, x = (by_basis(each, self.basis) for each in (whole.z, whole.x + treatments - within.T))
        for columns in (z, x):
            absorb(columns.T, effects, weights)
        return LinearMoments(z, whole.y, x)

    def loadings(
        self, eta: Eta, moments: Moments, theta: Array, weights: Array | None
    ) -> Array | None:
        representer = self.parent.representer(eta)
        if representer is None:
            return moments.loadings(theta, weights)
        slope = moments.jacobian(theta, weights)
        assert slope is not None
        rooted = root_weighted(representer, weights)
        return (least_squares(slope, np.eye(len(theta))) @ by_basis(rooted, self.basis).T).T

    def leverage(self, eta: Eta, moments: Moments, theta: Array, weights: Array | None) -> Array:
        return self.parent.leverage(eta, self.parent.moments(eta), theta, weights)

    def shortcut(self, trainer: Trainer, eta: Eta, theta: Array, exact: bool) -> Shortcut | None:
        expanded = None if self.reabsorbed else self.parent.expanded(trainer, eta, exact)
        return None if expanded is None else expanded.shortcut(self.basis, self.blur)
