"""What a score declares of itself, so that no other code needs to know its name or nuisances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Array, Mask
from fsdml.record import Record

OutcomeFit = tuple[Array, Array]  # the outcome's fitted mean in each row, and its residual


@dataclass(frozen=True, kw_only=True)
class Traits:
    """Each default is safe: a score that declares nothing refuses every optional feature.

    The functions read a fit's record, so they serve a result that was loaded from a file too.

    Attributes
    ----------
    label : str
        The estimand's name in a table's footer.
    has_outcome : bool
        Whether the model has one outcome to name.
    is_least_squares : bool
        Whether the estimate is OLS or 2SLS on residuals, so that a partial R² has its meaning.
    has_outcome_residuals : bool
        Whether `resid` is the outcome less its fitted mean, which can be plotted as such.
    weights_by_propensity : bool
        Whether a row's leverage comes from its inverse-probability weight.
    propensity : str, optional
        The nuisance that is the propensity score, for the overlap plot.
    takes_offset : bool
        Whether it accepts `offset=` and `exposure=`.
    drops_zero_groups : bool
        Whether the levels of a fixed effect whose outcome is always zero leave the sample.
    has_group_effects : bool
        Whether its moments are linear in θ, so that `group_effects` and `cate` can let θ vary.
    has_companion : bool
        Whether `outcome_fit` needs the nuisances of `BuiltIn.companion` as well.
    no_fixed_effects, no_predictions, no_sensitivity : str or None
        Why it refuses fe(), `predict` and `fittedvalues`, and `sensitivity`. None allows it.
    outcome_fit : callable, optional
        Returns the outcome's fitted mean and residual. Predictions and sensitivity need it.
    representer_squares : callable, optional
        Returns 2 m(α) − α² in each row for coefficient j's Riesz representer α, whose mean is
        E[α²]. Sensitivity needs it.
    event_cells : callable, optional
        Marks sets of rows, none of which a deletion may empty if θ is to stay identified.
    """

    label: str
    has_outcome: bool = True
    is_least_squares: bool = False
    has_outcome_residuals: bool = False
    weights_by_propensity: bool = False
    propensity: str | None = None
    takes_offset: bool = False
    drops_zero_groups: bool = False
    has_group_effects: bool = False
    has_companion: bool = False
    no_fixed_effects: str | None = "its nuisances have no way to absorb them."
    no_predictions: str | None = "this score has no model of the outcome's mean"
    no_sensitivity: str | None = "this score has no known Riesz representer"
    outcome_fit: Callable[[Record], OutcomeFit] | None = None
    representer_squares: Callable[[Record, int], Array] | None = None
    event_cells: Callable[[Record], list[Mask]] | None = None


INCIDENTAL_PARAMETERS = (
    "in a binary model the effects do not difference out, and estimating them biases the result "
    "(incidental parameters)."
)


def fit_from_residuals(record: Record) -> OutcomeFit:
    """Return the outcome's fit, for a score whose `resid` is the outcome less its fitted mean."""
    residuals = record.rows.resid
    assert residuals is not None
    return record.rows.observed[record.about.outcome] - residuals, residuals


def fit_from_regressions(record: Record) -> OutcomeFit:
    """Return the outcome's fit, from nuisances g, or g0, g1, ..., each on its own rows."""
    rows = record.rows
    names = [name for name in rows.observed if name.startswith("g")]
    observed = np.array([rows.observed[name] for name in names])
    predicted = np.array([rows.predicted[name] for name in names])
    fitted = np.where(np.isnan(observed), 0, predicted).sum(axis=0)
    return fitted, np.nansum(observed, axis=0) - fitted


def as_stage(traits: Traits, label: str) -> Traits:
    """Return the traits of a first stage or reduced form, from those of its model."""
    reason = "a stage has its parent's nuisances, so fit it as a model of its own"
    return replace(
        traits, label=label, has_group_effects=False, no_predictions=reason, no_sensitivity=reason
    )


def stage_title(is_reduced_form: bool) -> str:
    """Return a stage's name in its summary."""
    return "Reduced form" if is_reduced_form else "First stage"
