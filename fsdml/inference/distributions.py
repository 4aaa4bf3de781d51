"""The reference distribution: normal and chi-squared, or t and F. `df=None` means the former."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from fsdml.errors import check_alpha
from fsdml.record import Covariance


def reference_df(covariance: Covariance) -> Any:
    """Return None, one number, or one for each estimate."""
    if not covariance.use_t:
        return None
    return covariance.df if covariance.dfs is None else covariance.dfs


def two_sided_pvalue(statistic: Any, df: Any) -> Any:
    tail = -np.abs(statistic)
    return 2 * (special.ndtr(tail) if df is None else special.stdtr(df, tail))


def critical_value(alpha: float, df: Any) -> Any:
    check_alpha(alpha)
    return -(special.ndtri(alpha / 2) if df is None else special.stdtrit(df, alpha / 2))


def wald_pvalue(statistic: float, rank: int, df: float | None) -> float:
    """Return the tail of a chi-squared statistic, read as `rank` times an F if `df` is set."""
    tail = (
        special.chdtrc(rank, statistic) if df is None else special.fdtrc(rank, df, statistic / rank)
    )
    return float(tail)


def wald_critical_value(alpha: float, rank: int, df: float | None) -> float:
    check_alpha(alpha)
    return float(
        special.chdtri(rank, alpha) if df is None else rank * special.fdtri(rank, df, 1 - alpha)
    )


@dataclass(frozen=True, repr=False)
class TestResult:
    """A test with a chi-squared or F reference.

    Attributes
    ----------
    name : str
    statistic, pvalue : float
    df : int
        The number of restrictions.
    df_denom : float or None
        Set where the statistic is an F, that is the chi-squared form divided by `df`.
    """

    __test__ = False  # not a test case, whatever pytest makes of the name

    name: str
    statistic: float
    pvalue: float
    df: int
    df_denom: float | None = None

    def __repr__(self) -> str:
        law = (
            f"chi2({self.df})"
            if self.df_denom is None
            else f"F({self.df}, {self.df_denom:.{_digits(self.df_denom)}f})"
        )
        return f"{self.name}: {law} = {self.statistic:.4f}, p-value = {self.pvalue:.4f}"


def _digits(df: float) -> int:
    return 0 if df == int(df) else 1


def quadratic_test(name: str, statistic: float, rank: int, df: float | None) -> TestResult:
    shown = statistic if df is None else statistic / rank
    return TestResult(name, float(shown), wald_pvalue(statistic, rank, df), rank, df)
