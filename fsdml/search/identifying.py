"""The check that added terms leave the variation which identifies the treatment effect.

A cutoff rule makes the treatment or instrument a function of the controls, and the design assumes
that the outcome has no such jump. The search cannot know that, so terms are judged by what they
leave: of the residual variance, of the clusters that hold it, and of the first stage. See
"Protecting the identifying variation" in docs/methods/default-learner.md.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fsdml._typing import Array
from fsdml.covariance.linearised import effective_count
from fsdml.covariance.sandwich import cluster_products
from fsdml.engine.moments import LinearMoments
from fsdml.errors import Note, listing, warning
from fsdml.sample.clusters import FEW_CLUSTERS
from fsdml.sample.design import Sample
from fsdml.scores.base import BuiltIn, Score
from fsdml.scores.training import TrainedScore
from fsdml.support.linalg import weighted, whitener
from fsdml.support.tolerances import TINY

# Rules of thumb. Raising the shares, or lowering the factor, discards added terms more often.
_DETERMINED = 0.005  # a target is determined if less than this share of its variance is left
# A target with few values can follow a rule and still leave more, in the rows beside the cut.
_DETERMINED_IF_DISCRETE = 0.1
_FEW_VALUES = 30
_COLLAPSE = 4  # the factor by which the effective clusters or the first-stage F must fall
_STRONG = 23.1  # the effective F that Montiel Olea and Pflueger (2013) ask of one instrument


def lost_design(
    score: Score, primary_names: Sequence[str], before: TrainedScore, after: TrainedScore
) -> Note | None:
    """Return a warning if the fit `after` terms were added has lost its identifying variation.

    `primary_names` are the nuisances with primary residuals.
    """
    left = {name: after.error(name) / (before.error(name) or np.inf) for name in primary_names}
    for name in (name for name in primary_names if before.error(name)):
        if _is_determined(after.trainer.requests[name].target, left[name]):
            return _note(score, name, after, "almost exactly")
        clusters = _collapsed_clusters(before.residuals(name), after.residuals(name), score.sample)
        if clusters and left[name] < 1 / 2:  # heavy tails alone also put the variance in a few
            return _note(score, name, after, "so well that its effective clusters", clusters)
    if primary_names and isinstance(score, BuiltIn) and score.design.instruments is not None:
        name = min(left, key=left.__getitem__)
        if left[name] > 1 / _COLLAPSE:  # then F can fall only because the first stage was spurious
            return None
        earlier, later = (_first_stage(score, each) for each in (before, after))
        if later < min(_STRONG, earlier / _COLLAPSE) and earlier > _STRONG / 2:
            return _note(score, name, after, "so well that the first-stage F", (earlier, later))
    return None


def _is_determined(target: Array, share_left: float) -> bool:
    if not _DETERMINED <= share_left < _DETERMINED_IF_DISCRETE:
        return share_left < _DETERMINED
    return len(np.unique(target)) <= _FEW_VALUES


def _collapsed_clusters(before: Array, after: Array, sample: Sample) -> tuple[float, float] | None:
    """Return the effective numbers of clusters before and after, if they collapse."""
    squares = weighted(np.nan_to_num(np.column_stack([before, after])) ** 2, sample.weights)
    for dimension in sample.clusters:
        earlier, later = effective_count(dimension.sums(squares))
        if later < min(FEW_CLUSTERS, earlier / _COLLAPSE):
            return earlier, later
    return None


def _first_stage(score: Score, training: TrainedScore) -> float:
    """Return the least effective F of the treatments.

    It is π′π / tr V(π), where π are the slopes on orthonormal instruments, and V their PSD
    covariance.
    """
    moments, sample = score.moments(training.eta), score.sample
    if not isinstance(moments, LinearMoments):
        return np.inf
    z, strengths = moments.z @ whitener(moments.z, sample.weights), []
    weighted_z = weighted(z, sample.weights) / len(z)
    for x in moments.x.T:
        slopes = weighted_z.T @ x
        influence = weighted_z * (x - z @ slopes)[:, None]
        noise = cluster_products(influence, sample.clusters, "psd", False)
        strengths.append(slopes @ slopes / max(np.trace(noise), 1e-24 * (slopes @ slopes) + TINY))
    return float(min(strengths))


def _note(
    score: Score, name: str, after: TrainedScore, how: str, fall: tuple[float, float] | None = None
) -> Note:
    chief = after.chief_terms(name)
    controls = list(dict.fromkeys(control for _, own in chief for control in own))
    if fall is not None:
        how = f"{how} would fall from {fall[0]:,.1f} to {fall[1]:,.1f}"
    held = " + ".join(controls[:3]) or "x"
    return warning(
        f"The controls determine {score.label(name)!r} {how}, through "
        f"{listing((text for text, _ in chief), 2)}, as when it follows a cutoff rule. No terms "
        "were added, so the estimate rests on the outcome having no such shape, and any other "
        f"missed confounding remains. If that is your design, write linear({held}) in nuis(), "
        "with any polynomial inside it too: the other controls are then searched. If not, write "
        "those terms into nuis()."
    )
