"""The ground that one search covers: its variables, their cut points, and the probes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.learners.linear.added import Added
from fsdml.learners.linear.shapes import AddedTerm, term_values
from fsdml.learners.linear.term_text import describe
from fsdml.learners.linear.variables import Variable, choose_variables
from fsdml.sample.design import Sample
from fsdml.search.evidence import cost, evidence, evidence_without_one
from fsdml.search.nuisance_residuals import Probe
from fsdml.search.workspace import Workspace

CLIP = 4.0  # standard deviations; keeps a few extreme rows from steering the screens
_READING = 4.0  # squared t by which a factor that is hard to read must beat one that is not
_TOLERATED = 1.5  # ratio of the classical to the robust squared t that is put down to chance


@dataclass(frozen=True, eq=False)
class Gaps:
    """The midpoints between a variable's distinct values, and the share of rows below each."""

    order: Codes
    ends: Codes  # the position in `order` of the last row below each cut
    cuts: Array
    shares: Array

    @classmethod
    def of(cls, values: Array) -> Gaps:
        order = np.argsort(values)
        ordered = values[order]
        ends = np.flatnonzero(ordered[1:] - ordered[:-1] > 1e-7)
        return cls(order, ends, (ordered[ends] + ordered[ends + 1]) / 2, (ends + 1) / len(values))

    def nearest(self, shares: Array) -> list[int]:
        """Return the distinct gaps that are closest to some shares."""
        if not len(self.cuts):
            return []
        above = np.minimum(np.searchsorted(self.shares, shares), len(self.cuts) - 1)
        below = np.maximum(above - 1, 0)
        closer = shares - self.shares[below] < self.shares[above] - shares
        return sorted(set(np.where(closer, below, above).tolist()))


class Field:
    """Judges candidate terms against every probe.

    A `steady` search wants evidence that outlasts any one cluster, and prefers readable terms.
    """

    def __init__(
        self,
        probes: Sequence[Probe],
        sample: Sample,
        variables: tuple[Variable, ...] | None,
        steady: bool,
    ) -> None:
        self.steady = steady
        controls, self.n_rows = probes[0].smoother.controls, sample.n_rows
        smoothers = dict.fromkeys(probe.smoother for probe in probes)
        self.spaces = [Workspace([p for p in probes if p.smoother is s], sample) for s in smoothers]
        self.probes = [probe for space in self.spaces for probe in space.probes]
        self.leads = np.array([probe.leads for probe in self.probes])
        self.variables = variables or choose_variables(controls, self.targets(), self._errors())
        self.x = np.array([variable.values(controls.values.T) for variable in self.variables])
        self.clipped = np.clip(self.x.astype(np.float32), -CLIP, CLIP)
        self.gaps = [Gaps.of(values) for values in self.x]
        self._fixed: Sequence[AddedTerm] = ()
        self.ordered = [j for j, variable in enumerate(self.variables) if not variable.is_level]

    def is_binary(self, variable: int) -> bool:
        return self.variables[variable].states is not None

    def targets(self) -> Array:
        """Return each probe's centred target, times its weights."""
        return np.vstack([space.centred_targets for space in self.spaces])

    def _errors(self) -> Array:
        return np.abs(np.vstack([(s.residuals / np.sqrt(s.noise)).T for s in self.spaces]))

    def values(self, terms: Sequence[AddedTerm]) -> Array:
        return term_values(terms, self.x, self.n_rows)

    def hold(self, terms: Sequence[AddedTerm]) -> None:
        """Take these terms, and no others, as added."""
        values = self.values([*self._fixed, *terms])
        for space in self.spaces:
            space.hold(values)

    def fix(self, terms: Sequence[AddedTerm]) -> None:
        """Count these terms as part of the basis from now on."""
        self._fixed = terms
        self.hold([])

    def gains(self, terms: Sequence[AddedTerm]) -> Array:
        """Return classical squared t's, with one row per term and one column per probe."""
        values = self.values(terms)
        return np.hstack([space.gains(values) for space in self.spaces])

    def evidence(self, terms: Sequence[AddedTerm]) -> tuple[Array, Array]:
        """As `gains`, but cluster-robust, and with whether the support is widely spread."""
        values = self.values(terms)
        least, spread = zip(*(evidence(space, values) for space in self.spaces), strict=True)
        return np.hstack(least), np.hstack(spread)

    def support(self, terms: Sequence[AddedTerm]) -> tuple[Array, Array]:
        """Return the `evidence` on which terms are admitted."""
        least, spread = self.evidence(terms)
        if self.steady:
            found = [evidence_without_one(space, self.values(terms)) for space in self.spaces]
            least = np.minimum(least, np.hstack([own for own, _ in found]))
            spread &= np.hstack([own for _, own in found])
        return least, spread

    @contextmanager
    def calibrated(self, term: AddedTerm) -> Iterator[None]:
        """Discount gains as the robust tests discount this term's, lest tuning chase noisy rows."""
        values = self.values([term])
        for space in self.spaces:
            ratio = space.gains(values)[0] / (evidence(space, values)[0][0] + 1e-12)
            space.discount = np.maximum(ratio / _TOLERATED, 1)
        try:
            yield
        finally:
            for space in self.spaces:
                space.discount = np.ones(len(space.probes))

    def costs(self, terms: Sequence[AddedTerm]) -> Array:
        return np.array([cost(term, len(self.variables)) for term in terms])

    def ranked(self, terms: Sequence[AddedTerm], squared_ts: Array) -> list[int]:
        """Order terms by what they gain for their cost. Of any that tie, the first leads."""
        net = squared_ts.sum(axis=1) - self.costs(terms)
        if self.steady:
            net -= [_READING * sum(not factor.is_readable for factor in term) for term in terms]
        return ranked(net)

    def best(self, terms: Sequence[AddedTerm]) -> AddedTerm:
        return terms[self.ranked(terms, self.gains(terms))[0]]

    def added(self, terms: Sequence[AddedTerm]) -> Added:
        terms = [tuple(factor.rounded() for factor in term) for term in terms]
        values = self.values(terms)
        texts = tuple(map(self.describe, terms))
        return Added(self.variables, tuple(terms), values.mean(axis=1), values.std(axis=1), texts)

    def describe(self, term: AddedTerm) -> str:
        return describe(term, self.variables, self.x)


def ranked(scores: Array) -> list[int]:
    """Order positions from the highest score. Those that differ by rounding keep their order."""
    order = np.argsort(-scores, kind="stable")
    ordered = scores[order]
    drops = np.cumsum(ordered[:-1] - ordered[1:] > 1e-6 * (1 + np.abs(ordered[1:])))
    return [j for _, j in sorted(zip([0, *drops.tolist()], order.tolist(), strict=False))]
