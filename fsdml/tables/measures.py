"""What a footer can say of an fsdml fit beyond its estimates: its mean, R² and controls.

Each is read from the record where that holds it, so that a saved result gives it too. Otherwise it
comes from `link`, the result's link to its model, which is None once the result was saved.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from fsdml._typing import Array
from fsdml.errors import FormulaError, IdentificationError
from fsdml.formula.blocks import split_formula, split_outcome_and_controls
from fsdml.formula.terms import expand_with_linear
from fsdml.inference.gap import LINEAR_FIT
from fsdml.record import Record
from fsdml.scores.registry import traits_of

# Estimates with linear controls, by name. A Decimal is known only to the digits that it has.
LinearEstimates = dict[str, float | Decimal]


@dataclass(frozen=True)
class Measures:
    """The outcome's mean, the R² and the terms in nuis(). Each is None if it is not known."""

    mean: float | None = None
    r2: float | None = None
    controls: tuple[str, ...] | None = None

    @classmethod
    def of(cls, record: Record, link: Any) -> Measures:
        """Measure a fit."""
        controls = _controls(record, link)
        sample = _outcome_and_weights(record, link)
        if sample is None:
            return cls(controls=controls)
        outcome, weights = sample
        has_r2 = traits_of(record).is_least_squares and not record.about.instrumented
        r2 = r_squared(outcome, record.rows.resid, weights) if has_r2 else None
        return cls(float(np.average(outcome, weights=weights)), r2, controls)


def r_squared(outcome: Any, residuals: Any, weights: Any) -> float | None:
    """Return 1 − Σ w e² / Σ w (y − ȳ)², where ȳ is the weighted mean."""
    outcome = np.asarray(outcome, dtype=float)
    total = np.average((outcome - np.average(outcome, weights=weights)) ** 2, weights=weights)
    return float(1 - np.average(np.square(residuals), weights=weights) / total) if total else None


def has_controls(record: Record) -> bool:
    """Say whether any nuisance was learned from controls."""
    return any(report.n_terms for report in record.reports.values())


def _outcome_and_weights(record: Record, link: Any) -> tuple[Array, Array | None] | None:
    """Return the outcome and the sampling weight of each observation, if they are known."""
    traits = traits_of(record)
    about = record.about
    if not traits.has_outcome:
        return None
    if link is not None:
        weights = link.model._score.sample.weights
    elif about.cross_fit and about.weights:  # the record's weights also balance the folds
        return None
    else:
        weights = record.rows.weights if about.weights else None
    if traits.has_outcome_residuals:
        return record.rows.observed[about.outcome], weights
    if link is not None:
        return _from_score(link.model._score, record, weights)
    is_stage = traits.no_predictions and not about.instrumented  # its nuisances are its parent's
    if traits.outcome_fit is None or traits.has_companion or is_stage:
        return None
    fitted, residuals = traits.outcome_fit(record)
    return fitted + residuals, weights


def _from_score(score: Any, record: Record, weights: Array | None) -> tuple[Array, Array | None]:
    if record.cohorts is None:
        name = record.about.outcome  # which in a first stage is a treatment
        block = (
            score.design.outcome if name in score.design.outcome.names else score.design.treatments
        )
        return block.values[:, block.names.index(name)], weights
    outcomes = score.panel.outcomes  # periods by units
    seen = ~np.isnan(outcomes)
    return outcomes[seen], None if weights is None else np.broadcast_to(weights, seen.shape)[seen]


def _controls(record: Record, link: Any) -> tuple[str, ...] | None:
    """Name the terms in nuis(). Without the model, `.` stands for columns that are not known."""
    recipe = None if link is None else link.model._provenance.recipe
    if recipe is not None and "controls" in recipe.parts:
        return tuple(term.label for term in recipe.parts["controls"].terms)
    formula = record.about.formula
    if not formula or not traits_of(record).has_outcome:
        return None
    try:
        is_did = record.cohorts is not None
        parts = (
            split_outcome_and_controls(formula)[1] if is_did else split_formula(formula).controls
        )
        unknown = "\0"  # stands in for the columns behind a dot
        labels = tuple(term.label for term in expand_with_linear(parts, [unknown])[0])
    except FormulaError:  # as for ". - x", or the user's own function called linear
        return None
    return None if any(unknown in label for label in labels) else labels


def linear_estimates(record: Record, link: Any) -> LinearEstimates:
    """Return those estimates with linear controls that are known, as `explain` gives them."""
    about = record.about
    if is_linear(record):
        return dict(zip(about.names, record.point.params.tolist(), strict=True))
    if link is None:
        return {name: value for name in about.names if (value := stated(record, name)) is not None}
    try:
        return dict(zip(about.names, link.explainer(record).linear.tolist(), strict=True))
    except IdentificationError:  # too many controls, or the linear model fails
        return {}


def is_linear(record: Record) -> bool:
    """Say whether a fit is its own counterpart with linear controls."""
    about = record.about
    return not about.cross_fit and (about.learner == "ols" or not has_controls(record))


def stated(record: Record, name: str) -> Decimal | None:
    """Read an estimate with linear controls from the summary's line, all that a file has of it."""
    line = record.about.facts.get(LINEAR_FIT, "")
    match = re.search(rf"(?:^|, ){re.escape(name)} = (-?[\d.]+(?:e[+-]\d+)?),", line)
    return None if match is None else Decimal(match[1])
