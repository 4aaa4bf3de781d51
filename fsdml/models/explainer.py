"""Refit a model with linear controls, or with other penalties, to explain its estimate."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fsdml._typing import Array
from fsdml.covariance.sandwich import ScoreCovariance, cluster_products
from fsdml.engine import gmm
from fsdml.errors import DataError, IdentificationError
from fsdml.inference.aggregates import Averages, schemes
from fsdml.inference.gap import LINEAR_FIT, Gap, Path, Split
from fsdml.learners.linear.attribution import contributions, sources
from fsdml.learners.linear.gram import System, Terms
from fsdml.learners.riesz import SlopeFit
from fsdml.learners.smoother import Tuned
from fsdml.learners.trainer import Frozen, Plan
from fsdml.models.run import FitOptions
from fsdml.record import Record
from fsdml.scores.base import Score
from fsdml.scores.linear import PartiallyLinear
from fsdml.scores.training import TrainedScore
from fsdml.support.labelled import by_labels
from fsdml.support.parallel import blas_threads_for, progress

UNSPLIT = "the learner"
REWEIGHTING = "weights on the instruments"
_PATH_ENDS = (1e-4, 1e3)  # the ridge penalties between which the path is drawn
_PER_DECADE = 2  # refits for each factor of ten in the penalty


@dataclass(frozen=True, eq=False)
class Explainer:
    """The refits that explain one estimate: with linear controls, and along the penalty path.

    `training` is None if the estimate's nuisances were cross-fitted.
    """

    score: Score
    run: FitOptions
    estimate: gmm.Estimate
    training: TrainedScore | None

    def _refit(self, score: Score, frozen: Frozen) -> Array:
        """Learn the nuisances on all rows, and solve as the fit itself did."""
        run = self.run
        meat = ScoreCovariance(run.clusters, run.options.sandwich, run.options.use_correction)
        first = by_labels(run.initial_weight, score.moment_names, "initial_weight", both=True)
        with blas_threads_for(score.n_controls), np.errstate(all="ignore"):
            moments = score.moments(TrainedScore.run(score, Plan(score.sample, frozen=frozen)).eta)
            return gmm.estimate(moments, score.sample.weights, meat, run.method, first).params

    @cached_property
    def linear(self) -> Array:
        """The estimates with least squares, or the plain GLM, as the learner."""
        if self.training is not None and not self.score.learners_in_use():
            return self.estimate.params  # nothing was learned, and a refit may not fit in memory
        score = self.score.with_linear_controls()
        if score is None and self.score.has_wide_controls:
            raise IdentificationError(
                "The controls are too many to enter linearly without a penalty, so there is no "
                "linear estimate to compare with."
            )
        try:
            return self._refit(score or self.score, {})
        except (IdentificationError, DataError) as error:
            raise IdentificationError(f"With linear controls the model fails: {error}") from error

    def annotated(self, record: Record) -> Record:
        """Add the linear estimate to a flexible fit's summary, and a note if it is far off."""
        if self.score.with_linear_controls() is None:
            return record
        try:
            gap = _headline(record, self.linear)
        except IdentificationError:
            facts = record.about.facts | {LINEAR_FIT: "not available; see explain()"}
            return replace(record, about=replace(record.about, facts=facts))
        notes = gap.notes(lambda: self.split(record.point.params))
        about = replace(record.about, facts=record.about.facts | gap.facts(), linear=self.linear)
        return replace(record, about=about, notes=(*record.notes, *notes))

    def split(self, params: Array) -> Split:
        """Split the gap by control, pair and added term, where an exact identity allows."""
        score = self.score
        gap = params - self.linear
        if not isinstance(score, PartiallyLinear):
            return _unsplit(gap, "only the linear score's estimate is a sum over terms")
        if self.training is None:
            return _unsplit(gap, "under cross-fitting each block has terms of its own")
        (names, fit), *others = self.training.trainer.learned.frozen.items()
        if not others and isinstance(fit, Tuned) and len(set(fit.rules)) == 1:
            values = _by_term(score, names, fit, self.estimate)
            if values is not None:
                return _by_source(score, fit, values, gap)
        return _unsplit(gap, "that needs one smoother for all nuisances, with free linear terms")

    def path(self) -> Path | None:
        """Refit with every ridge penalty scaled alike, and the terms as they are.

        Where nuisances have different penalties, the path gives their geometric mean.
        """
        frozen = {} if self.training is None else self.training.trainer.learned.frozen
        fits = {names: fit for names, fit in frozen.items() if isinstance(fit, Tuned | SlopeFit)}
        levels = [rule.level for fit in fits.values() for rule in fit.rules if rule.level]
        if not levels or len(fits) < len(frozen):
            return None
        chosen = float(np.exp(np.log(levels).mean()))
        low, high = np.rint(_PER_DECADE * np.log10(np.divide(_PATH_ENDS, chosen)))
        multiples = 10 ** (np.arange(min(low, 0), max(high, 0) + 1) / _PER_DECADE)
        estimates = np.full((len(multiples), len(self.score.names)), np.nan)
        for k in progress(range(len(multiples)), len(multiples), "Penalty path"):
            scaled: Frozen = {names: _scaled(fit, multiples[k]) for names, fit in fits.items()}
            with contextlib.suppress(IdentificationError, DataError):  # too light a penalty
                estimates[k] = self._refit(self.score, scaled)
        return Path(chosen * multiples, estimates, chosen)


def _headline(record: Record, linear: Array) -> Gap:
    """Return the gap that the summary reports, measured in PSD standard errors.

    It compares the coefficients, or for group-time effects their simple average.
    """
    names, params, influence = record.about.names, record.point.params, record.point.influence[0]
    if record.cohorts is not None:
        scheme = schemes(record.cohorts, "simple", np.ones(len(linear), dtype=bool))[0]
        averages = Averages(record, scheme)
        influence = averages.of(influence) + averages.of_sizes(params)
        names, params, linear = ("simple ATT",), averages.of(params), averages.of(linear)
    elif record.covariance.cov_type == "psd":
        return Gap(names, params, np.sqrt(record.covariance.variances), linear)
    variances = np.diagonal(cluster_products(influence, record.clusters, "psd", False))
    return Gap(names, params, np.sqrt(variances), linear)


def _unsplit(gap: Array, reason: str) -> Split:
    """Return the whole gap as one row, with the reason why it is not split."""
    return Split((UNSPLIT,), gap[None], reason)


def _by_term(
    score: PartiallyLinear, names: tuple[str, ...], fit: Tuned, estimate: gmm.Estimate
) -> Array | None:
    """Return each basis term's contribution to the gap, as (terms, parameters), or None.

    `names` are the targets of the smoother `fit`. The outcome's residual, the treatments and the
    instruments are passed on as linear combinations of those targets.
    """
    unit = dict(zip(names, np.eye(len(names)), strict=True))
    d, z = (np.column_stack([unit[n] for n in own]) for own in (score.names, score.moment_names))
    residual = unit[score.target] - d @ estimate.params
    gram = fit.moments
    if gram is None:
        terms = Terms(fit.basis, score.design.controls)
        sample = score.sample
        targets = np.column_stack([score.column(name) for name in names])
        gram = System(terms, targets, sample.weights, sample.effects).gram
    return contributions(gram, fit.basis, fit.rules[0], z @ estimate.sensitivity.T, d, residual)


def _by_source(score: PartiallyLinear, fit: Tuned, values: Array, gap: Array) -> Split:
    """Add up the terms' contributions by the control, pair or added term that they come from."""
    sums: dict[str, Array] = {}
    for source, own in zip(sources(fit.basis, score.design.controls), values, strict=True):
        if own.any():
            sums[source] = sums.get(source, 0) + own
    if sums and len(score.moment_names) > len(score.names):  # each fit weights them anew
        sums[REWEIGHTING] = gap - values.sum(axis=0)
    return Split(tuple(sums), np.reshape(list(sums.values()), (len(sums), len(gap))))


def _scaled(fit: Tuned | SlopeFit, multiple: float) -> Tuned | SlopeFit:
    """Return a fit with each of its ridge penalties multiplied."""
    rules = {rule: rule.scaled(multiple) for rule in fit.rules}  # targets go on sharing theirs
    return replace(fit, rules=tuple(rules[rule] for rule in fit.rules))
