"""What a score's fast deletions hand back, and the pieces that the built-in ones share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Array
from fsdml.jackknife.residual_products import Regression, ResidualProducts
from fsdml.learners.linear.gram import Terms
from fsdml.learners.linear.rules import shared
from fsdml.learners.smoother import smoother_of
from fsdml.learners.trainer import Trainer
from fsdml.sample.clusters import Dimension
from fsdml.sample.design import Sample
from fsdml.support.linalg import solve_psd

_MOVED, _SHARE = 0.3, 0.8  # a deletion beyond either is in doubt: RMS change of an index; weight


@dataclass(frozen=True, eq=False)
class Update:
    """The mean score without each group, as a − Bθ.

    `systems` is groups by moments by (a, B). An approximation has a `doubt` for each group, which
    exceeds one where that group is better refitted. A score may give its `estimates` instead.
    """

    systems: Array | None
    doubt: Array | None = None
    estimates: Array | None = None


Shortcut = Callable[[Dimension], Update | None]


def doubt(squared_change: Array, shares: Array) -> Array:
    """Judge deletions by the mean squared change in an index, and by the weight that leaves."""
    return np.maximum(np.sqrt(np.abs(squared_change)) / _MOVED, shares / _SHARE)


def regressions(trainer: Trainer, names: Sequence[str]) -> list[Regression] | None:
    """Return the fits of the named nuisances, or None unless all are linear in a basis."""
    found = []
    for own, learner in trainer.learned.frozen.items():
        if set(own).isdisjoint(names):
            continue
        if (smoother := smoother_of(learner)) is None:
            return None
        request = trainer.requests[own[0]]
        terms = Terms(smoother.basis, request.controls, request.forced)
        for rule, targets in shared(smoother.rules):
            if wanted := [names.index(own[j]) for j in targets if own[j] in names]:
                found.append(Regression(terms, rule, wanted))
    return found


def index_shortcut(
    fits: list[Regression], residuals: Array, information: Array, sample: Sample, theta: Array
) -> Shortcut:
    """Delete from a GLM's working regression, which comes first, and from its treatments'."""
    scale, weights = information.mean(), information / information.mean()
    fits = [
        replace(fits[0], rule=replace(fits[0].rule, ridge=fits[0].rule.ridge / scale)),
        *fits[1:],
    ]
    products = ResidualProducts(fits, residuals, weights, sample.effects)
    whole, every = residuals * weights @ residuals.T, list(range(len(residuals)))
    start = theta - solve_psd(whole[1:, 1:], whole[1:, :1])[:, 0]

    def shortcut(groups: Dimension) -> Update | None:
        found = products.without_each(groups, every, every, exact=False)
        if found is None:
            return None
        systems, shares = scale * found.products[:, 1:], groups.sums(weights) / len(weights)
        systems[:, :, :1] += systems[:, :, 1:] @ (start + found.slopes)[:, :, None]
        before = (whole[0, 0] - groups.sums(weights * residuals[0] ** 2)) / len(weights)
        return Update(systems, doubt(before / (1 - shares) - found.products[:, 0, 0], shares))

    return shortcut
