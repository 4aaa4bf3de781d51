"""Let a fitted effect vary over groups or along a curve, on the nuisances as they were learned."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.covariance.sandwich import ScoreCovariance, cluster_products
from fsdml.data.modifiers import Modifiers
from fsdml.engine import gmm
from fsdml.engine.moments import LinearMoments, by_basis
from fsdml.errors import IdentificationError, Note
from fsdml.fixed_effects.absorb import absorb
from fsdml.learners.ols import OLS
from fsdml.sample.clusters import Clusters
from fsdml.sample.design import Design
from fsdml.scores.base import BuiltIn, Eta, Score
from fsdml.scores.projected import Projected
from fsdml.support import budgets
from fsdml.support.linalg import (
    independent_columns,
    is_positive_definite,
    least_squares,
    row_chunks,
    triangular_factor,
    weighted,
)

_ABSORBED = 0.1  # share of an interaction's variation that the effects may take unnoticed
_VANISHED = 1e-8
_MATERIAL, _SIGNIFICANT = 0.5, 3.0  # a gap over the estimate's error, and over its own
NOISY = Note(
    "The fixed effects take much of each interaction, so these estimates can be far noisier than "
    "those of the interaction written in the formula, as d:C(g). Compare the two."
)


def projectable(score: Score, what: str) -> BuiltIn:
    """Refuse a score whose effect cannot be made to vary."""
    if not (isinstance(score, BuiltIn) and score.traits.has_group_effects):
        remedy = (
            "Put the interaction in the formula, as d:C(g), or use score='ame' for effects on the "
            "outcome's own scale."
            if isinstance(score, BuiltIn)
            else "Fit each group apart."
        )
        raise ValueError(
            f"{what} needs a score that is linear in the effect, and that of this model "
            f"({score.title}) need not be. {remedy}"
        )
    return score


def project(parent: BuiltIn, modifiers: Modifiers, eta: Eta, clusters: Clusters) -> Projected:
    """Return the score in which the effect varies with the modifiers."""
    _require_variation(parent.design, modifiers)
    kind = "along" if modifiers.groups is None else "by"
    heading = f"{parent.title}: effect of {', '.join(parent.names)} {kind} {modifiers.title}"
    score = Projected(parent, modifiers.basis, modifiers.names, heading)
    if not parent.sample.effects or parent.representer(eta) is not None:
        return score
    again = replace(score, reabsorbed=True)
    plain, net, weights = score.moments(eta), again.moments(eta), parent.sample.weights
    assert isinstance(plain, LinearMoments) and isinstance(net, LinearMoments)
    if _differs(plain, net, weights, clusters):
        return again
    if set(parent.learners.values()) == {OLS()}:  # least squares stays the textbook regression
        return score
    slopes = (weighted(each.z, weights).T @ plain.x for each in (plain, net))
    return replace(score, blur=least_squares(*slopes))


def _require_variation(design: Design, modifiers: Modifiers) -> None:
    """Residuals vary even where the treatment does not, so judge by the treatment itself."""
    some = slice(None, None, max(1, design.sample.n_rows // budgets.INTERACTION_TRIAL_ROWS))
    for block in filter(None, (design.treatments, design.instruments)):
        for rows in (some, slice(None)):  # what varies in some rows varies in all
            lost = _unidentified(block.values[rows], modifiers.basis[rows], design, rows)
            if not len(lost) or some.step == 1:
                break
        if len(lost):
            j, k = divmod(int(lost[0]), len(modifiers.names))
            where = "in the group" if modifiers.groups else "apart from its other terms along"
            given = ", given the fixed effects" if design.sample.effects else ""
            raise IdentificationError(
                f"{block.names[j]!r} does not vary {where} {modifiers.names[k]!r}{given}, so no "
                "effect can be estimated there. Pool groups or use fewer terms, so that each has "
                "treated and untreated rows, and leave such interactions out of the model itself."
            )


def _unidentified(values: Array, basis: Array, design: Design, rows: slice) -> Codes:
    """Return the products with the basis that the effects, the basis and earlier products span."""
    columns = np.vstack([basis.T, by_basis(values, basis).T])
    noise = _VANISHED * np.linalg.norm(columns, axis=1)
    if design.sample.effects:
        absorb(columns, [effect.take(rows) for effect in design.sample.effects], None)
    factor = triangular_factor(columns.T[chunk] for chunk in row_chunks(*columns.T.shape))
    kept = independent_columns(factor, noise)[0] - basis.shape[1]
    return np.setdiff1d(np.arange(len(columns) - basis.shape[1]), kept)


def _differs(
    first: LinearMoments, second: LinearMoments, weights: Array | None, clusters: Clusters
) -> bool:
    """Say whether the effects distort the plain interactions, as in short or staggered panels."""

    def squares(columns: Array) -> Array:
        return np.einsum("ij,ij->j", weighted(columns, weights), columns)

    if not is_positive_definite(second.z.T @ second.z):
        raise IdentificationError(
            "The fixed effects leave too little variation to tell these effects apart. Use fewer "
            "groups or terms, or put the interaction in the formula."
        )
    if (squares(second.z) < (1 - _ABSORBED) * squares(first.z)).any():
        return True
    meat = ScoreCovariance(clusters, "psd", False)
    one, two = (gmm.estimate(each, weights, meat, "one-step", None) for each in (first, second))
    own, of_gap = (
        np.sqrt(np.diagonal(cluster_products(rows, clusters, "psd", False)))
        for rows in (two.influence, two.influence - one.influence)
    )
    gap = np.abs(two.params - one.params)
    return bool((gap > np.maximum(_MATERIAL * own, _SIGNIFICANT * of_gap)).any())
