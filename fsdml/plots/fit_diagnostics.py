"""Diagnostic plots of one fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from fsdml._typing import Array
from fsdml.covariance.linearised import linearised_of
from fsdml.inference.distributions import critical_value, reference_df, two_sided_pvalue
from fsdml.inference.instruments import ReducedForm
from fsdml.plots.canvas import COLOURS, GUIDE, legend_above, literal, panels, style
from fsdml.record import Record
from fsdml.scores.registry import traits_of
from fsdml.support.linalg import least_squares
from fsdml.support.tolerances import VANISHED

_BINS = 20  # in a plot of binned means
_MAX_POINTS = 3_000  # in a scatter plot


def plot_diagnostics(record: Record, ax: Any) -> Any:
    """Draw each of the diagnostic panels that applies to the fit."""
    rows = record.rows
    traits = traits_of(record)
    applicable = {
        _residuals: traits.has_outcome_residuals,
        _nuisance_fit: bool(rows.observed),
        _influence: True,
        _overlap: traits.propensity in rows.observed,
        _regions: any(each.coordinates() is not None for each in record.clusters),
    }
    chosen = [draw for draw, applies in applicable.items() if applies]
    figure, axes = panels(ax, len(chosen), (3.7, 3.4))
    for draw, each in zip(chosen, axes, strict=True):
        draw(record, each)
    return figure


def _regions(record: Record, ax: Any) -> None:
    """Map the places, with a colour for each set of them that is deleted together."""
    dimension = next(each for each in record.clusters if each.coordinates() is not None)
    across, up = np.asarray(dimension.coordinates())
    regions = dimension.deletions()[0]
    size = np.clip(150 / np.sqrt(dimension.count), 0.5, 5)
    for k in range(regions.max() + 1):
        ax.plot(
            across[regions == k], up[regions == k], markersize=size, rasterized=True, **style(k)
        )
    names = [literal(name) for name in dimension.labels.names]
    ax.set(title="Regions", xlabel=names[1], ylabel=names[0])


def _binned(x: Array, y: Array, weights: Array | None) -> Array:
    """Return the (2, bins) means of x and y, within equally full bins of x."""
    bins = np.array_split(np.argsort(x, kind="stable"), min(_BINS, len(x)))
    means = [
        np.average([x[b], y[b]], axis=1, weights=None if weights is None else weights[b])
        for b in bins
    ]
    return np.transpose(means)


def _residuals(record: Record, ax: Any) -> None:
    """Plot the outcome's residual on the first treatment's, or on that one's first-stage fit."""
    rows = record.rows
    name = record.about.names[0]
    assert rows.resid is not None
    if rows.linear is None:  # in a logit or Poisson model, no slope should be left
        x = rows.observed[name] - rows.predicted[name]
        slope = 0.0
    else:
        x = rows.linear.z @ least_squares(rows.linear.z, rows.linear.x)
        x = x[:, 0] - x[:, 1:] @ least_squares(x[:, 1:], x[:, 0]) if x.shape[1] > 1 else x[:, 0]
        slope = record.point.params[0]
    kind = "Instrumented residual of" if record.about.instrumented else "Residual of"
    y = rows.resid + slope * x
    shown = slice(None, None, max(1, len(x) // _MAX_POINTS))
    ax.scatter(x[shown], y[shown], s=4, color="0.8", linewidths=0, rasterized=True)
    ax.plot(*_binned(x, y, rows.weights), markersize=4, label="Binned means", **style(0))
    ends = np.array([x.min(), x.max()])
    ax.plot(ends, slope * ends, color=COLOURS[1], linewidth=1.2, label="Fitted")
    ax.set(xlabel=f"{kind} {literal(name)}", ylabel=f"Residual of {literal(record.about.outcome)}")
    ax.set_title("Residual on residual")
    ax.legend(frameon=False, fontsize="small")


def _nuisance_fit(record: Record, ax: Any) -> None:
    """Plot each nuisance's binned target on its prediction, in standard deviations."""
    rows = record.rows
    for k, (name, target) in enumerate(list(rows.observed.items())[: len(COLOURS)]):
        used = ~np.isnan(target)
        center = target[used].mean()
        scale = target[used].std()
        r2 = record.reports[name].r2
        if r2 is not None:
            x, y = ((values[used] - center) / scale for values in (rows.predicted[name], target))
            weights = None if rows.weights is None else rows.weights[used]
            label = f"{literal(name)} (R² = {r2:.2f})"
            ax.plot(*_binned(x, y, weights), markersize=3.5, label=label, **style(k))
    ax.axline((0, 0), slope=1, **GUIDE)
    ax.set(xlabel="Prediction (SD, binned)", ylabel="Mean target (SD)", title="Nuisance fit")
    entries = len(ax.get_legend_handles_labels()[0])
    if entries:
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.09 * entries * (high - low))  # room for the legend
        ax.legend(frameon=False, fontsize="small", loc="upper left", handletextpad=0.1)


def _has_single_deletions(record: Record, k: int) -> bool:
    replicates = record.replicates
    return replicates is not None and len(replicates[k].estimates) == record.clusters[k].count


def _deletion_shifts(record: Record, k: int) -> tuple[Array, Array]:
    """Return each cluster's leverage on the first estimate, and the shift in that without it.

    The shift is the jackknife's if the record has deleted the clusters of dimension `k` one by one.
    Otherwise it is −ψ / (1 − h) for the cluster's influence ψ and leverage h, which is exact for
    one treatment while the nuisances stay as they are. It is NaN if nothing is left to estimate.
    """
    dimension = record.clusters[k]
    squares = linearised_of(record).loadings[:, 0] ** 2
    leverage = dimension.sums(squares) / squares.sum()
    if record.replicates and _has_single_deletions(record, k):
        deletions = record.replicates[k]
        return leverage, deletions.estimates[deletions.groups, 0] - record.point.params[0]
    left = np.where(1 - leverage > VANISHED, 1 - leverage, np.nan)
    return leverage, -dimension.sums(record.point.influence[0, :, 0]) / left


def _influence(record: Record, ax: Any) -> None:
    """Plot each cluster's effect on the first estimate against its leverage.

    That needs no refit, so a loaded result draws the same plot.
    """
    std_err = np.sqrt(record.covariance.variances[0])
    has_error = std_err > 0  # else the shifts are in the estimate's own units
    for k, dimension in enumerate(record.clusters):
        leverage, shift = _deletion_shifts(record, k)
        shift = shift / std_err if has_error else shift
        shown = np.argsort(-np.abs(shift))[:_MAX_POINTS]
        look = style(k) | {"markersize": 3.5, "alpha": 0.75}
        ax.plot(100 * leverage[shown], shift[shown], label=literal(dimension.name), **look)
        if len(lost := 100 * leverage[np.isnan(shift)]):
            label = f"{literal(dimension.name)}: not identified"
            ax.plot(lost, 0 * lost, label=label, **look | {"marker": "x", "markersize": 7})
    ax.axhline(0, **GUIDE)
    ax.set(xlabel="Partial leverage (%)", title="Cluster influence")
    is_known = all(_has_single_deletions(record, k) for k in range(len(record.clusters)))
    shift_in = "Shift in" if is_known else "Approx. shift in"
    unit = " (SE)" if has_error else ""
    ax.set_ylabel(f"{shift_in} {literal(record.about.names[0])} if deleted{unit}")
    ax.margins(y=0.2)
    ax.legend(fontsize="small", ncols=2, loc="upper center", fancybox=False, edgecolor="0.5")


def _overlap(record: Record, ax: Any) -> None:
    """Draw a histogram of the propensity scores in each arm."""
    name = traits_of(record).propensity
    assert name is not None
    propensity = record.rows.predicted[name]
    arm = record.rows.observed[name]
    for value in (0, 1):
        label = f"{literal(record.about.moments[0])} = {value}"
        shares = np.full((arm == value).sum(), 100 / (arm == value).sum())
        look = {"histtype": "stepfilled", "alpha": 0.5, "color": COLOURS[value], "label": label}
        ax.hist(
            np.clip(propensity[arm == value], 0, 1), np.linspace(0, 1, 26), weights=shares, **look
        )
    ax.set(xlabel="Propensity", ylabel="Share of the arm (%)", xlim=(0, 1), title="Overlap")
    ax.legend(frameon=False, fontsize="small")


def plot_weak_iv(record: Record, ax: Any, alpha: float) -> Any:
    """Draw the Anderson-Rubin and Wald p-values over a range that holds both confidence sets."""
    test = ReducedForm(record).anderson_rubin()
    found = test.confidence_set(alpha)
    df = reference_df(record.covariance)
    j = record.about.names.index(found.name)
    df = df[j] if np.ndim(df) else df
    estimate, std_err = record.point.params[j], np.sqrt(record.covariance.matrix[j, j])
    margin = critical_value(alpha, df) * std_err
    ends = [estimate - margin, estimate + margin, *filter(np.isfinite, np.ravel(found.intervals))]
    reach = (1.5 if np.isinf(found.intervals).any() else 0.3) * np.ptp(ends)
    grid = np.sort(np.r_[np.linspace(min(ends) - reach, max(ends) + reach, 400), estimate])
    figure, (ax,) = panels(ax, 1, (6, 3.6))
    robust = [test.test(value).pvalue for value in grid]
    ax.plot(grid, robust, color=COLOURS[0], label="Anderson–Rubin")
    wald = two_sided_pvalue((grid - estimate) / std_err, df)
    ax.plot(grid, wald, color=COLOURS[1], linestyle="--", label="Wald")
    for k, interval in enumerate(found.intervals):
        label = None if k else f"{100 * (1 - alpha):g}% Anderson–Rubin set"
        low, high = np.clip(interval, grid[0], grid[-1])
        ax.axvspan(low, high, color=COLOURS[0], alpha=0.1, linewidth=0, label=label)
    ax.axhline(alpha, **GUIDE)
    ax.set(xlabel=f"Coefficient on {literal(found.name)}", xlim=grid[[0, -1]])
    ax.set(ylabel="p-value", ylim=(0, 1.02))
    legend_above(ax)
    return figure
