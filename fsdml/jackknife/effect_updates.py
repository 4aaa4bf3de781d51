"""What deleting a cluster does to absorbed effects.

One effect, or any that are nested in the clusters, can be swept out and updated in closed form.
The others are carried as dummies. Sweeping those too is cheaper, and makes a standard error too
small by about half of their levels per remaining row, or by more where few rows connect them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fsdml._typing import Array
from fsdml.sample.clusters import Clusters, Dimension, FixedEffects
from fsdml.support import budgets

_IGNORABLE = 0.025  # levels per remaining row


@dataclass(frozen=True)
class EffectsSplit:
    """Which effects are swept and which are carried, and whether deletions are then exact."""

    swept: FixedEffects
    carried: FixedEffects
    exact: bool = True

    @property
    def n_dummies(self) -> int:
        return sum(effect.count for effect in self.carried)

    def dummies(self, n_rows: int) -> Array:
        values, start = np.zeros((self.n_dummies, n_rows)), 0
        for effect in self.carried:
            values[start + effect.codes, np.arange(n_rows)] = 1
            start += effect.count
        return values


def split_effects(effects: FixedEffects, groups: Dimension, exact: bool) -> EffectsSplit | None:
    """Choose the cheapest split that will do. None if no such split is affordable."""
    n_rows, by_size = groups.n_rows, tuple(sorted(effects, key=lambda each: -each.count))
    nested = tuple(effect for effect in by_size if groups.keeps_whole(effect))
    others = tuple(effect for effect in by_size if effect not in nested)
    splits = [
        EffectsSplit(by_size[:1], by_size[1:]),
        *([EffectsSplit(nested, others)] if nested else []),
    ]
    cheap = max(budgets.CHEAP_DUMMIES, (budgets.CHEAP_DUMMY_WORK / n_rows) ** 0.5)
    found = next((split for split in splits if split.n_dummies <= cheap), None)
    if found is not None:
        return found
    n_swept = len(by_size)
    while (
        n_swept > 2 and sum(each.count for each in by_size[n_swept - 1 :]) <= budgets.CHEAP_DUMMIES
    ):
        n_swept -= 1
    ignored = sum(each.count for each in by_size[1:n_swept])
    if not exact and ignored <= _IGNORABLE * (n_rows - by_size[0].count):
        return EffectsSplit(by_size[:n_swept], by_size[n_swept:], exact=False)
    best = min(splits, key=lambda split: split.n_dummies)
    return (
        best
        if best.n_dummies <= min(budgets.MOST_DUMMIES, budgets.MOST_DUMMY_CELLS / n_rows)
        else None
    )


def split_for_expansion(effects: FixedEffects, clusters: Clusters) -> EffectsSplit:
    """Carry the smallest effects that deletions cut, as far as that is cheap."""
    cut = [each for each in effects if not all(groups.keeps_whole(each) for groups in clusters)]
    most, carried = (
        min(
            budgets.GROUP_EFFECT_DUMMIES,
            (budgets.GROUP_EFFECT_DUMMY_WORK / clusters[0].n_rows) ** 0.5,
        ),
        [],
    )
    for effect in sorted(cut, key=lambda each: each.count):
        if effect.count <= most:
            carried.append(effect)
            most -= effect.count
    return EffectsSplit(tuple(each for each in effects if each not in carried), tuple(carried))


def stretched(
    columns: Array, swept: FixedEffects, groups: Dimension, weights: Array | None
) -> tuple[Array, Array]:
    """Return columns and factors whose Gram matrix in a group is what its deletion removes.

    Both run over the groups' entries. A group that holds a share s of an effect's level moves that
    level's mean when it leaves. This stretches its rows' mean in that level by 1/√(1 − s).
    """
    (rows, owners), whole = groups.entries, columns
    mass = np.ones(columns.shape[1]) if weights is None else weights
    columns = columns if isinstance(rows, slice) else columns.take(rows, axis=1)
    factors, own_mass = np.ones(columns.shape[1]), mass[rows]
    for effect in (each for each in swept if not groups.keeps_whole(each)):
        cells = effect.at(rows).intersect(owners)
        own = cells.sums(own_mass)[cells.codes]
        left = 1 - own / effect.sums(mass)[effect.codes[rows]]
        stretch = 1 / np.sqrt(np.where(left > 1e-10, left, 1))
        if cells.count == len(factors):
            factors *= stretch
            continue
        columns, excess = columns.copy() if columns is whole else columns, (stretch - 1) / own
        for column in columns:
            column += excess * cells.sums(column * own_mass)[cells.codes]
    return columns, factors
