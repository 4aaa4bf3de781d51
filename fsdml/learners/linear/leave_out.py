"""The loss of predicting each cluster from all the others, along a grid of ridge penalties.

With H the smoother and e its residuals, cluster g's left-out residuals are (I − H_gg)⁻¹ e_g. That
form is quick for small clusters. For large ones, the cluster's Gram matrix is subtracted from the
whole, and one eigendecomposition serves every penalty. Both are exact. See "Choosing the
penalty" in docs/methods/default-learner.md.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.learners.linear.gram import System
from fsdml.learners.linear.paths import ridge_losses
from fsdml.learners.linear.rules import Reduced
from fsdml.sample.clusters import Dimension
from fsdml.support import budgets
from fsdml.support.linalg import inverse_root

PENALTIES = np.logspace(-6, 4, 21)  # coarser than RIDGE_GRID, since the choice is interpolated
# A ridge on the orthonormal free terms. One that only a single cluster determines, such as its
# dummy, then keeps its full-sample coefficient when that cluster is left out.
_FREE_RIDGE = 1e-9


class LeaveOut:
    """A ridge problem in orthogonal columns: the free terms, the dictionary and the targets.

    The free terms are orthonormal. The dictionary is net of them and rotated to its principal axes.
    The targets are net of the free terms and standardised.

    Losses are (clusters, targets, penalties). Each is a sum of squares divided by the number of
    rows, up to a part that no penalty changes.
    """

    def __init__(self, system: System, reduced: Reduced) -> None:
        n_free, size = reduced.n_free, reduced.size
        variances, axes = np.linalg.eigh(reduced.gram[:size, :size])
        white = inverse_root(system.gram[:n_free, :n_free])
        free = np.vstack([white, np.zeros((system.width - n_free, white.shape[1]))])
        net = reduced.project(np.eye(system.width))
        self._rotation = np.hstack([free, net[:, :size] @ axes, net[:, size:]])
        self._n_free = white.shape[1]
        self._size = size
        self._variances = np.maximum(variances, 0)
        self._cross = axes.T @ reduced.gram[:size, size:]
        self._shrink = 1 / (self._variances[:, None] + PENALTIES)

    @property
    def dof(self) -> Array:
        """The dictionary's degrees of freedom at each penalty."""
        return self._variances @ self._shrink

    def rotated_rows(self, system: System) -> Array:
        """Return the data as (rows, columns), scaled so that their products are the Gram matrix."""
        rows = system.columns(slice(None)).T @ (self._rotation / np.sqrt(system.n_rows))
        return rows if system.weights is None else rows * np.sqrt(system.weights)[:, None]

    def by_leverage(self, rows: Array, dimension: Dimension) -> Array:
        """Return the losses from `rotated_rows`, by solving with each cluster's I − H_gg."""
        losses = np.empty((dimension.count, self._cross.shape[1], len(PENALTIES)))
        for clusters, members in _by_size(dimension, self._size + len(PENALTIES)):
            losses[clusters] = self._leverage_losses(rows[members])
        return losses

    def by_refits(self, rows: Array, dimension: Dimension) -> Array:
        """Return the losses from `rotated_rows`, by solving without each cluster."""
        owns = (rows.take(each, axis=0) for each in dimension.cluster_rows())
        return self._refit_losses(np.array([own.T @ own for own in owns]))

    def by_grams(self, grams: Array) -> Array:
        """Return the losses from each cluster's Gram matrix in the system's own columns."""
        return self._refit_losses(self._rotation.T @ grams @ self._rotation)

    def _leverage_losses(self, rows: Array) -> Array:
        """Return ‖(I − H_gg)⁻¹ e_g‖², given `rows` as (clusters, rows in each, columns)."""
        free, terms, targets = np.split(rows, [self._n_free, self._n_free + self._size], axis=2)
        count, size, n_targets = targets.shape
        coefficients = self._cross[:, :, None] * self._shrink[:, None]
        residuals = terms.reshape(-1, self._size) @ coefficients.reshape(self._size, -1)
        residuals = residuals.reshape(count, size, n_targets, -1)
        residuals -= targets[..., None]
        kept = np.eye(size) - free @ free.swapaxes(1, 2) / (1 + _FREE_RIDGE)
        if size == 1:
            residuals[:, 0] /= kept - (terms[:, 0] ** 2 @ self._shrink)[:, None]
            return np.square(residuals, out=residuals)[:, 0]
        first, second = np.triu_indices(size)
        pairs = (terms[:, first] * terms[:, second]).reshape(-1, self._size) @ self._shrink
        pair_of = np.empty((size, size), dtype=np.intp)
        pair_of[first, second] = pair_of[second, first] = np.arange(len(first))
        hat = pairs.reshape(count, len(first), -1).swapaxes(1, 2)[:, :, pair_of]
        left_out = np.linalg.solve(kept[:, None] - hat, residuals.transpose(0, 3, 1, 2))
        return np.einsum("gkit,gkit->gtk", left_out, left_out)

    def _refit_losses(self, grams: Array) -> Array:
        """Return the losses from each cluster's own Gram matrix, (clusters, columns, columns)."""
        step = max(1, budgets.LEAVE_OUT_BATCH_CELLS // grams[0].size)
        batches = np.split(grams, range(step, len(grams), step))
        pairs = map(self._net_of_free, batches)
        return np.concatenate([ridge_losses(*pair, self._size, PENALTIES) for pair in pairs])

    def _net_of_free(self, own: Array) -> tuple[Array, Array]:
        """Return the dictionary's rows of the Gram matrices without and within each cluster.

        Both are net of the free terms as fitted without that cluster.
        """
        n_free, size = self._n_free, self._size
        free, cross = own[:, :n_free, :n_free], own[:, :n_free, n_free:]
        rest = own[:, n_free : n_free + size, n_free:]
        # All rows together have no cross-products with the free terms, so the others have −cross.
        slopes = np.linalg.solve((1 + _FREE_RIDGE) * np.eye(n_free) - free, cross)
        transposed = slopes[:, :, :size].swapaxes(1, 2)
        shared = transposed @ cross
        whole = np.hstack([np.diag(self._variances), self._cross])
        return whole - rest - shared, rest + 2 * shared + transposed @ (free @ slopes)


def _by_size(dimension: Dimension, width: int) -> Iterator[tuple[Codes, Codes]]:
    """Yield batches of clusters of one size, with their row numbers as (clusters, size)."""
    members, sizes = dimension.by_cluster()[1], dimension.sizes()
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes).tolist():
        alike = np.flatnonzero(sizes == size)
        step = max(1, budgets.LEAVE_OUT_BATCH_CELLS // (size * size * width))
        for clusters in np.split(alike, range(step, len(alike), step)):
            yield clusters, members[starts[clusters, None] + np.arange(size)]
