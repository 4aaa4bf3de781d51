"""Learn one complete set of nuisances, measure their fit, and check them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.errors import Note
from fsdml.learners.base import Report
from fsdml.learners.guard import check_cluster_dummies, check_extrapolation
from fsdml.learners.trainer import Plan, assess
from fsdml.sample.controls import Controls
from fsdml.sample.design import Sample
from fsdml.scores.base import Eta, Score
from fsdml.scores.training import TrainedScore
from fsdml.search.rounds import grow
from fsdml.support.linalg import weighted


@dataclass(frozen=True, eq=False)
class Nuisances:
    """One complete set of fitted nuisances, with their reports and notes.

    `eta` has the values that enter the score, and `weights` the rows' weights in the moments.
    `observed` has each learner's target, NaN outside its training subset, and `predicted` its
    prediction on the same scale. Each of these arrays has one value per row.
    """

    eta: Eta
    weights: Array | None
    reports: dict[str, Report]
    observed: dict[str, Array]
    predicted: dict[str, Array]
    notes: list[Note]
    row_folds: list[Codes] | None = None
    training: TrainedScore | None = None  # on the full sample
    # The weights, beyond the sample's, of the nuisances that were fitted with any.
    own_weights: dict[str, Array] = field(default_factory=dict)


def collect(score: Score, training: TrainedScore) -> Nuisances:
    """Gather what one pass over the nuisances produced."""
    trainer = training.trainer
    learned = trainer.learned
    observed, predicted = {}, {}
    for name, request in trainer.requests.items():
        observed[name], predicted[name] = request.compare(learned.values[name])
    reports = {name: learned.reports[name] for name in trainer.requests}
    weights = score.sample.weights
    own = {n: each.weights for n, each in trainer.requests.items() if each.weights is not None}
    return Nuisances(
        training.eta, weights, reports, observed, predicted, learned.notes, own_weights=own
    )


def full_sample(score: Score, seed: int, guard: bool, n_jobs: int | None) -> Nuisances:
    """Learn every nuisance once, on all rows. With `guard`, check learners for overfitting."""
    growth = grow(score, seed, n_jobs)
    plan = Plan(score.sample, seed, guard, added=growth.added)
    training = growth.training or TrainedScore.run(score, plan, n_jobs)
    found = collect(score, training)
    found = replace(found, notes=[*found.notes, *growth.notes], training=training)
    requests = training.trainer.requests.values()
    exposed = [request.controls for request in requests if not request.learner._keeps_linear]
    return checked(found, score.sample, exposed, "this learner does not remove them in full")


def checked(
    found: Nuisances, sample: Sample, exposed: Iterable[Controls | None], cause: str
) -> Nuisances:
    """Add each nuisance's measures of fit to its report, and any warnings to the notes.

    `exposed` are the controls in which dummies for clusters deserve a warning, and `cause` is the
    reason that the warning gives.
    """
    reports = {}
    notes = list(found.notes)
    for controls in filter(None, dict.fromkeys(exposed)):
        notes += check_cluster_dummies(controls, sample.clusters, cause)
    for name, report in found.reports.items():
        target, predicted = found.observed[name], found.predicted[name]
        own = found.own_weights.get(name)
        weights = sample.weights if own is None else weighted(own, sample.weights)
        reports[name] = assess(report, target, predicted, weights)
        if found.row_folds is not None or np.isnan(target).any():
            notes += check_extrapolation(name, target, predicted, sample.clusters, weights)
    return replace(found, reports=reports, notes=notes)
