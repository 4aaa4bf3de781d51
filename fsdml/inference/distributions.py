"""The reference distribution: normal and chi-squared, or t and F. `df=None` means the former."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from fsdml.errors import check_alpha
from fsdml.record import Covariance


def reference_df(covariance: Covariance) -> Any:
    """Return t's degrees of freedom, one number or one for each estimate; None for the normal."""
    return covariance.degrees_of_freedom if covariance.use_t else None


def two_sided_pvalue(statistic: Any, df: Any) -> Any:
    """Return the p-value of each t or z statistic."""
    tail = -np.abs(statistic)
    return 2 * (special.ndtr(tail) if df is None else special.stdtr(df, tail))


def critical_value(alpha: float, df: Any) -> Any:
    """Return the two-sided critical value at level `alpha`."""
    check_alpha(alpha)
    return -(special.ndtri(alpha / 2) if df is None else special.stdtrit(df, alpha / 2))


def wald_pvalue(statistic: float, rank: int, df: float | None) -> float:
    """Return the tail of a chi-squared statistic, read as `rank` times an F if `df` is set."""
    if df is None:
        return float(special.chdtrc(rank, statistic))
    return float(special.fdtrc(rank, df, statistic / rank))


def wald_critical_value(alpha: float, rank: int, df: float | None) -> float:
    """Return the statistic at which `wald_pvalue` equals `alpha`."""
    check_alpha(alpha)
    return float(
        special.chdtri(rank, alpha) if df is None else rank * special.fdtri(rank, df, 1 - alpha)
    )


@dataclass(frozen=True, repr=False)
class TestResult:
    """The outcome of a test with a chi-squared or F reference distribution.

    `j_test`, `anderson_rubin` and other specification tests return it. It prints as one line.

    Attributes
    ----------
    name : str
        The test.
    statistic : float
        A chi-squared statistic or, if `df_denom` is set, an F statistic.
    pvalue : float
        The probability of a larger statistic under the null hypothesis.
    df : int
        The number of restrictions.
    df_denom : float or None
        The denominator degrees of freedom of an F, which need not be whole.

    Examples
    --------
    >>> import fsdml
    >>> data = fsdml.datasets.make_pliv((30, 30), random_state=0)
    >>> model = fsdml.dml("y ~ d | z + nuis(x1 + x2)", data, cluster="firm", learner="ols")
    >>> result = model.fit()
    >>> test = result.anderson_rubin(result.params["d"])
    >>> test
    Anderson-Rubin: chi2(1) = 0.0000, p-value = 1.0000
    >>> test.df, test.pvalue > 0.05
    (1, True)
    """

    __test__ = False  # not a test case, whatever pytest makes of the name

    name: str
    statistic: float
    pvalue: float
    df: int
    df_denom: float | None = None

    def __repr__(self) -> str:
        reference = f"chi2({self.df})"
        if self.df_denom is not None:
            digits = 0 if self.df_denom == int(self.df_denom) else 1
            reference = f"F({self.df}, {self.df_denom:.{digits}f})"
        return f"{self.name}: {reference} = {self.statistic:.4f}, p-value = {self.pvalue:.4f}"


def quadratic_test(name: str, statistic: float, rank: int, df: float | None) -> TestResult:
    """Report a Wald statistic as a chi-squared or, if `df` is set, divided by `rank` as an F."""
    shown = statistic if df is None else statistic / rank
    return TestResult(name, float(shown), wald_pvalue(statistic, rank, df), rank, df)
