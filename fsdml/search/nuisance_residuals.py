"""What the search examines: a fitted nuisance's residuals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Array, Codes, Mask
from fsdml.learners.linear.basis import Basis
from fsdml.learners.linear.rules import Rule
from fsdml.sample.controls import Controls
from fsdml.support.linalg import diagonal_scale, solve_psd, weighted

_DAMPING = 0.01


@dataclass(frozen=True, eq=False)
class Smoother:
    """The terms that a nuisance was fitted on, their penalties, and its weights.

    Weights are zero on rows that it was not trained on. In a subsample that favours some rows,
    they include `sampling`, the inverse of each row's chance of being taken.
    """

    controls: Controls
    basis: Basis
    rule: Rule
    forced: Array | None
    weights: Array | None
    sampling: Array | None = None

    @property
    def n_used(self) -> int:
        return self.controls.n_rows if self.weights is None else int((self.weights > 0).sum())

    def take(self, rows: Codes, controls: Controls, sampling: Array | None) -> Smoother:
        forced, weights = (None if a is None else a[rows] for a in (self.forced, self.weights))
        weights = weights if sampling is None else weighted(sampling, weights)
        return replace(self, controls=controls, forced=forced, weights=weights, sampling=sampling)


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
    arms: Callable[[], list[Mask]] = list  # gives the sets of rows that a subsample must not lose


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
