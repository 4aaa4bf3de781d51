"""The covariance of θ̂, of each type."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fsdml._typing import Array
from fsdml.clusters import Clusters, fewest
from fsdml.errors import IdentificationError, Note, check_flag, check_option, listing, warning
from fsdml.inference.sandwich import check_dimensions, cluster_products, is_indefinite
from fsdml.linalg import diagonal_scale
from fsdml.record import Covariance, Point, Replicates


@dataclass(frozen=True)
class Options:
    """The user's choices for the covariance."""

    cov_type: str
    use_t: bool | None
    use_correction: bool

    def check(self, clusters: Clusters, cross_fit: int | None) -> None:
        check_option("cov_type", self.cov_type, COVARIANCES)
        check_flag("use_t", self.use_t or False)
        check_flag("use_correction", self.use_correction)
        if self.cov_type == "cgm":
            check_dimensions(clusters, "cov_type='cgm'", "Use cov_type='psd'.")
        if self.refits and cross_fit:
            raise ValueError(
                "cov_type='jackknife' refits full-sample nuisances, so it cannot be combined "
                "with cross_fit=. Use one or the other."
            )

    @property
    def refits(self) -> bool:
        return self.cov_type == "jackknife"

    @property
    def sandwich(self) -> str:
        """The analytic type that goes with this one, for GMM weights and first stages."""
        return "psd" if self.refits else self.cov_type

    def result(self, cov_type: str, matrix: Array, n: int, *notes: Note) -> Covariance:
        use_t = self.refits if self.use_t is None else bool(self.use_t)
        return Covariance(cov_type, matrix, n - 1, use_t, bool(self.use_correction), notes)


def covariance(
    point: Point, clusters: Clusters, options: Options, replicates: Replicates | None
) -> Covariance:
    """Return the covariance that the options ask for."""
    result = COVARIANCES[options.cov_type](point, clusters, options, replicates)
    rowwise = np.einsum("ij,ij->j", point.influence[0], point.influence[0])
    if not (np.diagonal(result.matrix) > 1e-14 * rowwise).all():
        raise IdentificationError(
            "The clustered variance is zero: the scores cancel within every cluster, as when the "
            "treatment varies in one cluster only. Cluster at another level, or recode it."
        )
    return result


def _sandwich(point: Point, clusters: Clusters, kind: str, correct: bool) -> Array:
    """Over repeated cross-fits, take the median of each variance plus its squared deviation."""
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


def _psd(point: Point, clusters: Clusters, options: Options, _: Replicates | None) -> Covariance:
    matrix = _sandwich(point, clusters, "psd", options.use_correction)
    return options.result("psd", matrix, fewest(clusters).count)


def _cgm(point: Point, clusters: Clusters, options: Options, _: Replicates | None) -> Covariance:
    cgm, psd = (_sandwich(point, clusters, kind, options.use_correction) for kind in ("cgm", "psd"))
    n = fewest(clusters).count
    if is_indefinite(cgm, psd):
        text = (
            "The CGM covariance is not positive semi-definite here, so the PSD covariance is "
            "reported instead. Pass cov_type='psd' or 'jackknife'."
        )
        return options.result("psd", psd, n, warning(text))
    if (np.diagonal(cgm) < 0.2 / len(clusters) * np.diagonal(psd)).any():
        text = (
            "The CGM terms nearly cancel, so its standard errors are close to not being positive "
            "and are likely too small. Pass cov_type='psd' or 'jackknife'."
        )
        return options.result("cgm", cgm, n, warning(text))
    return options.result("cgm", cgm, n)


def _jackknife(
    point: Point, clusters: Clusters, options: Options, replicates: Replicates | None
) -> Covariance:
    assert replicates is not None
    matrix, notes = np.zeros((len(point.params),) * 2), []
    for dimension, deletions in zip(clusters, replicates, strict=True):
        estimates, groups = deletions.estimates, len(deletions.estimates)
        labels = dimension.labels[np.isnan(estimates[deletions.groups]).any(axis=1)]
        if len(labels):
            which = "" if groups == dimension.count else "the group of "
            raise IdentificationError(
                f"A jackknife replicate is not identified: without {which}{dimension.name} "
                f"{listing(labels)}, the parameters cannot be estimated, as with a single treated "
                "cluster. No clustered standard error is reliable then. See cluster_influence(), "
                "and pool or drop the treatment that depends on that cluster."
            )
        deviations = estimates - point.params
        matrix += (groups - 1) / groups * deviations.T @ deviations
        if groups < dimension.count:
            text = (
                f"The jackknife deletes the {dimension.count:,} clusters of {dimension.name!r} in "
                f"{groups:,} groups, to bound the number of refits."
            )
            notes.append(Note(text))
    return options.result(
        "jackknife", matrix, min(len(each.estimates) for each in replicates), *notes
    )


COVARIANCES: dict[str, Callable[[Point, Clusters, Options, Replicates | None], Covariance]] = {
    "psd": _psd,
    "cgm": _cgm,
    "jackknife": _jackknife,
}
