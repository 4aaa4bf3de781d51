"""What a table or plot shows of one fitted model, whichever package fitted it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fsdml.diagnostics.advice import grave
from fsdml.inference.hypotheses import j_test
from fsdml.inference.instruments import weakest_first_stage
from fsdml.record import Record
from fsdml.scores.registry import traits_of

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
    """

    estimates: pd.DataFrame
    outcome: str
    nobs: int
    covariance: str
    clusters: dict[str, int] = field(default_factory=dict)
    effects: Sequence[str] = ()
    learner: str | None = None
    first_stage: float | None = None
    j_pvalue: float | None = None
    weights: str | None = None
    warnings: Sequence[str] = ()
    estimand: str | None = None
    regressors: Sequence[str] | None = None  # the other terms, if all are known

    def has_effect(self, name: str) -> str:
        """Say whether the model has a fixed effect: "Yes", "No", or "" where it is not known."""
        if sorted(name.split(":")) in [sorted(effect.split(":")) for effect in self.effects]:
            return "Yes"
        terms = self.regressors or ()
        word = re.escape(name)
        if any(re.fullmatch(rf"C\({word}(,.*)?\)(\[[^:]*\])?|{word}\[[^:]*\]", t) for t in terms):
            return "Yes"
        is_mentioned = any(part in term for term in terms for part in name.split(":"))
        return "" if self.regressors is None or is_mentioned else "No"


def estimates_table(names: Any, *parts: Any) -> pd.DataFrame:
    """Join arrays into a frame with the columns coef, se, t, p, lower and upper."""
    return pd.DataFrame(np.column_stack([np.asarray(part) for part in parts]), list(names), _FIELDS)


def covariance_name(name: Any) -> str:
    """Return the table's word for a type of covariance, as any of the libraries names it."""
    return _COVARIANCES.get(str(name).lower(), str(name))


def column_of(record: Record, table: pd.DataFrame) -> Column:
    """Describe one of fsdml's own fits as a column. `table` is its `summary_frame`."""
    about = record.about
    cov_type = record.covariance.cov_type
    strength = weakest_first_stage(record)
    independent = record.is_unclustered
    has_controls = any(report.n_terms for report in record.reports.values())
    terms = re.findall(r"C\([^()]*\)|[\w.]+", re.sub(r"\bfe\([^()]*\)", "", about.formula or ""))
    learner = f"{about.learner}, cross-fit" if about.cross_fit else about.learner
    notes = (*record.notes, *record.covariance.notes, *grave(record))
    return Column(
        estimates_table(about.names, table.iloc[:, :6]),
        about.outcome if traits_of(record).has_outcome else "",
        record.n_observations,
        "Robust" if independent and not record.covariance.deletes else covariance_name(cov_type),
        {} if independent else {each.name: each.count for each in record.clusters},
        list(about.effects),
        learner if has_controls else None,
        None if strength is None else strength[1],
        None if record.point.j_statistic is None else j_test(record).pvalue,
        about.weights,
        [note.headline for note in notes if note.is_threat],
        traits_of(record).label,
        terms if about.formula and "." not in terms else None,
    )
