"""What the formula stage hands on: float64 arrays and integer codes."""

from __future__ import annotations

from dataclasses import dataclass, replace

from fsdml._typing import Array, Codes, Mask
from fsdml.sample.clusters import Clusters, Grouping, take_rows
from fsdml.sample.controls import Controls
from fsdml.support.linalg import unit_mean


@dataclass(frozen=True, eq=False)
class Sample:
    """How the rows are grouped and weighted. Weights have a mean of one."""

    clusters: Clusters
    weights: Array | None = None
    effects: tuple[Grouping, ...] = ()

    @property
    def n_rows(self) -> int:
        return self.clusters[0].n_rows

    def take(self, rows: Mask | Codes) -> Sample:
        weights = None if self.weights is None else unit_mean(self.weights[rows])
        return Sample(take_rows(self.clusters, rows), weights, take_rows(self.effects, rows))


@dataclass(frozen=True, eq=False)
class Block:
    """The named columns of one part of a formula, and the term that each came from."""

    values: Array
    names: tuple[str, ...]
    terms: tuple[str, ...]

    @property
    def size(self) -> int:
        return len(self.names)

    def take(self, rows: Mask | Codes) -> Block:
        return replace(self, values=self.values[rows])

    def select(self, columns: Codes) -> Block:
        names, terms = (tuple(each[j] for j in columns) for each in (self.names, self.terms))
        return Block(self.values[:, columns], names, terms)


@dataclass(frozen=True, eq=False)
class Design:
    """The variables of a built-in model."""

    outcome: Block
    treatments: Block
    instruments: Block | None
    controls: Controls
    sample: Sample
    offset: Array | None = None  # added to a Poisson model's index

    def take(self, rows: Mask | Codes) -> Design:
        return Design(
            self.outcome.take(rows),
            self.treatments.take(rows),
            None if self.instruments is None else self.instruments.take(rows),
            self.controls.take(rows),
            self.sample.take(rows),
            None if self.offset is None else self.offset[rows],
        )
