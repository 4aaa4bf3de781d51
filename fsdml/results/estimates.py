"""The part of a result that follows statsmodels: estimates, intervals and linear tests."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fsdml.covariance.cov_types import narrowed, of_contrasts, require_joint
from fsdml.covariance.linearised import Linearised
from fsdml.errors import suggest_keywords
from fsdml.inference import hypotheses
from fsdml.inference.distributions import critical_value, reference_df, two_sided_pvalue
from fsdml.inference.hypotheses import constraints
from fsdml.inference.joint import joint_critical_value, step_down_pvalues
from fsdml.record import Covariance
from fsdml.support.labelled import by_labels
from fsdml.support.linalg import combined_covariance


class Estimates:
    """A vector of estimates with its covariance, and statsmodels' intervals and tests on them.

    Every public member returns a fresh object, so that no caller can alter the result.
    """

    def __init__(
        self, linearised: Linearised, covariance: Covariance, labels: pd.Index | None = None
    ) -> None:
        self._linearised = linearised
        self._covariance = covariance
        self._labels = pd.Index(linearised.names) if labels is None else labels

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_estimand" in state:  # a pickle from version 0.1
            state["_linearised"] = state.pop("_estimand")
            state.pop("_contrasts", None)
        vars(self).update(state)

    @property
    def _joint(self) -> Covariance:
        """The covariance, or an error if there are so many estimates that it has only variances."""
        if not self._covariance.is_joint:
            require_joint(len(self._labels))
        return self._covariance

    def _tested(self, r_matrix: Any, cov_p: Any) -> tuple[Linearised, Covariance, Any]:
        """Return the estimates, covariance and constraints of a test.

        Where only variances are stored, the covariance is computed for the estimates that the
        constraints use.
        """
        if self._covariance.is_joint or cov_p is not None:
            return self._linearised, self._given(cov_p), self._named(r_matrix)
        matrix, null = constraints(self._named(r_matrix), self._linearised.names)
        used = np.flatnonzero(matrix.any(axis=0))
        return *narrowed(self._linearised, self._covariance, used), (matrix[:, used], null)

    def _seed(self, given: int | None) -> int:
        return self._linearised.seed if given is None else given

    def _by_parameter(self, values: Any) -> pd.Series:
        return pd.Series(values, index=self._labels.copy(), copy=True)

    def _subset(self, names: Sequence[str]) -> Estimates:
        """Return the named estimates alone, in the order given."""
        matrix = np.eye(len(self._labels))[self._labels.get_indexer(names)]
        covariance = of_contrasts(self._linearised, self._covariance, matrix)
        return Estimates(self._linearised.linear(matrix), covariance)

    def _named(self, given: Any) -> Any:
        """Relabel a frame or series by parameter name, if it has the labels of `params`.

        The two differ where labels are not text, such as the (cohort, time) pairs of `did`.
        """
        names = dict(zip(self._labels, self._linearised.names, strict=True))
        if isinstance(given, pd.DataFrame) and given.columns.isin(self._labels).all():
            given = given.set_axis([names[each] for each in given.columns], axis=1)
        if isinstance(given, pd.DataFrame | pd.Series) and given.index.isin(self._labels).all():
            given = given.set_axis([names[each] for each in given.index])
        return given

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._by_parameter(self._linearised.point.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._by_parameter(np.sqrt(self._covariance.variances))

    @property
    def tvalues(self) -> pd.Series:
        """The estimates divided by their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each coefficient being zero."""
        df = reference_df(self._covariance)
        return self._by_parameter(two_sided_pvalue(self.tvalues.to_numpy(), df))

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of t and F references: the fewest clusters, less one.

        Under "adaptive" each coefficient has its own, in `summary_frame`, and this is the least.
        """
        dfs = self._covariance.dfs
        return self._covariance.df if dfs is None else float(np.nanmin(dfs))

    @property
    def use_t(self) -> bool:
        """Whether the reference distribution is t rather than normal."""
        return self._covariance.use_t

    @property
    def cov_type(self) -> str:
        """The covariance in use: "adaptive", "psd", "cgm", "cgm-raw" or "jackknife"."""
        return self._covariance.cov_type

    @suggest_keywords
    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance matrix V of the estimates. The arguments are statsmodels'.

        Under "adaptive", use `t_test` for a contrast: that rule is not linear in V.

        Parameters
        ----------
        r_matrix : array_like, optional
            A matrix R, for R V R'.
        column : str, int or a list of them, optional
            The coefficients to keep, by name or position.
        scale : float, optional
            A number by which to multiply V.
        cov_p : array_like, optional
            A matrix to use in place of V.
        other : array_like, optional
            With `r_matrix`, a matrix S, for R V S'.

        Returns
        -------
        pandas.DataFrame, numpy.ndarray or float
            An array with `r_matrix`, and a number for a single `column`.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
        >>> res = fsdml.dml("y ~ d + x1 + nuis(x2 + x3)", df, cluster="firm", learner="ols").fit()
        >>> print(f"{res.cov_params().loc['d', 'x1']:.4f}")
        -0.0022
        """
        names = list(self._linearised.names)
        matrix = self._given(cov_p).matrix * (1 if scale is None else scale)
        if r_matrix is not None:
            if column is not None:
                raise ValueError("Give r_matrix or column, not both.")
            left, right = (
                np.asarray(by_labels(self._named(each), names, "r_matrix"))
                for each in (r_matrix, r_matrix if other is None else other)
            )
            return combined_covariance(matrix, left, right)
        table = pd.DataFrame(matrix, self._labels.copy(), self._labels.copy())
        if column is None:
            return table
        by_name = np.asarray(column).dtype.kind not in "iu"
        return (table.loc if by_name else table.iloc)[column, column]

    def _given(self, cov_p: Any) -> Covariance:
        """Return the result's covariance, or one with the user's matrix."""
        if cov_p is None:
            return self._joint
        names = self._linearised.names
        ordered = by_labels(self._named(cov_p), names, "cov_p", both=True)
        matrix = np.atleast_2d(np.asarray(ordered, dtype=float))
        if matrix.shape != (len(names),) * 2:
            raise ValueError(f"cov_p must be {len(names)} by {len(names)}, not {matrix.shape}.")
        return replace(self._covariance, matrix=matrix, df=max(1, int(self.df_resid)), dfs=None)

    @suggest_keywords
    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        joint: bool = False,
        n_draws: int = 100_000,
        random_state: int | None = None,
    ) -> pd.DataFrame:
        """Return confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95%.
        joint : bool
            Give sup-t bands, which cover all coefficients at once, from a bootstrap.
        n_draws : int
            The number of bootstrap draws.
        random_state : int, optional
            Their seed. By default the model's.

        Returns
        -------
        pandas.DataFrame
            One row per coefficient, with the lower end in column 0 and the upper in column 1.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
        >>> res = fsdml.dml("y ~ d + x1 + nuis(x2 + x3)", df, cluster="firm", learner="ols").fit()
        >>> res.conf_int().loc["d"].round(2).tolist()
        [0.92, 1.21]
        >>> res.conf_int(joint=True).loc["d"].round(1).tolist()
        [0.9, 1.2]
        """
        critical = critical_value(alpha, reference_df(self._covariance))
        if joint:
            critical = joint_critical_value(self._joint, alpha, n_draws, self._seed(random_state))
        params = self.params
        margin = critical * self.bse
        return pd.DataFrame({0: params - margin, 1: params + margin})

    @suggest_keywords
    def adjusted_pvalues(
        self, *, n_draws: int = 100_000, random_state: int | None = None
    ) -> pd.Series:
        """Return Romano-Wolf step-down p-values, which control the family-wise error rate.

        Parameters
        ----------
        n_draws : int
            The number of bootstrap draws.
        random_state : int, optional
            Their seed. By default the model's.

        Returns
        -------
        pandas.Series
            Indexed as `params` is.

        References
        ----------
        Romano, J. P. and M. Wolf (2005). Stepwise multiple testing as formalized data snooping.
        *Econometrica* 73(4), 1237–1282.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
        >>> res = fsdml.dml("y ~ d + x1 + nuis(x2 + x3)", df, cluster="firm", learner="ols").fit()
        >>> (res.adjusted_pvalues() < 0.001).to_dict()
        {'d': True, 'x1': False}
        """
        params = self._linearised.point.params
        seed = self._seed(random_state)
        return self._by_parameter(step_down_pvalues(params, self._joint, n_draws, seed))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of coefficients.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95%.

        Returns
        -------
        pandas.DataFrame
            coef, std_err, statistic, pvalue, ci_lower and ci_upper. Under "adaptive" a last column,
            df, has each coefficient's degrees of freedom.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
        >>> res = fsdml.dml("y ~ d + nuis(x1 + x2 + x3)", df, cluster="firm", learner="ols").fit()
        >>> res.summary_frame().loc["d", ["coef", "std_err"]].round(2).to_dict()
        {'coef': 1.07, 'std_err': 0.08}
        """
        interval = self.conf_int(alpha)
        columns = {"coef": self.params, "std_err": self.bse, "statistic": self.tvalues}
        columns |= {"pvalue": self.pvalues, "ci_lower": interval[0], "ci_upper": interval[1]}
        if self._covariance.dfs is not None and self.use_t:
            columns["df"] = self._by_parameter(self._covariance.dfs)
        return pd.DataFrame(columns)

    @suggest_keywords
    def t_test(self, r_matrix: Any, cov_p: Any = None, *, use_t: bool | None = None) -> Any:
        """Test each linear constraint on its own.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"d1 = 2*d2, d3 = 0"``, a matrix R, or a pair (R, q) for R θ = q. A data
            frame's columns are read by name.
        cov_p : array_like, optional
            A covariance matrix to use in place of the result's.
        use_t : bool, optional
            Overrides the result's reference distribution.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
        >>> res = fsdml.dml("y ~ d + nuis(x1 + x2 + x3)", df, cluster="firm", learner="ols").fit()
        >>> print(f"{res.t_test('d = 1').pvalue:.2f}")
        0.39
        """
        return hypotheses.t_test(*self._tested(r_matrix, cov_p), use_t)

    @suggest_keywords
    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        *,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear constraints jointly.

        Under "adaptive" the statistic is the least over that rule's candidate covariance matrices,
        with Hotelling's scaling.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"d1 = 2*d2, d3 = 0"``, a matrix R, or a pair (R, q) for R θ = q. A data
            frame's columns are read by name.
        cov_p : array_like, optional
            A covariance matrix to use in place of the result's.
        invcov : array_like, optional
            The inverse of the constraints' covariance, to use in place of the estimated one.
        use_f : bool, optional
            Refer to F rather than chi-squared. By default it follows `use_t`.
        df_constraints : int, optional
            The number of independent constraints. By default the rank of their covariance.
        scalar : bool
            Return the statistic as a number, and not as a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        References
        ----------
        Hotelling, H. (1931). The generalization of Student's ratio. *Annals of Mathematical
        Statistics* 2(3), 360–378.

        Krishnamoorthy, K. and J. Yu (2004). Modified Nel and Van der Merwe test for the
        multivariate Behrens–Fisher problem. *Statistics & Probability Letters* 66(2), 161–169.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
        >>> res = fsdml.dml("y ~ d + x1 + nuis(x2 + x3)", df, cluster="firm", learner="ols").fit()
        >>> print(f"{res.wald_test('d = 1, x1 = 0.2').pvalue:.2f}")
        0.55
        """
        tested = self._tested(r_matrix, cov_p)
        return hypotheses.wald_test(*tested, use_f, scalar, invcov, df_constraints)

    @suggest_keywords
    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """Test linear constraints jointly, by `wald_test` in its F form.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"d1 = 2*d2, d3 = 0"``, a matrix R, or a pair (R, q) for R θ = q. A data
            frame's columns are read by name.
        cov_p : array_like, optional
            A covariance matrix to use in place of the result's.
        invcov : array_like, optional
            The inverse of the constraints' covariance, to use in place of the estimated one.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
        >>> res = fsdml.dml("y ~ d + x1 + nuis(x2 + x3)", df, cluster="firm", learner="ols").fit()
        >>> print(f"{res.f_test('d = 1, x1 = 0.2').pvalue:.2f}")
        0.56
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    @suggest_keywords
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test that each term's coefficients are jointly zero. The arguments are statsmodels'.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one coefficient.
        extra_constraints : list of (str, constraints), optional
            Further tests, each with a name and constraints as for `wald_test`.
        combine_terms : list of str, optional
            For each, test together all terms whose names contain it.
        scalar : bool
            Ignored: the table always holds scalars.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its `table` has a row for each test.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
        >>> res = fsdml.dml("y ~ d + x1 + nuis(x2 + x3)", df, cluster="firm", learner="ols").fit()
        >>> list(res.wald_test_terms().table.index)
        ['d', 'x1']
        """
        return hypotheses.wald_test_terms(
            self._linearised, self._joint, skip_single, extra_constraints or (), combine_terms or ()
        )

    def delta_method(self, func: Callable[[pd.Series], Any]) -> Any:
        """Estimate a smooth function of the parameters, and test that it is zero.

        Parameters
        ----------
        func : callable
            Takes the parameters, indexed as `params` is, and returns one or more numbers.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With `effect`, `sd`, `statistic`, `pvalue` and `conf_int()`.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
        >>> res = fsdml.dml("y ~ d + x1 + nuis(x2 + x3)", df, cluster="firm", learner="ols").fit()
        >>> ratio = res.delta_method(lambda params: params["x1"] / params["d"])
        >>> print(f"{ratio.effect.item():.2f} ({ratio.sd.item():.2f})")
        0.22 (0.09)
        """
        return hypotheses.delta_method(self._linearised, self._joint, func, self._labels)
