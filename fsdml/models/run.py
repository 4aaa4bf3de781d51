"""The choices of one call to `fit`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from fsdml.covariance.cov_types import CovarianceOptions
from fsdml.record import Record
from fsdml.sample.clusters import Clusters


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The arguments of one call to `fit`, where `options` are those of the covariance.

    `clusters` are those of the covariance and the GMM weight matrix. Learners keep the model's own.
    """

    options: CovarianceOptions
    clusters: Clusters
    method: str
    initial_weight: Any = None
    n_folds: int | None = None
    n_rep: int = 1

    @classmethod
    def like(cls, record: Record) -> FitOptions:
        """Return the choices behind a result, with the default first GMM weight."""
        about = record.about
        options = CovarianceOptions.of(record.covariance)
        return cls(
            options, record.clusters, about.method, None, about.cross_fit, len(record.point.draws)
        )
