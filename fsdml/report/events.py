"""The event-study plot: time across the page, with pointwise intervals and joint bands."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fsdml.errors import suggest_keywords
from fsdml.report.canvas import GUIDE, literal, panels, style
from fsdml.report.models import named_results

_SERIES = "fsdml event study"
_MOST_TICKS = 21
_FAR = 3  # a reference this many of the widest steps from the estimates is a code, not a period


@dataclass(frozen=True)
class Timeline:
    """Where estimates stand in time. `onset` is the first treated time, if that is known."""

    label: str
    times: Sequence[Any]
    references: Sequence[Any]
    onset: float | None = None
    order: Sequence[str] = ()  # every level, where times are text

    @classmethod
    def of_levels(cls, levels: Mapping[str, str | None]) -> Timeline:
        """Read the levels of an i(), each with its coefficient's name unless it is a reference."""
        numbers = pd.to_numeric(pd.Series(list(levels)), errors="coerce")
        places: list[Any] = list(levels) if numbers.isna().any() else numbers.tolist()
        pairs = list(zip(places, levels.values(), strict=True))
        label = next(name for _, name in pairs if name).partition("::")[0].rpartition(":")[2]
        times, references = (
            [at for at, name in pairs if bool(name) == kind] for kind in (True, False)
        )
        order = places if numbers.isna().any() else ()
        onset = 0 if not order and min(places) < 0 <= max(times) else None
        return cls(label, times, references, onset, order)

    def positions(self) -> tuple[Any, list[float]]:
        """Return where to draw the estimates, and the references that are periods."""
        if self.order:
            times, references = (
                [self.order.index(x) for x in own] for own in (self.times, self.references)
            )
            return np.array(times, dtype=float), [float(each) for each in references]
        at = np.array(self.times, dtype=float)
        reach = _FAR * np.diff(np.sort(at)).max(initial=1)
        return at, [
            x for x in self.references if at.min() - reach <= x <= at.max() + reach and x not in at
        ]


@suggest_keywords
def plot_event_study(
    results: Any,
    *,
    names: Sequence[str] | None = None,
    alpha: float = 0.05,
    joint: bool = True,
    term: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot one or several event studies on one axes.

    Parameters
    ----------
    results : result, list or dict
        Fits of `fsdml.did`, their ``aggregate("event")``, or fits with an i() treatment.
    names : list of str, optional
        For the legend. A dict's keys serve too.
    alpha : float
        One minus the level of the intervals and bands.
    joint : bool
        Draw the sup-t band, which covers all of a result's periods at once, behind the intervals.
    term : str, optional
        One of several i() terms. By default the first.
    ax : matplotlib.axes.Axes, optional
        Results already drawn on it stay, and these are set beside them.

    Returns
    -------
    matplotlib.figure.Figure
    """
    results, names = named_results(results, names)
    if not all(hasattr(type(result), "_timeline") for result in results):
        raise TypeError("plot_event_study takes fitted fsdml results. For others, use coefplot.")
    studies = [result._timeline(term) for result in results]
    figure, (ax,) = panels(ax, 1, (6.6, 3.9))
    earlier = sum(line.get_gid() == _SERIES for line in ax.lines)
    count = earlier + len(results)
    for k, (timeline, estimates) in enumerate(studies, start=earlier):
        name = literal(names[k - earlier]) if names else f"({k + 1})" if count > 1 else None
        shift = 0.6 * (k - (count - 1) / 2) / count if not earlier else 0.18 * k
        _draw(ax, timeline, estimates, (alpha, joint), shift, k, name)
    if not earlier:
        _frame(ax, [timeline for timeline, _ in studies], results[0]._table_column(alpha).outcome)
        _key(ax, alpha, joint, any(timeline.positions()[1] for timeline, _ in studies))
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def _step(at: Any) -> float:
    return float(np.diff(np.sort(at)).min()) if len(at) > 1 else 1.0


def _draw(
    ax: Any,
    timeline: Timeline,
    estimates: Any,
    level: tuple[float, bool],
    shift: float,
    k: int,
    name: str | None,
) -> None:
    (at, references), (alpha, joint), look = timeline.positions(), level, style(k)
    shift *= _step([*at, *references])
    if joint:
        band = estimates.conf_int(alpha, joint=True)
        ax.vlines(at + shift, band[0], band[1], color=look["color"], alpha=0.25, linewidth=5)
    interval = estimates.conf_int(alpha)
    ax.vlines(at + shift, interval[0], interval[1], color=look["color"], linewidth=1.3)
    look |= {"linestyle": "none", "markersize": 5}
    ax.plot(at + shift, estimates.params, label=name, gid=_SERIES, **look)
    ax.plot(np.add(references, shift), np.zeros(len(references)), markerfacecolor="white", **look)


def _frame(ax: Any, timelines: Sequence[Timeline], outcome: str) -> None:
    first = timelines[0]
    at = np.unique([x for each in timelines for part in each.positions() for x in part])
    ax.axhline(0, **GUIDE)
    if first.onset is not None and at.min() < first.onset:
        ax.axvline(first.onset - _step(at) / 2, linestyle="--", **GUIDE)
    shown = at[:: -(-len(at) // (_MOST_TICKS if np.abs(at).max() < 100 and not first.order else 9))]
    texts = [first.order[int(x)] if first.order else f"{x:g}".replace("-", "−") for x in shown]
    ax.set_xticks(shown, [literal(text) for text in texts])
    ax.set(xlabel=literal(first.label), ylabel=f"Effect on {literal(outcome)}")


def _key(ax: Any, alpha: float, joint: bool, has_reference: bool) -> None:
    level = f"{100 * (1 - alpha):g}%"
    ax.plot([], [], color="0.4", linewidth=1.3, label=f"{level} pointwise")
    if joint:
        ax.plot([], [], color="0.4", alpha=0.25, linewidth=5, label=f"{level} joint")
    if has_reference:
        ax.plot([], [], "o", color="0.4", markerfacecolor="white", markersize=5, label="Reference")
