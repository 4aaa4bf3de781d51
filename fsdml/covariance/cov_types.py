"""The covariance of θ̂, of each type."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Array
from fsdml.covariance.adaptive import Parts
from fsdml.covariance.linearised import Linearised
from fsdml.covariance.sandwich import check_dimensions, cluster_products, is_indefinite
from fsdml.errors import IdentificationError, Note, check_flag, check_option, emit, listing, warning
from fsdml.record import BY_DELETION, Covariance
from fsdml.sample.clusters import Clusters, fewest
from fsdml.support.linalg import combined_covariance, diagonal_scale


@dataclass(frozen=True)
class CovarianceOptions:
    """The user's choices for the covariance."""

    cov_type: str
    use_t: bool | None
    use_correction: bool

    @classmethod
    def of(cls, covariance: Covariance) -> CovarianceOptions:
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


def covariance(linearised: Linearised, options: CovarianceOptions) -> Covariance:
    """Return the covariance that the options ask for."""
    result, rows = COVARIANCES[options.cov_type](linearised, options), linearised.point.influence[0]
    variances = np.diagonal(result.matrix)
    is_zero = ~(variances > 1e-14 * np.einsum("ij,ij->j", rows, rows))
    is_zero &= ~(options.refits & np.isnan(variances))
    if is_zero.any():
        raise IdentificationError(
            f"The clustered variance is zero for {listing(np.array(linearised.names)[is_zero])}: "
            "the scores cancel within every cluster, as when a treatment varies in one cluster "
            "only, or a group is one cluster. Cluster at another level, or recode it."
        )
    return result


def of_contrasts(linearised: Linearised, own: Covariance, matrix: Array) -> Covariance:
    """Return the covariance of linear combinations. The adaptive rule applies to each afresh."""
    if own.dfs is None:
        return replace(own, matrix=without_negative(combined_covariance(own.matrix, matrix)))
    parts = Parts.of(linearised.linear(matrix))
    return replace(own, matrix=parts.matrix(), dfs=parts.dfs())


def without_negative(matrix: Array) -> Array:
    """Blank the rows and columns whose variance is negative, as "cgm-raw" allows."""
    negative = np.isnan(checked_variances(np.diagonal(matrix)))
    return np.where(negative[:, None] | negative, np.nan, matrix)


def checked_variances(variances: Array) -> Array:
    """Return NaN, with a warning, in place of a negative variance."""
    if (variances < 0).any():
        text = (
            "The variance of a combination of the estimates is negative, so its standard error is "
            "NaN. The covariance is not positive semi-definite: use cov_type='psd' or 'adaptive'."
        )
        emit([warning(text)])
    return np.where(variances < 0, np.nan, variances)


def sandwich(linearised: Linearised, kind: str, correct: bool) -> Array:
    """Over repeated cross-fits, take the median of each variance plus its squared deviation."""
    point, clusters = linearised.point, linearised.clusters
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


def _psd(linearised: Linearised, options: CovarianceOptions) -> Covariance:
    matrix = sandwich(linearised, "psd", options.use_correction)
    return options.result("psd", matrix, fewest(linearised.clusters).count)


def _cgm(linearised: Linearised, options: CovarianceOptions) -> Covariance:
    cgm, psd = (sandwich(linearised, kind, options.use_correction) for kind in ("cgm", "psd"))
    n = fewest(linearised.clusters).count
    if is_indefinite(cgm, psd):
        text = (
            "The CGM covariance is not positive semi-definite here, so the PSD covariance is "
            "reported instead. Pass cov_type='psd' to ask for it."
        )
        if (np.diagonal(cgm) > 0).all():
            text += " To replicate other software, cov_type='cgm-raw' keeps the CGM errors."
        return options.result("psd", psd, n, warning(text))
    if (np.diagonal(cgm) < 0.2 / len(linearised.clusters) * np.diagonal(psd)).any():
        text = (
            "The CGM terms nearly cancel, so its standard errors are close to not being positive "
            "and are likely too small. Pass cov_type='psd'."
        )
        return options.result("cgm", cgm, n, warning(text))
    return options.result("cgm", cgm, n)


def _raw_cgm(linearised: Linearised, options: CovarianceOptions) -> Covariance:
    cgm, psd = (sandwich(linearised, kind, options.use_correction) for kind in ("cgm", "psd"))
    negative = [
        n for n, value in zip(linearised.names, np.diagonal(cgm), strict=True) if value <= 0
    ]
    if negative:
        raise IdentificationError(
            f"The CGM variance of {listing(negative)} is not positive. Pass cov_type='psd'."
        )
    text = (
        "The CGM covariance is not positive semi-definite, so some contrasts have a negative "
        "variance and joint tests mean little. Use it for replication only."
    )
    notes = [warning(text)] * is_indefinite(cgm, psd)
    return options.result("cgm-raw", cgm, fewest(linearised.clusters).count, *notes)


def _jackknife(linearised: Linearised, options: CovarianceOptions) -> Covariance:
    n, notes = _checked_replicates(linearised)
    deviations = [each.estimates - linearised.point.params for each in linearised.replicates or ()]
    matrix = np.sum([(1 - 1 / len(each)) * each.T @ each for each in deviations], axis=0)
    return options.result("jackknife", matrix, n, *notes)


def _adaptive(linearised: Linearised, options: CovarianceOptions) -> Covariance:
    n, notes = _checked_replicates(linearised)
    parts = Parts.of(linearised)
    return replace(options.result("adaptive", parts.matrix(), n, *notes), dfs=parts.dfs())


def _checked_replicates(linearised: Linearised) -> tuple[int, list[Note]]:
    """Return the fewest deletions, and notes on any that are grouped or not identified."""
    assert linearised.replicates is not None
    notes = _unidentified(linearised)
    for dimension, deletions in zip(linearised.clusters, linearised.replicates, strict=True):
        groups = len(deletions.estimates)
        if groups < dimension.n_deletions:
            text = (
                f"The jackknife deletes the {dimension.count:,} clusters of {dimension.name!r} in "
                f"{groups:,} groups, to bound the number of refits."
            )
            notes.append(Note(text))
    return min(len(each.estimates) for each in linearised.replicates), notes


def _unidentified(linearised: Linearised) -> list[Note]:
    """Name the coefficients that some deletion leaves open. Refuse if that is all of them."""
    lost, causes = np.zeros(len(linearised.names), dtype=bool), []
    for dimension, deletions in zip(linearised.clusters, linearised.replicates or (), strict=True):
        failed = np.isnan(deletions.estimates)
        if failed.any():
            which = "" if len(failed) == dimension.count else "the group of "
            labels = dimension.labels[failed[deletions.groups].any(axis=1)]
            causes.append(f"{which}{dimension.name} {listing(labels)}")
            lost |= failed.any(axis=0)
    names, without = listing(np.array(linearised.names)[lost]), " or ".join(causes)
    if lost.all():
        raise IdentificationError(
            f"A jackknife replicate is not identified: without {without}, the coefficient of "
            f"{names} cannot be estimated, as with a single treated cluster. No clustered standard "
            "error is reliable then. See cluster_influence(), and pool or drop the treatment that "
            "depends on that cluster."
        )
    text = (
        f"The standard error of {names} is NaN, since it cannot be estimated without {without}. "
        "The other coefficients stand. Pool it with a neighbour to test it."
    )
    return [warning(text)] if lost.any() else []


COVARIANCES: dict[str, Callable[[Linearised, CovarianceOptions], Covariance]] = {
    "adaptive": _adaptive,
    "psd": _psd,
    "cgm": _cgm,
    "cgm-raw": _raw_cgm,
    "jackknife": _jackknife,
}
