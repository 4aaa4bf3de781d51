"""Arrange groups of rows in rectangular batches, so that many are solved in one call."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.sample.clusters import Dimension
from fsdml.support import budgets
from fsdml.support.parallel import progress

_PADDING = 1.3  # a batch's largest group has at most this many times the rows of its smallest


@dataclass(frozen=True, eq=False)
class Batch:
    """Some groups, each with one row of row numbers. `real` is zero where that is padding."""

    groups: Codes
    rows: Codes
    entries: Codes  # the rows' places among all memberships, which differ where groups overlap
    real: Array

    def arrange(self, columns: Array) -> Array:
        """Reshape variables on `rows`, held one to a row, to groups by rows by variables."""
        return columns.reshape(len(columns), *self.rows.shape).transpose(1, 2, 0)

    def of(self, values: Array | None) -> Array:
        """Return a row's value for each place, with zero for padding. None stands for ones."""
        return self.real if values is None else values[self.rows] * self.real


def batches(grouping: Dimension, width: int) -> Iterator[Batch]:
    """Yield every group once, with others of about its size."""
    sizes, codes = grouping.sizes(), grouping.entries[1].codes
    order = np.argsort(codes.astype(np.min_scalar_type(grouping.count)), kind="stable")
    row_of = grouping.entries[0]
    starts, by_size = np.cumsum(sizes) - sizes, np.argsort(sizes, kind="stable")
    pieces = list(_pieces(sizes[by_size], width))
    for piece in progress(pieces, len(pieces), f"Deleting each {grouping.name}"):
        groups = by_size[piece]
        places, own = np.arange(sizes[groups[-1]]), sizes[groups, None]
        entries = order[starts[groups, None] + np.minimum(places, own - 1)]
        rows = entries if isinstance(row_of, slice) else row_of[entries]
        yield Batch(groups, rows, entries, 1.0 * (places < own))


def _pieces(sizes: Codes, width: int) -> Iterator[slice]:
    start = 0
    while start < len(sizes):
        alike = int(np.searchsorted(sizes, int(_PADDING * sizes[start]), side="right"))
        stop = min(
            alike, start + max(1, budgets.DELETION_BATCH_CELLS // (width * int(sizes[start])))
        )
        yield slice(start, stop)
        start = stop
