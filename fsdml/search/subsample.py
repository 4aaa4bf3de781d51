"""Choose the rows that the search examines in a large sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fsdml._typing import Array, Codes, Mask
from fsdml.sample.clusters import Grouping
from fsdml.sample.design import Sample
from fsdml.search.nuisance_residuals import NuisanceResidual
from fsdml.support import budgets

# Rules of thumb. Larger values give the search more power, and take longer.
ARM_ROWS = 1_000  # what a rare arm, class or event is topped up to, if that doubles its rows
_LEAST_ROWS = 5  # a nuisance with fewer training rows in the subsample is not searched
_ROWS_PER_EFFECT = 4  # with fewer for each level, fixed effects would absorb too much of it


def thinned(
    nuisances: Sequence[NuisanceResidual], sample: Sample
) -> tuple[Sequence[NuisanceResidual], Sample]:
    """Return the residuals and the sample on about `budgets.SEARCH_ROWS` rows.

    The residuals must share their controls. None is returned if no primary one has enough rows.
    """
    if sample.n_rows <= budgets.SEARCH_ROWS:
        return nuisances, sample
    arms = [arm for nuisance in nuisances for arm in nuisance.arms()]
    rows, sampling = spread_rows([nuisance.residual for nuisance in nuisances], sample, arms)
    controls = nuisances[0].smoother.controls.take(rows)
    smoothers = dict.fromkeys(nuisance.smoother for nuisance in nuisances)
    taken = {each: each.take(rows, controls, sampling) for each in smoothers}
    kept = [replace(p, residual=p.residual[rows], smoother=taken[p.smoother]) for p in nuisances]
    kept = [nuisance for nuisance in kept if nuisance.smoother.n_used >= _LEAST_ROWS]
    return kept if any(nuisance.primary for nuisance in kept) else [], sample.take(rows)


def spread_rows(
    residuals: Sequence[Array], sample: Sample, arms: Sequence[Mask] = ()
) -> tuple[Codes, Array | None]:
    """Return evenly spaced rows, in an order that ignores positions, labels and units.

    Rare `arms` are oversampled. Where a fixed effect has many levels, whole levels are taken. The
    second result is the inverse of each chosen row's inclusion probability, or None if those are
    equal.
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
        ranks = np.arange(0.5 / share, len(stratum), 1 / share).astype(np.intp)
        chosen[stratum[np.argsort(key[stratum])[ranks]]] = True
    if levels is not None:
        chosen, shares = chosen[levels.codes], shares[levels.codes]
    return np.flatnonzero(chosen), 1 / shares[chosen] if len(strata) > 1 else None


def _key(residuals: Sequence[Array], sample: Sample) -> Array:
    """Return a sort key for each row, from its absolute residuals and those of its clusters."""
    key = np.zeros(sample.n_rows)
    for size in map(np.abs, residuals):
        key += size / (size.mean() or 1.0)
    return key + sum(d.on_rows(np.cos(d.sums(key))) for d in sample.clusters if d.count < len(key))


def _whole_levels(sample: Sample) -> Grouping | None:
    """Return the fixed effect whose levels are sampled whole, if any has so many."""
    finest = max(sample.effects, key=lambda effect: effect.count, default=None)
    return finest if finest and _ROWS_PER_EFFECT * finest.count > budgets.SEARCH_ROWS else None


def _shares(arms: Sequence[Mask], n_rows: int) -> Array:
    """Return each row's inclusion probability."""
    usual = budgets.SEARCH_ROWS / n_rows
    shares = np.full(n_rows, usual)
    for arm in arms:
        share = min(1.0, ARM_ROWS / max(int(arm.sum()), 1))
        if share >= 2 * usual:
            shares[arm] = np.maximum(shares[arm], share)
    return _within_limit(shares, np.ones(n_rows), n_rows)


def _within_limit(shares: Array, sizes: Array, n_rows: int) -> Array:
    """Scale back the raised inclusion probabilities, so that they at most double the subsample."""
    usual = budgets.SEARCH_ROWS / n_rows
    extra = (shares - usual) @ sizes
    if extra <= budgets.SEARCH_ROWS:
        return shares
    return usual + (shares - usual) * (budgets.SEARCH_ROWS / extra)
