"""Penalised logit and Poisson regression by iteratively reweighted least squares."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit, xlogy

from fsdml._typing import Array
from fsdml.learners.linear.gram import System, Terms
from fsdml.learners.linear.rules import Rule, solve_rules
from fsdml.sample.design import Sample
from fsdml.support.linalg import row_chunks, solve_psd, weighted

_MAX_STEPS, _CHORD_STEPS = 200, 8
_POLISHED = 1e-7
_FLAT = 1e-10  # relative change in the objective at which further steps gain nothing


class Logit:
    """G is the logistic function."""

    name = "logit"

    def mean(self, index: Array) -> Array:
        return expit(index)

    def slope(self, index: Array) -> Array:
        return expit(index) * expit(-index)

    def link(self, mean: Array) -> Array:
        return logit(mean)

    def deviance(self, outcome: Array, index: Array) -> Array:
        return np.logaddexp(0, index) - outcome * index


class Poisson(Logit):
    """G is the exponential function."""

    name = "poisson"

    def mean(self, index: Array) -> Array:
        return np.exp(np.minimum(index, 300))

    def slope(self, index: Array) -> Array:
        return self.mean(index)

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def deviance(self, outcome: Array, index: Array) -> Array:
        return self.mean(index) - outcome - outcome * index + xlogy(outcome, outcome)


FAMILIES = {"probability": Logit(), "logit": Logit(), "poisson": Poisson()}


@dataclass(frozen=True, eq=False)
class Solution:
    """The fitted index. It is `suspect` unless the last Newton step rules out separation."""

    index: Array
    coefficients: Array
    suspect: bool = False
    converged: bool = True


@dataclass(frozen=True, eq=False)
class Likelihood:
    """One outcome's quasi-likelihood over an index in the terms and the fixed effects."""

    family: Logit
    terms: Terms
    outcome: Array
    sample: Sample

    @property
    def _average(self) -> Array:
        return np.asarray(np.average(self.outcome, weights=self.sample.weights))

    def start(self) -> Array:
        return self.family.link((self.outcome + self._average) / 2)

    def working(self, index: Array) -> System:
        """Return the least-squares problem that approximates the likelihood around `index`."""
        slope = self.family.slope(index)
        slope = np.maximum(slope, 1e-14 * slope.mean())
        response = index + (self.outcome - self.family.mean(index)) / slope
        weights = weighted(slope, self.sample.weights)
        return System(self.terms, response[:, None], weights, self.sample.effects)

    def _objective(self, rule: Rule, point: Solution) -> float:
        deviance = self.family.deviance(self.outcome, point.index)
        return float(weighted(deviance, self.sample.weights).mean()) + rule.penalty(
            point.coefficients
        )

    def newton(self, rule: Rule, system: System) -> Solution:
        coefficients = solve_rules(system.gram, [rule])
        index = system.fitted(coefficients)[:, 0]
        coefficients[0] += system.center
        return Solution(index, coefficients[:, 0])

    def maximise(self, rule: Rule, system: System) -> Solution:
        """Take Newton steps, the first from `system`, halving any that loses ground."""
        intercept = self.family.link(self._average)
        coefficients = np.r_[intercept, np.zeros(self.terms.size - 1)]
        point = Solution(np.full(len(self.outcome), intercept), coefficients)
        value = null = self._objective(rule, point)
        for step in range(_MAX_STEPS):
            proposal = self.newton(rule, system)
            move = np.abs(proposal.index - point.index).max()
            better, lower = self._line_search(rule, point, proposal, value + 1e-13 * null)
            # Steps shrink quadratically near a maximum, and stay near one under separation.
            settled = move < 1e-6 or move > 0.5 or better is not proposal
            if step and settled and value - lower <= _FLAT * null:
                return replace(better, suspect=self._is_suspect(point, proposal))
            point, value = better, lower
            system = self.working(point.index)
        return replace(point, suspect=True, converged=False)

    def polish(self, rule: Rule, system: System) -> Solution | None:
        """From a system near the maximum, step with its Hessian. None if that is slow to settle."""
        hessian, active = rule.penalised(system.gram), rule.active
        coefficients, previous, limit = solve_rules(system.gram, [rule])[:, 0], None, np.inf
        coefficients[0] += system.center[0]
        for _ in range(_CHORD_STEPS):
            index, gradient = self._gradient(coefficients)
            pull = gradient[active] - rule.ridge * coefficients[active] - rule.shift
            step = solve_psd(hessian, pull[:, None])[:, 0]
            size = np.sqrt(abs(step @ pull) / system.gram[0, 0])  # the root mean square move
            point = Solution(index, coefficients.copy())
            if size < _POLISHED:
                return replace(point, suspect=self._is_suspect(previous or point, point))
            if not size < limit:
                return None
            coefficients[active] += step
            previous, limit = point, size / 3
        return None

    def _gradient(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the index and the mean score, from one pass over the terms."""
        terms, weights = self.terms, self.sample.weights
        index, total = np.empty(terms.n_rows), np.zeros(terms.size)
        for rows in row_chunks(terms.n_rows, terms.size):
            block = np.empty((terms.size, rows.stop - rows.start))
            terms.fill(rows, block)
            index[rows] = coefficients @ block
            errors = self.outcome[rows] - self.family.mean(index[rows])
            total += block @ (errors if weights is None else errors * weights[rows])
        return index, total / terms.n_rows

    def _line_search(
        self, rule: Rule, point: Solution, proposal: Solution, ceiling: float
    ) -> tuple[Solution, float]:
        for _ in range(60):
            value = self._objective(rule, proposal)
            if value <= ceiling:
                break
            proposal = Solution(
                (point.index + proposal.index) / 2, (point.coefficients + proposal.coefficients) / 2
            )
        return proposal, value

    def _is_suspect(self, point: Solution, proposal: Solution) -> bool:
        """A Newton step under one in each row rules out separation, unless a row underflows."""
        slope = self.family.slope(point.index)
        faint = weighted(slope, self.sample.weights).min() < 1e-7 * slope.mean()
        return bool(faint or np.abs(proposal.index - point.index).max() > 0.1)
