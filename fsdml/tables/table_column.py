"""What a table or plot shows of one fitted model, whichever package fitted it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fsdml.inference.hypotheses import j_test
from fsdml.inference.instruments import weakest_first_stage
from fsdml.record import Record
from fsdml.scores.registry import traits_of
from fsdml.tables.measures import controls_of, has_controls, r_squared_of
from fsdml.tables.naming import Key, control_key, name_parts, term_key

_FIELDS = ["coef", "se", "t", "p", "lower", "upper"]
_COVARIANCES = {
    "adaptive": "Adaptive",
    "psd": "PSD",
    "cgm": "CGM",
    "cgm-raw": "CGM",
    "jackknife": "Jackknife",
    "nonrobust": "Classical",
    "unadjusted": "Classical",
    "iid": "Classical",
    "cluster": "Clustered",
    "clustered": "Clustered",
    "robust": "Robust",
    "hetero": "Robust",
}


@dataclass(frozen=True)
class Column:
    """One fitted model, as a column of a table.

    `estimates` is as `estimates_table` builds it. `effects` names the fixed effects, `clusters`
    counts the clusters in each dimension, and `first_stage` is the weakest first-stage F.
    `controls` lists the terms that have no coefficient. It is None where the model may hold terms
    or fixed effects that are not known. `failure` says why a fit gave no estimates.
    """

    estimates: pd.DataFrame
    outcome: str
    nobs: int | None
    covariance: str
    clusters: dict[str, int] = field(default_factory=dict)
    effects: Sequence[str] = ()
    learner: str | None = None
    first_stage: float | None = None
    j_pvalue: float | None = None
    weights: str | None = None
    warnings: Sequence[str] = ()
    estimand: str | None = None
    controls: Sequence[str] | None = None
    mean: float | None = None
    r2: float | None = None
    is_instrumented: bool = False
    is_differenced: bool = False  # as did, which removes fixed effects without estimating them
    is_cross_fitted: bool = False
    failure: str | None = None

    @classmethod
    def empty(cls, outcome: str = "", failure: str | None = None) -> Column:
        """Return a column without a fit."""
        return cls(pd.DataFrame(columns=_FIELDS, dtype=float), outcome, None, "", failure=failure)

    @cached_property
    def _terms(self) -> list[str]:
        return [*self.estimates.index, *(self.controls or ())]

    @cached_property
    def _term_keys(self) -> set[Key]:
        return {control_key(term) for term in self._terms}

    def has_term(self, name: str) -> str:
        """Say whether the model holds a term: "Yes", "No", or "" where it is not known."""
        if control_key(name) in self._term_keys:
            return "Yes"
        return "" if self.controls is None else "No"

    def has_effect(self, name: str) -> str:
        """Say whether the model has a fixed effect: "Yes", "No", or "" where it is not known.

        Dummies count as well. Any other use of the variable, as for slopes, leaves it open.
        """
        dummies = [term for term in self._terms if is_dummies(term)]
        if term_key(name) in map(term_key, [*self.effects, *dummies]):
            return "Yes"
        variables = "|".join(re.escape(part.variable) for part in name_parts(name))
        is_mentioned = any(re.search(rf"(?<!\w)({variables})(?!\w)", t) for t in self._terms)
        return "" if self.controls is None or self.is_differenced or is_mentioned else "No"


def is_dummies(term: str) -> bool:
    """Say whether a term gives each level, or each combination of levels, an intercept."""
    return all(part.is_categorical for part in name_parts(term))


def estimates_table(names: Any, *parts: Any) -> pd.DataFrame:
    """Join arrays into a frame with the columns coef, se, t, p, lower and upper."""
    return pd.DataFrame(np.column_stack([np.asarray(part) for part in parts]), list(names), _FIELDS)


def covariance_name(name: Any) -> str:
    """Return the table's word for a type of covariance, as any of the libraries names it."""
    return _COVARIANCES.get(str(name).lower(), str(name))


def column_of(record: Record, table: pd.DataFrame, warnings: Sequence[str]) -> Column:
    """Describe one of fsdml's own fits as a column. `table` is its `summary_frame`."""
    about = record.about
    deletes = record.covariance.deletes
    settings = filter(None, (each.setting(deletes) for each in record.clusters))
    covariance = ", ".join([covariance_name(record.covariance.cov_type), *settings])
    strength = weakest_first_stage(record)
    independent = record.is_unclustered
    learner = f"{about.learner}, cross-fit" if about.cross_fit else about.learner
    return Column(
        estimates_table(about.names, table.iloc[:, :6]),
        about.outcome if traits_of(record).has_outcome else "",
        record.n_observations,
        "Robust" if independent and not deletes else covariance,
        clusters={} if independent else {each.name: each.count for each in record.clusters},
        effects=list(about.effects),
        learner=learner if has_controls(record) else None,
        first_stage=None if strength is None else strength[1],
        j_pvalue=None if record.point.j_statistic is None else j_test(record).pvalue,
        weights=about.weights,
        warnings=warnings,
        estimand=traits_of(record).label,
        controls=controls_of(record),
        mean=about.mean,
        r2=r_squared_of(record),
        is_instrumented=about.instrumented,
        is_differenced=record.cohorts is not None,
        is_cross_fitted=bool(about.cross_fit),
    )
