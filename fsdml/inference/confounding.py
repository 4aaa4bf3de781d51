"""The most bias that an omitted confounder can cause.

Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022) bound it by

    |ρ| √(cf_y cf_d / (1 − cf_d)) √(σ²ν²).

σ² is the outcome's mean squared residual, and ν² the Riesz representer's mean square. cf_y and cf_d
are the shares of their variation that the confounder explains, and ρ is the correlation between the
two parts that it explains.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Array
from fsdml.covariance.cov_types import CovarianceOptions, covariance
from fsdml.covariance.linearised import Linearised, linearised_of
from fsdml.record import Covariance, Deletions, Point, Record
from fsdml.scores.registry import traits_of
from fsdml.support.linalg import weighted


def why_not(record: Record) -> str | None:
    """Say why a model has no sensitivity analysis, if it has none."""
    reason = traits_of(record).no_sensitivity
    if reason is None and record.about.instrumented:
        return "with instruments, the threat is to their validity, which these bounds do not cover"
    return reason


@dataclass(frozen=True, eq=False)
class Scale:
    """σ² and ν², and each row's influence on √(σ²ν²)."""

    sigma2: float
    nu2: float
    influence: Array

    @property
    def value(self) -> float:
        return float(np.sqrt(self.sigma2 * self.nu2))


def scale_of(record: Record, j: int, residuals: Array) -> Scale:
    """Estimate σ² and ν² for coefficient j, given the outcome's residuals."""
    representer_squares = traits_of(record).representer_squares
    assert representer_squares is not None
    squares = representer_squares(record, j)
    weights = record.rows.weights
    sigma2, nu2 = (float(np.average(each, weights=weights)) for each in (residuals**2, squares))
    shift = nu2 * (residuals**2 - sigma2) + sigma2 * (squares - nu2)
    return Scale(sigma2, nu2, weighted(shift, weights) / (2 * np.sqrt(sigma2 * nu2) * len(shift)))


def with_scale(record: Record, j: int, scale: Scale) -> tuple[Linearised, Covariance]:
    """Return a coefficient and √(σ²ν²), and their covariance of the record's own type."""
    own = linearised_of(record).linear(np.eye(len(record.about.names))[[j]])
    cov = record.covariance
    rows = np.broadcast_to(scale.influence[:, None], own.point.influence.shape)
    point = Point(
        np.r_[own.point.params, scale.value],
        np.column_stack([own.point.draws, np.full(len(rows), scale.value)]),
        np.concatenate([own.point.influence, rows], axis=2),
        None,
    )
    names = (record.about.names[j], "the scale of its bounds")
    both = replace(own, names=names, point=point, replicates=None)
    if cov.deletes:
        both = replace(both, replicates=_deleted(own, record, scale))
    else:  # any lags stay those of the fit
        clusters = tuple(each.fitted_to(record.point.influence[0]) for each in own.clusters)
        both = replace(both, clusters=clusters)
    return both, covariance(both, CovarianceOptions.of(cov))


def _deleted(own: Linearised, record: Record, scale: Scale) -> tuple[Deletions, ...]:
    """Add √(σ²ν²) to the deletions. It is orthogonal to the nuisances, so it needs no refit."""
    mass = weighted(np.ones(record.n_rows), record.rows.weights)
    found = []
    for dimension, deletions in zip(own.clusters, own.replicates or (), strict=True):
        sets = dimension.merged(deletions.groups)
        moved = scale.value - sets.sums(scale.influence) / (1 - sets.sums(mass) / mass.sum())
        found.append(replace(deletions, estimates=np.column_stack([deletions.estimates, moved])))
    return tuple(found)


def strength(cf_y: Array | float, cf_d: Array | float, rho: float) -> Array:
    """Return the multiple of √(σ²ν²) by which such a confounder can move the estimate."""
    return np.abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))


def equal_share(multiple: float, rho: float) -> float:
    """Return the cf_y = cf_d whose `strength` is this multiple."""
    if multiple == 0 or rho == 0 or np.isinf(multiple):
        return float(multiple > 0)
    return float(2 / (1 + np.sqrt(1 + 4 * (rho / multiple) ** 2)))
