"""Choose the rows that the search examines in a large sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fsdml._typing import Array, Codes, Mask
from fsdml.sample.clusters import Grouping
from fsdml.sample.design import Sample
from fsdml.search.nuisance_residuals import Probe
from fsdml.support import budgets

ARM_ROWS = 1_000  # what a rare arm, class or event is topped up to, if that doubles its rows
_LEAST_ROWS = 5
_ROWS_PER_EFFECT = 4  # with fewer in a subsample, the effects would absorb too much of it


def arms_of(target: Array, subset: Mask | None) -> list[Mask]:
    """Mark a nuisance's training rows, and those among them that depart from its usual value."""
    departs = target != np.median(target if subset is None else target[subset])
    return [departs] if subset is None else [subset, subset & departs]


def thinned(probes: Sequence[Probe], sample: Sample) -> tuple[Sequence[Probe], Sample]:
    """Keep about `budgets.SEARCH_ROWS` rows of a larger sample, and more of any rare arm.

    The probes share their controls. None is left if no leading probe has enough of those rows.
    """
    if sample.n_rows <= budgets.SEARCH_ROWS:
        return probes, sample
    arms = [arm for probe in probes for arm in probe.arms()]
    rows, sampling = spread_rows([probe.residual for probe in probes], sample, arms)
    controls = probes[0].smoother.controls.take(rows)
    smoothers = dict.fromkeys(probe.smoother for probe in probes)
    taken = {each: each.take(rows, controls, sampling) for each in smoothers}
    kept = [replace(p, residual=p.residual[rows], smoother=taken[p.smoother]) for p in probes]
    kept = [probe for probe in kept if probe.smoother.n_used >= _LEAST_ROWS]
    return kept if any(probe.leads for probe in kept) else [], sample.take(rows)


def spread_rows(
    residuals: Sequence[Array], sample: Sample, arms: Sequence[Mask] = ()
) -> tuple[Codes, Array | None]:
    """Sort by a key that ignores row order, labels and units, and take evenly spaced rows.

    Where fixed effects have many levels, whole levels are taken. Also returns the inverse of each
    row's chance of being taken, if those chances differ.
    """
    key, levels = _key(residuals, sample), _whole_levels(sample)
    shares = _shares(arms, sample.n_rows)
    if levels is not None:
        key, by_row, shares = levels.sums(key), shares, np.zeros(levels.count)
        np.maximum.at(shares, levels.codes, by_row)
        shares = _within_limit(shares, levels.sizes(), sample.n_rows)
    chosen, strata = np.zeros(len(key), dtype=bool), np.unique(shares)
    for share in strata:
        stratum = np.flatnonzero(shares == share)
        chosen[stratum[_evenly(key[stratum], share)]] = True
    if levels is not None:
        chosen, shares = chosen[levels.codes], shares[levels.codes]
    return np.flatnonzero(chosen), 1 / shares[chosen] if len(strata) > 1 else None


def _key(residuals: Sequence[Array], sample: Sample) -> Array:
    key = np.zeros(sample.n_rows)
    for size in map(np.abs, residuals):
        key += size / (size.mean() or 1.0)
    return key + sum(d.on_rows(np.cos(d.sums(key))) for d in sample.clusters if d.count < len(key))


def _whole_levels(sample: Sample) -> Grouping | None:
    finest = max(sample.effects, key=lambda effect: effect.count, default=None)
    return finest if finest and _ROWS_PER_EFFECT * finest.count > budgets.SEARCH_ROWS else None


def _shares(arms: Sequence[Mask], n_rows: int) -> Array:
    """Return each row's chance of being taken."""
    usual = budgets.SEARCH_ROWS / n_rows
    shares = np.full(n_rows, usual)
    for arm in arms:
        share = min(1.0, ARM_ROWS / max(int(arm.sum()), 1))
        if share >= 2 * usual:
            shares[arm] = np.maximum(shares[arm], share)
    return _within_limit(shares, np.ones(n_rows), n_rows)


def _within_limit(shares: Array, sizes: Array, n_rows: int) -> Array:
    """Scale back the favoured rows' chances, so that they at most double the subsample."""
    usual = budgets.SEARCH_ROWS / n_rows
    extra = (shares - usual) @ sizes
    return (
        shares
        if extra <= budgets.SEARCH_ROWS
        else usual + (shares - usual) * (budgets.SEARCH_ROWS / extra)
    )


def _evenly(key: Array, share: float) -> Codes:
    return np.argsort(key)[np.arange(0.5 / share, len(key), 1 / share).astype(np.intp)]
