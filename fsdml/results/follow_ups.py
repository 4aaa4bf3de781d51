"""What users ask after the estimate: for whom, how robust, and what it predicts."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pandas as pd

from fsdml._typing import Array
from fsdml.errors import check_option, suggest_keywords
from fsdml.inference.confounding import Scale, scale_of, why_not
from fsdml.record import Record
from fsdml.results.derived_effects import Effects
from fsdml.results.model_link import Linked
from fsdml.results.sensitivity import Scenario, Sensitivity

_NO_PREDICTIONS = {
    "late": "score='late' models the outcome given the instrument, not given the treatment",
    "custom": "a user-defined model has no outcome",
    "did": "difference-in-differences models changes in each cell, not the outcome",
}


class FollowUps(Linked):
    """Each reuses the fitted nuisances, and the result's clusters and covariance type."""

    def group_effects(self, by: Any) -> Effects:
        """Estimate the effect in each group, with a test that they are equal.

        Parameters
        ----------
        by : str or list of str
            A column, several to cross, or an expression such as ``"age > 40"``. Each column must
            be a control, or be constant within the levels of an effect in fe().

        Returns
        -------
        Effects
            One for each level, in level order.
        """
        record, found = self._live("group_effects()").vary(self._record, "group_effects()", by)
        size = len(found.names)
        return self._effects(record, found, np.eye(size)[1:] - np.eye(size)[0])

    def cate(self, formula: str) -> Effects:
        """Project the conditional effect on functions of the controls.

        Parameters
        ----------
        formula : str
            Terms such as ``"bs(age, df=4)"``. An intercept is added. The variables are restricted
            as for `group_effects`.

        Returns
        -------
        Effects
            The terms' coefficients. Its `predict` and `plot` give the curve and its bands.
        """
        record, found = self._live("cate()").vary(self._record, "cate()", formula)
        return self._effects(record, found, np.eye(len(found.names))[1:])

    def _effects(self, record: Record, found: Any, differences: Array) -> Effects:
        count = len(self._record.about.names)
        labels = found.labels if count == 1 else pd.Index(record.about.names)
        return Effects(record, labels, np.kron(np.eye(count), differences), found.curve)

    @suggest_keywords
    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        null: float = 0.0,
        alpha: float = 0.05,
        param: str | None = None,
    ) -> Sensitivity:
        """Bound the effect under an omitted confounder, for a linear model, an ATE or an ATT.

        Parameters
        ----------
        cf_y : float
            The share of the outcome's residual variance that the confounder explains.
        cf_d : float
            The same for the treatment, or for the inverse-probability weights of an ATE or ATT.
        rho : float
            The correlation of the errors that it causes in both. One is the worst case.
        null : float
            The value that robustness values refer to.
        alpha : float
            The one-sided level of each bound's confidence limit.
        param : str, optional
            The coefficient. By default the first.

        Returns
        -------
        Sensitivity
        """
        record, scenario = self._record, Scenario(cf_y, cf_d, rho, null, alpha)
        if reason := why_not(record):
            raise ValueError(
                f"sensitivity() is for the linear score without instruments, ATE and ATT: {reason}."
            )
        if param is not None:
            check_option("param", param, record.about.names)
        j = 0 if param is None else record.about.names.index(param)
        return Sensitivity(record, j, self._scale(j), scenario, functools.partial(self._short, j))

    def _scale(self, j: int) -> Scale:
        rows = self._record.rows
        if self._record.about.score == "linear":
            assert rows.resid is not None
            return scale_of(self._record, j, rows.resid)
        observed, fitted = self._by_arm("sensitivity()")
        return scale_of(self._record, j, observed - fitted)

    def _short(self, j: int, controls: tuple[str, ...]) -> tuple[float, Scale]:
        short = FollowUps(*self._live("benchmark()").without(self._record, controls))
        return float(short._record.point.params[j]), short._scale(j)

    def _robustness_value(self) -> float | None:
        """Return the first coefficient's, for a table, if the model has one."""
        return None if why_not(self._record) else self.sensitivity().robustness_value

    def _by_arm(self, what: str) -> tuple[Array, Array]:
        """Return the outcome, and its regression in each row's own arm."""
        rows = self._record.rows
        pairs = [(rows.observed[n], rows.predicted[n]) for n in rows.observed if n.startswith("g")]
        if self._record.about.score == "att":
            pairs.append(self._live(f"For the ATT, {what}").treated_arm())
        observed, predicted = np.swapaxes(pairs, 0, 1)
        return np.nansum(observed, axis=0), np.where(np.isnan(observed), 0, predicted).sum(axis=0)

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome's fitted mean, given the treatment, the controls and any effects."""
        about, rows = self._record.about, self._record.rows
        self._require_predictions("fittedvalues", AttributeError)
        if about.score in ("ate", "att", "ame"):
            values = self._by_arm("fittedvalues")[1]
        else:
            values = rows.observed[about.outcome] - rows.resid
        return self._by_row({0: values})[0].rename(None)

    def _require_predictions(self, what: str, error: type[Exception]) -> None:
        if reason := _NO_PREDICTIONS.get(self._record.about.score):
            raise error(f"There is no {what}: {reason}. See nuisance_predictions.")

    @suggest_keywords
    def predict(
        self, newdata: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> pd.Series:
        """Return the outcome's mean in new rows, with transforms and levels as they were learned.

        Parameters
        ----------
        newdata : table, optional
            With the columns of the treatments, controls and effects. By default `fittedvalues`.
        offset, exposure : str or array_like, optional
            For Poisson. By default they are read from the columns that the model named.

        Returns
        -------
        pandas.Series
            With the data's index, and NaN where a value is missing.
        """
        self._require_predictions("predict()", ValueError)
        if newdata is None and offset is None and exposure is None:
            return self.fittedvalues
        if self._record.about.cross_fit:
            raise ValueError(
                "After cross_fit= there is one fit per block and none for new rows. Fit without "
                "it to predict; fittedvalues has the held-out predictions."
            )
        return self._live("predict(newdata)").predict(
            newdata, {"offset": offset, "exposure": exposure}
        )

    def get_margeff(self, *args: Any, **kwargs: Any) -> Any:
        """Point to the scores whose coefficient is a marginal effect."""
        raise NotImplementedError(
            "Derivatives of a learned fit are biased, so there is no get_margeff. Use score='ame' "
            "for the average marginal effect of a continuous treatment, on a binary outcome too, "
            "or score='ate' for a binary treatment. The effect is then in params."
        )
