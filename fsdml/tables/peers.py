"""Read the results of statsmodels, linearmodels and pyfixest. What they do not say stays blank."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fsdml._borrowed import linearmodels_facts, pyfixest_facts
from fsdml.tables.table_column import Column, covariance_name, estimates_table


def read_peer(result: Any, alpha: float) -> Column:
    """Describe another library's result as a column. An attribute tells which library's it is."""
    readers = {"std_errors": _linearmodels, "bse": _statsmodels, "tidy": _pyfixest}
    for attribute, reader in readers.items():
        if hasattr(type(result), attribute) or hasattr(result, attribute):
            return reader(result, alpha)
    raise TypeError(
        f"Cannot tabulate a {type(result).__name__}. Pass fitted results from fsdml, statsmodels, "
        "linearmodels or pyfixest; for a model, call .fit() first."
    )


def _weights(*arrays: Any) -> str | None:
    """Return the name of the first weights that vary, "Yes" if they have none, or else None."""
    for values in arrays:
        if values is not None and np.ptp(np.asarray(values, dtype=float)) > 0:
            name = getattr(values, "name", None)
            return name if isinstance(name, str) else "Yes"
    return None


def _statsmodels(result: Any, alpha: float) -> Column:
    from statsmodels.discrete.discrete_model import DiscreteModel
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.regression.linear_model import GLS, WLS

    model = result.model
    if np.ndim(result.params) != 1:
        raise TypeError(f"Cannot tabulate a {type(model).__name__}: it has several equations.")
    names = getattr(result.params, "index", getattr(model.data, "param_names", model.exog_names))
    parts = result.params, result.bse, result.tvalues, result.pvalues, result.conf_int(alpha)
    # A mixed model's further parameters are ratios of variances to the residual variance.
    table = estimates_table(names, *parts).iloc[: getattr(result, "k_fe", None)]
    # Other classes keep the default label whatever covariance they computed.
    is_labelled = isinstance(model, WLS | GLS | GLM | DiscreteModel)
    groups = getattr(result, "cov_kwds", {}).get("groups")
    own = ["weights"] if isinstance(model, WLS) or hasattr(model, "cov_struct") else []
    return Column(
        table,
        str(model.endog_names),
        int(result.nobs),
        covariance_name(getattr(result, "cov_type", "") if is_labelled else ""),
        _cluster_counts(groups),
        weights=_weights(*(getattr(model, n, None) for n in (*own, "var_weights", "freq_weights"))),
        regressors=list(table.index) if is_labelled and hasattr(result.params, "index") else None,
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
    parts = result.params, result.std_errors, result.tstats, result.pvalues
    model = result.model
    facts = linearmodels_facts(result)
    dependent = model.dependent
    included = getattr(result, "included_effects", ())
    index = getattr(dependent, "index", pd.Index([]))
    levels = dict(zip(("Entity", "Time"), index.names, strict=False))
    effects = [levels[kind] or kind.lower() for kind in included if kind in levels]
    effects += facts["effects"]
    is_complete = all(isinstance(name, str) for name in effects) and not hasattr(result, "theta")
    is_complete &= type(model).__name__ not in ("FirstDifferenceOLS", "BetweenOLS", "FamaMacBeth")
    j_statistic: Any = getattr(result, "j_stat", None)
    weights = getattr(model, "weights", None)
    return Column(
        estimates_table(result.params.index, *parts, result.conf_int(level=1 - alpha)),
        str((dependent.cols if hasattr(dependent, "cols") else dependent.vars)[0]),
        int(result.nobs),
        covariance_name(facts["covariance"]),
        _cluster_counts(getattr(result, "cov_config", {}).get("clusters")),
        [name for name in effects if isinstance(name, str)],
        j_pvalue=float(j_statistic.pval) if getattr(j_statistic, "df", 0) else None,
        weights=_weights(getattr(weights, "values2d", getattr(weights, "ndarray", None))),
        regressors=list(result.params.index) if is_complete else None,
    )


def _pyfixest(result: Any, alpha: float) -> Column:
    parts = result.coef(), result.se(), result.tstat(), result.pvalue(), result.confint(alpha=alpha)
    facts = pyfixest_facts(result)
    effects = [name.strip() for name in (facts.get("effects") or "").replace("^", ":").split("+")]
    effects = [
        name[2:-1] if name.startswith("C(") and name.count("(") == 1 else name for name in effects
    ]
    names = facts.get("clusters") or []
    data = facts.get("data")
    return Column(
        estimates_table(result.coef().index, *parts),
        str(facts.get("outcome", "")),
        int(facts["nobs"]),
        covariance_name("clustered" if names else facts.get("covariance", "")),
        {} if data is None else {n: int(data[n].nunique()) for n in names if n in data},
        [name for name in effects if name],
        weights=facts.get("weights"),
        regressors=list(result.coef().index) if "effects" in facts else None,
    )
