"""Refit linear smoothers without a group of rows by subtracting that group's Gram matrix."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fsdml._typing import Array
from fsdml.clusters import Grouping
from fsdml.controls import Controls
from fsdml.design import Sample
from fsdml.learners.base import Learner
from fsdml.learners.gram import System, Terms, rows_by_group
from fsdml.learners.rules import Rule, shared
from fsdml.learners.smoother import Tuned
from fsdml.linalg import diagonal_scale, row_chunks, solve_psd
from fsdml.parallel import one_blas_thread, progress

_HELD_CELLS = 30_000_000  # group Grams up to this size are kept rather than computed twice


@dataclass(frozen=True, eq=False)
class _Smoother:
    """One rule, placed in the joint Gram matrix. `pull` is its penalty's gradient at the fit."""

    rule: Rule
    targets: list[int]
    pull: Array


class Downdates:
    """Works on the full-sample residuals, so each refit is a small correction to them."""

    def __init__(
        self,
        frozen: Mapping[tuple[str, ...], Learner],
        residuals: Mapping[str, Array],
        controls: Controls,
        sample: Sample,
    ) -> None:
        self.names = [name for names in frozen for name in names]
        self._sample, self._total = sample, np.empty(0)
        self._systems: list[System] = []
        self._smoothers: list[_Smoother] = []
        self._residual_columns: list[int] = []
        self._width = 0
        for names, learner in frozen.items():
            assert isinstance(learner, Tuned)
            targets = np.array([residuals[name] for name in names]).T
            self._add(
                learner,
                System(Terms(learner.basis, controls), targets, sample.weights, sample.effects),
            )

    def _add(self, learner: Tuned, system: System) -> None:
        for rule, targets in shared(learner.rules):
            pull = rule.ridge[:, None] * learner.coefficients[rule.active][:, targets]
            placed = Rule(self._width + rule.active, rule.ridge, rule.shift)
            own = [len(self._residual_columns) + j for j in targets]
            self._smoothers.append(_Smoother(placed, own, pull + rule.shift[:, None]))
        self._residual_columns += range(self._width + system.terms.size, self._width + system.width)
        self._systems.append(system)
        self._width += system.width

    def _group_grams(self, groups: Grouping) -> Iterator[Array]:
        weights, label = self._sample.weights, f"Jackknife over {groups.name}"
        for rows in progress(rows_by_group(groups.codes, groups.count), groups.count, label):
            gram = np.zeros((self._width, self._width))
            for chunk in row_chunks(len(rows), self._width):
                blocks = [system.columns(rows[chunk]) for system in self._systems]
                block = blocks[0] if len(blocks) == 1 else np.vstack(blocks)
                if weights is not None:
                    block *= np.sqrt(weights[rows[chunk]])
                gram += block @ block.T
            yield gram

    def residual_products(self, groups: Grouping) -> list[Array]:
        """For each group, the mean products of all refitted residuals on the rows that remain."""
        with one_blas_thread:
            grams: Iterable[Array] = self._group_grams(groups)
            if not self._total.size:
                hold = groups.count * self._width**2 <= _HELD_CELLS
                grams = list(grams) if hold else grams
                self._total = np.asarray(sum(grams if hold else self._group_grams(groups)))
            scale = diagonal_scale(self._total / self._total[0, 0])
            return [self._refit(self._total - gram, scale) for gram in grams]

    def _refit(self, gram: Array, scale: Array) -> Array:
        gram /= gram[0, 0]
        combination = np.zeros((self._width, len(self.names)))
        combination[self._residual_columns, range(len(self.names))] = 1
        for smoother in self._smoothers:
            active, columns = (
                smoother.rule.active,
                np.take(self._residual_columns, smoother.targets),
            )
            right = gram[:, columns][active] - smoother.pull
            change = solve_psd(smoother.rule.penalised(gram), right, scale[active])
            combination[active[:, None], smoother.targets] = -change
        return combination.T @ gram @ combination
