"""The K-way cluster-robust covariance of a sum over rows. All analytic covariances use it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from fsdml._typing import Array
from fsdml.errors import DataError, IdentificationError, Note, check_option, warning
from fsdml.sample.clusters import Clusters, intersections
from fsdml.support.linalg import is_positive_definite, unit_diagonal

MAX_DIMENSIONS = 10  # for anything that visits every intersection


def check_dimensions(clusters: Clusters, what: str, remedy: str) -> None:
    """Refuse work that doubles with each dimension."""
    if len(clusters) > MAX_DIMENSIONS:
        raise DataError(
            f"{what} visits every intersection of dimensions, {2 ** len(clusters) - 1:,} for "
            f"these {len(clusters)}, and the limit is {MAX_DIMENSIONS} dimensions. {remedy}"
        )


def cluster_products(values: Array, clusters: Clusters, kind: str, correct: bool) -> Array:
    """Sum the outer products of the rows of `values` that may depend on each other.

    `values` is rows by columns, and the result columns by columns. With B_e the one-way sum on the
    intersection of a set e of dimensions, the kinds are:

    - "psd": Σ_k B_k, which counts two rows once for each dimension that links them;
    - "cgm": Σ_e (−1)^(|e|+1) B_e, which counts them once (Cameron, Gelbach and Miller 2011);
    - "overlap": "cgm" less "psd".

    `correct` applies the small-sample factors, such as G / (G − 1).
    """
    check_option("kind", kind, ("psd", "cgm", "overlap"))
    clusters = tuple(dimension.fitted_to(values) for dimension in clusters)
    total = np.zeros((values.shape[1], values.shape[1]))
    if kind == "psd":
        return sum((dimension.products(values, correct) for dimension in clusters), total)
    whole = next(filter(None, (each.correction() for each in clusters if correct)), None)
    for members, term in intersections(clusters):
        if kind == "cgm" or len(members) > 1 or term.sign < 0:
            total += term.products(values, correct and whole is None)
    return total * (whole or 1)


def is_indefinite(matrix: Array, reference: Array) -> bool:
    """Say whether a variance is zero or negative, on the scale of a PSD `reference`."""
    scaled = unit_diagonal(matrix, reference)
    return bool(np.diagonal(scaled).min() < 1e-8 or np.linalg.eigvalsh(scaled)[0] < -1e-10)


def capacity(clusters: Clusters) -> int:
    """Bound the rank of Ψ. Every dimension's cluster sums add up to the same total."""
    return sum(dimension.in_sandwich.count - 1 for dimension in clusters) + 1


@dataclass(eq=False)
class ScoreCovariance:
    """The meat for the GMM weight: a function from scores to the covariance of their mean, Ψ/n.

    It raises if that has no inverse. Where PSD has to stand in for CGM, it adds to `notes`.
    """

    clusters: Clusters
    kind: str
    correct: bool
    notes: list[Note] = field(default_factory=list)

    def __call__(self, scores: Array) -> Array:
        matrix = cluster_products(scores, self.clusters, self.kind, self.correct)
        if self.kind != "psd" and not is_positive_definite(matrix):
            matrix = cluster_products(scores, self.clusters, "psd", self.correct)
            text = (
                "The CGM matrix of the moments is not positive definite, so the GMM weight uses "
                "the PSD matrix instead. Pass cov_type='psd' to use it throughout."
            )
            self.notes.append(warning(text))
        if scores.shape[1] >= capacity(self.clusters) or not is_positive_definite(matrix):
            counts = " and ".join(f"{each.in_sandwich.count:,}" for each in self.clusters)
            raise IdentificationError(
                f"The GMM weight matrix is singular: {scores.shape[1]} moments are too many for "
                f"{counts} clusters, or some moments are collinear. "
                "Use method='one-step', or fewer instruments."
            )
        return matrix / len(scores) ** 2
