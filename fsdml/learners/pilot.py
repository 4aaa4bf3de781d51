"""Choose the rows from which a large logit or Poisson fit starts, whatever their order."""

from __future__ import annotations

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.learners.base import Task
from fsdml.support.linalg import scattered


def pilot_rows(task: Task, step: int) -> Codes:
    """Return one row in `step`, after sorting by the target and a mixture of the other columns.

    Rows that tie are alike in what the fit reads, and each class of the target keeps its share.
    """
    columns = [*task.controls.values.T, *([] if task.forced is None else task.forced.T)]
    columns += [] if task.sample.weights is None else [task.sample.weights]
    order = np.argsort(sum(map(_by_skewness, columns), np.zeros(task.sample.n_rows)))
    order = order[np.argsort(_by_skewness(task.targets[:, 0])[order], kind="stable")]
    return np.sort(order[scattered(len(order), 1 / step)])


def _by_skewness(column: Array) -> Array:
    """Standardise a column, and weight it in a way that ignores its units, sign and position."""
    centred = column - column.mean()
    squares = centred * centred
    spread = np.sqrt(squares.mean()) or 1.0
    skewness = squares @ centred / (len(column) * spread**3)
    return centred * (np.copysign(1 + abs(skewness), skewness) / spread)
