"""Coefficient plots."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fsdml._typing import Array
from fsdml.errors import suggest_keywords
from fsdml.plots.canvas import GUIDE, cut_limits, literal, mark_cuts, panels, style
from fsdml.plots.legends import fitted_results, series_names
from fsdml.tables.naming import Renaming
from fsdml.tables.reading import (
    Listed,
    choose_names,
    coefficient_names,
    coefficient_rows,
    is_own,
    read_columns,
)

_TITLE_WIDTH = 54  # characters in a line under the axis


@dataclass(frozen=True, eq=False)
class _Grid:
    """What to draw. `values` is series by ticks by (estimate, lower, upper), and NaN if absent."""

    values: Array
    ticks: Sequence[str]
    series: Sequence[str]  # empty if the ticks name the models

    @property
    def size(self) -> tuple[float, float]:
        """A figure's width and height in inches, with room for the ticks and the legend."""
        names = [self.ticks, self.series if len(self.series) > 1 else ()]
        characters = sum(max(map(len, each), default=0) for each in names)
        height = 1.3 + 0.15 * len(self.ticks) * (len(self.values) + 1)
        return max(6, 4.6 + 0.08 * characters), max(height, 0.6 + 0.22 * len(names[1]))


@suggest_keywords
def coefplot(
    results: Any,
    *,
    names: Sequence[str] | None = None,
    keep: Any = None,
    drop: Any = None,
    order: Any = None,
    labels: Mapping[str, str] | None = None,
    alpha: float = 0.05,
    joint: bool = False,
    ax: Any = None,
) -> Any:
    """Plot estimates and confidence intervals across models.

    Parameters
    ----------
    results : result, ResultSet, list or dict
        From fsdml, statsmodels, linearmodels or pyfixest. A dict's keys name the models. A set's
        fits that failed are left out.
    names : list of str, optional
        The models' names.
    keep, drop, order : str, compiled pattern or a list of them, optional
        Coefficients to show (in this order), to hide, and to move to the top.
    labels : dict, optional
        New names for coefficients, and for a set's outcomes, samples and steps.
    alpha : float
        One minus the confidence level: 0.05 gives 95%.
    joint : bool
        Draw sup-t bands, which only fsdml's results have.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        An interval far longer than the others is cut, and ends in an arrowhead.

    Examples
    --------
    >>> import fsdml
    >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
    >>> res = fsdml.dml("y ~ d + nuis(x1 + x2 + x3)", df, cluster="firm", learner="ols").fit()
    >>> figure = fsdml.coefplot({"PSD": res, "Adaptive": res.get_robustcov_results("adaptive")})
    >>> figure.axes[0].get_xlabel()
    'Coefficient on d, with 95% interval'
    """
    listed = fitted_results(results, names)
    columns = read_columns([each.result for each in listed], alpha)
    if joint and not all(is_own(each.result) for each in listed):
        raise ValueError("joint=True needs fsdml results in every column.")
    for each, column in zip(listed, columns, strict=True):
        if joint:
            column.estimates[["lower", "upper"]] = each.result.conf_int(
                alpha, joint=True
            ).to_numpy()
    known = coefficient_names(columns)
    renaming = Renaming(labels, coefficients=known)
    rows = coefficient_rows(choose_names(known, keep, drop, order), columns, renaming)
    values = np.array([list(map(_interval, row.estimates(columns))) for row in rows])
    models = series_names(listed, renaming)
    if len(rows) == 1 and len(listed) > 1:
        outcomes = [column.outcome for column in columns]
        grid = _by_outcome(values[0], listed, outcomes, renaming) or _Grid(values, models, ())
        subject = f"Coefficient on {literal(rows[0].title)}"
    else:
        grid = _Grid(values.swapaxes(0, 1), [row.title for row in rows], models)
        subject = "Estimate"
    figure, (ax,) = panels(ax, 1, grid.size)
    _draw(ax, grid)
    title = f"{subject}, with {100 * (1 - alpha):g}% {'joint band' if joint else 'interval'}"
    ax.set_xlabel(textwrap.fill(title, _TITLE_WIDTH))
    return figure


def _interval(row: Any) -> list[float]:
    return [np.nan] * 3 if row is None else [row["coef"], row["lower"], row["upper"]]


def _by_outcome(
    values: Array, listed: Sequence[Listed], outcomes: Sequence[str], renaming: Renaming
) -> _Grid | None:
    """Give each outcome a tick and each sample or step a colour, if the sets vary in both."""
    ticks = list(dict.fromkeys(outcomes))
    if not 1 < len(ticks) < len(outcomes) or any(each.label is None for each in listed):
        return None
    names = series_names(listed, renaming, outcomes)
    if not all(names) or len(set(zip(names, outcomes, strict=True))) < len(names):
        return None
    series = list(dict.fromkeys(names))
    grid = np.full((len(series), len(ticks), 3), np.nan)
    grid[list(map(series.index, names)), list(map(ticks.index, outcomes))] = values
    return _Grid(grid, list(map(renaming.term, ticks)), series)


def _draw(ax: Any, grid: _Grid) -> None:
    count = len(grid.values)
    limits = cut_limits(*grid.values.reshape(-1, 3).T)
    for k, values in enumerate(grid.values):
        coef, lower, upper = values.T
        heights = np.arange(len(grid.ticks)) + 0.7 * (k - (count - 1) / 2) / count
        look = style(k) | {"markersize": 5, "capsize": 2.5}
        label = literal(grid.series[k]) if grid.series else None
        ax.errorbar(coef, heights, xerr=[coef - lower, upper - coef], label=label, **look)
        if limits:
            mark_cuts(ax, heights, values.T[1:], limits, "x", color=look["color"])
    ax.set_yticks(range(len(grid.ticks)), [literal(tick) for tick in grid.ticks])
    ax.set_ylim(len(grid.ticks) - 0.5, -0.5)
    ax.axvline(0, **GUIDE)
    if limits:
        ax.set_xlim(limits)
    if count > 1:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
