"""Leave the base level out of an interaction whose other variables the fixed effects absorb.

With unit effects, the columns of ``treated:post`` for both levels of `post` add up to `treated`,
which is absorbed. Numbers avoid that, and two labelled levels must do the same.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fsdml._typing import Array
from fsdml.formula.factors import names_a_contrast
from fsdml.formula.indicators import two_arms
from fsdml.formula.matrix import Materialiser
from fsdml.formula.terms import Factor, Term
from fsdml.sample.clusters import Grouping
from fsdml.sample.design import Block


class BaseLevels:
    """Finds the base levels that interactions must leave out, given what is absorbed.

    A categorical among the controls absorbs as a fixed effect does.
    """

    def __init__(
        self, source: Materialiser, effects: Sequence[Grouping], controls: Sequence[Term]
    ) -> None:
        self._source, self._effects, self._controls = source, effects, controls

    def absorbed(self, terms: Sequence[Term]) -> list[Term]:
        """Return the absorbed lower-order terms of interactions, as `treated` in `treated:post`.

        Coding an interaction beside such a term makes formulaic leave out the base level.
        """
        margins = []
        for term in (term for term in terms if len(term.factors) > 1):
            for factor in filter(self._has_base, term.factors):
                rest = Term(tuple(other for other in term.factors if other != factor))
                if self._groups and self._absorbs(self._source.block([rest]).values):
                    margins.append(rest)
        return list(dict.fromkeys(margins))

    def without_base_arm(self, block: Block) -> Block:
        """Drop the base arm's columns of ``i(year, treated)``, if both arms' sums are absorbed.

        This applies where `treated` has two labelled levels.
        """
        columns = dict(zip(block.names, block.values.T, strict=True))
        lost = set()
        for base, treated in two_arms(self._source.evaluator.states.values()):
            pairs = {n: n.removesuffix(base) + treated for n in columns if n.endswith(base)}
            sums = (columns[name] + columns.get(other, 0) for name, other in pairs.items())
            if all(self._absorbs(each[:, None]) for each in sums):
                lost |= set(pairs)
        return block.select(np.flatnonzero([n not in lost for n in block.names])) if lost else block

    def _has_base(self, factor: Factor) -> bool:
        """Say whether a factor has a base level: it has two levels, or names a contrast."""
        return names_a_contrast(factor) or len(self._source.codings.levels.get(factor, ())) == 2

    @cached_property
    def _groups(self) -> list[Grouping]:
        """The fixed effects, and the categoricals among the controls."""
        alone = [term.factors[0] for term in self._controls if len(term.factors) == 1]
        coded = [codes for codes in map(self._source.labels, alone) if codes is not None]
        return [*self._effects, *(Grouping("", codes, codes.max() + 1) for codes in coded)]

    def _absorbs(self, values: Array) -> bool:
        """Say whether `values` are constant within the levels of one of the `_groups`."""
        return any(
            np.allclose(values[groups.some_rows()][groups.codes], values, 1e-12, 0)
            for groups in self._groups
        )
