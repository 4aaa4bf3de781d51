"""Added terms as columns of a basis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fsdml._typing import Array
from fsdml.learners.linear.shapes import AddedTerm, term_values, variables_in
from fsdml.learners.linear.variables import Variable


@dataclass(frozen=True, eq=False)
class Added:
    """The terms that the search found, with the centre and scale that standardise each.

    The factors of `terms` refer to `variables` by position. `texts` are the terms as nuis() accepts
    them.
    """

    variables: tuple[Variable, ...]
    terms: tuple[AddedTerm, ...]
    center: Array
    scale: Array
    texts: tuple[str, ...]

    def controls_of(self, position: int) -> list[int]:
        """Return the columns of the controls that one term reads."""
        used = variables_in(self.terms[position])
        return sorted({column for j in used for column in self.variables[j].columns})

    def fill(self, controls: Array, out: Array) -> None:
        """Write the terms into `out`, (terms, rows), from `controls`, (controls, rows)."""
        used = set().union(*map(variables_in, self.terms))
        x = {j: self.variables[j].values(controls) for j in used}
        np.subtract(term_values(self.terms, x, out.shape[1]), self.center[:, None], out=out)
        out /= self.scale[:, None]


Additions = Mapping[tuple[str, ...], Added]  # by the names of the controls
