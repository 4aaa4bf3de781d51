"""What a table or plot shows of one fitted model, whichever package fitted it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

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
    """One fitted model."""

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
        """Return "Yes", "No", or nothing where the result does not say."""
        if sorted(name.split(":")) in [sorted(effect.split(":")) for effect in self.effects]:
            return "Yes"
        terms, word = self.regressors or (), re.escape(name)
        if any(re.fullmatch(rf"C\({word}(,.*)?\)(\[[^:]*\])?|{word}\[[^:]*\]", t) for t in terms):
            return "Yes"
        is_mentioned = any(part in term for term in terms for part in name.split(":"))
        return "" if self.regressors is None or is_mentioned else "No"


def estimates_table(names: Any, *parts: Any) -> pd.DataFrame:
    return pd.DataFrame(np.column_stack([np.asarray(part) for part in parts]), list(names), _FIELDS)


def covariance_name(name: Any) -> str:
    return _COVARIANCES.get(str(name).lower(), str(name))
