"""Turn fitted nuisances into probes whose noises are unrelated."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fsdml._typing import Array
from fsdml.learners.base import Learner
from fsdml.learners.linear.basis import spline_basis
from fsdml.learners.linear.rules import Rule, shared
from fsdml.learners.smoother import Tuned, smoother_of
from fsdml.learners.trainer import Request, Trainer
from fsdml.sample.design import Sample
from fsdml.search.nuisance_residuals import Probe, Smoother, mixing
from fsdml.search.subsample import arms_of
from fsdml.support.linalg import weighted

_LEAST_SLOPE = 0.02  # of the mean; bounds the working residual of a surprising row


def probe_sets(
    trainer: Trainer, roles: Mapping[str, bool], sample: Sample
) -> Iterator[list[Probe]]:
    """Yield the probes of each set of controls. `roles` says which nuisances lead."""
    sets: dict[tuple[str, ...], list[Probe]] = {}
    for names, frozen in trainer.learned.frozen.items():
        requests = [trainer.requests[name] for name in names]
        if not requests[0].controls.is_linear.all() and not roles.keys().isdisjoint(names):
            every = _probes(requests, frozen, trainer.learned.values, sample)
            probes = [replace(p, leads=roles[p.name]) for p in every if p.name in roles]
            sets.setdefault(requests[0].controls.names, []).extend(probes)
    for probes in sets.values():
        if not any(probe.leads for probe in probes):
            probes = [replace(probe, leads=True) for probe in probes]
        if probes := _unrelated(probes):
            yield probes


def _probes(
    requests: Sequence[Request], learner: Learner, values: Mapping[str, Array], sample: Sample
) -> Iterator[Probe]:
    first, frozen = requests[0], smoother_of(learner)
    if frozen is None:  # judge candidates net of the linear terms alone
        controls = first.controls
        basis = spline_basis(controls, "linear", rotate=True)
        rule = Rule.unpenalised(np.arange(1 if controls.is_wide else 1 + basis.size))
        frozen = Tuned(basis, (rule,) * len(requests), np.zeros((1 + basis.size, len(requests))))
    for rule, members in shared(frozen.rules):
        smoother = None
        for j in members:
            residual, weights = _working(requests[j], values[requests[j].name], sample)
            smoother = smoother or Smoother(
                first.controls, frozen.basis, rule, first.forced, weights
            )
            arms = functools.partial(arms_of, requests[j].target, requests[j].subset)
            yield Probe(requests[j].name, residual, smoother, frozen.coefficients[:, j], arms=arms)


def _working(request: Request, fitted: Array, sample: Sample) -> tuple[Array, Array | None]:
    """Return the residuals and weights of the least-squares problem around the fit."""
    weights = sample.weights
    for extra in (request.weights, request.subset):
        weights = weights if extra is None else weighted(1.0 * extra, weights)
    if weights is not None and weights is not sample.weights:
        weights = weights * (np.count_nonzero(weights) / weights.sum())
    residual, slope = request.working(fitted, _LEAST_SLOPE)
    return residual, weights if request.kind == "mean" else weighted(slope, weights)


def _unrelated(probes: list[Probe]) -> list[Probe]:
    """Mix the probes so that their noises are uncorrelated, as in y − θ̂d.

    Searching y's own residual would count the treatment's noise twice, and overfit it.
    """
    result: list[Probe] = []
    for group in _on_the_same_rows(probes):
        residuals = np.array([probe.residual for probe in group])
        weights = group[0].smoother.weights
        gram = (residuals if weights is None else residuals * weights) @ residuals.T
        mix = mixing(gram, np.array([probe.leads for probe in group]))
        left = np.einsum("ij,jk,ik->i", mix, gram, mix)
        for probe, row, residual, size in zip(group, mix, mix @ residuals, left, strict=True):
            if size > 1e-8 * (row**2 @ np.diagonal(gram)):
                alike = zip(row, group, strict=True)
                coefficients = sum(
                    m * p.coefficients for m, p in alike if p.smoother is probe.smoother
                )
                result.append(
                    replace(probe, residual=residual, coefficients=np.array(coefficients))
                )
    return result


def _on_the_same_rows(probes: list[Probe]) -> list[list[Probe]]:
    groups: dict[int, list[Probe]] = {}
    for probe in probes:
        groups.setdefault(id(probe.smoother.weights), []).append(probe)
    return list(groups.values())
