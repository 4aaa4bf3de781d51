"""What deleting a cluster does to the fixed effects.

One fixed effect, or any set that is nested in the clusters, can be absorbed and updated in closed
form. For an exact deletion, the others must join the regression as dummies.

Absorbing those too is cheaper, but approximate. With L such levels and n rows beyond the levels of
the largest fixed effect, standard errors come out too small by a share of about L / 2n, and by more
where few rows connect the levels.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fsdml._typing import Array
from fsdml.sample.clusters import Clusters, Dimension, FixedEffects
from fsdml.support import budgets

_IGNORABLE = 0.025  # the largest L / n that is approximated: about 1.25% of a standard error
_WHOLE_LEVEL = 1e-10  # a level with less than this share of its weight left has been deleted whole


@dataclass(frozen=True)
class EffectsSplit:
    """Which fixed effects are absorbed and which are dummies, and whether deletions are exact."""

    absorbed: FixedEffects
    as_dummies: FixedEffects
    exact: bool = True

    @property
    def n_dummies(self) -> int:
        return sum(effect.count for effect in self.as_dummies)

    def dummies(self, n_rows: int) -> Array:
        """Return the dummies, as levels by rows."""
        values = np.zeros((self.n_dummies, n_rows))
        start = 0
        for effect in self.as_dummies:
            values[start + effect.codes, np.arange(n_rows)] = 1
            start += effect.count
        return values


def split_effects(effects: FixedEffects, groups: Dimension, exact: bool) -> EffectsSplit | None:
    """Choose the cheapest split that is accurate enough. None if none is affordable.

    The order of preference is under "Exact updates" in docs/methods/adaptive-covariance.md.
    """
    n_rows = groups.n_rows
    by_size = tuple(sorted(effects, key=lambda each: -each.count))
    nested = tuple(effect for effect in by_size if groups.keeps_whole(effect))
    others = tuple(effect for effect in by_size if effect not in nested)
    splits = [EffectsSplit(by_size[:1], by_size[1:])]
    if nested:
        splits.append(EffectsSplit(nested, others))
    cheap = max(budgets.CHEAP_DUMMIES, (budgets.CHEAP_DUMMY_WORK / n_rows) ** 0.5)
    for split in splits:
        if split.n_dummies <= cheap:
            return split
    counts = [each.count for each in by_size]
    n_absorbed = len(by_size)
    while n_absorbed > 2 and sum(counts[n_absorbed - 1 :]) <= budgets.CHEAP_DUMMIES:
        n_absorbed -= 1
    ignored = sum(counts[1:n_absorbed])
    if not exact and ignored <= _IGNORABLE * (n_rows - counts[0]):
        return EffectsSplit(by_size[:n_absorbed], by_size[n_absorbed:], exact=False)
    best = min(splits, key=lambda split: split.n_dummies)
    affordable = min(budgets.MOST_DUMMIES, budgets.MOST_DUMMY_CELLS / n_rows)
    return best if best.n_dummies <= affordable else None


def split_for_expansion(effects: FixedEffects, clusters: Clusters) -> EffectsSplit:
    """Make dummies of the smallest fixed effects that deletions cut, as far as that is cheap."""
    cut = [each for each in effects if not all(groups.keeps_whole(each) for groups in clusters)]
    by_work = (budgets.GROUP_EFFECT_DUMMY_WORK / clusters[0].n_rows) ** 0.5
    most = min(budgets.GROUP_EFFECT_DUMMIES, by_work)
    as_dummies = []
    for effect in sorted(cut, key=lambda each: each.count):
        if effect.count <= most:
            as_dummies.append(effect)
            most -= effect.count
    absorbed = tuple(each for each in effects if each not in as_dummies)
    return EffectsSplit(absorbed, tuple(as_dummies))


def stretched(
    columns: Array, absorbed: FixedEffects, groups: Dimension, weights: Array | None
) -> tuple[Array, Array]:
    """Rescale within-level means, so that a group's Gram matrix is what its deletion removes.

    Deleting a share s of a level's weight moves that level's mean. Multiplying the deleted rows'
    mean in that level by 1/√(1 − s) accounts for it exactly.

    `columns` is variables by rows, net of the fixed effects. The results are variables by the
    groups' entries, and a factor for each entry that the caller must still apply.
    """
    rows, owners = groups.entries
    whole = columns
    mass = np.ones(columns.shape[1]) if weights is None else weights
    columns = columns if isinstance(rows, slice) else columns.take(rows, axis=1)
    factors = np.ones(columns.shape[1])
    own_mass = mass[rows]
    for effect in (each for each in absorbed if not groups.keeps_whole(each)):
        cells = effect.at(rows).intersect(owners)
        own = cells.sums(own_mass)[cells.codes]
        left = 1 - own / effect.sums(mass)[effect.codes[rows]]
        stretch = 1 / np.sqrt(np.where(left > _WHOLE_LEVEL, left, 1))
        if cells.count == len(factors):
            factors *= stretch
            continue
        columns = columns.copy() if columns is whole else columns
        excess = (stretch - 1) / own
        for column in columns:
            column += excess * cells.sums(column * own_mass)[cells.codes]
    return columns, factors
