"""Find, from a score alone, which nuisances' errors are in every product that makes its bias."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fsdml._typing import Array
from fsdml.engine.moments import Moments

_MAX_NUISANCES = 8
_SHRINK = 0.05


def off_zero(moments: Moments) -> Array:
    """Return starting values with each zero moved a little, since it hides what it multiplies."""
    start = moments.start
    size = np.abs(moments.scores(start)).sum(axis=0)
    for step in 10.0 ** -np.arange(1, 14, 3):
        theta = np.clip(np.where(start == 0, step, start), *(moments.bounds or (-np.inf, np.inf)))
        if (np.abs(moments.scores(theta)).sum(axis=0) <= 100 * size).all():
            return theta
    return start


def leading_nuisances(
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

    base, single = moved(), {name: moved(name) for name in names}
    rounding, curved = 1e-11 * np.abs(base).sum(axis=0), {}
    for a, b in itertools.combinations_with_replacement(names, 2):
        second = np.abs(moved(a, b) - single[a] - single[b] + base).sum(axis=0)
        curved[frozenset((a, b))] = ~(second <= rounding)
    covers = (_cover([p for p, flags in curved.items() if flags[j]]) for j in range(len(rounding)))
    return set().union(*covers) or set(names)


def _cover(pairs: list[frozenset[str]]) -> set[str]:
    """Take each nuisance that is paired with itself, and then those in most of the pairs left."""
    leading = {name for pair in pairs if len(pair) == 1 for name in pair}
    while pairs := [pair for pair in pairs if not pair & leading]:
        counts = Counter(name for pair in pairs for name in pair)
        leading |= {name for name, count in counts.items() if count == max(counts.values())}
    return leading
