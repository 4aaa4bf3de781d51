"""What the search examines: a fitted nuisance's residuals, on all rows or on some of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.learners.basis import Basis
from fsdml.learners.rules import Rule
from fsdml.sample.controls import Controls
from fsdml.sample.design import Sample
from fsdml.support.linalg import diagonal_scale, solve_psd

MAX_ROWS, _LEAST_ROWS = 20_000, 5
_DAMPING = 0.01
_ROWS_PER_EFFECT = 4  # with fewer in a subsample, the effects would absorb too much of it


@dataclass(frozen=True, eq=False)
class Smoother:
    """The terms that a nuisance was fitted on, their penalties, and its weights.

    Weights are zero on rows that it was not trained on.
    """

    controls: Controls
    basis: Basis
    rule: Rule
    forced: Array | None
    weights: Array | None

    @property
    def n_used(self) -> int:
        return self.controls.n_rows if self.weights is None else int((self.weights > 0).sum())

    def take(self, rows: Codes, controls: Controls) -> Smoother:
        forced, weights = (None if a is None else a[rows] for a in (self.forced, self.weights))
        return replace(self, controls=controls, forced=forced, weights=weights)


@dataclass(frozen=True, eq=False)
class Probe:
    """Residuals, and the coefficients that left them. For a link, both are on the index's scale.

    The estimate's bias is a product of errors in two nuisances. A probe `leads` if its error is
    in every such product, as the treatment's is.
    """

    name: str
    residual: Array
    smoother: Smoother
    coefficients: Array
    leads: bool = False


def thinned(probes: Sequence[Probe], sample: Sample) -> tuple[Sequence[Probe], Sample]:
    """Keep about `MAX_ROWS` rows of a larger sample. The probes share their controls.

    None is left if no leading probe has enough of those rows.
    """
    if sample.n_rows <= MAX_ROWS:
        return probes, sample
    rows = spread_rows([probe.residual for probe in probes], sample)
    controls = probes[0].smoother.controls.take(rows)
    taken = {s: s.take(rows, controls) for s in dict.fromkeys(p.smoother for p in probes)}
    kept = [replace(p, residual=p.residual[rows], smoother=taken[p.smoother]) for p in probes]
    kept = [probe for probe in kept if probe.smoother.n_used >= _LEAST_ROWS]  # not a rare arm's
    return kept if any(probe.leads for probe in kept) else [], sample.take(rows)


def spread_rows(residuals: Sequence[Array], sample: Sample) -> Codes:
    """Sort by a key that ignores row order, labels and units, and take evenly spaced rows."""
    key, share = np.zeros(sample.n_rows), MAX_ROWS / sample.n_rows
    for size in map(np.abs, residuals):
        key += size / (size.mean() or 1.0)
    key += sum(d.on_rows(np.cos(d.sums(key))) for d in sample.clusters if d.count < len(key))
    finest = max(sample.effects, key=lambda effect: effect.count, default=None)
    if finest is None or _ROWS_PER_EFFECT * finest.count <= MAX_ROWS:
        return np.sort(_evenly(key, share))
    chosen = np.zeros(finest.count, dtype=bool)
    chosen[_evenly(finest.sums(key), share)] = True
    return np.flatnonzero(chosen[finest.codes])


def _evenly(key: Array, share: float) -> Codes:
    return np.argsort(key)[np.arange(0.5 / share, len(key), 1 / share).astype(np.intp)]


def mixing(gram: Array, leads: Array) -> Array:
    """Return rows that take the leaders out of the other probes, and decorrelate each kind.

    Symmetric roots keep the result free of the probes' order and units.
    """
    mix = np.diag(1 / diagonal_scale(gram))
    if leads.sum() == 1:
        (k,) = np.flatnonzero(leads)
        mix[~leads, k] = -(mix[~leads] @ gram[k]) * mix[k, k] ** 2
    elif leads.any() and not leads.all():
        own = gram[leads][:, leads]  # damped, since leaders can be all but equal
        slopes = solve_psd(own + _DAMPING * np.diag(np.diagonal(own)), gram[leads] @ mix[~leads].T)
        mix[np.ix_(~leads, leads)] = -slopes.T
    for kind in (leads, ~leads):
        if kind.sum() > 1:
            own = mix[kind] @ gram @ mix[kind].T
            scale = np.sqrt(np.diagonal(own).clip(0) + 1e-8)
            sizes, vectors = np.linalg.eigh(own / np.outer(scale, scale))
            mix[kind] = vectors / np.sqrt(sizes + _DAMPING) @ (vectors.T / scale) @ mix[kind]
    return mix
