"""A dimension of pairs, in which rows depend on each other if they share a node on either side."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.sample.clusters import Dimension, Grouping, Links, Selected, dealt, ranks


@dataclass(frozen=True, eq=False)
class Dyads(Dimension):
    """Its clusters are the nodes, and they overlap. A self-pair counts once for its node."""

    name: str
    roles: tuple[str, ...]
    nodes: Codes  # the two sides by rows
    count: int
    labels: Any = None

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
        """Rows of one pair share both of its nodes, so the sum over nodes counts them twice."""
        (rows, nodes), sides = self.entries, self.nodes[:, self._between]
        low, high = (Grouping("", f(*sides), self.count) for f in (np.minimum, np.maximum))
        pairs = [Links(low.intersect(high), -1, self._between)] if sides.size else []
        return [Links(nodes, 1, rows), *pairs]

    def folds(self, n_folds: int, rng: np.random.Generator | None = None) -> tuple[Codes, Array]:
        return dealt(self.count, n_folds, rng)[self.nodes], np.ones(n_folds)
