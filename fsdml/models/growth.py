"""Let the default learner grow: learn, search the residuals, add terms, and learn again."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from fsdml.errors import IdentificationError, Note, counted, listing, warning
from fsdml.inference.lack_of_fit import LackOfFit
from fsdml.learners.growth.added import Added, Additions
from fsdml.learners.growth.residuals import probe_sets
from fsdml.learners.growth.search import Finding, examine, search
from fsdml.learners.trainer import Plan, Trainer
from fsdml.scores.base import Eta, Score

_ROUNDS = 3
_DETERMINED = 0.02  # share of a residual's variance below which the added terms determine it


@dataclass(frozen=True, eq=False)
class Training:
    """One pass over a score's nuisances."""

    trainer: Trainer
    eta: Eta

    @classmethod
    def run(cls, score: Score, plan: Plan, n_jobs: int | None = 1) -> Training:
        trainer = Trainer(plan, n_jobs)
        return cls(trainer, score.learn(trainer))

    def error(self, name: str) -> float:
        observed, predicted = self.trainer.requests[name].compare(self.trainer.learned.values[name])
        return float(np.nanmean((observed - predicted) ** 2))


@dataclass(frozen=True, eq=False)
class Growth:
    """The terms to add. `training` is the search's last fit, if the model's own is the same."""

    added: Additions = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    training: Training | None = None


def grow(score: Score, seed: int, n_jobs: int | None = 1) -> Growth:
    """Search on all of the score's rows, with the default learner in place of any other."""
    learners = score.learners_in_use()
    if not any(learner._grower for learner in learners):
        return Growth()
    if all(learner._grower is learner for learner in learners):
        return _rounds(score, seed, n_jobs)
    try:
        found = _rounds(score, seed, n_jobs)
    except IdentificationError:  # the stand-in's trouble need not be the chosen learners'
        return Growth()
    return Growth(found.added, found.notes)


def lack_of_fit(score: Score, training: Training) -> LackOfFit:
    """Search the residuals of whatever learners were used."""
    roles = score.search_roles(training.eta)
    found: dict[str, dict[str, float]] = {}
    for probes in probe_sets(training.trainer, roles, score.sample):
        known = [probe.smoother.basis.added for probe in probes]
        found |= examine(probes, score.sample, known[0] if all(known) else None)
    return LackOfFit.of(found)


def _findings(
    score: Score, training: Training, roles: Mapping[str, bool], known: Additions
) -> Iterator[tuple[tuple[str, ...], Finding]]:
    """Search once for each set of controls."""
    for probes in probe_sets(training.trainer, roles, score.sample):
        key = probes[0].smoother.controls.names
        yield key, search(probes, score.sample, known.get(key))


def _rounds(score: Score, seed: int, n_jobs: int | None) -> Growth:
    first = training = Training.run(score, Plan(score.sample, seed, scouting=True), n_jobs)
    roles = score.search_roles(first.eta)
    added: dict[tuple[str, ...], Added] = {}
    for round_ in range(_ROUNDS):
        found = dict(_findings(score, training, roles, added))
        if not (added or any(each.added for each in found.values())):
            return Growth(notes=_cap_notes(found), training=first)
        added = {key: each.added for key, each in found.items() if each.added}
        try:
            plan = Plan(score.sample, seed, added=added, scouting=True)
            training = Training.run(score, plan, n_jobs)
        except IdentificationError as error:
            return Growth(notes=(_failure_note(added, error),), training=first)
        for name in (name for name, leads in roles.items() if leads):
            if training.error(name) < _DETERMINED * first.error(name):
                return Growth(notes=(_determined_note(score.label(name), added),), training=first)
        if round_ and all(each.n_new <= 1 for each in found.values()):
            break
    return Growth(added, _cap_notes(found), training)


def _terms(added: Additions) -> str:
    return listing((text for each in added.values() for text in each.texts), 2)


def _determined_note(name: str, added: Additions) -> Note:
    return warning(
        f"The controls determine {name!r} almost exactly, through {_terms(added)}, as when it "
        "follows a cutoff rule. No terms were added, so the estimate rests on the learner's "
        "failure to fit that rule. Use a design made for it, such as regression discontinuity, "
        "or leave out the controls that set it."
    )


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
