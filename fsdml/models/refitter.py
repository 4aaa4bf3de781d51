"""What a result asks of its model: the work that needs the data or the user's functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from fsdml._typing import Array
from fsdml.covariance.cov_types import CovarianceOptions
from fsdml.covariance.effects_correction import jackknife_shrinkage, sandwich_shortfall
from fsdml.covariance.linearised import Linearised
from fsdml.data.modifiers import Modifiers, read_curve, read_groups
from fsdml.diagnostics.advice import grave
from fsdml.diagnostics.orthogonality import OrthogonalityCheck, check_orthogonality
from fsdml.engine import gmm
from fsdml.errors import IdentificationError, Note, emit
from fsdml.jackknife import replicates as jackknife
from fsdml.jackknife.refits import FullFit
from fsdml.learners.trainer import Plan
from fsdml.models.collinearity import settle_absorbed
from fsdml.models.explainer import Explainer
from fsdml.models.heterogeneity import NOISY, project, projectable
from fsdml.models.nuisances import Nuisances
from fsdml.models.prediction import Predictor
from fsdml.models.run import FitOptions
from fsdml.record import Record, Replicates
from fsdml.sample.clusters import Clusters, FixedEffects
from fsdml.sample.controls import no_controls
from fsdml.sample.ordering import order_by_data
from fsdml.scores.base import BuiltIn, Eta
from fsdml.scores.training import TrainedScore
from fsdml.scores.treatment import TreatedArm
from fsdml.search.lack_of_fit import LackOfFit
from fsdml.search.rounds import lack_of_fit
from fsdml.support.parallel import one_blas_thread

if TYPE_CHECKING:
    from fsdml.models.base import Model


_READERS: dict[str, Callable[..., Modifiers]] = {
    "group_effects()": read_groups,
    "cate()": read_curve,
}


@dataclass(frozen=True, eq=False)
class Refitter:
    """Serves one estimate of a model."""

    model: Model
    estimate: gmm.Estimate
    n_folds: int | None = None
    draw: int = 0  # the repetition of cross-fitting that the estimate is from
    run: FitOptions | None = None  # a pickle from an earlier release has none

    def _training(self) -> TrainedScore:
        model, (found, _) = self.model, self.model._nuisances(None, 0)
        if found.training is not None:
            return found.training
        frozen = vars(found)["frozen"]  # a pickle from the first release has only the tuning
        return TrainedScore.run(
            model._score, Plan(model._score.sample, model._settings.seed, frozen=frozen)
        )

    def _eta(self) -> Eta:
        return self.model._nuisances(self.n_folds, self.draw)[0].eta

    @cached_property
    def _deleted(self) -> dict[tuple[Clusters, bool], tuple[Replicates, list[Note]]]:
        return {}

    def replicates(self, linearised: Linearised, exact: bool) -> Replicates:
        """Return the estimates without each of the estimand's clusters."""
        known, clusters = self._deleted, linearised.clusters
        if (clusters, exact) not in known:
            cheap = known.get((clusters, False))
            reusable = cheap if cheap and all(each.exact for each in cheap[0]) else None
            known[clusters, exact] = reusable or self._replicates(linearised, exact)
        return known[clusters, exact][0]

    def with_cautions(self, record: Record) -> Record:
        """Add to a covariance what the check of its approximate deletions has to say."""
        own = record.covariance
        notes = self._deleted.get((record.clusters, CovarianceOptions.of(own).exact), ((), []))[1]
        return (
            replace(record, covariance=replace(own, notes=(*own.notes, *notes)))
            if notes
            else record
        )

    def _replicates(self, linearised: Linearised, exact: bool) -> tuple[Replicates, list[Note]]:
        score, options, training = self.model._score, self.model._settings, self._training()
        fit = FullFit(score, training.eta, training.trainer, self.estimate, options.seed)
        found, notes = jackknife.replicates(fit, linearised.clusters, exact, options.n_jobs)
        absorption = self._absorption(linearised) if score.sample.effects else None
        result = []
        for dimension, each in zip(linearised.clusters, found, strict=True):
            shrink = absorption and jackknife_shrinkage(*absorption, dimension.merged(each.groups))
            systems = each.systems if self.model._description.instrumented else None
            result.append(replace(each, shrink=shrink, systems=systems))
        return tuple(result), notes

    def shortfall(self, linearised: Linearised) -> dict[str, float]:
        """Return the share of a sandwich variance that each absorbed effect removes."""
        if not self.model._score.sample.effects:
            return {}
        return sandwich_shortfall(*self._absorption(linearised), linearised.clusters)

    def _absorption(self, linearised: Linearised) -> tuple[Array, Array | None, FixedEffects]:
        score = self.model._score
        weights = score.absorbed_weights(self._eta(), self.estimate.params)
        return linearised.orthonormal, weights, score.sample.effects

    def clusters(self, cluster: Any) -> tuple[Clusters, list[Note]]:
        clusters, notes = self.model._provenance.other_clusters(cluster)
        influence = self.estimate.influence
        return order_by_data(clusters, no_controls(len(influence)), list(influence.T)), notes

    def explainer(self, record: Record) -> Explainer:
        if "_explainer" not in vars(self):
            training = None if self.n_folds else self._training()
            found = Explainer(
                self.model._score, self.run or FitOptions.like(record), self.estimate, training
            )
            vars(self)["_explainer"] = found
        return vars(self)["_explainer"]

    def lack_of_fit(self) -> LackOfFit:
        return lack_of_fit(self.model._score, self._training())

    def orthogonality(self, record: Record, alpha: float) -> OrthogonalityCheck:
        rows, theta = record.rows, self.estimate.params
        return check_orthogonality(
            self.model._score, rows.eta, theta, rows.weights, record.clusters, alpha
        )

    def vary(self, record: Record, what: str, variables: Any) -> tuple[Record, Modifiers]:
        """Estimate the effect by group or along a curve, as the record's own was estimated."""
        model, run = self.model, FitOptions.like(record)
        parent, read = projectable(model._score, what), _READERS[what]
        found = read(variables, model._provenance, parent.design)
        score = project(parent, found, self._eta(), record.clusters)
        own = [f"{term}:" * (len(parent.names) > 1) for term in record.about.terms]
        twin = model._twin(score, True, terms=tuple(a + b for a in own for b in found.terms))
        try:
            derived = twin._estimate(run)[0]
        except IdentificationError:
            if not record.n_restrictions:
                raise
            derived = twin._estimate(replace(run, method="one-step"))[0]  # too many moments
        facts = {"Treatment": ", ".join(parent.names), **derived.about.facts}
        facts |= {"Interactions": "net of the fixed effects"} if score.reabsorbed else {}
        within = parent.review_groups(self._eta(), found.basis, found.names) if found.groups else []
        notes = (*record.notes, *within, *[NOISY] * score.reabsorbed)
        derived = replace(derived, about=replace(derived.about, facts=facts), notes=notes)
        emit([*within, *derived.covariance.notes, *grave(derived)])
        return derived, found

    @property
    def _built_in(self) -> BuiltIn:
        assert isinstance(self.model._score, BuiltIn)
        return self.model._score

    def without(self, record: Record, controls: Sequence[str]) -> tuple[Record, Refitter]:
        """Fit again without some controls, on the same rows."""
        score, provenance = self._built_in, self.model._provenance
        design, recipe = score.design, provenance.learned_recipe
        left = recipe.without(design.controls, controls, provenance.table)
        modelled = [*design.outcome.values.T, *design.treatments.values.T]
        clusters = order_by_data(design.sample.clusters, left, modelled)  # as a new model's folds
        design = replace(design, controls=left, sample=replace(design.sample, clusters=clusters))
        design = settle_absorbed(design, recipe)[0]
        short = self.model._twin(type(score)(design, score.learners, score.clip))
        return short._estimate(
            replace(FitOptions.like(record), options=CovarianceOptions("psd", None, False))
        )[:2]

    @cached_property
    def _treated(self) -> Nuisances:
        """The outcome's regression among the treated, which the ATT itself does not need."""
        score = self._built_in
        twin = self.model._twin(TreatedArm(score.design, score.learners, score.clip))
        return twin._nuisances(self.n_folds, self.draw)[0]

    def treated_arm(self) -> tuple[Array, Array]:
        return self._treated.observed["g1"], self._treated.predicted["g1"]

    @cached_property
    def _predictor(self) -> Predictor:
        extra = self._treated.training if self.model._description.score == "att" else None
        trainers = [each.trainer for each in (self._training(), extra) if each]
        return Predictor(self._built_in, self.model._provenance, trainers)

    def predict(self, newdata: Any, offsets: Mapping[str, Any]) -> Any:
        with one_blas_thread:
            return self._predictor.predict(newdata, offsets, self.estimate.params)
