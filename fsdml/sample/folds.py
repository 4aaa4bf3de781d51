"""Folds that keep clusters whole, for tuning, holdouts and cross-fitting."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fsdml._typing import Codes, Mask
from fsdml.errors import check_option
from fsdml.sample.clusters import Clusters, Grouping, each_row, fewest

_MAX_STRICT_DIMENSIONS = 3
_MIN_TRAINING_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Folds:
    """Blocks of rows. A block is predicted from the blocks that share none of its folds."""

    blocks: Grouping
    folds: Codes  # one row per block, one column per dimension

    @property
    def trains(self) -> Mask:
        """Entry (a, b) says whether block b helps to predict block a."""
        return (self.folds[:, None] != self.folds[None]).all(axis=2)

    def split(self, block: int) -> tuple[Mask, Mask]:
        """Return the training rows and the rows of one block."""
        helps = (self.folds != self.folds[block]).all(axis=1)
        return helps[self.blocks.codes], self.blocks.codes == block

    def diagonal(self) -> list[int]:
        """Return blocks that share no fold with each other, the largest first."""
        chosen: list[int] = []
        trains = self.trains
        for block in np.argsort(-self.blocks.sizes(), kind="stable").tolist():
            if trains[block, chosen].all():
                chosen.append(block)
        return chosen

    def splits(self) -> Iterator[tuple[Codes, Codes]]:
        """Yield row numbers as scikit-learn's `cv` takes them."""
        for block in range(self.blocks.count):
            train, test = self.split(block)
            yield np.flatnonzero(train), np.flatnonzero(test)


def cross(row_folds: Sequence[Codes]) -> Folds:
    """Combine each dimension's fold of every row into the non-empty blocks."""
    codes, folds = np.zeros(len(row_folds[0]), dtype=np.intp), np.zeros((1, 0), dtype=np.intp)
    for fold in row_folds:
        width = int(fold.max()) + 1
        codes = codes * width + fold
        present = np.bincount(codes) > 0
        codes, used = (np.cumsum(present) - 1)[codes], np.flatnonzero(present)
        folds = np.column_stack([folds[used // width], used % width])
    return Folds(Grouping("block", codes, len(folds)), folds)


def _deal(dimension: Grouping, n_folds: int) -> Codes:
    return dimension.folds(n_folds)[0]


def _divisible(clusters: Clusters) -> Clusters:
    """Leave out dimensions that a training subset has reduced to one cluster."""
    return tuple(d for d in clusters if d.count > 1) or (each_row(len(clusters[0].codes)),)


def tuning_folds(clusters: Clusters, tuning: str, n_folds: int) -> tuple[list[Folds], str]:
    """Return the partitions whose validation losses are added up, and their description."""
    by_name = {dimension.name: dimension for dimension in clusters}
    check_option("tuning", tuning, ["fewest", "strict", *by_name])
    usable = _divisible(clusters)
    if tuning != "strict":
        chosen = by_name[tuning] if by_name.get(tuning) in usable else fewest(usable)
        return [cross([_deal(chosen, n_folds)])], f"folds by {chosen.name}"
    if len(usable) <= _MAX_STRICT_DIMENSIONS:
        per_dimension = n_folds if len(usable) < 3 else min(n_folds, 3)
        folds = cross([_deal(dimension, per_dimension) for dimension in usable])
        sizes = folds.blocks.sizes()
        if (folds.trains @ sizes).min() >= _MIN_TRAINING_SHARE * sizes.sum():
            return [folds], "strict folds"
    return [cross([_deal(d, n_folds)]) for d in usable], "folds by each dimension in turn"


def holdout(clusters: Clusters) -> tuple[Mask, Mask]:
    """Return training rows, and held-out rows that share no cluster with them.

    Sparse arrays and many dimensions leave too few such rows. Dimensions are then given up,
    those with the most clusters first.
    """
    usable = sorted(_divisible(clusters), key=lambda dimension: dimension.count)
    while True:
        held = np.array([_deal(d, 10) % 4 == 1 for d in usable])  # three folds of ten
        train, test = ~held.any(axis=0), held.all(axis=0)
        if len(usable) == 1 or (test.sum() >= 30 and train.mean() >= 0.25):
            return np.asarray(train), np.asarray(test)
        usable.pop()
