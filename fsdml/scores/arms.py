"""The average effect of each arm of a categorical treatment, against its base level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fsdml._typing import Array, Mask
from fsdml.engine.moments import MeanMoments, Moments
from fsdml.errors import FormulaError, IdentificationError, Note, counted
from fsdml.learners.linear.separation import Overlap
from fsdml.learners.trainer import Request, Trainer
from fsdml.sample.design import Block
from fsdml.scores.base import Eta, Remarks
from fsdml.scores.treatment import (
    EXTREME,
    POOR_OVERLAP,
    PROPENSITY,
    AverageEffect,
    is_negligible,
    poor_overlap,
)
from fsdml.support.linalg import root_weighted
from fsdml.support.tolerances import TINY


def has_arms(treatments: Block) -> bool:
    """Say whether the columns are the dummies of one categorical, less its base level."""
    if treatments.size < 2 or len(set(treatments.terms)) > 1:
        return False
    chosen = treatments.values.sum(axis=1)
    return bool(np.isin(treatments.values, (0, 1)).all()) and set(np.unique(chosen)) == {0, 1}


@dataclass(frozen=True, eq=False)
class ArmEffects(AverageEffect):
    """The average effect of each arm k against the base, arm 0.

        ψ_k = s_k − s_0 − θ_k,  s_k = g_k + D_k (Y − g_k) / p_k

    D_k marks the arm, g_k is the outcome's regression in it, and p_k its propensity score against
    all other arms. Arrays by arm are arms by rows.
    """

    title = "Average effects of several arms"

    @property
    def _count(self) -> int:
        return self.design.treatments.size + 1

    @property
    def _dummies(self) -> Array:
        values = self.design.treatments.values
        return np.vstack([1 - values.sum(axis=1), values.T])

    def validate(self) -> None:
        if self.design.instruments is not None:
            raise FormulaError("score='ate' takes no instruments. Remove the |.")

    def _requests(self) -> list[Request]:
        controls = self.design.controls
        arms = list(enumerate(self._dummies))
        outcome, treatment = self.learners["outcome"], self.learners["treatment"]
        means = [Request(f"g{k}", self.outcome, controls, outcome, "mean", d == 1) for k, d in arms]
        labels = [f"the base arm of {self.design.treatments.terms[0]!r}", *map(repr, self.names)]
        # An arm lacks a comparison where it cannot occur. Where it must, another arm cannot.
        overlaps = [Overlap(f"the absence of {label}", unmatched=(0,)) for label in labels]
        return means + [
            Request(f"{PROPENSITY}{k}", d, controls, treatment, "probability", overlap=overlaps[k])
            for k, d in arms
        ]

    def _pairs(self, trainer: Trainer) -> list[tuple[str, str]]:
        return [(f"g{k}", f"{PROPENSITY}{k}") for k in range(self._count)]

    def label(self, nuisance: str) -> str:
        labels = [f"the base of {self.design.treatments.terms[0]}", *self.names]
        return {f"{PROPENSITY}{k}": each for k, each in enumerate(labels)}.get(nuisance, nuisance)

    def _by_arms(self, eta: Eta, stem: str) -> Array:
        return np.array([eta[f"{stem}{k}"] for k in range(self._count)])

    def _inverse_weights(self, eta: Eta) -> Array:
        return self._dummies / np.maximum(self._by_arms(eta, PROPENSITY), self.clip or TINY)

    def representer(self, eta: Eta) -> Array:
        weights = self._inverse_weights(eta)
        return (weights[1:] - weights[0]).T

    def loadings(self, eta: Eta, moments: Moments, theta: Array, weights: Array | None) -> Array:
        return root_weighted(self.representer(eta), weights)

    def moments(self, eta: Eta) -> MeanMoments:  # type: ignore[override]
        means = self._by_arms(eta, "g")
        signals = means + self._inverse_weights(eta) * (self.outcome - means)
        residual = self.outcome - (self._dummies * means).sum(axis=0)
        return MeanMoments((signals[1:] - signals[0]).T, np.ones((len(residual), 1)), residual)

    def _lacks_overlap(self, eta: Eta) -> Mask:
        return self._by_arms(eta, PROPENSITY).min(axis=0) < EXTREME

    def review(self, eta: Eta) -> Remarks:
        propensities = self._by_arms(eta, PROPENSITY)
        least = propensities.min(axis=0)
        notes = []
        negligible = np.any(list(map(is_negligible, propensities, self._dummies)), axis=0)
        if negligible.all() or max(least.min(), self.clip) <= 0:
            raise IdentificationError(
                "There is no overlap: some arm has a propensity of 0 in "
                f"{counted(int(negligible.sum()), 'row')}. The controls determine the arm, or "
                "the learner overfits. Drop those controls or rows, or pool arms."
            )
        for k, propensity in enumerate(propensities):
            arm = self.label(f"{PROPENSITY}{k}")
            unmatched = np.average(propensity < EXTREME, weights=self.sample.weights)
            if unmatched > POOR_OVERLAP:
                finding = f"the rows have a propensity of {arm!r} under {EXTREME:g}"
                notes.append(poor_overlap(unmatched, finding, "all arms occur"))
        if not notes and (clipped := int((least < self.clip).sum())):
            text = (
                f"A propensity was raised to {self.clip:g} in {counted(clipped, 'row')}, where "
                "overlap is poor. Check that the estimate is stable when clip= changes."
            )
            notes.append(Note(text))
        facts = {"Overlap": f"least propensity {least.min():.3f}, clip={self.clip:g}"}
        return Remarks(facts, tuple(notes))
