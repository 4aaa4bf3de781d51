"""Let a fitted effect vary over groups or along a curve, on the nuisances as they were learned."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fsdml._typing import Array
from fsdml.engine import gmm
from fsdml.engine.moments import LinearMoments
from fsdml.errors import IdentificationError, listing
from fsdml.formula.modifiers import Modifiers
from fsdml.inference.sandwich import ScoreCovariance, cluster_products
from fsdml.sample.clusters import Clusters, Grouping
from fsdml.scores.base import BuiltIn, Eta, Score
from fsdml.scores.projected import Projected
from fsdml.support.linalg import is_positive_definite, weighted

_ABSORBED = 0.1  # share of an interaction's variation that the effects may take unnoticed
_MATERIAL, _SIGNIFICANT = 0.5, 3.0  # a gap over the estimate's error, and over its own


def projectable(score: Score, what: str) -> BuiltIn:
    """Refuse a score whose effect cannot be made to vary."""
    if not (isinstance(score, BuiltIn) and score.projects):
        remedy = (
            "Put the interaction in the formula, as d:C(g), or use score='ame' for effects on the "
            "outcome's own scale."
            if isinstance(score, BuiltIn)
            else "Fit each group apart, or give it a parameter of its own in your score."
        )
        raise ValueError(
            f"{what} needs a score that is linear in the effect, and that of this model "
            f"({score.title}) need not be. {remedy}"
        )
    return score


def project(parent: BuiltIn, modifiers: Modifiers, eta: Eta, clusters: Clusters) -> Projected:
    """Return the score in which the effect varies with the modifiers."""
    if modifiers.groups is not None:
        _require_variation(parent, modifiers.groups, modifiers.names)
    kind = "along" if modifiers.groups is None else "by"
    heading = f"{parent.title}: effect of {', '.join(parent.names)} {kind} {modifiers.title}"
    score = Projected(parent, modifiers.basis, modifiers.names, heading)
    if not parent.sample.effects or parent.representer(eta) is not None:
        return score
    again = replace(score, reabsorbed=True)
    return again if _differs(score, again, eta, clusters) else score


def _require_variation(score: BuiltIn, groups: Grouping, names: tuple[str, ...]) -> None:
    """A group without both arms would get an effect from the learner's extrapolation alone."""
    design = score.design
    for block in filter(None, (design.treatments, design.instruments)):
        for name, column in zip(block.names, block.values.T, strict=True):
            for cells in [*(groups.intersect(e) for e in design.sample.effects)] or [groups]:
                moves = column != column[cells.some_rows()][cells.codes]
                if (flat := np.flatnonzero(groups.sums(1.0 * moves) == 0)).size:
                    where = ", given the fixed effects" if design.sample.effects else ""
                    raise IdentificationError(
                        f"{name!r} does not vary in the group {listing(names[j] for j in flat)}"
                        f"{where}, so no effect can be estimated there. Pool it with another."
                    )


def _differs(plain: Projected, again: Projected, eta: Eta, clusters: Clusters) -> bool:
    """Say whether the effects distort the plain interactions, as in short or staggered panels."""
    first, second = plain.moments(eta), again.moments(eta)
    assert isinstance(first, LinearMoments) and isinstance(second, LinearMoments)
    weights = plain.sample.weights

    def squares(columns: Array) -> Array:
        return np.einsum("ij,ij->j", weighted(columns, weights), columns)

    if not is_positive_definite(second.z.T @ second.z):
        return False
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
