"""What a result asks of its model: the work that needs the data or the user's functions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from fsdml._typing import Array
from fsdml.engine import gmm
from fsdml.errors import Note
from fsdml.inference import jackknife
from fsdml.inference.absorbed import jackknife_shrinkage, sandwich_shortfall
from fsdml.inference.estimand import estimand_of
from fsdml.inference.lack_of_fit import LackOfFit
from fsdml.inference.orthogonality import OrthogonalityCheck, check_orthogonality
from fsdml.learners.trainer import Plan
from fsdml.models.growth import Training, lack_of_fit
from fsdml.record import Record, Replicates
from fsdml.sample.clusters import Clusters, Effects
from fsdml.sample.controls import no_controls
from fsdml.sample.ordering import order_by_data

if TYPE_CHECKING:
    from fsdml.models.base import Model


@dataclass(frozen=True, eq=False)
class Refitter:
    """Serves one estimate of a model."""

    model: Model
    estimate: gmm.Estimate

    def _training(self) -> Training:
        model, (found, _) = self.model, self.model._nuisances(None, 0)
        plan = Plan(model._score.sample, model._settings.seed, frozen=found.frozen)
        return found.training or Training.run(model._score, plan)  # an old pickle has none

    @cached_property
    def _computed(self) -> dict[tuple[Clusters, bool], Replicates]:
        return {}

    def replicates(self, record: Record, exact: bool) -> Replicates:
        """Return the estimates without each of the record's clusters."""
        known, clusters = self._computed, record.clusters
        if (clusters, exact) not in known:
            cheap = known.get((clusters, False))
            reusable = cheap if cheap and all(each.exact for each in cheap) else None
            known[clusters, exact] = reusable or self._replicates(record, exact)
        return known[clusters, exact]

    def _replicates(self, record: Record, exact: bool) -> Replicates:
        score, options, training = self.model._score, self.model._settings, self._training()
        fit = jackknife.FullFit(score, training.eta, training.trainer, self.estimate, options.seed)
        found, result = jackknife.replicates(fit, record.clusters, exact, options.n_jobs), []
        for dimension, each in zip(record.clusters, found, strict=True):
            if score.sample.effects:
                shrink = jackknife_shrinkage(
                    *self._absorption(record), dimension.merged(each.groups)
                )
                each = replace(each, shrink=shrink)
            result.append(each if record.about.instrumented else replace(each, systems=None))
        return tuple(result)

    def shortfall(self, record: Record) -> dict[str, float]:
        """Return the share of a sandwich variance that each absorbed effect removes."""
        if not self.model._score.sample.effects:
            return {}
        return sandwich_shortfall(*self._absorption(record), record.clusters)

    def _absorption(self, record: Record) -> tuple[Array, Array | None, Effects]:
        score = self.model._score
        weights = score.absorbed_weights(record.rows.eta, self.estimate.params)
        return estimand_of(record).orthonormal, weights, score.sample.effects

    def clusters(self, cluster: Any) -> tuple[Clusters, list[Note]]:
        clusters, notes = self.model._provenance.other_clusters(cluster)
        influence = self.estimate.influence
        return order_by_data(clusters, no_controls(len(influence)), list(influence.T)), notes

    def lack_of_fit(self) -> LackOfFit:
        return lack_of_fit(self.model._score, self._training())

    def orthogonality(self, record: Record, alpha: float) -> OrthogonalityCheck:
        rows, theta = record.rows, self.estimate.params
        return check_orthogonality(
            self.model._score, rows.eta, theta, rows.weights, record.clusters, alpha
        )
