"""The result of searching any learner's residuals for what it missed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from fsdml.errors import counted


@dataclass(frozen=True, eq=False, repr=False)
class LackOfFit:
    """What the default learner's search finds in a result's residuals.

    Attributes
    ----------
    passed : bool
        Whether it found nothing. That is evidence, not proof, that the learner suffices.
    terms : list of str
        The missed terms, in the data's names and units, as nuis() accepts them.
    table : pandas.DataFrame
        Each term's cluster-robust |t| in each nuisance's residual, given the other terms. The
        terms were chosen for these values, so they are no basis for p-values.
    """

    table: pd.DataFrame

    @classmethod
    def of(cls, statistics: Mapping[str, Mapping[str, float]]) -> LackOfFit:
        """Build the table from each term's |t|, by the term's text and the nuisance's name."""
        table = pd.DataFrame(list(statistics.values()), list(statistics), dtype=float)
        return cls(table.rename_axis("term"))

    @property
    def terms(self) -> list[str]:
        """The missed terms, as nuis() accepts them."""
        return list(self.table.index)

    @property
    def passed(self) -> bool:
        """Whether the search found no missed term."""
        return not self.terms

    def __repr__(self) -> str:
        if self.passed:
            return (
                "Lack of fit: passed. The search found no missed term that would bias the estimate."
            )
        return (
            f"Lack of fit: FAILED. The learner misses {counted(len(self.terms), 'term')}, which "
            "can bias the estimate.\nWrite such terms into nuis(), or let learner='auto' add them. "
            f"Their |t| in each residual:\n{self.table.round(1).to_string()}"
        )
