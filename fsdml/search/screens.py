"""Gather rough candidates from every screen."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fsdml._typing import Array
from fsdml.learners.linear.shapes import AddedTerm
from fsdml.search.index_screen import Indices
from fsdml.search.product_screen import Monomials, Products, Seeds, relatives
from fsdml.search.state import Field
from fsdml.search.workspace import Workspace
from fsdml.support.tolerances import TINY

_WORTH_A_LOOK = 0.7  # share of the evidence needed that a screen must promise
_FAINT = 0.4  # the same for a guess that is made through another probe


class Screens:
    """Each screen guesses the squared t of many terms, far more cheaply than a regression."""

    def __init__(self, field: Field) -> None:
        self._field, self.products = field, Products(field)
        self._monomials, self._indices = Monomials(field), Indices(field)

    def few(self, margin: float, shared: float) -> list[AddedTerm]:
        """Propose terms whose evidence might exceed their cost by `margin`. Often none might.

        A probe that does not lead offers its best, if a leader's squared t might reach `shared`.
        """
        terms: list[AddedTerm] = []
        for space in self._field.spaces:
            for k, seeds in enumerate(self._run(space, 1)):
                seeds = [seed for seed in seeds if seed[0] > 2 * _WORTH_A_LOOK * margin]
                if not seeds:
                    continue
                scores, own = np.array([score for score, _ in seeds]), [term for _, term in seeds]
                needed, leads = self._field.costs(own) + margin, space.probes[k].leads
                floor = _WORTH_A_LOOK * needed if leads else needed.clip(scores.max())
                own = [term for term, ok in zip(own, scores >= floor, strict=True) if ok]
                if leads or self._in_leaders(space, k, own) * scores.max() > _FAINT * shared:
                    terms += own
        return terms

    def _in_leaders(self, space: Workspace, k: int, terms: list[AddedTerm]) -> float:
        """Return the terms' largest squared t in a leading probe, over that in probe `k`."""
        if len(self._field.spaces) > 1:
            return np.inf  # other weights give other denominators
        squares = (self._field.values(terms) @ space.pulls.T) ** 2
        return float((squares[:, self._field.leads] / (squares[:, [k]] + TINY)).max(initial=0))

    def many(self, known: list[AddedTerm]) -> list[AddedTerm]:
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
