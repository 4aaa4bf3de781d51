"""Let partially linear models that differ only in their outcome share their passes over the rows.

They share one design, one basis and its Gram matrices. Each is still tuned and searched by itself,
so it equals its own single fit up to rounding.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fsdml.data.build import Specification, swapped_outcomes
from fsdml.data.selection import Provenance
from fsdml.errors import Note
from fsdml.learners.base import Learner
from fsdml.learners.ols import OLS
from fsdml.learners.smoother import BasisLearner
from fsdml.learners.trainer import Learned, Plan, Request, learn_apart
from fsdml.models.pipeline import Description, Pipeline
from fsdml.scores.base import BuiltIn
from fsdml.scores.identification import variables
from fsdml.scores.linear import PartiallyLinear
from fsdml.support import budgets


@dataclass(frozen=True, eq=False)
class Draft:
    """A built-in model whose design is built, and whose identification is not yet checked."""

    score: BuiltIn
    provenance: Provenance
    description: Description
    notes: Sequence[Note]


def for_outcomes(
    draft: Draft, spec: Specification, others: Sequence[Specification]
) -> list[Draft | None]:
    """Return the draft of `spec`, and then of each of `others` that can share its design."""
    score = draft.score
    if not isinstance(score, PartiallyLinear) or score.design.controls.is_wide:
        return [draft]
    designs = [score.design, *swapped_outcomes(score.design, draft.provenance, spec, others)]
    scores = {k: replace(score, design=each) for k, each in enumerate(designs) if each}
    if len(scores) == 1:
        return [draft]
    drafts: list[Draft | None] = [None] * len(designs)
    for (k, own), linear in zip(scores.items(), _apart(list(scores.values()), OLS()), strict=True):
        description = replace(draft.description, outcome=own.design.outcome.names[0])
        drafts[k] = replace(draft, score=replace(own, linear=linear), description=description)
    return drafts


def learn_together(model: Pipeline, models: Sequence[Pipeline]) -> None:
    """Learn a model's nuisances with those of the `models` that share its design and clusters.

    Each keeps the result as `known`, which serves unless its search adds terms.
    """
    score = model._score
    if not _is_waiting(model):
        return
    assert isinstance(score, PartiallyLinear)
    peers = {m: m._score for m in models if _is_waiting(m) and m._score.sample is score.sample}
    scores = [own for own in peers.values() if isinstance(own, PartiallyLinear)]
    scores = scores[: budgets.OUTCOMES_AT_ONCE]
    if len(scores) > 1:
        for peer, own, known in zip(
            peers, scores, _apart(scores, score.learners["outcome"]), strict=False
        ):
            peer._score = replace(own, known=known)


def _is_waiting(model: Pipeline) -> bool:
    """Say whether a model has yet to learn its nuisances, all with one learner that can share."""
    score = model._score
    if not isinstance(score, PartiallyLinear) or score.known or (None, 0) in model._learned:
        return False
    learner, *others = set(score.learners.values())
    return not others and isinstance(learner, BasisLearner) and learner._shares_passes


def _apart(scores: Sequence[PartiallyLinear], learner: Learner) -> list[Learned]:
    """Fit each score's variables on the controls that they all have."""
    design = scores[0].design
    parts = [variables(score.design) for score in scores]
    columns = {name: column for part in parts for name, column in part.items()}
    requests = [Request(name, v, design.controls, learner) for name, v in columns.items()]
    return learn_apart(Plan(design.sample), requests, [tuple(part) for part in parts])
