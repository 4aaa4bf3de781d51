"""Least squares for candidate terms, net of the basis, the fixed effects and cluster shocks.

Arrays here have one row per observation and one column per variable.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from fsdml._typing import Array
from fsdml.learners.linear.gram import Terms
from fsdml.sample.clusters import Grouping, margins_of
from fsdml.sample.design import Sample
from fsdml.search.nuisance_residuals import Probe, mixing
from fsdml.support.linalg import root_weighted
from fsdml.support.tolerances import TINY

_MAX_SHOCK = 3.0  # cap on a cluster shock's variance over the rows', so that some of it remains
_LIGHTER = 0.25  # of the tuned penalty, lest shrinkage of a dictionary term pass for a new one
_NEW = 1e-5  # share of a candidate that the terms in use must leave unexplained


def _squares(columns: Array) -> Array:
    return np.einsum("ij,ij->j", columns, columns)


class Groups:
    """Sums within groups, and the removal of a share of each group's weighted mean."""

    def __init__(self, grouping: Grouping, root: Array | None) -> None:
        n_rows, self.codes, self._root = len(grouping.codes), grouping.codes, root
        parts = np.ones(n_rows), grouping.codes, np.arange(n_rows + 1)
        self._members = scipy.sparse.csc_array(parts, shape=(grouping.count, n_rows))
        self.mass = grouping.sizes() if root is None else grouping.sums(root[:, 0] ** 2)
        self.count = int(np.count_nonzero(self.mass))
        self._inverse = 1 / np.where(self.mass > 0, self.mass, np.inf)[:, None]
        self.share: Array = np.ones((grouping.count, 1))

    def sums(self, values: Array) -> Array:
        return self._members @ values

    def _totals(self, rooted: Array) -> Array:
        return self.sums(rooted if self._root is None else rooted * self._root)

    def between(self, rooted: Array, mix: Array | None = None) -> Array:
        """Return the sum of squares between the groups of each column, or of their mixtures."""
        totals = self._totals(rooted)
        return self._inverse[:, 0] @ (totals if mix is None else totals @ mix) ** 2

    def sweep(self, rooted: Array) -> None:
        means = (self._totals(rooted) * (self.share * self._inverse)).take(self.codes, axis=0)
        rooted -= means if self._root is None else means * self._root

    def treat_as_random(self, residuals: Array, n_rows: int) -> None:
        """Set the shares of random-effects least squares, from an analysis of variance."""
        total, between = _squares(residuals), self.between(residuals)
        within = np.maximum(total - between, 1e-9 * total + TINY) / max(n_rows - self.count, 1)
        shocks = np.clip((between / within - self.count) / n_rows, 0, _MAX_SHOCK)
        self.share = 1 - 1 / np.sqrt(1 + shocks.mean() * self.mass[:, None])


class Workspace:
    """The probes that share one smoother.

    Removing most of each cluster's shock sharpens the search. Its tests stay cluster-robust.
    """

    def __init__(self, probes: Sequence[Probe], sample: Sample) -> None:
        smoother, self.probes = probes[0].smoother, probes
        weights = smoother.weights
        self.n_rows = sample.n_rows if weights is None else int(np.count_nonzero(weights))
        mean_weight = 1.0 if weights is None else weights.sum() / self.n_rows
        self.weights = None if weights is None else weights / mean_weight
        self._root = None if self.weights is None else np.sqrt(self.weights)[:, None]
        self._sampling = smoother.sampling
        if self._sampling is not None and weights is not None:
            self._sampling = self._sampling / self._sampling[weights > 0].mean()
        residuals = np.array([probe.residual for probe in probes])
        self._set_sweeps(sample, self.rooted(residuals))
        rule, terms = smoother.rule, Terms(smoother.basis, smoother.controls, smoother.forced)
        values = terms.values()
        targets = np.array([probe.coefficients for probe in probes]) @ values + residuals
        targets -= np.average(targets, 1, self.weights)[:, None]
        self.centred_targets = targets if self.weights is None else targets * self.weights
        self._targets = self.transform(targets)
        start = 1 + terms.n_forced  # added terms come next, and `hold` takes charge of them
        fixed = (rule.active < start) | (rule.active >= start + smoother.basis.n_added)
        ridge = _LIGHTER * self.n_rows / mean_weight * rule.ridge[fixed]
        values = values if fixed.sum() == len(values) else values[rule.active[fixed]]
        self._set_basis(values, ridge, sum(e.count for e in sample.effects))
        self._least_noise = 1e-10 * _squares(self._targets) / sample.n_rows + TINY
        self.discount = np.ones(len(probes))
        self.hold(np.empty((0, sample.n_rows)))

    def _set_sweeps(self, sample: Sample, residuals: Array) -> None:
        dimensions = [d for d in margins_of(sample.clusters) if 1 < d.count < sample.n_rows]
        self.clusters, self._shocked = [Groups(each, self._root) for each in dimensions], []
        for dimension, groups in zip(dimensions, self.clusters, strict=True):
            if not any(effect.is_nested_in(dimension) for effect in sample.effects):
                groups.treat_as_random(residuals, self.n_rows)
                self._shocked.append(groups)
        effects = [Groups(effect, self._root) for effect in sample.effects]
        # Sweeps do not commute, so their order must come from the data.
        self._shocked.sort(key=lambda groups: (groups.count, groups.share.sum()))
        effects.sort(key=lambda groups: (groups.count, groups.between(np.abs(residuals)).sum()))
        self.sweeps = [*self._shocked, *(effects if len(effects) == 1 else 2 * effects)]

    def _set_basis(self, values: Array, ridge: Array, n_effects: int) -> None:
        self._basis = self.transform(values)
        gram = self._basis.T @ self._basis
        ridge = ridge + 1e-11 * (np.einsum("ij,ij->i", values, values) + self.n_rows)
        gram.flat[:: len(gram) + 1] += ridge
        self._white = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(gram), lower=True)[0]
        self._used = len(gram) - (self._white**2).sum(axis=0) @ ridge + n_effects
        self._used_between = [g.between(self._basis, self._white.T).sum() for g in self._shocked]

    def rooted(self, values: Array) -> Array:
        """Turn variables held one to a row into columns, times the root of the weights."""
        columns = np.array(values.T, order="C")
        if self._root is not None:
            columns *= self._root
        return columns

    def transform(self, values: Array) -> Array:
        columns = self.rooted(values)
        for groups in self.sweeps:
            groups.sweep(columns)
        return columns

    def hold(self, values: Array) -> None:
        """Take these terms, one to a row, as already in the model."""
        self.__dict__.pop("pulls", None)
        self._held = np.empty((len(self._targets), 0))
        if len(values):
            columns = self.transform(values)
            columns /= np.sqrt(_squares(columns) + 1e-8 * self.n_rows)
            left = self.partial(columns)
            sizes, vectors = np.linalg.eigh(columns.T @ left)
            new = sizes > _NEW / 100
            self._held = left @ (vectors[:, new] / np.sqrt(sizes[new]))
        self.residuals = self.partial(self._targets)
        if len(values) and len(self.probes) > 1:  # the held terms have moved θ̂ in y − θ̂d
            leads = np.array([probe.leads for probe in self.probes])
            mix = mixing(self.residuals.T @ self.residuals, leads)
            self.residuals = self.residuals @ (mix.T / np.diagonal(mix))
        self.dof = max(self.n_rows - self._used - len(values), 1.0)
        # A row that stands for many adds its noise as many times over.
        noise = _squares(root_weighted(self.residuals, self._sampling)) / self.dof
        self.noise = np.maximum(noise, self._least_noise)
        self._excess = []
        for groups, used in zip(self._shocked, self._used_between, strict=True):
            held = groups.between(self._held).sum() if len(values) else 0.0
            dof = max(groups.count - used - held, 1.0)
            excess = groups.between(self.residuals) / dof - self.noise
            if (excess > 0.2 * self.noise).any():
                self._excess.append((groups, np.maximum(excess, 0)))

    def noise_along(self, columns: Array) -> Array:
        """Return each probe's noise along each column: more, if that varies between clusters."""
        noise, sizes = self.noise, _squares(columns) + TINY
        for groups, excess in self._excess:
            noise = noise + np.outer(groups.between(columns) / sizes, excess)
        return noise * self.discount

    def _loadings(self, columns: Array) -> tuple[Array, Array]:
        return self._white @ (self._basis.T @ columns), self._held.T @ columns

    def partial(self, columns: Array) -> Array:
        """Return what the basis and the held terms leave of transformed columns."""
        on_basis, on_held = self._loadings(columns)
        left = columns - self._basis @ (self._white.T @ on_basis)
        return left - self._held @ on_held if len(on_held) else left

    def products(self, columns: Array) -> Array:
        """Return the Gram matrix of transformed columns, net of the terms in use."""
        loadings = np.vstack(self._loadings(columns))
        return columns.T @ columns - loadings.T @ loadings

    def sizes(self, columns: Array) -> Array:
        """Return the diagonal of `products`, with infinity where nothing new is left."""
        whole = _squares(columns)
        left = whole - (np.vstack(self._loadings(columns)) ** 2).sum(axis=0)
        return np.where(left > _NEW * whole + 1e-7 * self.n_rows, left, np.inf)

    def gains(self, values: Array) -> Array:
        """Return each candidate's squared t under random effects, one column for each probe."""
        columns = self.transform(values)
        sizes = self.sizes(columns)[:, None]
        return (columns.T @ self.residuals) ** 2 / sizes / self.noise_along(columns)

    @cached_property
    def pulls(self) -> Array:
        """For each probe, the row whose product with a candidate is its t's numerator."""
        columns = self.residuals / np.sqrt(self.noise)
        for groups in reversed(self.sweeps):
            groups.sweep(columns)
        columns = columns if self._root is None else columns * self._root
        return np.array(columns.T, dtype=np.float32, order="C")
