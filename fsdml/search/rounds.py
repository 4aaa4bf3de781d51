"""The rounds of the search: fit the nuisances, search their residuals, add terms and fit again.

One round on any learner's residuals reports what that missed, as a `LackOfFit`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fsdml.errors import IdentificationError, Note, counted, listing, warning
from fsdml.learners.linear.added import Added, Additions
from fsdml.learners.trainer import Plan
from fsdml.sample.controls import Controls
from fsdml.scores.base import BuiltIn, Score
from fsdml.scores.identification import linear_residuals
from fsdml.scores.training import TrainedScore
from fsdml.search.forward import Finding, examine, search
from fsdml.search.identifying import lost_design
from fsdml.search.nuisance_residuals import ARM_ROWS, arms_of, residual_sets, spread_rows
from fsdml.support import budgets

_ROUNDS = 3  # each refits every nuisance, so more would take longer
# How far a control's standard deviation in the subsample may differ from the sample's, as a share.
# A rule of thumb: with less, more large samples are refitted whole in each round.
_SPREAD = 0.15


@dataclass(frozen=True, eq=False)
class Growth:
    """The outcome of the search: the terms to add, and any warnings.

    `training` is the search's last fit, if that used the model's own learners and can be reused.
    """

    added: Additions = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    training: TrainedScore | None = None
    refused: bool = False  # terms were found, and could not be used


def grow(score: Score, seed: int, n_jobs: int | None = 1) -> Growth:
    """Return the terms to add to a score's nuisances, if any of its learners takes them.

    During the search, the default learner stands in for any other.
    """
    learners = score.learners_in_use()
    if not any(learner._grower for learner in learners):
        return Growth()
    is_own = all(learner._grower is learner for learner in learners)
    found = _in_subsample(score, seed, n_jobs)
    try:
        found = found or _rounds(score, seed, n_jobs)
    except IdentificationError:
        if is_own:
            raise
        return Growth()  # the chosen learners may succeed where the stand-in failed
    return found if is_own else replace(found, training=None)


def _in_subsample(score: Score, seed: int, n_jobs: int | None) -> Growth | None:
    """Run a large sample's rounds on the rows that are searched, and fit all rows only once.

    Returns None at any sign that those rows are too few to stand for the rest.
    """
    if not isinstance(score, BuiltIn) or score.sample.n_rows < budgets.SEARCH_IN_SUBSAMPLE_ROWS:
        return None
    if score.traits.drops_zero_groups and score.sample.effects:
        return None  # in a subsample, further levels would have only zero outcomes
    pooled = replace(score.design, sample=replace(score.sample, effects=()))
    residuals = list(linear_residuals(pooled).values())  # they only tell the rows apart
    rows = np.zeros(score.sample.n_rows, dtype=bool)
    rows[spread_rows(residuals, score.sample)[0]] = True
    part = score.take(rows)
    if not _has_the_same_spread(part.design.controls, score.design.controls):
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


def _has_the_same_spread(some: Controls, every: Controls) -> bool:
    """Say whether a subsample has about the sample's spread in every non-binary control.

    If a few rows set a control's scale, a subsample has another basis and other residuals.
    """
    alike = np.abs(some.spread - every.spread) <= _SPREAD * every.spread
    return bool((alike | every.is_binary).all())


def lack_of_fit(score: Score, training: TrainedScore) -> LackOfFit:
    """Search the residuals of whatever learners were used, and report what they missed."""
    roles = score.search_roles(training.eta)
    found: dict[str, dict[str, float]] = {}
    for nuisances in residual_sets(training.trainer, roles, score.sample):
        added = [nuisance.smoother.basis.added for nuisance in nuisances]
        known = added[0] if all(added) else None
        found |= examine(nuisances, score.sample, known, _leaves_one_out(score))
    table = pd.DataFrame(list(found.values()), list(found), dtype=float)
    return LackOfFit(table.rename_axis("term"))


def _leaves_one_out(score: Score) -> bool:
    """Say whether added terms must pass with any cluster left out, as under the default tuning."""
    growers = filter(None, (learner._grower for learner in score.learners_in_use()))
    return all(grower._leaves_one_out for grower in growers)


def _rounds(score: Score, seed: int, n_jobs: int | None) -> Growth:
    """Alternate fitting and searching, once for each set of controls, until little is new."""
    first = training = TrainedScore.run(score, Plan(score.sample, seed, scouting=True), n_jobs)
    roles = score.search_roles(first.eta)
    added: dict[tuple[str, ...], Added] = {}
    for round_ in range(_ROUNDS):
        found = {}
        for nuisances in residual_sets(training.trainer, roles, score.sample):
            key = nuisances[0].smoother.controls.names
            found[key] = search(nuisances, score.sample, added.get(key), _leaves_one_out(score))
        if not (added or any(each.added for each in found.values())):
            return Growth(notes=_cap_notes(found), training=first)
        added = {key: each.added for key, each in found.items() if each.added}
        try:
            plan = Plan(score.sample, seed, added=added, scouting=True)
            training = TrainedScore.run(score, plan, n_jobs)
        except IdentificationError as error:
            terms = listing((text for each in added.values() for text in each.texts), 2)
            failure = warning(
                f"The learner misses {terms}, but the model cannot be fitted with them, so no "
                f"terms were added and the estimate may be biased. With them: {error}"
            )
            return Growth(notes=(failure,), training=first, refused=True)
        primary_names = [name for name, primary in roles.items() if primary]
        if note := lost_design(score, primary_names, first, training):
            return Growth(notes=(note,), training=first, refused=True)
        if round_ and all(each.n_new <= 1 for each in found.values()):
            break
    return Growth(added, _cap_notes(found), training)


def _cap_notes(found: Mapping[tuple[str, ...], Finding]) -> tuple[Note, ...]:
    sizes = [len(each.added.terms) if each.added else 0 for each in found.values() if each.capped]
    if not sizes:
        return ()
    text = (
        f"The search for missed confounding stopped at its cap of {counted(sizes[0], 'term')} "
        "with structure still left, so the estimate may be biased. Write the shapes that "
        "you expect into nuis(), or compare learner=['auto', 'boost']."
    )
    return (warning(text),)


@dataclass(frozen=True, eq=False, repr=False)
class LackOfFit:
    """What the default learner's search finds in a result's residuals.

    Attributes
    ----------
    passed : bool
        Whether it found nothing. That is evidence, not proof, that the learner suffices.
    terms : list of str
        The missed terms, in the data's names and units, as nuis() accepts them.
    table : pandas.DataFrame
        Each term's cluster-robust |t| in each nuisance's residual, given the other terms. The
        terms were chosen for these values, so they are no basis for p-values.

    Examples
    --------
    >>> import fsdml
    >>> data = fsdml.datasets.make_pliv((30, 30), random_state=0)
    >>> data["d"] += 4 * data.x1 * data.x2
    >>> data["y"] += 8 * data.x1 * data.x2
    >>> model = fsdml.dml("y ~ d + nuis(x1 + x2)", data, cluster="firm", learner="ols")
    >>> model.fit().check_lack_of_fit().passed
    False
    """

    table: pd.DataFrame

    @property
    def terms(self) -> list[str]:
        """The missed terms, as nuis() accepts them."""
        return list(self.table.index)

    @property
    def passed(self) -> bool:
        """Whether the search found no missed term."""
        return not self.terms

    def __repr__(self) -> str:
        if self.passed:
            return (
                "Lack of fit: passed. The search found no missed term that would bias the estimate."
            )
        return (
            f"Lack of fit: FAILED. The learner misses {counted(len(self.terms), 'term')}, which "
            "can bias the estimate.\nWrite such terms into nuis(), or let learner='auto' add them. "
            f"Their |t| in each residual:\n{self.table.round(1).to_string()}"
        )
