"""The scores that the `score` argument names."""

from collections.abc import Mapping

from fsdml.learners.base import Learner
from fsdml.sample.design import Design
from fsdml.scores.arms import ArmEffects, has_arms
from fsdml.scores.base import BuiltIn
from fsdml.scores.glm import PartiallyLogit, PartiallyPoisson
from fsdml.scores.linear import PartiallyLinear
from fsdml.scores.marginal import MarginalEffect
from fsdml.scores.treatment import AverageEffect, EffectOnTreated, LocalEffect

SCORES: dict[str, type[BuiltIn]] = {
    "linear": PartiallyLinear,
    "ate": AverageEffect,
    "att": EffectOnTreated,
    "late": LocalEffect,
    "ame": MarginalEffect,
    "logit": PartiallyLogit,
    "poisson": PartiallyPoisson,
}


def build_score(name: str, design: Design, learners: Mapping[str, Learner], clip: float) -> BuiltIn:
    family = ArmEffects if name == "ate" and has_arms(design.treatments) else SCORES[name]
    return family(design, learners, clip)
