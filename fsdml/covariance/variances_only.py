"""Variances without covariances, for more group-time effects than a covariance matrix can hold.

Twenty years of months and a hundred cohorts give 23,900 effects, whose matrix would take 4.6 GB.
Aggregates and tests work from the influence rows and the deletions, so they lose nothing.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fsdml._typing import Codes
from fsdml.covariance.cov_types import CovarianceOptions, covariance
from fsdml.covariance.linearised import Linearised
from fsdml.errors import DataError
from fsdml.record import Cohorts, Covariance, Point
from fsdml.support import budgets


def fit_covariance(
    linearised: Linearised, options: CovarianceOptions, cohorts: Cohorts | None
) -> Covariance:
    """Return the covariance of a fit's estimates, or the variances alone of very many effects."""
    size = len(linearised.names)
    if cohorts is None or size <= budgets.MAX_JOINT:
        return covariance(linearised, options)
    if not options.refits:  # lags are chosen once, from the scores of all the effects
        influence = linearised.point.influence[0]
        linearised = replace(
            linearised, clusters=tuple(each.fitted_to(influence) for each in linearised.clusters)
        )
    parts = []
    for start in range(0, size, budgets.VARIANCES_PER_BLOCK):
        columns = np.arange(start, min(start + budgets.VARIANCES_PER_BLOCK, size))
        part = covariance(_select(linearised, columns), options)
        if part.cov_type != options.cov_type:  # CGM gave way to PSD, so it does for every effect
            whole = fit_covariance(linearised, replace(options, cov_type=part.cov_type), cohorts)
            return replace(whole, notes=(*part.notes, *whole.notes))
        parts.append(replace(part, matrix=part.variances.copy()))
    dfs = [part.degrees_of_freedom for part in parts if part.is_adaptive]
    return replace(
        parts[0],
        matrix=np.concatenate([part.matrix for part in parts]),
        dfs=np.concatenate(dfs) if dfs else None,
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def require_joint(size: int) -> None:
    """Refuse work that needs the covariances of too many effects."""
    if size > budgets.MAX_JOINT:
        raise DataError(
            f"This needs the covariance matrix of {size:,} effects, and the limit is "
            f"{budgets.MAX_JOINT:,}. Use it on an aggregate(), with a window= if need be."
        )


def narrowed(linearised: Linearised, own: Covariance, used: Codes) -> tuple[Linearised, Covariance]:
    """Return some of the effects, with their whole covariance matrix."""
    require_joint(len(used))
    part = _select(linearised, used)
    return part, covariance(part, CovarianceOptions.of(own))


def _select(linearised: Linearised, columns: Codes) -> Linearised:
    """Return some of the estimates, without the cost of multiplying by a selection matrix."""
    old = linearised.point
    params, draws, influence = (x[..., columns] for x in (old.params, old.draws, old.influence))
    replicates = linearised.replicates and tuple(
        replace(each, estimates=each.estimates[..., columns]) for each in linearised.replicates
    )
    return replace(
        linearised,
        names=tuple(linearised.names[j] for j in columns),
        terms=tuple(linearised.terms[j] for j in columns),
        point=Point(params, draws, influence, old.j_statistic),
        loadings=linearised.loadings[..., columns],
        replicates=replicates,
    )
