"""Choose the rows of a panel whose weights and clusters belong to units, not to rows."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fsdml._typing import Codes, Mask
from fsdml.data.selection import Sampling, Selection
from fsdml.errors import counted, listing
from fsdml.formula.factors import Evaluator
from fsdml.formula.matrix import Materialiser
from fsdml.formula.terms import Factor
from fsdml.frames.columns import missing_rows
from fsdml.sample.clusters import Grouping


class UnitSelection(Selection):
    """A row leaves only for want of a value that is read in it."""

    def __init__(self, evaluator: Evaluator, sampling: Sampling) -> None:
        super().__init__(evaluator, sampling)
        self._is_settled = False
        self._missing: dict[str, int] = {}

    @property
    def absences(self) -> str:
        """A sentence on the missing values met so far, to follow another, or nothing."""
        counts = [f"{name!r} in {counted(n, 'row')}" for name, n in self._missing.items()]
        return f" Missing values may be the cause: {', '.join(counts[:8])}." if counts else ""

    def _absent(self) -> dict[str, Mask]:
        return super()._absent() if self._is_settled else {}

    def refuse_missing(self, lost: Mask, counts: Mapping[str, int]) -> None:
        super().refuse_missing(lost, counts)
        self._missing |= counts if lost.any() else {}

    def settle_attributes(self, units: Grouping, periods: Codes) -> Mask:
        """Fill gaps in the clusters and weights from each unit's earliest row that has them.

        Units that have none are dropped. Returns which of the rows so far in use are kept.
        """
        before = self._numbers()

        def filled(column: pd.Series) -> pd.Series:
            absent = missing_rows(column)[before]
            if not absent.any():
                return column
            donors = before[earliest_rows(units, periods + absent * (periods.max() + 1))]
            sources = np.arange(len(column))
            sources[before[absent]] = donors[units.codes[absent]]
            return column.iloc[sources].reset_index(drop=True)

        self._dimensions = [
            replace(each, columns={name: filled(column) for name, column in each.columns.items()})
            for each in self._dimensions
        ]
        if self._weights is not None:
            self._weights = self._weights[0], filled(pd.Series(self._weights[1])).to_numpy()
        self._is_settled = True
        self.drop_missing([])
        return self._remain(before)

    def materialise_apart(self, factors: Sequence[Factor]) -> tuple[Materialiser, Mask, str]:
        """Evaluate factors on the rows that have them, and leave the other rows in use.

        Also marks those rows, and names what the others lack.
        """
        part = copy.copy(self)
        part._dropped, part._missing, part._is_settled = {}, {}, False
        part.drop_missing(factors)
        source = part.materialise(factors)
        self._missing |= part._missing
        self.notes = part.notes
        return source, part._remain(self._numbers()), listing(part._missing)

    def _numbers(self) -> Codes:
        return self.current(np.arange(self._table.n_rows))

    def _remain(self, rows: Codes) -> Mask:
        is_kept = np.zeros(self._table.n_rows, dtype=bool)
        is_kept[self._numbers()] = True
        return is_kept[rows]


def earliest_rows(units: Grouping, periods: Codes) -> Codes:
    """Return the row of each unit that has its lowest period."""
    entries = np.full(units.count, periods.max())
    np.minimum.at(entries, units.codes, periods)
    rows = np.flatnonzero(periods == entries[units.codes])
    return rows[units.at(rows).some_rows()]
