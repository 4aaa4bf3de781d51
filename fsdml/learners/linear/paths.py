"""Ridge and elastic-net solutions along a grid of penalties, from Gram matrices alone."""

from __future__ import annotations

import warnings

import numpy as np

from fsdml._typing import Array

RIDGE_GRID = np.logspace(-6, 4, 41)
_NET_STEPS, _NET_RANGE = 40, 1e-4
_TIE = 1e-10  # losses this close differ by rounding, and the larger penalty wins
_PATIENCE = 4  # steps past the best validation loss before a path is abandoned


def best_ridge_penalties(train: Array, valid: Array, size: int) -> Array:
    """Return each target's penalty of least validation loss, from one decomposition per block."""
    values, vectors = np.linalg.eigh(train[:, :size, :size])
    rotate = np.swapaxes(vectors, 1, 2)
    shrink = 1 / (np.maximum(values, 0)[:, :, None] + RIDGE_GRID)
    quadratic = rotate @ valid[:, :size, :size] @ vectors
    signal, linear = rotate @ train[:, :size, size:], rotate @ valid[:, :size, size:]
    best = []
    for j in range(signal.shape[2]):
        paths = signal[:, :, [j]] * shrink
        losses = (paths * (quadratic @ paths - 2 * linear[:, :, [j]])).sum(axis=(0, 1))
        best.append(RIDGE_GRID[losses <= losses.min() + _TIE].max())
    return np.array(best)


def least_penalty(gram: Array, max_dof: float) -> float:
    """Return the smallest ridge penalty on the grid that uses at most `max_dof`."""
    if len(gram) <= max_dof:
        return 0.0
    values = np.maximum(np.linalg.eigvalsh(gram), 0)[:, None]
    allowed = (values / (values + RIDGE_GRID)).sum(axis=0) <= max_dof
    return float(RIDGE_GRID[allowed].min(initial=RIDGE_GRID[-1]))


class Descent:
    """Minimises mean(r²)/2 + α(ρ‖β‖₁ + (1 − ρ)‖β‖²/2), each call starting from the last."""

    def __init__(self, gram: Array, size: int, target: int, l1_ratio: float) -> None:
        self._gram, self._cross = gram[:size, :size], gram[:size, size + target].copy()
        self._norm = np.sqrt(np.abs(gram[size + target, [size + target]]))
        self._l1_ratio = l1_ratio
        self.coefficients = np.zeros(size)

    def solve(self, alpha: float, tol: float = 1e-4, max_iter: int = 1000) -> Array:
        """Descend on the terms that violate optimality, adding more until none does."""
        working = self.coefficients != 0
        for attempt in range(50):
            used = np.flatnonzero(self.coefficients)
            gradient = self._cross - self.coefficients[used] @ self._gram[used]
            entering = ~working & (np.abs(gradient) > alpha * self._l1_ratio)
            working |= entering
            if not working.any() or (attempt and not entering.any()):
                break
            self._descend(np.flatnonzero(working), alpha, tol, max_iter)
        return self.coefficients.copy()

    def _descend(self, terms: Array, alpha: float, tol: float, max_iter: int) -> None:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import enet_path

        with warnings.catch_warnings():
            # Spline terms are nearly collinear: the fit settles long before the coefficients.
            warnings.simplefilter("ignore", ConvergenceWarning)
            # Given a Gram matrix, the solver reads only the shape of X and the norm of y.
            path = enet_path(
                np.zeros((1, len(terms)), order="F"),
                self._norm,
                l1_ratio=self._l1_ratio,
                alphas=[alpha],
                precompute=self._gram.take(terms, axis=0).take(terms, axis=1),
                Xy=self._cross[terms],
                coef_init=self.coefficients[terms],
                check_input=False,
                tol=tol,
                max_iter=max_iter,
            )[1]
        self.coefficients[terms] = path[:, 0]


def cross_validated_net(
    gram: Array, train: Array, valid: Array, size: int, target: int, l1_ratio: float, limit: int
) -> tuple[float, Array]:
    """Return the penalty of least validation loss, and the coefficients on all rows at it.

    The path ends once more than `limit` terms are in use.
    """
    largest = max(np.abs(gram[:size, size + target]).max(initial=0), 1e-12) / l1_ratio
    alphas = largest * np.geomspace(1, _NET_RANGE, _NET_STEPS)
    folds = [Descent(fold, size, target, l1_ratio) for fold in train]
    losses: list[float] = []
    for alpha in alphas:
        paths = [fold.solve(alpha) for fold in folds]
        if losses and np.mean([np.count_nonzero(path) for path in paths]) > limit:
            break
        losses.append(sum(map(_loss, paths, valid, [size + target] * len(paths))))
        if len(losses) - 1 - np.argmin(losses) >= _PATIENCE:
            break
    best = int(np.argmin(losses))
    final = Descent(gram, size, target, l1_ratio)
    for alpha in alphas[:best]:
        final.solve(alpha)
    return float(alphas[best]), final.solve(alphas[best], tol=1e-6, max_iter=5000)


def _loss(coefficients: Array, gram: Array, target: int) -> float:
    used = np.flatnonzero(coefficients)
    beta = coefficients[used]
    return float(beta @ (gram[used][:, used] @ beta - 2 * gram[used, target]))
