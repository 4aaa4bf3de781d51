"""The part of a result that follows statsmodels: estimates, intervals and linear tests."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fsdml.errors import suggest_keywords
from fsdml.inference import hypotheses
from fsdml.inference.distributions import critical_value, reference_df, two_sided_pvalue
from fsdml.inference.joint import joint_critical_value, step_down_pvalues
from fsdml.record import Record


class Estimates:
    """Every member returns a fresh object, so that no caller can alter the result."""

    _record: Record

    def _by_parameter(self, values: Any) -> pd.Series:
        return pd.Series(values, index=list(self._record.about.names), copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._by_parameter(self._record.point.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._by_parameter(np.sqrt(np.diagonal(self._record.covariance.matrix)))

    @property
    def tvalues(self) -> pd.Series:
        """The estimates divided by their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each coefficient being zero."""
        df = reference_df(self._record.covariance)
        return self._by_parameter(two_sided_pvalue(self.tvalues.to_numpy(), df))

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.n_rows

    @property
    def df_resid(self) -> int:
        """The degrees of freedom of t and F references: the fewest clusters, less one."""
        return self._record.covariance.df

    @property
    def use_t(self) -> bool:
        """Whether the reference distribution is t rather than normal."""
        return self._record.covariance.use_t

    @property
    def cov_type(self) -> str:
        """The covariance in use: "psd", "cgm" or "jackknife"."""
        return self._record.covariance.cov_type

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates."""
        names = list(self._record.about.names)
        return pd.DataFrame(self._record.covariance.matrix, names, names, copy=True)

    @suggest_keywords
    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        joint: bool = False,
        n_draws: int = 100_000,
        random_state: int | None = None,
    ) -> pd.DataFrame:
        """Return confidence intervals, with the lower ends in column 0 and the upper in 1.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        joint : bool
            Give sup-t bands, which cover all coefficients at once.
        n_draws, random_state : int
            The bands' bootstrap draws, and their seed; by default the model's.
        """
        critical = critical_value(alpha, reference_df(self._record.covariance))
        if joint:
            critical = joint_critical_value(self._record, alpha, n_draws, random_state)
        params, margin = self.params, critical * self.bse
        return pd.DataFrame({0: params - margin, 1: params + margin})

    @suggest_keywords
    def adjusted_pvalues(
        self, *, n_draws: int = 100_000, random_state: int | None = None
    ) -> pd.Series:
        """Return Romano-Wolf step-down p-values, which control the family-wise error rate."""
        return self._by_parameter(step_down_pvalues(self._record, n_draws, random_state))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficient table: coef, std_err, statistic, pvalue, ci_lower, ci_upper."""
        interval = self.conf_int(alpha)
        columns = {"coef": self.params, "std_err": self.bse, "statistic": self.tvalues}
        return pd.DataFrame(
            {**columns, "pvalue": self.pvalues, "ci_lower": interval[0], "ci_upper": interval[1]}
        )

    @suggest_keywords
    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test each linear constraint on its own.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"d1 = 2*d2, d3 = 0"``, a matrix R, or a pair (R, q).
        use_t : bool, optional
            Overrides the result's reference distribution.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return hypotheses.t_test(self._record, r_matrix, use_t)

    @suggest_keywords
    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear constraints jointly, given as for `t_test`.

        The statistic is chi-squared, or F if `use_f`, which by default follows `use_t`.
        """
        return hypotheses.wald_test(self._record, r_matrix, use_f, scalar)

    def f_test(self, r_matrix: Any) -> Any:
        """Return `wald_test` in its F form, with `df_resid` in the denominator."""
        return hypotheses.wald_test(self._record, r_matrix, use_f=True)

    @suggest_keywords
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term's coefficients jointly. The arguments and result are statsmodels'.

        The table always holds scalars, whatever `scalar` says.
        """
        extra, combine = extra_constraints or (), combine_terms or ()
        return hypotheses.wald_test_terms(self._record, skip_single, extra, combine)

    def delta_method(self, func: Callable[[pd.Series], Any]) -> Any:
        """Estimate a smooth function of the parameters, and test that it is zero.

        Parameters
        ----------
        func : callable
            Takes the parameters, indexed by name or position, and returns one or more numbers.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With `effect`, `sd`, `statistic`, `pvalue` and `conf_int()`.
        """
        return hypotheses.delta_method(self._record, func)
