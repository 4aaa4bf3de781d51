"""The covariance of θ̂, of each type."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Array
from fsdml.errors import IdentificationError, Note, check_flag, check_option, listing, warning
from fsdml.inference.adaptive import Parts
from fsdml.inference.estimand import Estimand
from fsdml.inference.sandwich import check_dimensions, cluster_products, is_indefinite
from fsdml.record import BY_DELETION, Covariance
from fsdml.sample.clusters import Clusters, fewest
from fsdml.support.linalg import diagonal_scale


@dataclass(frozen=True)
class Options:
    """The user's choices for the covariance."""

    cov_type: str
    use_t: bool | None
    use_correction: bool

    @classmethod
    def of(cls, covariance: Covariance) -> Options:
        return cls(covariance.cov_type, covariance.use_t, covariance.use_correction)

    def check(self, clusters: Clusters, cross_fit: int | None) -> None:
        check_option("cov_type", self.cov_type, COVARIANCES)
        check_flag("use_t", self.use_t or False)
        check_flag("use_correction", self.use_correction)
        if self.cov_type in ("cgm", "cgm-raw", "adaptive"):
            check_dimensions(clusters, f"cov_type={self.cov_type!r}", "Use cov_type='psd'.")
        if self.refits and cross_fit:
            raise ValueError(
                f"cov_type={self.cov_type!r} refits full-sample nuisances, so it cannot be "
                "combined with cross_fit=. Use one or the other."
            )

    @property
    def refits(self) -> bool:
        return self.cov_type in BY_DELETION

    @property
    def exact(self) -> bool:
        """Whether its deletions must equal refits."""
        return self.cov_type != "adaptive"

    @property
    def sandwich(self) -> str:
        """The analytic type that goes with this one, for GMM weights and first stages."""
        return "psd" if self.refits else self.cov_type.removesuffix("-raw")

    def result(self, cov_type: str, matrix: Array, n: int, *notes: Note) -> Covariance:
        use_t = self.refits if self.use_t is None else bool(self.use_t)
        return Covariance(cov_type, matrix, n - 1, use_t, bool(self.use_correction), notes)


def covariance(estimand: Estimand, options: Options) -> Covariance:
    """Return the covariance that the options ask for."""
    result, rows = COVARIANCES[options.cov_type](estimand, options), estimand.point.influence[0]
    is_zero = ~(np.diagonal(result.matrix) > 1e-14 * np.einsum("ij,ij->j", rows, rows))
    if is_zero.any():
        raise IdentificationError(
            f"The clustered variance is zero for {listing(np.array(estimand.names)[is_zero])}: the "
            "scores cancel within every cluster, as when a treatment varies in one cluster only, "
            "or a group is one cluster. Cluster at another level, or recode it."
        )
    return result


def of_contrasts(estimand: Estimand, own: Covariance, matrix: Array) -> Covariance:
    """Return the covariance of linear combinations. The adaptive rule applies to each afresh."""
    if own.dfs is None:
        return replace(own, matrix=matrix @ own.matrix @ matrix.T)
    parts = Parts.of(estimand.linear(matrix))
    return replace(own, matrix=parts.matrix(), dfs=parts.dfs())


def sandwich(estimand: Estimand, kind: str, correct: bool) -> Array:
    """Over repeated cross-fits, take the median of each variance plus its squared deviation."""
    point, clusters = estimand.point, estimand.clusters
    matrices = np.array(
        [cluster_products(rows, clusters, kind, correct) for rows in point.influence]
    )
    if len(matrices) == 1:
        return matrices[0]
    deviations = point.draws - point.params
    matrices += deviations[:, :, None] * deviations[:, None, :]
    # An entrywise median need not be positive semi-definite, so correlations come from the mean.
    variances, mean = np.diagonal(np.median(matrices, axis=0)), matrices.mean(axis=0)
    scale = np.sqrt(np.maximum(variances, 0)) / diagonal_scale(mean)
    return mean * np.outer(scale, scale)


def _psd(estimand: Estimand, options: Options) -> Covariance:
    matrix = sandwich(estimand, "psd", options.use_correction)
    return options.result("psd", matrix, fewest(estimand.clusters).count)


def _cgm(estimand: Estimand, options: Options) -> Covariance:
    cgm, psd = (sandwich(estimand, kind, options.use_correction) for kind in ("cgm", "psd"))
    n = fewest(estimand.clusters).count
    if is_indefinite(cgm, psd):
        text = (
            "The CGM covariance is not positive semi-definite here, so the PSD covariance is "
            "reported instead. Pass cov_type='psd' to ask for it."
        )
        if (np.diagonal(cgm) > 0).all():
            text += " To replicate other software, cov_type='cgm-raw' keeps the CGM errors."
        return options.result("psd", psd, n, warning(text))
    if (np.diagonal(cgm) < 0.2 / len(estimand.clusters) * np.diagonal(psd)).any():
        text = (
            "The CGM terms nearly cancel, so its standard errors are close to not being positive "
            "and are likely too small. Pass cov_type='psd'."
        )
        return options.result("cgm", cgm, n, warning(text))
    return options.result("cgm", cgm, n)


def _raw_cgm(estimand: Estimand, options: Options) -> Covariance:
    cgm, psd = (sandwich(estimand, kind, options.use_correction) for kind in ("cgm", "psd"))
    negative = [n for n, value in zip(estimand.names, np.diagonal(cgm), strict=True) if value <= 0]
    if negative:
        raise IdentificationError(
            f"The CGM variance of {listing(negative)} is not positive. Pass cov_type='psd'."
        )
    text = (
        "The CGM covariance is not positive semi-definite, so some contrasts have a negative "
        "variance and joint tests mean little. Use it for replication only."
    )
    notes = [warning(text)] * is_indefinite(cgm, psd)
    return options.result("cgm-raw", cgm, fewest(estimand.clusters).count, *notes)


def _jackknife(estimand: Estimand, options: Options) -> Covariance:
    n, notes = _checked_replicates(estimand)
    deviations = [each.estimates - estimand.point.params for each in estimand.replicates or ()]
    matrix = np.sum([(1 - 1 / len(each)) * each.T @ each for each in deviations], axis=0)
    return options.result("jackknife", matrix, n, *notes)


def _adaptive(estimand: Estimand, options: Options) -> Covariance:
    n, notes = _checked_replicates(estimand)
    parts = Parts.of(estimand)
    return replace(options.result("adaptive", parts.matrix(), n, *notes), dfs=parts.dfs())


def _checked_replicates(estimand: Estimand) -> tuple[int, list[Note]]:
    """Refuse unidentified deletions. Returns the fewest deletions, and notes on any grouping."""
    assert estimand.replicates is not None
    notes = []
    for dimension, deletions in zip(estimand.clusters, estimand.replicates, strict=True):
        failed, groups = np.isnan(deletions.estimates.sum(axis=1)), len(deletions.estimates)
        if failed.any():
            which = "" if groups == dimension.count else "the group of "
            raise IdentificationError(
                f"A jackknife replicate is not identified: without {which}{dimension.name} "
                f"{listing(dimension.labels[failed[deletions.groups]])}, the parameters cannot be "
                "estimated, as with a single treated cluster. No clustered standard error is "
                "reliable then. See cluster_influence(), and pool or drop the treatment that "
                "depends on that cluster."
            )
        if groups < dimension.n_deletions:
            text = (
                f"The jackknife deletes the {dimension.count:,} clusters of {dimension.name!r} in "
                f"{groups:,} groups, to bound the number of refits."
            )
            notes.append(Note(text))
    return min(len(each.estimates) for each in estimand.replicates), notes


COVARIANCES: dict[str, Callable[[Estimand, Options], Covariance]] = {
    "adaptive": _adaptive,
    "psd": _psd,
    "cgm": _cgm,
    "cgm-raw": _raw_cgm,
    "jackknife": _jackknife,
}
