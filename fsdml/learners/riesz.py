"""The outcome's regression on the treatment and controls, and the Riesz representer of its slope.

Both are linear in one dictionary b. With G = mean bb′ and M = mean ∂b/∂d, the representer's loss
ρ′Gρ − 2ρ′M is that of a regression whose cross-products are M. So any learner that tunes on Gram
matrices can tune it, as a second target (Chernozhukov, Newey and Singh 2022).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.errors import IdentificationError
from fsdml.fixed_effects import absorb
from fsdml.learners.base import Fit, Learner, Report, Task
from fsdml.learners.linear.basis import SPLINE_SLOPE, Basis, dictionary_basis
from fsdml.learners.linear.gram import System, Terms, gather
from fsdml.learners.linear.rules import Rule, solve_rules
from fsdml.learners.smoother import BasisLearner, Tuned
from fsdml.sample.controls import Controls
from fsdml.sample.design import Sample
from fsdml.support.linalg import row_chunks, weighted

# Rules of thumb for size. Higher values let the slope vary with more terms, and take longer.
_MOST_PRODUCTS = 150  # additive terms that multiply d; or twice as many linear terms alone
_MOST_SQUARE_PRODUCTS = 50  # linear terms that multiply d²
_NUDGE = 1e-5  # the step of the numerical derivative, in the treatment's standard deviations


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The terms that multiply the treatment, coded so that no sign or base level matters.

    A product with the treatment is penalised, so it does not absorb a change of coding as the
    linear terms do. Controls inside linear() are left out. Positions are those of the basis.
    """

    linear: Codes
    categoricals: tuple[Codes, ...]  # the dummies of each, whose sum stands for its base level

    @classmethod
    def of(cls, basis: Basis, controls: Controls) -> Multipliers:
        """Find the terms in a basis. `controls` may have more columns than the basis reads."""
        place = {j: k for k, j in enumerate(basis.columns.tolist()) if not controls.is_linear[j]}
        runs = [run for run in controls.binary_runs if len(run) > 1 and set(run) <= set(place)]
        categoricals = tuple(np.array([place[j] for j in run]) for run in runs)
        return cls(np.array(list(place.values()), dtype=np.intp), categoricals)

    def sizes(self, basis: Basis) -> tuple[int, int]:
        """Count the terms without the splines, and with them."""
        straight = basis.n_added + len(self.linear) + len(self.categoricals)
        return straight, straight + len(basis.ramps)

    def values(self, basis: Basis, controls: Array, terms: Array) -> Array:
        """Return the multipliers (terms, rows), from `controls` and the basis's own `terms`."""
        centred = controls[basis.columns] - basis.center[:, None]
        linear = centred / basis.scale[:, None]
        base_levels = [centred[run].sum(axis=0, keepdims=True) for run in self.categoricals]
        splines = terms[basis.n_added + basis.n_linear :][: len(basis.ramps)]
        # A spline's slope rises from 0 to SPLINE_SLOPE. Less half of that, it is symmetric.
        splines = splines - SPLINE_SLOPE / 2 * linear[[spline[0] for spline in basis.ramps]]
        return np.vstack([terms[: basis.n_added], linear[self.linear], *base_levels, splines])


@dataclass(frozen=True, eq=False)
class Dictionary(Basis):
    """A basis in the controls and the treatment d, which is the last variable.

    To the controls' own basis, `inner`, it adds a `curve` in d, d times their additive terms, and
    d² times their linear ones. With `pilot`, the coefficients of E[d | x], it adds the same
    products of that fit, so that the treatment's residual times a function of the controls is in
    its span. Any `multipliers` replace the controls' terms in those products.
    """

    inner: Basis = field(kw_only=True)
    curve: Basis = field(kw_only=True)
    pilot: Array | None = field(kw_only=True)
    multipliers: Multipliers | None = field(default=None, kw_only=True)

    @property
    def n_linear(self) -> int:
        return self.inner.n_linear + 1

    @property
    def _widths(self) -> tuple[int, int]:
        """How many of the controls' terms multiply d, and d²."""
        inner, linear = self.inner, self.inner.n_added + self.inner.n_linear
        if self.curve.size == 1 or linear > 2 * _MOST_PRODUCTS:
            return 0, 0
        additive = linear + len(inner.ramps) + len(inner.base_levels)
        if self.multipliers is not None:
            linear, additive = self.multipliers.sizes(inner)
        times_d = additive if additive <= _MOST_PRODUCTS else linear
        return times_d, linear if linear <= _MOST_SQUARE_PRODUCTS else 0

    @property
    def size(self) -> int:
        piloted = 0 if self.pilot is None else 2 + self._widths[1]
        return self.inner.size + self.curve.size + sum(self._widths) + piloted

    def fill(self, controls: Array, out: Array) -> None:
        self._fill(self._inner_terms(controls), controls[-1:], out)

    def slopes(self, controls: Array) -> Array:
        """Return each term's derivative in d by central differences, as (terms, rows)."""
        inner, step = self._inner_terms(controls), _NUDGE * self.curve.scale[0]
        up, down = np.empty((2, self.size, controls.shape[1]))
        self._fill(inner, controls[-1:] + step, up)
        self._fill(inner, controls[-1:] - step, down)
        return (up - down) / ((controls[-1] + step) - (controls[-1] - step))

    def _inner_terms(self, controls: Array) -> tuple[Array, Array]:
        """Return the controls' own terms, and those that multiply the treatment."""
        values = np.empty((self.inner.size, controls.shape[1]))
        self.inner.fill(controls[:-1], values)
        if self.multipliers is None:
            return values, values
        return values, self.multipliers.values(self.inner, controls[:-1], values)

    def _fill(self, terms: tuple[Array, Array], treatment: Array, out: Array) -> None:
        """Write the terms into `out`, free ones first, from `_inner_terms` and a treatment."""
        inner, factors = terms
        curve, free = np.empty((self.curve.size, out.shape[1])), self.n_added + self.n_linear - 1
        self.curve.fill(treatment, curve)
        d, (wide, narrow) = curve[0], self._widths
        parts = [inner[:free], curve, inner[free:], d * factors[:wide], d * d * factors[:narrow]]
        if self.pilot is not None:
            fit = self.pilot[0] + self.pilot[1:] @ inner
            parts += [(d * fit)[None], (fit * fit)[None], fit * factors[:narrow]]
        np.concatenate(parts, out=out)


class SlopeSystem(System):
    """The outcome's system, with a second target whose cross-products are the mean slopes."""

    is_sum_of_squares = False

    def __init__(
        self, basis: Dictionary, controls: Controls, outcome: Array, sample: Sample
    ) -> None:
        targets = np.column_stack([outcome, np.zeros(len(outcome))])
        super().__init__(Terms(basis, controls), targets, sample.weights, sample.effects)
        self._basis, self._controls = basis, controls.values.T

    def product(self, rows: slice | Codes) -> Array:
        product, slopes = super().product(rows), self._basis.slopes(gather(self._controls, rows))
        mass = weighted(np.ones(slopes.shape[1]), self._weights_of(rows))
        product[1:-2, -1] = product[-1, 1:-2] = slopes @ mass
        # The representer's own square only scales its loss, so any large number stands in for it.
        product[-1, -1] = 1e4 * mass.sum() / self._basis.curve.scale[0] ** 2
        return product


@dataclass(frozen=True, eq=False)
class Slopes(Learner):
    """The learner of a regression and its Riesz representer, for an average marginal effect.

    Its task's last control is the treatment, and `pilot` is the fit of that on the other controls.
    `base` tunes the penalties.
    """

    base: BasisLearner
    pilot: Tuned

    _on_basis = True

    @property
    def _label(self) -> str:
        return self.base._label

    @property
    def _grower(self) -> Learner:
        return self  # the pilot's basis holds any added terms

    def _dictionary(self, task: Task) -> Dictionary:
        inner, rule = self.pilot.basis, self.pilot.rules[0]
        treatment = task.controls.select(np.array([task.controls.size - 1]))
        is_linear = getattr(self.base, "basis", None) == "linear"
        curve = dictionary_basis(treatment, "linear" if is_linear else "additive", np.arange(1), ())
        pilot = self._pilot_less_held(task) / curve.scale[0] if rule.ridge.any() else None
        name = "linear" if is_linear else f"{inner.name}, with curves and products in the treatment"
        fields = name, inner.columns, inner.center, inner.scale, None
        parts: dict[str, Any] = {"inner": inner, "curve": curve, "pilot": pilot}
        if self.base._leaves_one_out or task.controls.is_linear.any():
            parts["multipliers"] = Multipliers.of(inner, task.controls)
        return Dictionary(*fields, added=inner.added, **parts)

    def _pilot_less_held(self, task: Task) -> Array:
        """Return the pilot's coefficients, with zeros for the controls held linear."""
        basis, coefficients = self.pilot.basis, self.pilot.coefficients[:, 0].copy()
        held = task.controls.is_linear[basis.columns]
        if held.any():
            linear = coefficients[1 + basis.n_added :][: basis.n_linear]
            rotation = np.eye(len(held)) if basis.rotation is None else basis.rotation
            linear[:] = np.linalg.solve(rotation, np.where(held, 0, rotation @ linear))
        return coefficients

    def _fit(self, task: Task) -> Fit:
        basis = self._dictionary(task)
        system = SlopeSystem(basis, task.controls, task.targets[:, 0], task.sample)
        rules = self.base._tune(system, task)
        if not rules[0].ridge.any() and basis.size + 1 >= task.sample.n_rows:
            raise IdentificationError(
                f"learner={self._label!r} would overfit: its dictionary has {basis.size + 1:,} "
                f"terms for {task.sample.n_rows:,} rows. Use the default learner."
            )
        fit = SlopeFit(basis, tuple(rules)).solve(system)
        return replace(fit, reports=self.base._reports(system, rules)[:1])


@dataclass(frozen=True, eq=False)
class SlopeFit(Learner):
    """A tuned `Dictionary`. `coefficients` is (terms, 2): the outcome's, and the representer's."""

    basis: Dictionary
    rules: tuple[Rule, ...]
    coefficients: Array | None = None

    _on_basis = True

    def _fit(self, task: Task) -> Fit:
        return self.solve(SlopeSystem(self.basis, task.controls, task.targets[:, 0], task.sample))

    def solve(self, system: SlopeSystem) -> Fit:
        """Fit both regressions at the tuned penalties."""
        both = solve_rules(system.gram, self.rules)

        def predict(controls: Controls, forced: Array | None) -> Array:
            return Terms(self.basis, controls).combine(both[:, :1]) + system.center[0]

        frozen = replace(self, coefficients=both)
        return Fit(lambda: system.fitted(both)[:, :1], predict, [Report("tuned")], frozen)

    def slope_and_representer(self, controls: Controls, sample: Sample) -> tuple[Array, Array]:
        """Return each row's fitted derivative in the treatment, and its Riesz representer."""
        assert self.coefficients is not None
        chunks, beta = row_chunks(controls.n_rows, self.basis.size), self.coefficients[1:, 0]
        slope = [beta @ self.basis.slopes(controls.values.T[:, rows]) for rows in chunks]
        representer = np.array(Terms(self.basis, controls).combine(self.coefficients[:, 1:]).T)
        if sample.effects:
            absorb(representer, sample.effects, sample.weights)
        return np.concatenate(slope), representer[0]

    def debiased(self, gram: Array) -> float:
        """Return the debiased mean slope M′β + ρ′(c − Gβ), from a `SlopeSystem`'s Gram matrix.

        β and ρ are the outcome's and the representer's coefficients, and c is the mean of b y.
        """
        beta, rho = solve_rules(gram, self.rules).T
        return float(gram[-1, :-2] @ beta + rho @ (gram[:-2, -2] - gram[:-2, :-2] @ beta))
