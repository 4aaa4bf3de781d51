"""The scores that the `score` argument names."""

from collections.abc import Mapping

from fsdml.learners.base import Learner
from fsdml.record import Record
from fsdml.sample.design import Design
from fsdml.scores.arms import ArmEffects, has_arms
from fsdml.scores.base import BuiltIn, Score
from fsdml.scores.custom import UserScore
from fsdml.scores.glm import PartiallyLogit, PartiallyPoisson
from fsdml.scores.group_time import GroupTime
from fsdml.scores.linear import LinearStage, PartiallyLinear
from fsdml.scores.marginal import MarginalEffect
from fsdml.scores.traits import Traits
from fsdml.scores.treatment import AverageEffect, EffectOnTreated, LocalEffect, LocalStage

SCORES: dict[str, type[BuiltIn]] = {
    "linear": PartiallyLinear,
    "ate": AverageEffect,
    "att": EffectOnTreated,
    "late": LocalEffect,
    "ame": MarginalEffect,
    "logit": PartiallyLogit,
    "poisson": PartiallyPoisson,
}


OWN_SCORE = "custom"  # the names under which MomentModel and did record theirs
GROUP_TIME = "did"
STAGES: dict[type[Score], str] = {LinearStage: "linear stage", LocalStage: "late stage"}


def traits_of(record: Record) -> Traits:
    """Return the traits of the score that a fit used."""
    families: dict[str, type[Score]] = {OWN_SCORE: UserScore, GROUP_TIME: GroupTime, **SCORES}
    families |= {name: family for family, name in STAGES.items()}
    name = record.about.score
    return families[name].traits if name in families else Traits(label=name)


def build_score(name: str, design: Design, learners: Mapping[str, Learner], clip: float) -> BuiltIn:
    """Return the score of this name. "ate" with a categorical treatment has several arms."""
    family = ArmEffects if name == "ate" and has_arms(design.treatments) else SCORES[name]
    return family(design, learners, clip)
