"""Why an estimate differs from that with linear controls."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fsdml.errors import counted, suggest_keywords
from fsdml.inference.gap import Gap, Path, Split, number
from fsdml.plots.curves import plot_explanation
from fsdml.record import Record
from fsdml.results.reported import position_of
from fsdml.results.sensitivity import Words

_SHOWN = 10  # sources, beyond which the smallest are added together
_MOST_PARAMETERS = 6  # that the summary describes


class Explanation:
    """The gap between an estimate and that with linear controls, split by its sources.

    `DMLResults.explain` returns it.

    Parameters
    ----------
    labels, gap, split, path
        The index of `params`, both estimates, the contributions, and a function that refits along
        the penalty path. All are internal: do not build it directly.

    References
    ----------
    Gelbach, J. B. (2016). When do covariates matter? And which ones, and how much? *Journal of
    Labor Economics* 34(2), 509–543.

    Examples
    --------
    >>> import fsdml
    >>> df = fsdml.datasets.make_curved(n_controls=2, random_state=0)
    >>> res = fsdml.dml("y ~ d + nuis(x1 + x2)", df, cluster="firm").fit()
    >>> sorted(res.explain().contributions.index[:2])
    ['x1', 'x2']
    """

    def __init__(
        self, labels: pd.Index, gap: Gap, split: Split, path: Callable[[], Path | None]
    ) -> None:
        self._labels = labels
        self._gap = gap
        self._split = split
        self._find_path = path

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def linear(self) -> pd.Series:
        """The estimates with the controls entered linearly, like `params`."""
        return pd.Series(self._gap.linear, self._labels.copy(), copy=True)

    @property
    def contributions(self) -> pd.DataFrame:
        """A row for each control, pair or added term, whose columns sum to params − linear.

        The largest comes first. Where the gap cannot be split, one row holds it all.
        """
        split = self._split
        errors = self._gap.errors
        sizes = (np.abs(split.values) / np.where(errors > 0, errors, np.inf)).sum(axis=1)
        order = np.argsort(-sizes, kind="stable")
        index = pd.Index([split.sources[k] for k in order], name="source", dtype=object)
        return pd.DataFrame(split.values[order], index, self._labels.copy())

    def summary(self) -> Words:
        """Say how far apart the estimates are, and which terms account for it.

        Returns
        -------
        str
            It shows as plain text at a prompt and in Jupyter.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_curved(n_controls=2, random_state=0)
        >>> res = fsdml.dml("y ~ d + nuis(x1 + x2)", df, cluster="firm").fit()
        >>> print(res.explain().summary().splitlines()[0])
        Why the estimate differs from that with linear controls
        """
        gap = self._gap
        split = self._split
        shown = sorted(np.argsort(-gap.distances, kind="stable")[:_MOST_PARAMETERS])
        parts = ["Why the estimate differs from that with linear controls"]
        if len(shown) < len(gap.names):
            parts.append(f"These are the {len(shown)} widest gaps of {len(gap.names):,}.")
        parts += [self._describe(j) for j in shown]
        if split.why_not:
            closing = f"The gap is not split by control: {split.why_not}."
        elif split.sources:
            closing = (
                "A control's row is for its square and splines, a pair's for their product, and an "
                "I(...) row for a term that the search added. The rows add up exactly, but "
                "correlated terms share their credit, and none has a standard error."
            )
        else:
            closing = "The learner has no nonlinear terms, so the two are the same fit."
        return Words("\n\n".join([*parts, textwrap.fill(closing, 78)]))

    def _describe(self, j: int) -> str:
        gap = self._gap
        text = textwrap.fill(
            f"{gap.names[j]}: the estimate is {number(gap.params[j])}, and with linear controls "
            f"{number(gap.linear[j])}. They are {gap.distances[j]:.2f} standard errors apart.",
            78,
        )
        if self._split.why_not or not self._split.sources:
            return text
        rows = self._largest(j)
        rows["Total"] = gap.params[j] - gap.linear[j]
        return "\n".join([text, "", *(f"{value:+12.4g}  {name}" for name, value in rows.items())])

    def _largest(self, j: int) -> dict[str, float]:
        """Return one parameter's largest contributions, and the sum of the rest."""
        values = self._split.values[:, j]
        order = np.argsort(-np.abs(values), kind="stable")
        count = len(order) if len(order) <= _SHOWN + 1 else _SHOWN
        rows = {self._split.sources[k]: float(values[k]) for k in order[:count]}
        if count < len(order):
            rows[counted(len(order) - count, "other")] = float(values[order[count:]].sum())
        return rows

    @cached_property
    def _path(self) -> Path | None:
        return self._find_path()

    @suggest_keywords
    def plot(self, ax: Any = None, *, param: str | None = None) -> Any:
        """Draw the contributions, and the estimate along the path of ridge penalties.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or a pair of them, optional
            Where to draw. By default a new figure.
        param : str, optional
            The coefficient, as the summary names it. By default the first.

        Returns
        -------
        matplotlib.figure.Figure
            The path takes a refit at each penalty. A learner without a ridge penalty has none.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_curved(n_controls=2, random_state=0)
        >>> res = fsdml.dml("y ~ d + nuis(x1 + x2)", df, cluster="firm").fit()
        >>> figure = res.explain().plot()
        """
        j = position_of(param, self._gap.names)
        return plot_explanation(self._gap, j, self._largest(j), self._path, ax)


def explained(record: Record, labels: pd.Index, explainer: Any) -> Explanation:
    """Build a fit's explanation from the refits of its `fsdml.models.explainer.Explainer`."""
    params = record.point.params
    gap = Gap(record.about.names, params, np.sqrt(record.covariance.variances), explainer.linear)
    return Explanation(labels, gap, explainer.split(params), explainer.path)
