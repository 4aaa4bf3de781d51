"""The scores that the `score` argument names."""

from fsdml.scores.base import BuiltIn
from fsdml.scores.glm import PartiallyLogit, PartiallyPoisson
from fsdml.scores.linear import PartiallyLinear
from fsdml.scores.treatment import AverageEffect, EffectOnTreated, LocalEffect

SCORES: dict[str, type[BuiltIn]] = {
    "linear": PartiallyLinear,
    "ate": AverageEffect,
    "att": EffectOnTreated,
    "late": LocalEffect,
    "logit": PartiallyLogit,
    "poisson": PartiallyPoisson,
}
