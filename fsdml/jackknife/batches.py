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
    """Some groups of about one size, padded to a rectangle by repeating each one's last row.

    `groups` has their numbers. The other arrays are groups by places: `rows` holds row numbers, and
    `real` is one, or zero where a place is padding.
    """

    groups: Codes
    rows: Codes
    entries: Codes  # the rows' places among all memberships, which differ where groups overlap
    real: Array

    def arrange(self, columns: Array) -> Array:
        """Reshape variables by `rows.ravel()` to groups by places by variables."""
        return columns.reshape(len(columns), *self.rows.shape).transpose(1, 2, 0)

    def of(self, values: Array | None) -> Array:
        """Return a row's value for each place, with zero for padding. None stands for ones."""
        return self.real if values is None else values[self.rows] * self.real


def batches(grouping: Dimension, width: int) -> Iterator[Batch]:
    """Yield every group once, with others of about its size. A row has `width` variables."""
    sizes = grouping.sizes()
    entries, rows = grouping.by_cluster()
    starts = np.cumsum(sizes) - sizes
    by_size = np.argsort(sizes, kind="stable")
    pieces = list(_pieces(sizes[by_size], width))
    for piece in progress(pieces, len(pieces), f"Deleting each {grouping.name}"):
        groups = by_size[piece]
        places = np.arange(sizes[groups[-1]])
        own = sizes[groups, None]
        padded = starts[groups, None] + np.minimum(places, own - 1)
        yield Batch(groups, rows[padded], entries[padded], 1.0 * (places < own))


def _pieces(sizes: Codes, width: int) -> Iterator[slice]:
    """Cut sorted sizes into runs that need little padding and fit the memory budget."""
    start = 0
    while start < len(sizes):
        alike = int(np.searchsorted(sizes, int(_PADDING * sizes[start]), side="right"))
        room = max(1, budgets.DELETION_BATCH_CELLS // (width * int(sizes[start])))
        stop = min(alike, start + room)
        yield slice(start, stop)
        start = stop
