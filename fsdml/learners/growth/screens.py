"""Gather rough candidates from every screen."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fsdml._typing import Array
from fsdml.learners.growth.field import Field
from fsdml.learners.growth.indices import Indices
from fsdml.learners.growth.products import Monomials, Products, Seeds, relatives
from fsdml.learners.growth.terms import Term
from fsdml.learners.growth.workspace import Workspace

_WORTH_A_LOOK = 0.7  # share of the evidence needed that a screen must promise


class Screens:
    """Each screen guesses the squared t of many terms, far more cheaply than a regression."""

    def __init__(self, field: Field) -> None:
        self._field, self.products = field, Products(field)
        self._monomials, self._indices = Monomials(field), Indices(field)

    def few(self, margin: float) -> list[Term]:
        """Propose terms whose evidence might exceed their cost by `margin`. Often none might."""
        terms: list[Term] = []
        for space in self._field.spaces:
            for probe, seeds in zip(space.probes, self._run(space, 1), strict=True):
                seeds = [seed for seed in seeds if seed[0] > 2 * _WORTH_A_LOOK * margin]
                if seeds:
                    scores, own = np.array([score for score, _ in seeds]), [t for _, t in seeds]
                    needed = self._field.costs(own) + margin
                    floor = _WORTH_A_LOOK * needed if probe.leads else needed.clip(scores.max())
                    terms += [term for term, ok in zip(own, scores >= floor, strict=True) if ok]
        return terms

    def many(self, known: list[Term]) -> list[Term]:
        """Propose many terms, relatives of the known ones among them."""
        field, terms = self._field, []
        plain = self._indices.plain(known, ((field.x @ field.targets().T) ** 2).sum(axis=1))
        for space in field.spaces:
            terms += [term for seeds in self._run(space, 3, plain) for _, term in seeds]
        parents = list(dict.fromkeys(each for term in known for each in relatives(term)))
        terms += [parent for parent in parents if parent not in known]
        return terms + self.products.extensions(parents, 4)

    def _run(self, space: Workspace, count: int, plain: Array | None = None) -> Iterator[Seeds]:
        """Yield each probe's best few candidates of every kind."""
        monomials = [self._monomials.screen(pull, count) for pull in space.pulls]
        cubics = np.array([cubic for _, cubic in monomials])
        directions = self._indices.suggested(space.centred_targets, cubics)
        if plain is not None:
            directions = np.array([np.vstack([own, plain]) for own in directions])
        indices = self._indices.screen(space, directions, 2 * count - 1)
        for k, steps in enumerate(self.products.steps(space, count)):
            pairs = self.products.pairs(space, space.pulls[k], count)
            yield [*steps, *pairs, *monomials[k][0], *indices[k]]
