"""The K-way cluster-robust covariance of a sum over rows. All analytic covariances use it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from fsdml._typing import Array
from fsdml.errors import DataError, IdentificationError, Note, warning
from fsdml.sample.clusters import Clusters, Grouping, intersections
from fsdml.support.linalg import diagonal_scale, is_positive_definite

MAX_DIMENSIONS = 10  # for anything that visits every intersection


def check_dimensions(clusters: Clusters, what: str, remedy: str) -> None:
    """Refuse work that doubles with each dimension."""
    if len(clusters) > MAX_DIMENSIONS:
        raise DataError(
            f"{what} visits every intersection of dimensions, {2 ** len(clusters) - 1:,} for "
            f"these {len(clusters)}, and the limit is {MAX_DIMENSIONS} dimensions. {remedy}"
        )


def _one_way_terms(clusters: Clusters) -> Iterable[tuple[int, Grouping]]:
    return ((1, dimension) for dimension in clusters)


def _inclusion_exclusion(clusters: Clusters) -> Iterable[tuple[int, Grouping]]:
    return (((-1) ** (len(members) + 1), cells) for members, cells in intersections(clusters))


def _intersections_alone(clusters: Clusters) -> Iterable[tuple[int, Grouping]]:
    return (term for term in _inclusion_exclusion(clusters) if term[1] not in clusters)


SANDWICHES: dict[str, Callable[[Clusters], Iterable[tuple[int, Grouping]]]] = {
    "psd": _one_way_terms,
    "cgm": _inclusion_exclusion,
    "overlap": _intersections_alone,
}


def cluster_products(values: Array, clusters: Clusters, kind: str, correct: bool) -> Array:
    """Return the signed sum of B_e = Σ S S', where S sums `values` within a group of e."""
    total = np.zeros((values.shape[1], values.shape[1]))
    for sign, grouping in SANDWICHES[kind](clusters):
        total += sign * grouping.products(values, correct)
    return total


def is_indefinite(matrix: Array, reference: Array) -> bool:
    """Say whether a variance is zero or negative, on the scale of a PSD `reference`."""
    scale = diagonal_scale(reference)
    scaled = matrix / np.outer(scale, scale)
    return bool(np.diagonal(scaled).min() < 1e-8 or np.linalg.eigvalsh(scaled)[0] < -1e-10)


def capacity(clusters: Clusters) -> int:
    """Bound the rank of Ψ. Every dimension's cluster sums add up to the same total."""
    return sum(dimension.count - 1 for dimension in clusters) + 1


@dataclass(eq=False)
class ScoreCovariance:
    """Ψ/n for the GMM weight. It must have an inverse, and records if CGM's had none."""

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
            counts = " and ".join(f"{dimension.count:,}" for dimension in self.clusters)
            raise IdentificationError(
                f"The GMM weight matrix is singular: {scores.shape[1]} moments are more than "
                f"{counts} clusters can support, or some moments are collinear. "
                "Use method='one-step', or fewer instruments."
            )
        return matrix / len(scores) ** 2
