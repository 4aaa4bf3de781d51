"""What a result offers for event studies: aggregates, the pre-trend test and the plot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fsdml.errors import check_option, emit, suggest_keywords
from fsdml.inference.aggregates import KINDS, Scheme, aggregate, schemes
from fsdml.plots.event_study import Timeline, plot_event_study
from fsdml.record import Cohorts
from fsdml.results.derived_effects import Effects, describe_test
from fsdml.results.model_link import Linked


class Events(Linked):
    """All of it works from the record, so a loaded result has it too."""

    def _cohorts(self, what: str) -> Cohorts:
        if self._record.cohorts is None:
            raise ValueError(
                f"{what} is for the group-time effects of fsdml.did. For a regression with i(), "
                "use t_test for an average and wald_test for the periods before treatment."
            )
        return self._record.cohorts

    @suggest_keywords
    def aggregate(self, kind: str = "event", *, window: Any = None) -> Effects:
        """Average the group-time effects of `fsdml.did`, weighting cohorts by their size.

        Parameters
        ----------
        kind : {"event", "group", "calendar", "simple"}
            By time since treatment, by cohort, by period, or over all treated cells.
        window : (int, int), optional
            Use only the cells from the first to the last of these times since treatment.

        Returns
        -------
        Effects
            Its `overall` is the mean over the treated event times or the periods, or over the
            cohorts by size.
        """
        cohorts = self._cohorts("aggregate()")
        kind = "event" if kind == "dynamic" else kind  # its name in R's did
        check_option("kind", kind, KINDS)
        rows, mean = schemes(cohorts, kind, _within(cohorts, window, kind))
        overall = None if mean is None or mean is rows else self._averaged(mean)
        if kind == "event":
            timeline = Timeline("Time since treatment", rows.labels.tolist(), cohorts.references, 0)
            result = self._averaged(rows, overall=overall, timeline=timeline)
        else:
            equal = np.eye(len(rows.names))[1:] - np.eye(len(rows.names))[0]
            result = self._averaged(rows, overall=overall, equal=equal)
        emit(note for note in result._covariance.notes if note not in self._covariance.notes)
        return result

    def _averaged(self, scheme: Scheme, **parts: Any) -> Effects:
        return Effects(aggregate(self._record, scheme), scheme.labels, **parts)

    def pretrend_test(self) -> Any:
        """Test that every group-time effect before treatment is zero, as R's did does.

        With many cells for the clusters, ``aggregate("event").pretrend_test()`` is more reliable.
        """
        return self._test_zero(self._cohorts("pretrend_test()").events < -self._anticipation)

    def _facts(self) -> dict[str, str]:
        cohorts = self._record.cohorts
        if cohorts is None or not (cohorts.events < -self._anticipation).any():
            return {}
        if not self._covariance.is_joint:
            return {"Pre-trends": "too many effects; see aggregate('event')"}
        return {"Pre-trends": describe_test(self.pretrend_test)}

    def _timeline(self, term: str | None) -> tuple[Timeline, Any]:
        if self._record.cohorts is not None:
            return self.aggregate("event")._timeline(term)
        known = self._record.about.timelines or {}
        if not known:
            raise ValueError(
                "plot_event_study() needs a result of fsdml.did, or a treatment such as "
                "i(event, ref=-1) or i(year, treated, ref=2004). See plot_coefs()."
            )
        if term is not None:
            check_option("term", term, known)
        # Beside its interaction with the treated, a plain i() holds the period effects.
        levels = known[term or max(known, key=lambda each: _n_factors(known[each]))]
        names = [name for name in levels.values() if name]
        rows = np.eye(len(self._labels))[self._labels.get_indexer(names)]
        return Timeline.of_levels(levels), self._combined(rows)

    @suggest_keywords
    def plot_event_study(
        self, ax: Any = None, *, alpha: float = 0.05, joint: bool = True, term: str | None = None
    ) -> Any:
        """Plot the effects over time, and return the figure. See `fsdml.plot_event_study`."""
        return plot_event_study(self, ax=ax, alpha=alpha, joint=joint, term=term)


def _n_factors(levels: Mapping[str, str | None]) -> int:
    return next(filter(None, levels.values())).replace("::", "").count(":")


def _within(cohorts: Cohorts, window: Any, kind: str) -> Any:
    if window is None:
        return np.ones(len(cohorts.events), dtype=bool)
    if np.shape(window) != (2,):
        raise ValueError(f"window must be two event times, such as (-4, 4), not {window!r}.")
    low, high = np.array(window, dtype=float)  # None leaves an end open
    kept = ~((cohorts.events < low) | (cohorts.events > high))
    if not (kept & ((cohorts.events >= 0) | (kind == "event"))).any():
        raise ValueError(
            f"The window {window!r} holds no effect to average. Event times run from "
            f"{cohorts.events.min():g} to {cohorts.events.max():g}."
        )
    return kept
