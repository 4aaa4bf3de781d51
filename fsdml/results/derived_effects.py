"""Effects derived from a fit: by group, along a curve, or averaged over cohorts and periods."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from fsdml._typing import Array
from fsdml.data.modifiers import Curve
from fsdml.errors import FsdmlWarning, check_alpha, check_option, suggest_keywords
from fsdml.inference.contrasts import Contrasts
from fsdml.inference.distributions import critical_value, two_sided_pvalue
from fsdml.plots.curves import plot_curve
from fsdml.plots.event_study import Timeline, plot_event_study
from fsdml.record import Record
from fsdml.results.reported import Reported

_GRID = 200


class Effects(Reported):
    """What `group_effects`, `cate` and `aggregate` return. It is not built directly.

    It has a result's estimates, intervals, tests, `summary` and `plot_coefs`, under the covariance
    type of the result that it came from, and it goes into `regtable`.
    """

    def __init__(
        self,
        record: Record,
        labels: pd.Index,
        equal: Array | None = None,
        curve: Curve | None = None,
        overall: Effects | None = None,
        timeline: Timeline | None = None,
    ) -> None:
        super().__init__(record, labels)
        self._equal, self._curve, self._overall, self._times = equal, curve, overall, timeline

    def __repr__(self) -> str:
        return f"<Effects: {self._record.about.title}; see .summary()>\n{self.summary_frame()}"

    def _facts(self) -> dict[str, str]:
        facts = {}
        if self._overall is not None:
            row = self._overall.summary_frame().iloc[0]
            facts["Overall"] = f"{row.coef:.4g} (std err {row.std_err:.4g})"
        if self._equal is not None and len(self._equal):
            facts["Equal effects"] = describe_test(self.equality_test)
        if self._times is not None and self._labels.min() < -self._anticipation:
            facts["Pre-trends"] = describe_test(self.pretrend_test)
        return facts

    @property
    def overall(self) -> Effects:
        """An aggregate's one summary effect, with its own error and interval."""
        if self._overall is None and self._record.about.names != ("ATT",):
            raise AttributeError("overall is for an aggregate() that has treated periods.")
        return self._overall or self

    def pretrend_test(self) -> Any:
        """Test that an event study's effects before treatment, and any anticipation, are zero."""
        self._timeline(None)
        return self._test_zero(self._labels < -self._anticipation)

    def _timeline(self, term: str | None) -> tuple[Timeline, Any]:
        if self._times is None:
            raise ValueError("These effects are not by event time. Use aggregate('event').")
        return self._times, self

    @suggest_keywords
    def plot_event_study(self, ax: Any = None, *, alpha: float = 0.05, joint: bool = True) -> Any:
        """Plot the effects by event time, and return the figure. See `fsdml.plot_event_study`."""
        return plot_event_study(self, ax=ax, alpha=alpha, joint=joint)

    def equality_test(self) -> Any:
        """Test that the effect is the same in every group, or all along the curve.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        if self._equal is None or not len(self._equal):
            raise ValueError("There are no groups to compare. For other tests, see wald_test.")
        return self._test_many(self._equal)

    @cached_property
    def _contrasts(self) -> Contrasts:
        return Contrasts(self._linearised, self._covariance)

    def _of_curve(self, what: str) -> Curve:
        if self._curve is None:
            raise ValueError(f"{what} is for the curve that cate() returns. See params.")
        return self._curve

    def _rows_for(self, basis: Array, param: str | None) -> Array:
        """Place a basis among the coefficients of one treatment."""
        names, size = self._record.about.names, basis.shape[1]
        treatments = [name.removesuffix(":Intercept") for name in names[::size]]
        treatments = treatments if len(treatments) > 1 else [self._record.about.facts["Treatment"]]
        if param is not None:
            check_option("param", param, treatments)
        j = treatments.index(param) if param in treatments else 0
        return np.pad(basis, [(0, 0), (j * size, len(names) - (j + 1) * size)])

    @suggest_keywords
    def predict(
        self, newdata: Any = None, *, alpha: float = 0.05, param: str | None = None
    ) -> pd.DataFrame:
        """Return the curve in each row, with pointwise and uniform bands.

        Parameters
        ----------
        newdata : table, optional
            It needs the columns of the curve's formula. By default the estimation sample.
        alpha : float
            One minus the level of both bands.
        param : str, optional
            One of several treatments. By default the first.

        Returns
        -------
        pandas.DataFrame
            coef, std_err, statistic, pvalue, ci_lower and ci_upper; and band_lower and band_upper,
            which cover the curve in all of these rows at once.
        """
        check_alpha(alpha)
        curve = self._of_curve("predict()")
        own = curve.variables.set_axis(self._record.rows.index)
        basis, index = curve.basis(own if newdata is None else newdata)
        known = ~np.isnan(basis).any(axis=1)
        matrix = self._rows_for(basis[known], param)
        level = self._contrasts.uniform_level(matrix, alpha, self._linearised.seed)
        coef, (error, df) = matrix @ self._linearised.point.params, self._contrasts.errors(matrix)
        columns = {"coef": coef, "std_err": error, "statistic": coef / error}
        columns["pvalue"] = two_sided_pvalue(coef / error, df)
        for name, tail in (("ci", alpha), ("band", level)):
            margin = critical_value(tail, df) * error
            columns |= {f"{name}_lower": coef - margin, f"{name}_upper": coef + margin}
        table = np.full((len(basis), len(columns)), np.nan)
        table[known] = np.transpose(list(columns.values()))
        return pd.DataFrame(table, index, list(columns))

    @suggest_keywords
    def plot(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        along: str | None = None,
        param: str | None = None,
    ) -> Any:
        """Plot a curve with both bands, or else the effects. Returns the figure.

        A curve runs `along` one variable, by default the first with many values, over the central
        98% of its values. Any others are held at their medians or commonest levels.
        """
        variables = pd.DataFrame() if self._curve is None else self._curve.variables
        numeric = [n for n, c in variables.items() if c.dtype.kind in "fiu" and c.nunique() > 2]
        if along is not None:
            check_option("along", along, numeric)
        if self._times is not None:
            return self.plot_event_study(ax, alpha=alpha)
        if not numeric:
            return self.plot_coefs(ax, alpha=alpha)
        along = along or max(numeric, key=lambda name: min(variables[name].nunique(), 10))
        held = {name: _typical(column) for name, column in variables.items() if name != along}
        values = np.unique(variables[along])
        low, high = variables[along].quantile([0.01, 0.99], interpolation="nearest")
        if len(values) > _GRID:
            values = np.linspace(low, high, _GRID)
        elif len(values) > 10:
            values = values[(low <= values) & (values <= high)]
        table = self.predict(pd.DataFrame({along: values, **held}), alpha=alpha, param=param)
        about = self._record.about
        label = f"Effect of {param or about.facts['Treatment'].split(', ')[0]} on {about.outcome}"
        return plot_curve(table.set_axis(values), variables[along], label, held, alpha, ax)

    def save(self, path: Any) -> NoReturn:
        """Refuse, since the file format holds fits and not what is derived from them."""
        raise ValueError(
            "Derived effects have no file format. Save the result that they came from, write "
            "summary_frame() to a CSV file, or pickle them."
        )


def describe_test(run: Callable[[], Any]) -> str:
    """Word a joint test on one line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FsdmlWarning)
        test = run()
    doubts = [str(each.message) for each in caught if issubclass(each.category, FsdmlWarning)]
    if any("covariance of rank" in text for text in doubts):
        return "not testable: more effects than the clusters can support"
    if np.isnan(test.statistic):
        return "not testable: some effect has no standard error"
    caveat = " (rejects too often here; use 'adaptive')" if doubts else ""
    law = f"chi2({test.df_denom:g})"
    if test.distribution == "F":
        law = f"F({test.df_num:g}, {round(test.df_denom, 1):g})"
    return f"{law} = {float(test.statistic):.3f}, p-value = {float(test.pvalue):.4f}{caveat}"


def _typical(column: pd.Series) -> Any:
    if column.dtype.kind not in "fiu":
        return column.mode().iloc[0]
    return column.quantile(0.5, interpolation="lower")
