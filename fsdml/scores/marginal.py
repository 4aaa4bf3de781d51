"""The average marginal effect of a continuous treatment, E[∂g/∂d] with g = E[y | d, x].

The score is ∂g/∂d − θ + α (y − g), where α is the Riesz representer of the derivative.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fsdml._typing import Array
from fsdml.engine.moments import LinearMoments, ratio
from fsdml.errors import DataError, FormulaError, Note
from fsdml.jackknife.shortcuts import Shortcut, Update
from fsdml.learners.auto import Auto
from fsdml.learners.ols import OLS
from fsdml.learners.penalised import Ridge
from fsdml.learners.riesz import SlopeFit, Slopes, SlopeSystem
from fsdml.learners.smoother import smoother_of
from fsdml.learners.trainer import Request, Trainer
from fsdml.sample.clusters import Dimension
from fsdml.sample.controls import Controls
from fsdml.scores.base import BuiltIn, Eta, Forecast, Remarks, Score
from fsdml.scores.identification import check_identified, check_residual_variation, linear_residuals
from fsdml.scores.traits import Traits, fit_from_regressions
from fsdml.support import budgets
from fsdml.support.linalg import row_chunks
from fsdml.support.parallel import progress

_FEW_VALUES = 8  # a treatment with fewer values gets a note that its slope is a parabola's
_LEAST_WIDTH = 150  # a smaller dictionary is charged as this wide, for the overhead of a deletion


@dataclass(frozen=True, eq=False)
class MarginalEffect(BuiltIn):
    """The average marginal effect (Chernozhukov, Newey and Singh 2022).

        ψ = ∂g/∂d + α (y − g) − θ

    The nuisances are "g", its derivative "slope", and the Riesz representer α, "riesz". Two more,
    "m" and "l", regress d and y on the controls. They shape the dictionary, and enter no moment.
    """

    traits = Traits(
        label="AME",
        has_group_effects=True,
        no_fixed_effects=None,
        no_predictions=None,
        no_sensitivity=(
            "the marginal effect's representer is penalised, which would understate the bounds"
        ),
        outcome_fit=fit_from_regressions,
    )
    chained = True

    title = "Average marginal effect"

    @property
    def _treatment(self) -> Array:
        return self.design.treatments.values[:, 0]

    def validate(self) -> None:
        learner = self.learners["outcome"]
        if self.design.instruments is not None or self.design.treatments.size != 1:
            raise FormulaError(
                "score='ame' takes one treatment and no instruments, as in 'y ~ d + nuis(x)'. It "
                "adds curvature and interactions itself; put other treatments in nuis()."
            )
        if len(np.unique(self._treatment)) == 2:
            raise DataError(
                f"score='ame' needs a continuous treatment, and {self.names[0]!r} has two values. "
                "Use score='ate'."
            )
        if not isinstance(learner, Auto | OLS | Ridge) or learner != self.learners["treatment"]:
            raise ValueError(
                "score='ame' differentiates one dictionary of the treatment and controls, so it "
                "needs one learner for both roles: 'auto', 'ols' or 'ridge'."
            )

    def screened(self) -> tuple[Score, list[Note]]:
        check_identified(self.design, linear_residuals(self.design))
        count = len(np.unique(self._treatment))
        text = (
            f"{self.names[0]!r} has only {count} values, so its slope is that of a parabola. "
            f"For the effect of each value, use C({self.names[0]}) with score='ate'."
        )
        return self, [Note(text)] if count < _FEW_VALUES else []

    def check_cross_fitting(self) -> None:
        if self.sample.effects:
            raise ValueError(
                "cross_fit= cannot be used with fe() and score='ame': held-out clusters have no "
                "estimated effects. Leave out cross_fit=."
            )

    def _beside(self, controls: Controls, treatment: Array) -> Controls:
        """Return the controls with the treatment as a last column: the arguments of g."""
        values = np.vstack([controls.values.T, treatment]).T
        return Controls(values, (*controls.names, *self.names), origins=controls.origins)

    def learn(self, trainer: Trainer) -> dict[str, Array]:
        controls = self.design.controls
        learner = self.learners["outcome"]
        assert isinstance(learner, Auto | OLS | Ridge)
        targets = {"m": self._treatment, "l": self.outcome}
        eta = trainer.learn([Request(n, each, controls, learner) for n, each in targets.items()])
        pilot = smoother_of(trainer.fitted("m"))
        both = self._beside(controls, self._treatment)
        assert pilot is not None
        eta |= trainer.learn([Request("g", self.outcome, both, Slopes(learner, pilot))])
        fit = trainer.fitted("g")
        assert isinstance(fit, SlopeFit)
        eta["slope"], eta["riesz"] = fit.slope_and_representer(both, self.sample)
        return eta

    def search_roles(self, eta: Eta) -> dict[str, bool]:
        return {"m": True, "l": False}

    def label(self, nuisance: str) -> str:
        return self.names[0] if nuisance == "m" else nuisance

    def review(self, eta: Eta) -> Remarks:
        check_residual_variation(self.design, {self.names[0]: self._treatment - eta["m"]})
        return Remarks()

    def check_perturbation(self) -> None:
        raise ValueError(
            "check_orthogonality() moves one nuisance at a time, and under score='ame' g cannot "
            "move without its slope. That score is orthogonal by construction."
        )

    def representer(self, eta: Eta) -> Array:
        return eta["riesz"][:, None]

    def moments(self, eta: Eta) -> LinearMoments:
        signal = eta["slope"] + eta["riesz"] * (self.outcome - eta["g"])
        return ratio(signal, np.ones(len(signal)))

    def predict(self, new: Forecast, theta: Array) -> Array:
        return new.nuisance("g", self._beside(new.controls, new.treatments[:, 0]))

    def shortcut(self, trainer: Trainer, eta: Eta, theta: Array, exact: bool) -> Shortcut | None:
        """Take each cluster's products from the whole, and solve again."""
        fit = trainer.fitted("g")
        sample = self.sample
        if sample.effects or not isinstance(fit, SlopeFit):
            return None
        system = SlopeSystem(fit.basis, trainer.requests["g"].controls, self.outcome, sample)
        whole = system.gram * sample.n_rows

        def without(rows: Array) -> float:
            chunks = row_chunks(len(rows), system.width)
            left = whole - sum(system.product(rows[chunk]) for chunk in chunks)
            return fit.debiased(left / left[0, 0])

        def without_each(groups: Dimension) -> Update | None:
            if groups.count * max(system.width, _LEAST_WIDTH) ** 3 > budgets.MARGINAL_EFFECT_WORK:
                return None
            members = progress(groups.cluster_rows(), groups.count, f"Deleting each {groups.name}")
            return Update(np.array([[[without(rows), 1.0]] for rows in members]))

        return without_each
