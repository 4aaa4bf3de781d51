"""The result of searching any learner's residuals for what it missed."""

from __future__ import annotations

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
        Each term's cluster-robust ``|t|`` in each nuisance's residual, given the other terms. The
        terms were chosen for these values, so they are no basis for p-values.

    Examples
    --------
    >>> import fsdml
    >>> data = fsdml.datasets.make_pliv((30, 30), random_state=0)
    >>> data["d"] += 4 * data.x1 * data.x2
    >>> data["y"] += 8 * data.x1 * data.x2
    >>> model = fsdml.dml("y ~ d + nuis(x1 + x2)", data, cluster="firm", learner="ols")
    >>> model.fit().check_lack_of_fit().passed
    False
    """

    table: pd.DataFrame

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
