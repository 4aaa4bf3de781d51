"""Warn of cohorts of a staggered design that lie in too few clusters."""

from __future__ import annotations

import numpy as np

from fsdml._typing import Codes, Mask
from fsdml.errors import Note, warning
from fsdml.record import Record
from fsdml.sample.clusters import Dimension
from fsdml.sample.panel import written

_FEW_IN_COHORT = 5
_THIN_ARMS = {  # by the sign of a unit's weight in a cell
    1: ("Cohort", "Rely on aggregates over many cohorts, in which small ones have little weight."),
    -1: ("The comparison group of cohort", "Aggregates suffer too: leave out the thin periods."),
}


def small_cohorts(record: Record) -> list[Note]:
    """Name the cohorts of a staggered design that, or whose comparisons, lie in few clusters."""
    cohorts, signs, notes = record.cohorts, record.rows.loadings, []
    if cohorts is None or cohorts.cells is None or signs is None:
        return []
    _, some, of_cell = np.unique(cohorts.starts, return_index=True, return_inverse=True)
    names = [written(label) for label in cohorts.cells.get_level_values(0)[some]]
    for dimension in record.clusters:
        for sign, (subject, advice) in _THIN_ARMS.items():
            least = _fewest_clusters(dimension, signs.T > 0 if sign > 0 else signs.T < 0, of_cell)
            thin = [f"{x} ({n})" for x, n in zip(names, least, strict=True) if n <= _FEW_IN_COHORT]
            if few := ", ".join(thin):
                text = (
                    f"{subject} {few} has too few clusters of {dimension.name!r} for reliable "
                    f"standard errors. {advice}"
                )
                notes.append(warning(text))
    return notes


def _fewest_clusters(dimension: Dimension, arms: Mask, cohorts: Codes) -> Codes:
    """Count the clusters in each cohort's thinnest arm. Most cells repeat the one before."""
    least = np.full(cohorts.max() + 1, dimension.count)
    is_new = np.r_[True, (arms[1:] != arms[:-1]).any(axis=1) | (np.diff(cohorts) != 0)]
    for cell in np.flatnonzero(is_new).tolist():
        count = np.count_nonzero(dimension.sums(1.0 * arms[cell]))
        least[cohorts[cell]] = min(least[cohorts[cell]], count)
    return least
