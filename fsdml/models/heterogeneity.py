"""Treatment effects that vary over groups or along a curve, on the nuisances as learned.

docs/methods/group-effects.md defines the plain, rescaled and within estimators.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.covariance.sandwich import ScoreCovariance, cluster_products
from fsdml.data.modifiers import Modifiers
from fsdml.engine import gmm
from fsdml.engine.moments import LinearMoments, by_basis
from fsdml.errors import IdentificationError, Note
from fsdml.fixed_effects import absorb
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

# The within estimator is used if the fixed effects take more than _ABSORBED_SHARE of an
# interaction's variation, or if it differs from the plain one both materially and significantly.
# All three are rules of thumb. Lower values choose it more often: less bias, and more noise.
_ABSORBED_SHARE = 0.1
_MATERIAL_GAP = 0.5  # in standard errors of the within estimate
_SIGNIFICANT_GAP = 3.0  # in standard errors of the difference
_NO_VARIATION = 1e-8  # a share of a column's norm, left by a projection, that counts as none
NOISY = Note(
    "The fixed effects take much of each interaction, so these estimates can be far noisier than "
    "those of the interaction written in the formula, as d:C(g). Compare the two."
)


def projectable(score: Score, what: str) -> BuiltIn:
    """Return the score, or refuse the call `what` if its effect cannot be made to vary."""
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
    """Return the score in which the treatment effect varies with the modifiers' basis.

    Let X and Z be the residuals of the treatments and instruments, times the basis. With fixed
    effects, whose within transformation is Q, the plain regression estimates K β and not β::

        K = (Z' W X)⁺ Z' W Q X

    The within estimator (`reabsorbed`) absorbs the fixed effects from each interaction. Where that
    is not needed, the rescaled one regresses on X K, with the attenuation matrix K as `blur`.
    """
    _require_variation(parent.design, modifiers)
    kind = "along" if modifiers.groups is None else "by"
    heading = f"{parent.title}: effect of {', '.join(parent.names)} {kind} {modifiers.title}"
    score = Projected(parent, modifiers.basis, modifiers.names, heading)
    if not parent.sample.effects or parent.representer(eta) is not None:
        return score
    within_score = replace(score, reabsorbed=True)
    plain, within = score.moments(eta), within_score.moments(eta)
    weights = parent.sample.weights
    assert isinstance(plain, LinearMoments) and isinstance(within, LinearMoments)
    if _needs_within(plain, within, weights, clusters):
        return within_score
    if set(parent.learners.values()) == {OLS()}:  # least squares stays the textbook regression
        return score
    slopes = (weighted(each.z, weights).T @ plain.x for each in (plain, within))
    return replace(score, blur=least_squares(*slopes))


def _require_variation(design: Design, modifiers: Modifiers) -> None:
    """Refuse a group or term in which a treatment or instrument does not vary.

    Residuals vary even where the treatment does not, so this looks at the treatment itself.
    """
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
    """Return the positions of the interactions of `values` and `basis` that are collinear.

    That is, with the fixed effects, the basis itself and the earlier interactions.
    """
    columns = np.vstack([basis.T, by_basis(values, basis).T])
    noise = _NO_VARIATION * np.linalg.norm(columns, axis=1)
    if design.sample.effects:
        absorb(columns, [effect.take(rows) for effect in design.sample.effects], None)
    factor = triangular_factor(columns.T[chunk] for chunk in row_chunks(*columns.T.shape))
    kept = independent_columns(factor, noise)[0] - basis.shape[1]
    return np.setdiff1d(np.arange(len(columns) - basis.shape[1]), kept)


def _needs_within(
    plain: LinearMoments, within: LinearMoments, weights: Array | None, clusters: Clusters
) -> bool:
    """Say whether fixed effects distort the plain interactions, as in short or staggered panels."""

    def squares(columns: Array) -> Array:
        return np.einsum("ij,ij->j", weighted(columns, weights), columns)

    if not is_positive_definite(within.z.T @ within.z):
        raise IdentificationError(
            "The fixed effects leave too little variation to tell these effects apart. Use fewer "
            "groups or terms, or put the interaction in the formula."
        )
    if (squares(within.z) < (1 - _ABSORBED_SHARE) * squares(plain.z)).any():
        return True
    meat = ScoreCovariance(clusters, "psd", False)
    one, two = (gmm.estimate(each, weights, meat, "one-step", None) for each in (plain, within))
    std_err, gap_std_err = (
        np.sqrt(np.diagonal(cluster_products(rows, clusters, "psd", False)))
        for rows in (two.influence, two.influence - one.influence)
    )
    gap = np.abs(two.params - one.params)
    return bool((gap > np.maximum(_MATERIAL_GAP * std_err, _SIGNIFICANT_GAP * gap_std_err)).any())
