"""The degrees of freedom that absorbed effects use where they are not nested in the clusters.

Such effects make a sandwich too small and a jackknife too large. Both amounts are computed as if
the errors were independent with equal variances.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fsdml._typing import Array
from fsdml.covariance.linearised import linearised_of
from fsdml.errors import DataError
from fsdml.record import Record, Replicates
from fsdml.sample.clusters import Clusters, Dimension, FixedEffects, Grouping

_MATERIAL = 1.05  # a jackknife variance that is too large by less than this is left alone


def sandwich_shortfall(
    loadings: Array, weights: Array | None, effects: FixedEffects, clusters: Clusters
) -> dict[str, float]:
    """Return the share of variance that each effect removes, in the dimension that suffers least.

    `loadings` are orthonormal columns.
    """
    if all(any(effect.is_nested_in(each) for each in clusters) for effect in effects):
        return {}
    shares = _new_shares(effects)

    def loss(effect: Grouping, groups: Dimension) -> float:
        return _overlap(loadings, weights, effect, groups, False).sum() / groups.clusters_per_row

    losses = [{e.name: new * loss(e, groups) for e, new in shares} for groups in clusters]
    least = min(losses, key=lambda each: sum(each.values()))
    return {name: float(lost) / loadings.shape[1] for name, lost in least.items() if lost > 1e-9}


def jackknife_shrinkage(
    loadings: Array, weights: Array | None, effects: FixedEffects, groups: Dimension
) -> Array | None:
    """Return a factor for each group's deviation that undoes the excess, if that is material.

    With one row to a group, it turns HC3 into HC2 for the effects.
    """
    if not effects:
        return None
    own = groups.sums(np.einsum("ij,ij->i", loadings, loadings))
    seen = own + sum(
        new * _overlap(loadings, weights, e, groups, True) for e, new in _new_shares(effects)
    )
    seen *= 1 - 1 / groups.count
    if seen.sum() <= _MATERIAL * own.sum():
        return None
    return np.sqrt(np.divide(own, seen, out=np.ones(groups.count), where=seen > own))


def with_shrinkage(record: Record, replicates: Replicates) -> Replicates:
    """Supply that factor to the deletions of a file from before it was kept, or refuse.

    Such a file has the levels of an effect only if the effect is also a dimension of clusters.
    """
    if record.shortfall is not None or not record.about.effects:
        return replicates
    known = {each.name: each for each in record.clusters if isinstance(each, Grouping)}
    effects = tuple(known[name] for name in record.about.effects if name in known)
    is_cut = any(not groups.keeps_whole(each) for each in effects for groups in record.clusters)
    if len(effects) < len(record.about.effects) or (is_cut and record.rows.linear is None):
        raise DataError(
            "This result was saved before the adaptive covariance existed, and lacks what that "
            "needs for its fixed effects. Fit the model again, or keep cov_type='jackknife'."
        )
    shared = linearised_of(record).orthonormal, record.rows.weights, effects
    return tuple(
        replace(each, shrink=jackknife_shrinkage(*shared, dimension.merged(each.groups)))
        for dimension, each in zip(record.clusters, replicates, strict=True)
    )


def _new_shares(effects: FixedEffects) -> list[tuple[Grouping, float]]:
    """Pair each effect with the share of its levels that no larger effect makes redundant."""
    ordered = sorted(effects, key=lambda effect: -effect.count)
    return [
        (
            effect,
            1 - max((effect.n_components(each) for each in ordered[:k]), default=0) / effect.count,
        )
        for k, effect in enumerate(ordered)
    ]


def _overlap(
    loadings: Array, weights: Array | None, effect: Grouping, groups: Dimension, deleted: bool
) -> Array:
    """For each group, add up its squared sums by level, over each level's (remaining) weight."""
    if groups.keeps_whole(effect) if deleted else effect.is_nested_in(groups):
        return np.zeros(groups.count)
    mass = np.ones(len(loadings)) if weights is None else weights
    rows, owners = groups.entries
    cells, rooted = effect.at(rows).intersect(owners), loadings * np.sqrt(mass)[:, None]
    squares = (cells.sums(rooted[rows]) ** 2).sum(axis=1) / cells.sizes()
    whole = effect.sums(mass)[effect.codes[rows]]
    left = whole - deleted * cells.sums(mass[rows])[cells.codes]
    divisor = np.where(left > 1e-10 * whole, left, np.inf)
    return owners.sums(squares[cells.codes] / divisor)
