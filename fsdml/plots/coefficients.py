"""Coefficient plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fsdml.errors import suggest_keywords
from fsdml.plots.canvas import GUIDE, literal, panels, style
from fsdml.tables.reading import choose_rows, is_own, named_results, read_columns, relabelled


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
    results : result, list or dict
        From fsdml, statsmodels, linearmodels or pyfixest. A dict's keys name the models.
    names : list of str, optional
        The models' names.
    keep, drop, order : str, compiled pattern or a list of them, optional
        Coefficients to show (in this order), to hide, and to move to the top.
    labels : dict, optional
        New names for coefficients.
    alpha : float
        One minus the confidence level: 0.05 gives 95%.
    joint : bool
        Draw sup-t bands, which only fsdml's results have.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import fsdml
    >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
    >>> res = fsdml.dml("y ~ d + nuis(x1 + x2 + x3)", df, cluster="firm", learner="ols").fit()
    >>> figure = fsdml.coefplot({"PSD": res, "Adaptive": res.get_robustcov_results("adaptive")})
    >>> figure.axes[0].get_xlabel()
    'Coefficient on d, with 95% interval'
    """
    results, names = named_results(results, names)
    columns = read_columns(results, alpha)
    shown = choose_rows(columns, keep, drop, order)
    if joint and not all(map(is_own, results)):
        raise ValueError("joint=True needs fsdml results in every column.")
    names = names or [f"({k + 1})" for k in range(len(results))]
    renamed = relabelled(labels, shown)
    labelled = [renamed.get(name, name) for name in shown]
    by_model = len(shown) == 1 and len(results) > 1  # then the models label the axis themselves
    figure, (ax,) = panels(ax, 1, (6, 1.3 + 0.25 * len(shown) * (len(results) + 0.6)))
    for k, (result, column) in enumerate(zip(results, columns, strict=True)):
        if joint:
            column.estimates[["lower", "upper"]] = result.conf_int(alpha, joint=True).to_numpy()
        table = column.estimates.reindex(shown)
        heights = np.arange(len(shown)) + 0.7 * (k - (len(results) - 1) / 2) / len(results)
        coef, lower, upper = table[["coef", "lower", "upper"]].to_numpy().T
        spans = np.array([coef - lower, upper - coef])
        look = style(0 if by_model else k) | {"markersize": 5, "capsize": 2.5}
        ax.errorbar(coef, [k] if by_model else heights, xerr=spans, label=literal(names[k]), **look)
    ticks = names if by_model else labelled
    ax.set_yticks(range(len(ticks)), [literal(tick) for tick in ticks])
    ax.set_ylim(len(ticks) - 0.5, -0.5)
    ax.axvline(0, **GUIDE)
    subject = f"Coefficient on {literal(labelled[0])}" if by_model else "Estimate"
    ax.set_xlabel(f"{subject}, with {100 * (1 - alpha):g}% {'joint band' if joint else 'interval'}")
    if len(results) > 1 and not by_model:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
