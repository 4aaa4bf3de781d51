"""Natural cubic splines with knots at a control's quartiles."""

from __future__ import annotations

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.sample.controls import Controls
from fsdml.support import budgets
from fsdml.support.linalg import GOLDEN

_MIN_DISTINCT = 8  # a control with fewer values gets no splines
_PILOT, _MARGIN = 10_000, 0.02  # a pilot's size, and four standard errors of its quantiles

RAMP_SLOPE = 3  # beyond the last knot

Ramp = tuple[int, float, float, float]


def choose_ramps(controls: Controls, columns: Codes, textbook: bool) -> list[Ramp]:
    """Three ramps for each continuous control: the paper's, or ones on consecutive knots."""
    ramps = []
    for position, j in enumerate(columns):
        if controls.spread[j] > 0 and not (controls.is_binary[j] or controls.is_linear[j]):
            knots = (_knots(controls.values[:, j]) - controls.center[j]) / controls.scale[j]
            for k in range(len(knots) - 2):
                low, middle, high = knots[[k, -2, -1] if textbook else [k, k + 1, k + 2]]
                if low < middle < high:
                    ramps.append((position, float(low), float(middle), float(high)))
    return ramps


def fill_ramps(x: Array, knots: Array, out: Array) -> None:
    """Write natural splines on three knots: zero below them, cubic between, linear above.

    Each is proportional to the textbook difference d_k - d_{K-1} of truncated cubes. Clipping
    avoids that form's cancellation far from the knots. `x` is used as scratch space.
    """
    low, middle, high = knots
    inside, cube = np.minimum(x, high), np.empty_like(x)
    np.subtract(x, inside, out=out)
    out *= RAMP_SLOPE
    for knot, factor in ((low, 1 / (high - low)), (middle, -1 / (high - middle))):
        excess = np.subtract(inside, knot, out=x)
        np.maximum(excess, 0, out=excess)
        np.multiply(excess, excess, out=cube)
        cube *= excess
        cube *= factor / (middle - low)
        out += cube


def _knots(column: Array) -> Array:
    """Return the minimum, quartiles and maximum, or nothing for a few-valued control."""
    if len(np.unique(column[:64])) < _MIN_DISTINCT and len(np.unique(column)) < _MIN_DISTINCT:
        return np.empty(0)
    knots = _quartiles(column)
    return knots if (np.diff(knots) > 0).all() else _quartiles(np.unique(column))  # ties


def _quartiles(values: Array) -> Array:
    """Quantiles that stay put when every row is repeated, and mirror when the sign flips."""
    position = len(values) * np.arange(1, 4) / 4
    pairs = np.column_stack([np.ceil(position) - 1, position]).astype(int)
    below, above = _ranked(values, pairs).T
    return np.array([values.min(), *(below / 2 + above / 2), values.max()])


def _ranked(values: Array, pairs: Codes) -> Array:
    """Return the values of some pairs of ranks. A pilot brackets each, so that few are left."""
    if len(values) < budgets.FULL_SORT_ROWS:
        return np.sort(values)[pairs]
    spots = (np.arange(_PILOT) * GOLDEN % 1 * len(values)).astype(int)
    pilot, found = np.sort(values[spots]), []
    for pair in pairs:
        shares = pair / len(values) + [-_MARGIN, _MARGIN]
        low, high = pilot[(shares * len(pilot)).astype(int)]
        is_above = values >= low
        near = values[np.flatnonzero(is_above & (values <= high))]
        places = pair - (len(values) - np.count_nonzero(is_above))
        if places[0] < 0 or places[1] >= len(near):
            return np.sort(values)[pairs]
        found.append(np.partition(near, places)[places])
    return np.array(found)
