"""A dimension of time, whose shocks may persist from one period to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.errors import counted
from fsdml.sample.clusters import Dimension, Grouping, Links, Selected

LEAST_PERIODS = 5
_LEAST_BLOCKS = 4
_BLOCK_RATE = 0.42  # times T^(2/3), near the degrees of freedom that Lazarus et al. (2018) advise
_ANDREWS = 1.8171


@dataclass(frozen=True, eq=False)
class Periods(Grouping):
    """Rows grouped by period, in time's order. Sandwiches use Bartlett's weights on `lags`.

    Deletions and folds are blocks of consecutive periods. The index of `labels` is named after
    the calendar's step, such as "1 month", and a saved result keeps it so.
    """

    positions: Codes = field(kw_only=True)  # each period's steps since the first, gaps included
    lags: int | None = field(default=None, kw_only=True)
    blends_df: bool = field(default=False, kw_only=True)  # False in results saved by version 0.1

    is_plain = False

    @property
    def span(self) -> int:
        """The number of periods from the first to the last, gaps included."""
        return int(self.positions[-1] - self.positions[0]) + 1

    @property
    def _width(self) -> int:
        assert self.lags is not None
        return self.lags + 1

    def take(self, rows: Selected) -> Periods:
        kept, present = super().take(rows), self.at(rows).sizes() > 0
        positions = self.positions[present]
        return replace(self, codes=kept.codes, count=kept.count, labels=None, positions=positions)

    def reorder(self, order: Codes) -> Periods:
        return self

    def is_nested_in(self, other: Dimension) -> bool:
        return False  # its dependence crosses any boundary

    def fitted_to(self, values: Array) -> Periods:
        return self if self.lags is not None else replace(self, lags=self._andrews_lags(values))

    def _andrews_lags(self, values: Array) -> int:
        """Andrews' AR(1) rule, as Chiang, Hansen and Sasaki pool it over columns.

        Periods count as neighbours if they are no further apart than most are.
        """
        sums, gaps = self.sums(values), np.diff(self.positions)
        step = np.sort(gaps)[(len(gaps) - 1) // 2]
        earlier, later = sums[:-1][gaps <= step], sums[1:][gaps <= step]
        squares = (earlier**2).sum(axis=0)
        varies = squares > 1e-20 * np.einsum("ij,ij->j", values, values)
        if not varies.any():
            return 0
        rho = np.clip((earlier * later).sum(axis=0)[varies] / squares[varies], -0.9999, 0.9999)
        ratio = (rho**2 / (1 - rho) ** 4).sum() / ((1 - rho**2) ** 2 / (1 - rho) ** 4).sum()
        return int(min(step * _ANDREWS * np.cbrt(ratio * self.span / step), self.span - 1))

    def correction(self) -> float:
        share = self._width / self.span
        return 1 / (1 - share + share**2 / 3)

    def products(self, values: Array, correct: bool = False) -> Array:
        """Return Driscoll and Kraay's sum, always with Chen and Vogelsang's correction."""
        fitted = self.fitted_to(values)
        return fitted.correction() * fitted.smoothed(values, slice(None), None)

    def links(self) -> list[Links]:
        return [Links(None, kernel=self)]

    def smoothed(self, values: Array, rows: Codes | slice, groups: Grouping | None) -> Array:
        """Sum the products of rows in the same group, with Bartlett's weights.

        Two rows' weight is the share that they overlap in windows of M periods. So the sum is an
        integral of the squared moving sum, which changes only where a period enters or leaves.
        """
        cells, times = self.at(rows), self.positions
        if groups is not None:
            periods, cells = cells, groups.intersect(cells)
            some = cells.some_rows()
            times = times[periods.codes[some]] + groups.codes[some] * (self.span + self._width)
        sums, changes = cells.sums(values[rows]), np.r_[times, times + self._width]
        order = np.argsort(changes, kind="stable")
        moving = np.cumsum(np.vstack([sums, -sums])[order[:-1]], axis=0)
        return (moving * (np.diff(changes[order]) / self._width)[:, None]).T @ moving

    @property
    def n_deletions(self) -> int:
        """Few enough blocks that each is long, and never shorter than the lags asked for."""
        blocks = max(_LEAST_BLOCKS, math.ceil(_BLOCK_RATE * self.count ** (2 / 3)))
        return min(blocks, self.count, max(2, self.span // (1 + (self.lags or 0))))

    def _blocks(self, n_blocks: int) -> Codes:
        return np.arange(self.count) * min(n_blocks, self.count) // self.count

    def deletions(self, limit: int | None = None, seed: int = 0) -> tuple[Codes, Dimension]:
        blocks = self._blocks(min(self.n_deletions, limit or self.count))
        return blocks, self.merged(blocks)

    def folds(self, n_folds: int, rng: np.random.Generator | None = None) -> tuple[Codes, Array]:
        return self._blocks(n_folds)[self.codes][None], np.ones(n_folds)

    def degrees_of_freedom(self, effective: Array) -> tuple[Array, float]:
        """Blocks less one, unless some hold so little leverage that a whole block is lost."""
        return np.maximum(np.ceil(effective - 1e-9) - 1, 1.0), self.n_deletions - 1.0

    def independent(self, effective: Array) -> Array:
        return effective / max(self._width * self.count / self.span, 1.0)

    def describe(self, deletes: bool) -> str:
        gaps = f" in a span of {self.span:,}" if self.span > self.count else ""
        step = getattr(self.labels, "name", None)
        periods = f"{self.count:,} periods{gaps}" + (f"; the step is {step}" if step else "")
        if deletes:
            return f"{self.n_deletions} blocks of consecutive periods, from {periods}"
        return f"{counted(self._width - 1, 'lag')} with Bartlett weights, on {periods}"
