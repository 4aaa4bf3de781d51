"""Read what a table or plot needs from fsdml, statsmodels, linearmodels and pyfixest results."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fsdml.errors import check_alpha, check_option
from fsdml.inference.advice import grave
from fsdml.inference.hypotheses import j_test
from fsdml.inference.instruments import weakest_first_stage
from fsdml.results.results import DMLResults

_FIELDS = ["coef", "se", "t", "p", "lower", "upper"]
_COVARIANCES = {
    "adaptive": "Adaptive",
    "psd": "PSD",
    "cgm": "CGM",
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


def named_results(results: Any, names: Sequence[str] | None) -> tuple[list[Any], list[str] | None]:
    """Accept one result, a list of them, or a dict from column names to results."""
    if isinstance(results, Mapping):
        names, results = names or list(results), list(results.values())
    elif hasattr(results, "to_list"):  # pyfixest's several estimations
        results = results.to_list()
    elif not isinstance(results, list | tuple):
        results = [results]
    if not results:
        raise ValueError("Give at least one fitted result.")
    if names is not None and (isinstance(names, str) or len(names) != len(results)):
        raise ValueError(
            f"names must be a list with one name for each of the {len(results)} results."
        )
    return list(results), None if names is None else [str(name) for name in names]


def choose_rows(columns: Sequence[Column], keep: Any, drop: Any, order: Any) -> list[str]:
    """Return the coefficients to show. Each option takes names or compiled regular expressions."""
    names = list(dict.fromkeys(name for column in columns for name in column.estimates.index))
    names.sort(key=lambda name: name == "Intercept")

    def matching(option: str, patterns: Any) -> list[str]:
        found: list[str] = []
        for pattern in (
            [patterns] if isinstance(patterns, str) or hasattr(patterns, "search") else patterns
        ):
            if hasattr(pattern, "search"):
                found += filter(pattern.search, names)
            else:
                found += _levels(str(pattern), names) or [canonical(pattern, names)]
                check_option(f"coefficient in {option}", found[-1], names)
        return list(dict.fromkeys(found))

    rows = names if keep is None else matching("keep", keep)
    dropped, first = matching("drop", drop or ()), matching("order", order or ())
    rows = [name for name in dict.fromkeys([*first, *rows]) if name in rows and name not in dropped]
    if not rows:
        raise ValueError("keep and drop leave no coefficient to show.")
    return rows


def _levels(name: str, known: Sequence[str]) -> list[str]:
    """Return the coefficients of a categorical, such as law[T.yes] for law."""
    levels = [
        each for each in dict.fromkeys(known) if re.fullmatch(rf"{re.escape(name)}\[[^\]]*\]", each)
    ]
    return [] if name in known else levels


def relabelled(labels: Mapping[str, str] | None, known: Sequence[str]) -> dict[str, str]:
    """Key the user's labels by our names. A categorical's name stands for its only contrast."""
    renamed: dict[str, str] = {}
    for name, label in (labels or {}).items():
        levels = _levels(str(name), known)
        renamed |= dict.fromkeys([canonical(name, known), *levels[: len(levels) == 1]], label)
    return renamed


def canonical(name: Any, known: Sequence[str]) -> str:
    """Return the known spelling of a name. Libraries space their terms differently."""
    name = "Intercept" if name == "const" and name not in known else str(name)
    if name in known or "(" not in name:
        return name
    return next((each for each in known if each.replace(" ", "") == name.replace(" ", "")), name)


def read_columns(results: Sequence[Any], alpha: float) -> list[Column]:
    check_alpha(alpha)
    columns, known = [], [n for r in results if isinstance(r, DMLResults) for n in r.params.index]
    for result in results:
        column = _reader(result)(result, alpha)
        column.estimates.index = pd.Index(
            [canonical(name, known) for name in column.estimates.index]
        )
        known += list(column.estimates.index)
        columns.append(column)
    return columns


def _reader(result: Any) -> Any:
    if isinstance(result, DMLResults):
        return _fsdml
    for attribute, reader in (
        ("std_errors", _linearmodels),
        ("bse", _statsmodels),
        ("tidy", _pyfixest),
    ):
        if hasattr(type(result), attribute) or hasattr(result, attribute):
            return reader
    raise TypeError(
        f"Cannot tabulate a {type(result).__name__}. Pass fitted results from fsdml, statsmodels, "
        "linearmodels or pyfixest; for a model, call .fit() first."
    )


def _table(names: Any, *parts: Any) -> pd.DataFrame:
    return pd.DataFrame(np.column_stack([np.asarray(part) for part in parts]), list(names), _FIELDS)


def _covariance(name: Any) -> str:
    return _COVARIANCES.get(str(name).lower(), str(name))


def _fsdml(result: DMLResults, alpha: float) -> Column:
    record, about = result._record, result._record.about
    strength = weakest_first_stage(record)
    independent = record.is_unclustered
    return Column(
        _table(about.names, result.summary_frame(alpha).iloc[:, :6]),
        "" if about.score == "custom" else about.outcome,
        result.nobs,
        "Robust"
        if independent and result.cov_type in ("psd", "cgm")
        else _covariance(result.cov_type),
        {} if independent else result.n_clusters,
        list(about.effects),
        about.learner + (", cross-fit" if about.cross_fit else ""),
        None if strength is None else strength[1],
        None if record.point.j_statistic is None else j_test(record).pvalue,
        about.weights,
        [
            n.headline
            for n in (*record.notes, *record.covariance.notes, *grave(record))
            if n.category
        ],
    )


def _statsmodels(result: Any, alpha: float) -> Column:
    names = getattr(result.params, "index", result.model.exog_names)
    parts = result.params, result.bse, result.tvalues, result.pvalues, result.conf_int(alpha)
    groups = getattr(result, "cov_kwds", {}).get("groups")
    return Column(
        _table(names, *parts),
        str(result.model.endog_names),
        int(result.nobs),
        _covariance(getattr(result, "cov_type", "")),
        _cluster_counts(groups),
    )


def _cluster_counts(groups: Any) -> dict[str, int]:
    """Count clusters by dimension. Unnamed dimensions go under the empty name, then "2"."""
    if groups is None:
        return {}
    frame = pd.DataFrame(groups if hasattr(groups, "ndim") else np.asarray(groups))
    unnamed = ["", "2"]
    return {
        name if isinstance(name, str) else unnamed[min(k, 1)]: int(column.nunique())
        for k, (name, column) in enumerate(frame.items())
    }


def _linearmodels(result: Any, alpha: float) -> Column:
    parts = (
        result.params,
        result.std_errors,
        result.tstats,
        result.pvalues,
        result.conf_int(1 - alpha),
    )
    dependent = result.model.dependent
    effects = [str(name).lower() for name in getattr(result, "included_effects", ())]
    if "entity" in effects or "time" in effects:  # call them by the panel's own index names
        own = dict(zip(("entity", "time"), dependent.index.names, strict=True))
        effects = [str(own.get(name) or name) for name in effects]
    j_statistic: Any = getattr(result, "j_stat", None)
    return Column(
        _table(result.params.index, *parts),
        str((dependent.cols if hasattr(dependent, "cols") else dependent.vars)[0]),
        int(result.nobs),
        _covariance(getattr(result, "cov_type", None) or result._cov_type),
        _cluster_counts(getattr(result, "cov_config", {}).get("clusters")),
        effects,
        j_pvalue=float(j_statistic.pval) if getattr(j_statistic, "df", 0) else None,
    )


def _pyfixest(result: Any, alpha: float) -> Column:
    parts = result.coef(), result.se(), result.tstat(), result.pvalue(), result.confint(alpha=alpha)
    effects = (getattr(result, "_fixef", None) or "").replace("^", ":").split("+")
    names, data = getattr(result, "_clustervar", None) or [], getattr(result, "_data", None)
    return Column(
        _table(result.coef().index, *parts),
        str(result._depvar),
        int(result._N),
        _covariance("clustered" if names else result._vcov_type_detail),
        {} if data is None else {n: int(data[n].nunique()) for n in names if n in data},
        [name.strip() for name in effects if name.strip()],
    )
