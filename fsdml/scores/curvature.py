"""Find a user's primary nuisances from the score's second derivatives.

The bias of an orthogonal score is a sum of products of two nuisances' estimation errors, one for
each pair in which it has a second derivative. The primary nuisances are in every such pair.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fsdml._typing import Array
from fsdml.engine.moments import Moments

_MAX_NUISANCES = 8  # with more, the pairs are too many to try, and all count as primary
_SHRINK = 0.05  # the difference step, as a share of each value's distance from its mean


def off_zero(moments: Moments) -> Array:
    """Return starting values with each zero moved a little, since it hides what it multiplies."""
    start = moments.start
    size = np.abs(moments.scores(start)).sum(axis=0)
    for step in 10.0 ** -np.arange(1, 14, 3):
        theta = np.clip(np.where(start == 0, step, start), *(moments.bounds or (-np.inf, np.inf)))
        if (np.abs(moments.scores(theta)).sum(axis=0) <= 100 * size).all():
            return theta
    return start


def primary_nuisances(
    scores: Callable[[Mapping[str, Array]], Array], eta: Mapping[str, Array], names: Sequence[str]
) -> set[str]:
    """Return a small set that meets every pair in which a moment has a second derivative."""
    if not 1 < len(names) <= _MAX_NUISANCES:
        return set(names)

    def moved(*which: str) -> Array:
        values = dict(eta)
        for name in which:  # towards the mean, which keeps a probability inside its range
            values[name] = values[name] - _SHRINK * (eta[name] - eta[name].mean())
        return scores(values)

    base = moved()
    single = {name: moved(name) for name in names}
    rounding = 1e-11 * np.abs(base).sum(axis=0)
    curved = {}
    for a, b in itertools.combinations_with_replacement(names, 2):
        second = np.abs(moved(a, b) - single[a] - single[b] + base).sum(axis=0)
        curved[frozenset((a, b))] = ~(second <= rounding)
    covers = (_cover([p for p, flags in curved.items() if flags[j]]) for j in range(len(rounding)))
    return set().union(*covers) or set(names)


def _cover(pairs: list[frozenset[str]]) -> set[str]:
    """Take each nuisance that is paired with itself, and then those in most of the pairs left."""
    primary = {name for pair in pairs if len(pair) == 1 for name in pair}
    while pairs := [pair for pair in pairs if not pair & primary]:
        counts = Counter(name for pair in pairs for name in pair)
        primary |= {name for name, count in counts.items() if count == max(counts.values())}
    return primary
