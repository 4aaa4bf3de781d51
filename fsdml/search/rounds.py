"""Let the default learner grow: learn, search the residuals, add terms, and learn again."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fsdml.errors import IdentificationError, Note, counted, listing, warning
from fsdml.learners.linear.added import Added, Additions
from fsdml.learners.trainer import Plan
from fsdml.sample.controls import Controls
from fsdml.scores.base import BuiltIn, Score
from fsdml.scores.identification import linear_residuals
from fsdml.scores.training import TrainedScore
from fsdml.search.forward import Finding, examine, search
from fsdml.search.identifying import lost_design
from fsdml.search.lack_of_fit import LackOfFit
from fsdml.search.preparation import probe_sets
from fsdml.search.subsample import ARM_ROWS, arms_of, spread_rows
from fsdml.support import budgets

_ROUNDS = 3
_SPREAD = 0.15


@dataclass(frozen=True, eq=False)
class Growth:
    """The terms to add. `training` is the search's last fit, if the model's own is the same."""

    added: Additions = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    training: TrainedScore | None = None
    refused: bool = False  # terms were found, and could not be used


def grow(score: Score, seed: int, n_jobs: int | None = 1) -> Growth:
    """Search the score's rows, with the default learner in place of any other."""
    learners = score.learners_in_use()
    if not any(learner._grower for learner in learners):
        return Growth()
    is_own = all(learner._grower is learner for learner in learners)
    if (found := _in_subsample(score, seed, n_jobs)) is not None:
        return found if is_own else replace(found, training=None)
    if is_own:
        return _rounds(score, seed, n_jobs)
    try:
        return replace(_rounds(score, seed, n_jobs), training=None)
    except IdentificationError:  # the stand-in's trouble need not be the chosen learners'
        return Growth()


def _in_subsample(score: Score, seed: int, n_jobs: int | None) -> Growth | None:
    """Run a large sample's rounds on the rows that are searched, and fit all rows only once.

    Returns None at any sign that those rows are too few to stand for the rest.
    """
    if not isinstance(score, BuiltIn) or score.sample.n_rows < budgets.SEARCH_IN_SUBSAMPLE_ROWS:
        return None
    if score.traits.drops_zero_groups and score.sample.effects:
        return None  # a subsample has such groups anew
    pooled = replace(score.design, sample=replace(score.sample, effects=()))
    residuals = list(linear_residuals(pooled).values())  # they only tell the rows apart
    rows = np.zeros(score.sample.n_rows, dtype=bool)
    rows[spread_rows(residuals, score.sample)[0]] = True
    part = score.take(rows)
    if not _has_the_tails(part.design.controls, score.design.controls):
        return None
    try:
        found = _rounds(part, seed, n_jobs)
        assert found.training is not None
        if found.refused or any(note.category for note in found.training.trainer.learned.notes):
            return None
        if _has_a_rare_arm(found.training):
            return None
        plan = Plan(score.sample, seed, added=found.added, scouting=True)
        return replace(found, training=TrainedScore.run(score, plan, n_jobs))
    except IdentificationError:
        return None


def _has_a_rare_arm(training: TrainedScore) -> bool:
    """Say whether a subsample has so few rows of some arm that a search of all would take more."""
    requests = training.trainer.requests.values()
    arms = (arm for each in requests for arm in arms_of(each.target, each.subset))
    return any(0 < np.count_nonzero(arm) <= ARM_ROWS / 2 for arm in arms)


def _has_the_tails(some: Controls, every: Controls) -> bool:
    """Where a few rows set a control's scale, a subsample has another basis and other errors."""
    alike = np.abs(some.spread - every.spread) <= _SPREAD * every.spread
    return bool((alike | every.is_binary).all())


def lack_of_fit(score: Score, training: TrainedScore) -> LackOfFit:
    """Search the residuals of whatever learners were used."""
    roles = score.search_roles(training.eta)
    found: dict[str, dict[str, float]] = {}
    for probes in probe_sets(training.trainer, roles, score.sample):
        known = [probe.smoother.basis.added for probe in probes]
        found |= examine(probes, score.sample, known[0] if all(known) else None, _is_steady(score))
    return LackOfFit.of(found)


def _is_steady(score: Score) -> bool:
    """A learner that is tuned on folds keeps the search whose numbers go with them."""
    growers = filter(None, (learner._grower for learner in score.learners_in_use()))
    return all(grower._leaves_one_out for grower in growers)


def _findings(
    score: Score, training: TrainedScore, roles: Mapping[str, bool], known: Additions
) -> Iterator[tuple[tuple[str, ...], Finding]]:
    """Search once for each set of controls."""
    for probes in probe_sets(training.trainer, roles, score.sample):
        key = probes[0].smoother.controls.names
        yield key, search(probes, score.sample, known.get(key), _is_steady(score))


def _rounds(score: Score, seed: int, n_jobs: int | None) -> Growth:
    first = training = TrainedScore.run(score, Plan(score.sample, seed, scouting=True), n_jobs)
    roles = score.search_roles(first.eta)
    added: dict[tuple[str, ...], Added] = {}
    for round_ in range(_ROUNDS):
        found = dict(_findings(score, training, roles, added))
        if not (added or any(each.added for each in found.values())):
            return Growth(notes=_cap_notes(found), training=first)
        added = {key: each.added for key, each in found.items() if each.added}
        try:
            plan = Plan(score.sample, seed, added=added, scouting=True)
            training = TrainedScore.run(score, plan, n_jobs)
        except IdentificationError as error:
            return Growth(notes=(_failure_note(added, error),), training=first, refused=True)
        leaders = [name for name, leads in roles.items() if leads]
        if note := lost_design(score, leaders, first, training):
            return Growth(notes=(note,), training=first, refused=True)
        if round_ and all(each.n_new <= 1 for each in found.values()):
            break
    return Growth(added, _cap_notes(found), training)


def _terms(added: Additions) -> str:
    return listing((text for each in added.values() for text in each.texts), 2)


def _failure_note(added: Additions, error: Exception) -> Note:
    return warning(
        f"The learner misses {_terms(added)}, but the model cannot be fitted with them, so no "
        f"terms were added and the estimate may be biased. With them: {error}"
    )


def _cap_notes(found: Mapping[tuple[str, ...], Finding]) -> tuple[Note, ...]:
    sizes = [len(each.added.terms) if each.added else 0 for each in found.values() if each.capped]
    return tuple(
        warning(
            f"The search for missed confounding stopped at its cap of {counted(size, 'term')} "
            "with structure still left, so the estimate may be biased. Write the shapes that "
            "you expect into nuis(), or compare learner=['auto', 'boost']."
        )
        for size in sizes[:1]
    )
