"""The screens together: untuned candidates for the forward selection.

See step 1 of "How candidates are proposed" in docs/methods/default-learner.md.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fsdml._typing import Array
from fsdml.learners.linear.shapes import AddedTerm
from fsdml.search.index_screen import IndexScreen
from fsdml.search.product_screen import Candidates, MonomialScreen, ProductScreen, relatives
from fsdml.search.state import SearchState
from fsdml.search.workspace import Workspace
from fsdml.support.tolerances import TINY

# The share of its threshold that a first term's approximate squared t must reach. Lower values
# pass more candidates to the exact tests, which takes longer and does not change those tests.
_SCREENED = 0.7
_SCREENED_PRIMARY = (
    0.4  # the same for its squared t in a primary residual, if a secondary one found it
)


class Screens:
    """Every screen of one search. Each approximates many squared t's without a regression."""

    def __init__(self, state: SearchState) -> None:
        self._state, self.products = state, ProductScreen(state)
        self._monomials, self._indices = MonomialScreen(state), IndexScreen(state)

    def for_first_term(self, margin: float, shared: float) -> list[AddedTerm]:
        """Propose first terms, whose evidence might exceed their cost by `margin`. Often none.

        A secondary residual offers its best term, if that might reach a squared t of `shared` in a
        primary residual.
        """
        terms: list[AddedTerm] = []
        for space in self._state.spaces:
            for k, candidates in enumerate(self._run(space, 1)):
                candidates = [
                    candidate for candidate in candidates if candidate[0] > 2 * _SCREENED * margin
                ]
                if not candidates:
                    continue
                scores, own = (
                    np.array([score for score, _ in candidates]),
                    [term for _, term in candidates],
                )
                needed, primary = self._state.costs(own) + margin, space.nuisances[k].primary
                floor = _SCREENED * needed if primary else needed.clip(scores.max())
                own = [term for term, ok in zip(own, scores >= floor, strict=True) if ok]
                if (
                    primary
                    or self._primary_ratio(space, k, own) * scores.max()
                    > _SCREENED_PRIMARY * shared
                ):
                    terms += own
        return terms

    def _primary_ratio(self, space: Workspace, k: int, terms: list[AddedTerm]) -> float:
        """Return the largest ratio of a term's squared t in a primary residual to that in `k`."""
        if len(self._state.spaces) > 1:
            return np.inf  # other weights give other denominators
        squares = (self._state.values(terms) @ space.screening_residuals.T) ** 2
        return float((squares[:, self._state.primary] / (squares[:, [k]] + TINY)).max(initial=0))

    def for_later_term(self, known: list[AddedTerm]) -> list[AddedTerm]:
        """Propose later terms: more from each screen, and variations on the `known` ones."""
        state, terms = self._state, []
        plain = self._indices.plain(known, ((state.x @ state.targets().T) ** 2).sum(axis=1))
        for space in state.spaces:
            terms += [term for candidates in self._run(space, 3, plain) for _, term in candidates]
        parents = list(dict.fromkeys(each for term in known for each in relatives(term)))
        terms += [parent for parent in parents if parent not in known]
        return terms + self.products.extensions(parents, 4)

    def _run(
        self, space: Workspace, count: int, plain: Array | None = None
    ) -> Iterator[Candidates]:
        """Yield each residual's best `count` or so candidates from every screen."""
        monomials = [
            self._monomials.screen(residual, count) for residual in space.screening_residuals
        ]
        cubics = np.array([cubic for _, cubic in monomials])
        directions = self._indices.suggested(space.centred_targets, cubics)
        if plain is not None:
            directions = np.array([np.vstack([own, plain]) for own in directions])
        indices = self._indices.screen(space, directions, 2 * count - 1)
        for k, steps in enumerate(self.products.steps(space, count)):
            pairs = self.products.pairs(space, space.screening_residuals[k], count)
            yield [*steps, *pairs, *monomials[k][0], *indices[k]]
