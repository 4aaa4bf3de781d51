"""The notes that say when the intervals should not be trusted, each with its remedy."""

from __future__ import annotations

import numpy as np

from fsdml.clusters import FEW_CLUSTERS, fewest
from fsdml.inference.instruments import weakest_first_stage
from fsdml.inference.sandwich import cluster_products
from fsdml.inference.structure import effective_clusters, is_degenerate
from fsdml.record import Record

_FEW_EFFECTIVE = 25
_NUISANCE_SHARE = 0.5  # of the fewest clusters
_MOMENT_SHARE = 0.25
_WEAK_F = 10
_UNSTABLE_RATIO = 2


def advice(record: Record) -> list[str]:
    """Return the notes that apply."""
    checks = (_uneven, _used_up, _weak, _many_moments, _degenerate, _unstable)
    return [text for text in (check(record) for check in checks) if text]


def _jackknife_would_help(record: Record) -> bool:
    return record.covariance.cov_type != "jackknife" and not record.about.cross_fit


def _uneven(record: Record) -> str | None:
    dimension = min(record.clusters, key=lambda each: effective_clusters(record, each))
    effective = effective_clusters(record, dimension)
    warned = dimension.count < FEW_CLUSTERS
    if effective >= _FEW_EFFECTIVE or warned or record.covariance.cov_type == "jackknife":
        return None
    remedy = "cov_type='jackknife'" if _jackknife_would_help(record) else "use_t=True"
    if record.is_unclustered:
        return (
            f"No cluster= was given, and the rows act like only {effective:.0f} equal ones, so "
            f"intervals may be too short. Cluster if rows are related, and use {remedy}."
        )
    return (
        f"Clusters are few or uneven: {dimension.name!r} has {dimension.count:,}, or "
        f"{effective:.1f} by leverage, so intervals may be too short. Use {remedy}."
    )


def _used_up(record: Record) -> str | None:
    dimension = fewest(record.clusters)
    used = max((r.n_terms if r.dof is None else r.dof for r in record.reports.values()), default=0)
    if used <= _NUISANCE_SHARE * dimension.count or not _jackknife_would_help(record):
        return None
    return (
        f"The nuisances use {used:.0f} degrees of freedom against {dimension.count:,} clusters of "
        f"{dimension.name!r}, so intervals may be too short. Use cov_type='jackknife'."
    )


def _weak(record: Record) -> str | None:
    kind, strength = weakest_first_stage(record) or ("", _WEAK_F)
    if strength >= _WEAK_F:
        return None
    remedy = "weak_iv_conf_set()" if kind == "effective" else "anderson_rubin(values)"
    return (
        f"The first stage is weak ({kind} F = {strength:.2f}), so the estimate and its interval "
        f"may mislead. Use {remedy}."
    )


def _many_moments(record: Record) -> str | None:
    dimension, count = fewest(record.clusters), len(record.about.moments)
    if not record.n_restrictions or count <= _MOMENT_SHARE * dimension.count:
        return None
    one_step = "" if record.about.method == "one-step" else "method='one-step' or "
    return (
        f"There are many moments ({count}) for {dimension.count:,} clusters of {dimension.name!r}, "
        f"so the efficient weight and the J test are noisy. Use {one_step}fewer instruments."
    )


def _unstable(record: Record) -> str | None:
    smooth = all(report.dof is not None for report in record.reports.values())
    if smooth or record.covariance.cov_type != "jackknife":
        return None
    psd = cluster_products(record.point.influence[0], record.clusters, "psd", False)
    ratio = np.sqrt(np.diagonal(record.covariance.matrix) / np.diagonal(psd)).max()
    if ratio < _UNSTABLE_RATIO:
        return None
    return (
        f"The jackknife error is {ratio:.1f} times the PSD one, partly because it magnifies the "
        "learner's own noise from refit to refit. Use a stabler learner, such as the default."
    )


def _degenerate(record: Record) -> str | None:
    if not is_degenerate(record):
        return None
    remedy = (
        "See variance_components()"
        if record.covariance.cov_type == "cgm"
        else "Compare cov_type='cgm'"
    )
    return (
        "The score shows almost no dependence within clusters, the degenerate case in which the "
        f"theory does not apply and PSD tends to be conservative. {remedy}."
    )
