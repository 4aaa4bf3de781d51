"""Read the results of statsmodels, linearmodels and pyfixest. What they do not say stays blank."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fsdml._borrowed import linearmodels_facts, pyfixest_facts
from fsdml.tables.measures import r_squared
from fsdml.tables.table_column import Column, covariance_name, estimates_table

# linearmodels' estimators whose residuals are the outcome less all regressors and fixed effects.
_LEAST_SQUARES = ("PanelOLS", "PooledOLS", "AbsorbingLS", "IV2SLS", "_OLS")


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


def _mean(outcome: Any, weights: Any, nobs: float) -> float | None:
    """Return the outcome's weighted mean, if it has one value for each observation."""
    if outcome is None or np.size(outcome) != nobs:
        return None
    return float(np.average(np.ravel(outcome), weights=weights))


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
    is_linear = isinstance(model, WLS)
    weights = getattr(model, "weights", None) if own else None
    has_rows = model.endog is not None  # remove_data() drops them
    if isinstance(model, GLM) and has_rows and not own:  # a GEE is a GLM with its own weights
        weights = model.freq_weights * model.var_weights
    return Column(
        table,
        str(model.endog_names),
        int(result.nobs),
        covariance_name(getattr(result, "cov_type", "") if is_labelled else ""),
        _cluster_counts(groups),
        weights=_weights(*(getattr(model, n, None) for n in (*own, "var_weights", "freq_weights"))),
        controls=() if is_labelled and hasattr(result.params, "index") else None,
        mean=_mean(model.endog, weights, result.nobs),
        r2=r_squared(model.endog, result.resid, weights) if is_linear and has_rows else None,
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
    weights = _values(getattr(model, "weights", None))
    outcome = _values(dependent)
    is_instrumented = getattr(getattr(model, "endog", None), "shape", (0, 0))[1] > 0
    is_least_squares = type(model).__name__ in _LEAST_SQUARES and not is_instrumented
    return Column(
        estimates_table(result.params.index, *parts, result.conf_int(level=1 - alpha)),
        str((dependent.cols if hasattr(dependent, "cols") else dependent.vars)[0]),
        int(result.nobs),
        covariance_name(facts["covariance"]),
        _cluster_counts(getattr(result, "cov_config", {}).get("clusters")),
        [name for name in effects if isinstance(name, str)],
        j_pvalue=float(j_statistic.pval) if getattr(j_statistic, "df", 0) else None,
        weights=_weights(weights),
        controls=() if is_complete else None,
        mean=_mean(outcome, weights, result.nobs),
        r2=r_squared(outcome, np.ravel(result.resids), weights) if is_least_squares else None,
    )


def _values(data: Any) -> Any:
    """Return the one column of linearmodels' panel or IV data as a vector."""
    values = getattr(data, "values2d", getattr(data, "ndarray", None))
    return None if values is None else np.ravel(values)


def _pyfixest(result: Any, alpha: float) -> Column:
    parts = result.coef(), result.se(), result.tstat(), result.pvalue(), result.confint(alpha=alpha)
    facts = pyfixest_facts(result)
    effects = [name.strip() for name in (facts.get("effects") or "").replace("^", ":").split("+")]
    effects = [
        name[2:-1] if name.startswith("C(") and name.count("(") == 1 else name for name in effects
    ]
    names = facts.get("clusters") or []
    data = facts.get("data")
    mean, r2 = _pyfixest_fit(result, facts)
    return Column(
        estimates_table(result.coef().index, *parts),
        str(facts.get("outcome", "")),
        int(facts["nobs"]),
        covariance_name("clustered" if names else facts.get("covariance", "")),
        {} if data is None else {n: int(data[n].nunique()) for n in names if n in data},
        [name for name in effects if name],
        weights=facts.get("weights"),
        controls=() if "effects" in facts else None,
        mean=mean,
        r2=r2,
    )


def _pyfixest_fit(result: Any, facts: dict[str, Any]) -> tuple[float | None, float | None]:
    """Return the outcome's mean and the R², if the result has kept its data."""
    data = facts.get("data")
    if data is None:
        return None, None
    weights = data[facts["weights"]].to_numpy(float) if facts.get("weights") else None
    if type(result).__name__ != "Feols":
        return _mean(data.get(facts["outcome"]), weights, len(data)), None
    residuals = result.resid()
    outcome = result.predict() + residuals  # the formula may have transformed it
    return _mean(outcome, weights, len(data)), r_squared(outcome, residuals, weights)
