"""The plot of what moves an estimate away from that with linear controls."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from fsdml.inference.gap import Gap, Path
from fsdml.plots.canvas import COLOURS, GUIDE, literal, panels

_LABEL_WIDTH = 44
_REACH = 4  # standard errors beyond both estimates, at which the path's axis is cut


def plot_explanation(
    gap: Gap, j: int, contributions: Mapping[str, float], path: Path | None, ax: Any
) -> Any:
    """Draw parameter `j`, in one panel if there is no path."""
    figure, axes = panels(ax, 1 if path is None else 2, (5.6, 4))
    _draw_contributions(axes[0], gap.names[j], contributions)
    if path is not None:
        _draw_path(axes[1], gap, j, path)
    return figure


def _draw_contributions(ax: Any, name: str, contributions: Mapping[str, float]) -> None:
    sizes = list(contributions.values())
    labels = [literal(textwrap.shorten(s, _LABEL_WIDTH, placeholder=" ...")) for s in contributions]
    ax.barh(range(len(sizes)), sizes, height=0.6, color=[COLOURS[int(size < 0)] for size in sizes])
    ax.axvline(0, **GUIDE)
    ax.locator_params(axis="x", nbins=5)
    ax.set_yticks(range(len(sizes)), labels, fontsize="small")
    ax.set(ylim=(max(len(sizes), 3) - 0.5, -0.5), xlabel="Contribution to the gap")
    ax.set_title(literal(f"{name}, less its estimate with linear controls"), fontsize="medium")


def _draw_path(ax: Any, gap: Gap, j: int, path: Path) -> None:
    estimate, error, linear = gap.params[j], gap.errors[j], gap.linear[j]
    ax.plot(path.penalties, path.estimates[:, j], color=COLOURS[0], label="Estimate")
    look = {"color": COLOURS[0], "marker": "o", "linestyle": "none", "capsize": 3}
    ax.errorbar([path.chosen], [estimate], [error], label="Chosen, ± a standard error", **look)
    ax.axhline(linear, color=COLOURS[1], linestyle="dashed", label="Linear controls")
    if np.isfinite(error) and error > 0:
        bottom, top = ax.get_ylim()
        low, high = min(estimate, linear) - _REACH * error, max(estimate, linear) + _REACH * error
        ax.set_ylim(max(bottom, low), min(top, high))
    ax.set(xscale="log", xlabel="Ridge penalty (less flexible →)", ylabel=literal(gap.names[j]))
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
