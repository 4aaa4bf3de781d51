"""A dimension of pairs, in which rows depend on each other if they share a node on either side."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fsdml._typing import Array, Codes
from fsdml.dependence.base import Kind
from fsdml.errors import DataError, Note, counted, listing, warning
from fsdml.frames.columns import factorize, label_warnings, spelling
from fsdml.sample.clusters import Dimension, Grouping, Links, Selected, dealt, ranks

# If the two columns share less than these fractions of their labels, there is a note or a warning
# that they may be coded differently. They are rules of thumb, and change no estimate.
_MOSTLY_SHARED = 0.5
_HARDLY_SHARED = 0.25


@dataclass(frozen=True, eq=False)
class Dyads(Dimension):
    """Dyadic dependence. The clusters are the nodes, so each row is in two, or one if a self-pair.

    `roles` names the two columns, and `nodes`, of shape (2, n), holds each row's node on each side.
    """

    name: str
    roles: tuple[str, ...]
    nodes: Codes
    count: int
    labels: Any = None

    clusters_per_row = 2

    @cached_property
    def margins(self) -> tuple[Grouping, ...]:
        sides = zip(self.roles, self.nodes, strict=True)
        return tuple(Grouping(role, codes, self.count).take(slice(None)) for role, codes in sides)

    @property
    def n_rows(self) -> int:
        return self.nodes.shape[1]

    @cached_property
    def _between(self) -> Codes:
        """The rows that join two different nodes."""
        return np.flatnonzero(self.nodes[0] != self.nodes[1])

    @cached_property
    def entries(self) -> tuple[Codes, Grouping]:
        codes = np.r_[self.nodes[0], self.nodes[1, self._between]]
        return np.r_[np.arange(self.n_rows), self._between], Grouping(self.name, codes, self.count)

    def on_rows(self, values: Array) -> Array:
        return values[self.nodes[0]] + values[self.nodes[1]]

    def take(self, rows: Selected) -> Dyads:
        kept = Grouping(self.name, self.nodes[:, rows].ravel(), self.count).take(slice(None))
        return Dyads(self.name, self.roles, kept.codes.reshape(2, -1), kept.count)

    def reorder(self, order: Codes) -> Dyads:
        labels = None if self.labels is None else self.labels[order]
        return replace(self, nodes=ranks(order)[self.nodes], labels=labels)

    def merged(self, groups: Codes) -> Dyads:
        if np.array_equal(groups, np.arange(self.count)):
            return self
        return Dyads(self.name, self.roles, groups[self.nodes], int(groups.max()) + 1)

    def links(self) -> list[Links]:
        """Return the sum over nodes, less that over unordered pairs, whose rows it counts twice."""
        rows, nodes = self.entries
        sides = self.nodes[:, self._between]
        low, high = (Grouping("", f(*sides), self.count) for f in (np.minimum, np.maximum))
        pairs = [Links(low.intersect(high), -1, self._between)] if sides.size else []
        return [Links(nodes, 1, rows), *pairs]

    def folds(self, n_folds: int, rng: np.random.Generator | None = None) -> tuple[Codes, Array]:
        return dealt(self.count, n_folds, rng)[self.nodes], np.ones(n_folds)


@dataclass(frozen=True)
class DyadLabels(Kind):
    """The call ``dyad(first, second)``. A label means the same node in both columns."""

    function = "dyad"
    builds = Dyads
    examples = ("dyad(exporter, importer)",)
    n_columns = 2
    why_only_one = "Rows can be pairs in one network only, so keep the one with the larger units"

    def dimension(self, rows: Codes | None) -> tuple[Dimension, list[Note]]:
        first, second = self.by_column(rows)
        alike = first.labels.dtype == second.labels.dtype  # a common type could round large ids
        both = [side.labels if alike else side.labels.astype(object) for side in (first, second)]
        codes, labels = factorize(pd.Series(both[0].append(both[1])))
        if len(labels) == len(codes):
            raise DataError(
                f"{self.name} needs the same units in both columns, but they share no label: "
                f"{listing(first.labels[:3])} against {listing(second.labels[:3])}. "
                f"{_why_no_shared_label(first, second)}"
            )
        nodes = np.array([codes[first.codes], codes[first.count + second.codes]])
        if (nodes[0] == nodes[1]).all():
            raise DataError(
                f"The two columns of {self.name} are equal in every row, so there are no pairs. "
                f"Cluster by {first.name} alone."
            )
        dyads = Dyads(self.name, tuple(self.columns), nodes, len(labels), labels)
        notes = label_warnings(self.name, labels) or _padding_warnings(self.name, labels)
        return dyads, notes or _unshared_labels(self.name, first, second, len(labels))


def _unshared_labels(name: str, first: Grouping, second: Grouping, n_nodes: int) -> list[Note]:
    """Say if most labels of each side are absent from the other, as with names against codes."""
    shared = first.count + second.count - n_nodes
    fewer = min(first.count, second.count)
    if shared >= _MOSTLY_SHARED * fewer:
        return []
    sides = [set(side.labels.tolist()) for side in (first, second)]
    left, right = (sorted(own - other, key=str)[:3] for own, other in (sides, sides[::-1]))
    text = (
        f"The two columns of {name} share only {counted(shared, 'label')} of {fewer:,}, so the "
        f"others count as different nodes: {listing(left)} against {listing(right)}. If one has "
        "names and the other codes, code both in the same way."
    )
    return [warning(text) if shared < _HARDLY_SHARED * fewer else Note(text)]


def _padding_warnings(name: str, labels: pd.Index) -> list[Note]:
    """Warn of codes that one side pads with zeros."""
    if labels.dtype.kind in "fiubmM":
        return []
    codes = pd.Index([text for text in map(str, labels) if text.isdigit()], dtype=object)
    twins = codes[codes.str.lstrip("0").duplicated(keep=False)]
    text = (
        f"Labels of {name!r} differ only by leading zeros, so they count as different nodes: "
        f"{listing(sorted(twins, key=int), 6)}. If they are the same, use pd.to_numeric."
    )
    return [warning(text, is_harmless=True)] if len(twins) else []


def _why_no_shared_label(first: Grouping, second: Grouping) -> str:
    """Suggest why the two columns have no label in common."""
    one, two = ({spelling(x).lstrip("0") for x in side.labels.tolist()} for side in (first, second))
    if one & two:
        return "They differ in type, case, spaces or leading zeros: code both in the same way."
    return (
        "Perhaps one has names and the other codes: code both in the same way. If they are "
        f"different kinds of unit, write cluster='{first.name} + {second.name}'."
    )
