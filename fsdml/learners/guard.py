"""Checks on a fitted learner: for overfitting, extrapolation and dummies of single clusters."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fsdml._typing import Array
from fsdml.errors import IdentificationError, Note, OverfitWarning, counted, listing, warning
from fsdml.fixed_effects import absorb
from fsdml.learners.base import Learner, Task
from fsdml.sample.clusters import Clusters, margins_of
from fsdml.sample.controls import Controls
from fsdml.sample.folds import holdout
from fsdml.support.linalg import unit_mean, weighted

# Holdout ratios. docs/evidence/learners.md tabulates bias and coverage against them.
WARN_BELOW = 0.6  # below this, coverage falls in those simulations
_SEVERE = 0.4  # below this, bias is large in some; it is the limit for a small model,
_FEW_COEFFICIENTS = 0.05  # which has at most this many degrees of freedom for each row
_INTERPOLATES = 0.01  # below this, the fit is refused
# Rules of thumb that decide only whether a check runs or warns. Lower values do so more often.
_LEAST_ROWS = 10  # on each side of the holdout split
_OWN_DUMMY_SHARE = 0.1  # of the rows, with a dummy that no other cluster shares
_EXTRAPOLATION = 0.5  # mean squared distance beyond the target's range, as a share of its variance
_REMEDIES = "Regularise it, use the default learner, or pass cross_fit=2 or more to fit()."
_PARTICULAR = r"""(?<!\w)(?:'[^']*'|"[^"]*")|[-+(]*\d[\d.,:e+\-%)]*"""  # a name or a number
_LIKEWISE = "; likewise "


def holdout_ratio(learner: Learner, task: Task, fitted: Array) -> float | None:
    """Return the ratio of the mean absolute residuals in sample and out of sample.

    Both are measured on the same held-out clusters, so that the luck of the draw cancels. Absolute
    values keep a few extrapolated rows from deciding. `fitted` is (rows, 1). Returns None where the
    sample is too small to tell.
    """
    train, test = holdout(task.sample.clusters)
    if min(train.sum(), test.sum()) < _LEAST_ROWS or np.ptp(task.targets[train]) == 0:
        return None
    held = task.take(test)
    try:
        predicted = learner._fit(task.take(train)).predict(held.controls, None)
    except (ValueError, IndexError):  # such as a user's own list of splits over all the rows
        return None
    residuals = np.vstack([(held.targets - each)[:, 0] for each in (fitted[test], predicted)])
    if held.sample.effects:
        absorb(residuals, held.sample.effects, held.sample.weights)
    inside, outside = np.average(np.abs(residuals), axis=1, weights=held.sample.weights)
    return float(inside / outside) if outside > 1e-6 * task.targets.std() else None


def check_cluster_dummies(controls: Controls, clusters: Clusters, cause: str) -> list[Note]:
    """Warn if many rows have a dummy that no other cluster shares."""
    for run in controls.binary_runs:
        levels = controls.levels(run)
        for dimension in margins_of(clusters):
            if (dimension.clusters_per_level(levels) == 1)[levels].mean() > _OWN_DUMMY_SHARE:
                text = (
                    f"Controls such as {controls.names[run[0]]!r} mark single clusters of "
                    f"{dimension.name!r}, and {cause}, which can bias the estimate. Move them "
                    "from nuis() to fe()."
                )
                return [warning(text)]
    return []


def check_extrapolation(
    name: str, observed: Array, predicted: Array, clusters: Clusters, weights: Array | None
) -> list[Note]:
    """Warn if predictions for rows outside the training set stray far from anything observed."""
    low, high = np.nanmin(observed), np.nanmax(observed)
    excess = weighted((predicted - np.clip(predicted, low, high)) ** 2, unit_mean(weights))
    if not excess.any():
        return []
    seen = ~np.isnan(observed)
    variance = np.cov(observed[seen], ddof=0, aweights=None if weights is None else weights[seen])
    if not excess.mean() > _EXTRAPOLATION * variance:
        return []
    dimension = max(clusters, key=lambda each: each.sums(excess).max())
    worst = dimension.labels[[dimension.sums(excess).argmax()]]
    text = (
        f"Predictions of {name!r} reach {predicted[excess.argmax()]:.3g}, but its target lies "
        f"between {low:.3g} and {high:.3g}: the learner extrapolates, most for {dimension.name} "
        f"{listing(worst)}, and that can ruin the estimate. Transform or trim extreme controls."
    )
    return [warning(text)]


def check_overfit(
    learner: Learner, task: Task, fitted: Array, dof: float | None
) -> tuple[float | None, list[Note]]:
    """Return the holdout ratio and a warning if it is low. Raise if the residuals vanish."""
    ratio = holdout_ratio(learner, task, fitted)
    subject = f"The learner {learner._label} overfits {task.names[0]!r}"
    if ratio is None:
        text = f"The overfit check could not run for {task.names[0]!r}. Compare with cross_fit=."
        return None, [Note(text)]
    if ratio < _INTERPOLATES:
        raise IdentificationError(
            f"{subject}: its in-sample residuals vanish, so nothing is left to estimate from. "
            f"{_REMEDIES}"
        )
    # With few clusters the ratio is noisy, so a model with few coefficients needs more evidence.
    small = dof is not None and dof <= _FEW_COEFFICIENTS * task.sample.n_rows
    if ratio < (_SEVERE if small else WARN_BELOW):
        text = (
            f"{subject}: its in-sample residuals are {ratio:.0%} of those on held-out clusters, "
            f"which can bias the estimate. {_REMEDIES}"
        )
        return ratio, [Note(text, OverfitWarning)]
    return ratio, []


def kind_of(headline: str) -> str:
    """Return what like warnings share: their first sentence without its names and numbers."""
    bare = re.sub(_PARTICULAR, "#", headline.partition(_LIKEWISE)[0]).rstrip(".")
    return re.sub(r"#(?:,? #| and # more)*|s\b", "", bare)


def likewise(headlines: Sequence[str]) -> str:
    """Return the first of some like sentences, with the subjects or the number of the others."""
    first, *others = headlines
    if not others:
        return first
    subjects = [next(iter(re.findall(r"(?<!\w)'([^']*)'", each)), None) for each in headlines]
    are_named = None not in subjects and len(set(subjects)) == len(subjects)
    rest = (
        f"for {listing(subjects[1:], 2)}"
        if are_named
        else f"in {counted(len(others), 'other case')}"
    )
    return f"{first.removesuffix('.')}{_LIKEWISE}{rest}."


def one_of_each_kind(notes: Iterable[Note]) -> list[Note]:
    """Merge like warnings, of which a model with many nuisances can have one for each."""
    kinds: dict[object, list[Note]] = {}
    for note in dict.fromkeys(notes):
        kinds.setdefault(kind_of(note.headline) if note.is_threat else note, []).append(note)
    merged = []
    for first, *others in kinds.values():
        headline = likewise([note.headline for note in (first, *others)])
        merged.append(replace(first, text=headline + first.text.removeprefix(first.headline)))
    return merged
