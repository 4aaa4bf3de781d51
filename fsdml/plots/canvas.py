"""Figures and axes in one style. matplotlib is imported here, on first use."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from fsdml._typing import Array
from fsdml.tables import markup

# The colour-blind-safe palette of Okabe and Ito (2008). Markers tell series apart in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX"
GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "zorder": 0}  # reference lines
# An axis reaches at least this many median margins of error beyond the estimates. It is a rule of
# thumb, which decides only whether an interval is drawn whole or marked as cut.
_MARGINS = 3


def style(k: int) -> dict[str, Any]:
    """Return the colour and marker of series `k`, drawn as points without a line."""
    marker = MARKERS[(k + k // len(COLOURS)) % len(MARKERS)]  # a colour returns with a new one
    return {"color": COLOURS[k % len(COLOURS)], "marker": marker, "linestyle": "none"}


def literal(text: str) -> str:
    """Keep matplotlib from reading a name as mathematics, or hiding it from a legend."""
    text = markup.one_line(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def panels(ax: Any, count: int, size: tuple[float, float]) -> tuple[Any, list[Any]]:
    """Return the figure and `count` axes: new ones, the user's, or parts of the user's one."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError:
            raise ImportError(
                "Plots need matplotlib. Install it, or fsdml's 'plot' extra."
            ) from None
        figure = plt.figure(figsize=(size[0] * count, size[1]), layout="constrained")
        axes = list(figure.subplots(1, count, squeeze=False)[0])
        for each in axes:
            each.spines[["top", "right"]].set_visible(False)
        if "inline" in plt.get_backend():
            figure._ipython_display_ = functools.partial(_show_once, figure)  # type: ignore[attr-defined]
        return figure, axes
    axes = list(np.ravel(ax))
    figure = axes[0].figure
    if len(axes) == 1 and count > 1:
        grid = axes[0].get_subplotspec().subgridspec(1, count, wspace=0.4)
        axes[0].set_subplotspec(grid[0])
        axes += [figure.add_subplot(grid[k]) for k in range(1, count)]
    if len(axes) < count:
        raise ValueError(
            f"This plot has {count} panels, so ax must be one axes or {count} of them."
        )
    return figure, axes[:count]


def _show_once(figure: Any) -> None:
    """Display a figure and close it, since a notebook would show it again as an open figure."""
    import matplotlib.pyplot as plt
    from IPython.display import display

    del figure._ipython_display_
    display(figure)
    plt.close(figure)


def legend_above(ax: Any, n_columns: int = 3) -> None:
    """Put the legend over the axes, where it hides no data."""
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
    ax.legend(frameon=False, fontsize="small", ncols=n_columns, **place)


def cut_limits(estimates: Array, lower: Array, upper: Array) -> tuple[float, float] | None:
    """Return the limits of an axis that the estimates set, or None if every interval fits in them.

    The axis holds zero and the estimates. It goes beyond them by at most their range or, if that is
    more, a few typical margins of error. One very long interval then cannot flatten the rest.
    """
    margins = (upper - lower) / 2
    if not np.isfinite(margins).any():
        return None
    low, high = np.nanmin([0, *estimates]), np.nanmax([0, *estimates])
    reach = max(high - low, _MARGINS * np.median(margins[np.isfinite(margins)]))
    lowest, highest = np.nanmin([low, *lower]), np.nanmax([high, *upper])
    if low - reach <= lowest and highest <= high + reach:
        return None
    padding = 0.05 * reach
    return max(low - reach, lowest - padding), min(high + reach, highest + padding)


def mark_cuts(
    ax: Any, places: Array, ends: Array, limits: tuple[float, float], axis: str, **look: Any
) -> None:
    """Draw an arrowhead where an interval leaves the limits of the axis "x" or "y".

    `ends` is (2, intervals), and `places` are the intervals' positions on the other axis.
    """
    beyond = ends[0] < limits[0], ends[1] > limits[1]
    for limit, is_cut, marker in zip(limits, beyond, "<>" if axis == "x" else "v^", strict=True):
        if is_cut.any():
            points = np.full(is_cut.sum(), limit), np.asarray(places)[is_cut]
            x, y = points if axis == "x" else points[::-1]
            ax.plot(x, y, marker, markersize=6, clip_on=False, in_layout=False, **look)
