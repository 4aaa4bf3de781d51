"""Natural cubic splines with knots at a control's quartiles."""

from __future__ import annotations

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.sample.controls import Controls

_MIN_DISTINCT = 8  # a control with fewer values gets no splines, which would nearly saturate it

SPLINE_SLOPE = 3  # of each spline beyond its last knot

Spline = tuple[int, float, float, float]  # a control's position, and three standardised knots


def choose_splines(controls: Controls, columns: Codes, textbook: bool) -> list[Spline]:
    """Return up to three splines for each non-binary control among `columns`.

    Spline k has knot k and the last two if `textbook`, as in the paper, and otherwise three
    consecutive knots. Both sets have the same span, but a penalty treats them differently.
    """
    splines = []
    for position, j in enumerate(columns):
        if controls.spread[j] > 0 and not (controls.is_binary[j] or controls.is_linear[j]):
            knots = (_knots(controls.values[:, j]) - controls.center[j]) / controls.scale[j]
            for k in range(len(knots) - 2):
                low, middle, high = knots[[k, -2, -1] if textbook else [k, k + 1, k + 2]]
                if low < middle < high:
                    splines.append((position, float(low), float(middle), float(high)))
    return splines


def fill_splines(x: Array, knots: Array, out: Array) -> None:
    """Write natural cubic splines into `out`: zero below the knots, and linear above them.

    For knots a < b < c and x ≤ c,

        s(x) = ((x − a)₊³ / (c − a) − (x − b)₊³ / (c − b)) / (b − a),

    and beyond c it is s(c) + 3 (x − c), which avoids the cancellation of large cubes. `x` and `out`
    are (splines, rows), and `knots` is (3, splines, 1). `x` is overwritten.
    """
    low, middle, high = knots
    inside, cube = np.minimum(x, high), np.empty_like(x)
    np.subtract(x, inside, out=out)
    out *= SPLINE_SLOPE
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
    """Return the minimum, quartiles and maximum.

    Quartile k is the mean of the order statistics ⌈kM/4⌉ and ⌊kM/4⌋ + 1. So it stays put when every
    row is repeated, and is mirrored when the sign flips.
    """
    position = len(values) * np.arange(1, 4) / 4
    pairs = np.column_stack([np.ceil(position) - 1, position]).astype(int)
    below, above = np.sort(values)[pairs].T
    return np.array([values.min(), *(below / 2 + above / 2), values.max()])
