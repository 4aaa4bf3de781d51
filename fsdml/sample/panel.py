"""A panel with one row for each unit, and the comparisons that staggered adoption allows in it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fsdml._typing import Array, Mask
from fsdml.sample.controls import Controls
from fsdml.sample.design import Sample


@dataclass(frozen=True)
class Cell:
    """One cohort in one period. `period` and `base` are positions among the periods."""

    start: float
    period: int
    base: int
    untreated_until: float  # comparison units start later than this
    name: str = ""


@dataclass(frozen=True, eq=False)
class Panel:
    """`outcomes` is periods by units, with NaN where a unit is not seen."""

    outcomes: Array
    controls: tuple[Controls, ...]  # by period; one shared object if they never change
    times: Array
    period_labels: Any
    starts: Array  # each unit's first treated time, infinite if there is none
    cohort_labels: Mapping[float, Any]
    sample: Sample

    def take(self, rows: Mask) -> Panel:
        taken = {each: each.take(rows) for each in dict.fromkeys(self.controls)}
        return replace(
            self,
            outcomes=self.outcomes[:, rows],
            controls=tuple(taken[each] for each in self.controls),
            starts=self.starts[rows],
            sample=self.sample.take(rows),
        )

    def change(self, cell: Cell) -> Array:
        return self.outcomes[cell.period] - self.outcomes[cell.base]

    def arms(self, cell: Cell) -> tuple[Mask, Mask]:
        """Mark the cohort's units and the comparison units that are seen in both periods."""
        seen, own = ~np.isnan(self.change(cell)), self.starts == cell.start
        return seen & own, seen & ~own & (self.starts > cell.untreated_until)

    def cells(self, not_yet: bool, universal: bool, anticipation: int) -> Iterator[Cell]:
        """Yield every cohort's comparisons, whether or not both arms have units."""
        times = self.times
        for start, label in self.cohort_labels.items():
            last = int(np.flatnonzero(times + anticipation < start)[-1])
            for period, time in enumerate(times):
                base = last if universal or time >= start else period - 1
                until = times[max(period, base)] + anticipation if not_yet else np.finfo(float).max
                if base not in (period, -1):
                    name = f"ATT({written(label)}, {written(self.period_labels[period])})"
                    yield Cell(start, period, base, until, name)


def written(label: Any) -> str:
    """Write a period without a needless decimal point or time of day."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label).removesuffix(" 00:00:00")
