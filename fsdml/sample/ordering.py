"""Number clusters by their data, so that folds and draws ignore labels, row order and units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fsdml._typing import Array
from fsdml.sample.clusters import Clusters
from fsdml.sample.controls import Controls
from fsdml.support.linalg import row_chunks

_TIE = 1e-9  # keys closer than this, relative to the largest, may differ by rounding alone
# tanh(30 r) is a continuous stand-in for the sign of a correlation r. The constants in the keys are
# arbitrary: others would give different folds, which would be just as valid.
_SIGN_STEEPNESS = 30


def order_by_data(clusters: Clusters, controls: Controls, others: Sequence[Array]) -> Clusters:
    """Renumber each dimension's clusters by a key, a hash of the data summed over their rows.

    The key uses only the non-binary controls if they tell the clusters apart, so that it does not
    depend on the outcome. Otherwise it uses every control and the `others`, each of shape (n,).
    """
    row_key = _control_key(controls)
    keys = [dimension.sums(row_key) for dimension in clusters]
    if any(_has_ties(key) for key in keys):
        row_key = _joint_key([*others, *controls.values.T], len(row_key))
        # Clusters with equal rows can still differ in which other clusters they meet.
        met = sum(dimension.on_rows(np.cos(dimension.sums(row_key))) for dimension in clusters)
        refined = np.cos(3 * row_key + met)
        keys = [
            dimension.sums(refined) if _has_ties(key) else key
            for dimension, key in zip(clusters, keys, strict=True)
        ]
    return tuple(
        dimension.reorder(np.argsort(key, kind="stable"))
        for dimension, key in zip(clusters, keys, strict=True)
    )


def is_ordered_by_controls(clusters: Clusters, controls: Controls) -> bool:
    """Say whether the controls alone settle `order_by_data`, whatever the other columns."""
    row_key = _control_key(controls)
    return not any(_has_ties(dimension.sums(row_key)) for dimension in clusters)


def _has_ties(key: Array) -> bool:
    return bool((np.diff(np.sort(key)) <= _TIE * (1 + np.abs(key).max())).any())


def _control_key(controls: Controls) -> Array:
    """Return Σ_j 1 / (1 + z_j²) for each row, over the standardised non-binary controls z_j.

    That ignores each control's units and sign. Dummies are left out, as they depend on a base
    level.
    """
    key = np.zeros(controls.n_rows)
    use = ~controls.is_binary
    for rows in row_chunks(controls.n_rows, controls.size):
        key[rows] = (1 / (1 + controls.standardised(rows)[use] ** 2)).sum(axis=0)
    return key


def _joint_key(columns: Sequence[Array], n_rows: int) -> Array:
    """Mix all columns, each signed by its correlation with the first one that varies."""
    index = np.zeros(n_rows)
    anchor = None
    for column in columns:
        if np.ptp(column) > 0:
            standard = (column - column.mean()) / column.std()
            anchor = standard if anchor is None else anchor
            correlation = standard @ anchor / n_rows
            index += (np.tanh(_SIGN_STEEPNESS * correlation) + correlation) * standard
    return np.cos(index)
