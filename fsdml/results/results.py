"""The results object. It delegates: the mathematics lives in `fsdml.inference`."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import pandas as pd

from fsdml._options import AggregateKind, CovType
from fsdml.covariance.cov_types import CovarianceOptions
from fsdml.diagnostics.cluster_influence import cluster_influence, variance_components
from fsdml.diagnostics.complexity import complexity
from fsdml.diagnostics.orthogonality import OrthogonalityCheck
from fsdml.errors import suggest_keywords
from fsdml.inference import hypotheses, instruments
from fsdml.inference.anderson_rubin import ConfidenceSet
from fsdml.inference.confounding import Scale, why_not
from fsdml.inference.distributions import TestResult
from fsdml.plots.event_study import Timeline, event_levels, plot_event_study
from fsdml.plots.fit_diagnostics import plot_diagnostics, plot_weak_iv
from fsdml.record import Record, Replicates
from fsdml.results import model_link
from fsdml.results.derived_effects import (
    Effects,
    aggregated,
    cohorts_of,
    effects_along_curve,
    effects_by_group,
    pretrend_facts,
)
from fsdml.results.explanation import Explanation, explained
from fsdml.results.model_link import ModelLink, SavedModel
from fsdml.results.reported import Reported, nuisance_table
from fsdml.results.sensitivity import Scenario, Sensitivity, bias_scale, sensitivity_of
from fsdml.results.storage import read_record, write_record
from fsdml.search.lack_of_fit import LackOfFit


class DMLResults(Reported):
    """The result of `fit`, or of `fsdml.load`. It is not built directly.

    Members that statsmodels also has keep their meanings and return types. Per-row outputs
    carry the user's index.
    """

    def __init__(self, record: Record, refitter: ModelLink = None) -> None:
        super().__init__(record, None if record.cohorts is None else record.cohorts.cells)
        self._refitter = refitter

    def __getstate__(self) -> dict[str, Any]:
        """Keep the model only if it pickles: a user's lambda must not cost them the result."""
        return {"record": self._record, "refitter": model_link.pickled(self._refitter)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        DMLResults.__init__(self, state["record"], model_link.unpickled(state["refitter"]))

    def _live(self, what: str) -> ModelLink:
        return model_link.require(self._refitter, what)

    def _by_row(self, columns: dict[Any, Any]) -> pd.DataFrame:
        return pd.DataFrame(columns, index=self._record.rows.index.copy(), copy=True)

    def __repr__(self) -> str:
        about = self._record.about
        return (
            f"<DMLResults: {about.formula or about.title}; see .summary()>\n{self.summary_frame()}"
        )

    @property
    def model(self) -> Any:
        """The model. For a loaded result, only its `endog_names` and `exog_names`."""
        about = self._record.about
        saved = SavedModel(about.outcome, list(about.names))
        return self._refitter.model if self._refitter else saved

    @property
    def resid(self) -> pd.Series:
        """The outcome less its fit. For one ATE, ATT, LATE or AME, the score itself."""
        if self._record.rows.resid is None:
            raise AttributeError("This model has no one residual for each row. See score_obs.")
        return self._by_row({0: self._record.rows.resid})[0].rename(None)

    @property
    def score_obs(self) -> pd.DataFrame:
        """Each row's score at the estimate, times its weight: one column per moment."""
        record = self._record
        return self._by_row(dict(zip(record.about.moments, record.rows.scores.T, strict=True)))

    @property
    def nuisance_predictions(self) -> pd.DataFrame:
        """The fitted nuisances, one column each. Propensities are shown before clipping."""
        return self._by_row(self._record.rows.eta)

    @property
    def cross_fit_folds(self) -> list[pd.DataFrame]:
        """For each repetition of cross-fitting, every row's fold in each dimension."""
        folds = self._record.folds or {}
        draws = zip(*folds.values(), strict=True)
        return [self._by_row(dict(zip(folds, draw, strict=True))) for draw in draws]

    def explain(self) -> Explanation:
        """Compare the estimates with those of linear controls, and split the gap by control.

        Returns
        -------
        Explanation
            With `linear`, `contributions`, `summary()` and `plot()`.
        """
        explainer = self._live("explain()").explainer(self._record)
        return explained(self._record, self._labels, explainer)

    def nuisance_summary(self) -> pd.DataFrame:
        """Return each nuisance's learner, tuning outcome, number of terms and fit.

        `dof` is the trace of the smoother. `rmse` and `r2` are in sample, or out of fold after
        cross-fitting. `holdout_ratio` is the overfitting guard's statistic. `added_terms` lists
        what the default learner's search found, and a stack has a `weight[...]` for each member.
        """
        return nuisance_table(self._record.reports)

    @suggest_keywords
    def get_robustcov_results(
        self,
        cov_type: CovType = "psd",
        cluster: Any = None,
        *,
        use_t: bool | None = None,
        use_correction: bool = False,
    ) -> DMLResults:
        """Return the same estimates with another covariance.

        Parameters
        ----------
        cov_type, use_t, use_correction
            As for `fit`.
        cluster : optional
            Other clusters, given as for the model. The GMM weight stays as it was estimated, so
            the J test is not carried over.
        """
        options = CovarianceOptions(cov_type, use_t, use_correction)
        record = model_link.with_covariance(self._record, self._refitter, options, cluster)
        if cluster is None:
            self._keep(record.replicates)
        return DMLResults(record, self._refitter)

    def _keep(self, replicates: Replicates | None) -> None:
        """Store the first leave-one-cluster-out estimates found, so that `save` writes them."""
        self._record = replace(self._record, replicates=self._record.replicates or replicates)

    def j_test(self) -> TestResult:
        """Return Hansen's test of the over-identifying restrictions.

        After ``method="one-step"`` it is the statistic of the two-step estimate.
        """
        return hypotheses.j_test(self._record)

    def first_stage(self) -> pd.DataFrame:
        """Return each endogenous treatment's first-stage strength.

        The columns are the partial R², the cluster-robust F and its p-value, the effective F of
        Montiel Olea and Pflueger, and the conditional F of Sanderson and Windmeijer.
        """
        return instruments.first_stage(self._record)

    def anderson_rubin(self, value: Any = 0.0) -> TestResult:
        """Test that the endogenous coefficients equal `value`, however weak the instruments.

        Under "adaptive" it takes that rule's small-sample form, and otherwise uses PSD.
        """
        return instruments.ReducedForm(self._record).anderson_rubin().test(value)

    def weak_iv_conf_set(self, alpha: float = 0.05) -> ConfidenceSet:
        """Return the values of one endogenous coefficient that `anderson_rubin` does not reject."""
        return instruments.ReducedForm(self._record).anderson_rubin().confidence_set(alpha)

    def cluster_influence(self) -> pd.DataFrame:
        """Return each cluster's size, partial leverage and delete-one estimate.

        Leverages sum to one in each dimension, and `effective_clusters` is the inverse of their
        sum of squares. The estimates are the jackknife's replicates, so they may take refits.
        """
        replicates = model_link.any_replicates(self._record, self._refitter)
        self._keep(replicates)
        return cluster_influence(self._record, replicates)

    def variance_components(self) -> pd.DataFrame:
        """Return the share of each coefficient's variance due to each set of dimensions.

        If the intersection of all dimensions dominates, the score is degenerate: the paper's
        theory does not apply, and the PSD covariance is conservative.
        """
        return variance_components(self._record)

    def complexity(self) -> pd.DataFrame:
        """Return each nuisance's v_n and the rate terms of the paper's Theorems 1 and 2.

        The theorems' constants are unknown and set to one. The numbers compare learners, and are
        never a pass or a fail.
        """
        return complexity(self._record)

    def check_orthogonality(self, alpha: float = 0.05) -> OrthogonalityCheck:
        """Test that the mean score does not move when each nuisance is perturbed."""
        return self._live("check_orthogonality()").orthogonality(self._record, alpha)

    def check_lack_of_fit(self) -> LackOfFit:
        """Search the residuals for thresholds, interactions and indices that the learner missed.

        This is the search by which the default learner grows. The result has `passed`, `terms`
        and `table`.
        """
        return model_link.lack_of_fit(self._record, self._refitter)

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
        return effects_by_group(self._record, self._refitter, by)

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
        return effects_along_curve(self._record, self._refitter, formula)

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
        scenario = Scenario(cf_y, cf_d, rho, null, alpha)
        return sensitivity_of(self._record, self._refitter, scenario, param, self._short)

    def _short(self, j: int, controls: tuple[str, ...]) -> tuple[float, Scale]:
        record, link = self._live("benchmark()").without(self._record, controls)
        return float(record.point.params[j]), bias_scale(record, link, j)

    def _robustness_value(self) -> float | None:
        """Return the first coefficient's, for a table, if the model has one."""
        return None if why_not(self._record) else self.sensitivity().robustness_value

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome's fitted mean, given the treatment, the controls and any effects."""
        return model_link.fitted_values(self._record, self._refitter)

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
        return model_link.predictions(self._record, self._refitter, newdata, offset, exposure)

    def get_margeff(self, *args: Any, **kwargs: Any) -> Any:
        """Point to the scores whose coefficient is a marginal effect."""
        raise NotImplementedError(
            "Derivatives of a learned fit are biased, so there is no get_margeff. Use score='ame' "
            "for the average marginal effect of a continuous treatment, on a binary outcome too, "
            "or score='ate' for a binary treatment. The effect is then in params."
        )

    @suggest_keywords
    def aggregate(self, kind: AggregateKind = "event", *, window: Any = None) -> Effects:
        """Average the group-time effects of `fsdml.did`, weighting cohorts by their size.

        Parameters
        ----------
        kind : {"event", "group", "calendar", "simple"}
            By time since treatment, by cohort, by period, or over all treated cells.
        window : (int, int), optional
            Use only the cells from the first to the last of these times since treatment.

        Returns
        -------
        Effects
            Its `overall` is the mean over the treated event times or the periods, or over the
            cohorts by size.
        """
        return aggregated(self._record, kind, window)

    def pretrend_test(self) -> Any:
        """Test that every group-time effect before treatment is zero, as R's did does.

        With many cells for the clusters, ``aggregate("event").pretrend_test()`` is more reliable.
        """
        return self._test_zero(
            cohorts_of(self._record, "pretrend_test()").events < -self._anticipation
        )

    def _facts(self) -> dict[str, str]:
        return pretrend_facts(self._record, self.pretrend_test)

    def _timeline(self, term: str | None) -> tuple[Timeline, Any]:
        if self._record.cohorts is not None:
            return self.aggregate("event")._timeline(term)
        levels = event_levels(self._record.about.timelines or {}, term)
        return Timeline.of_levels(levels), self._subset(list(filter(None, levels.values())))

    @suggest_keywords
    def plot_event_study(
        self, ax: Any = None, *, alpha: float = 0.05, joint: bool = True, term: str | None = None
    ) -> Any:
        """Plot the effects over time, and return the figure. See `fsdml.plot_event_study`."""
        return plot_event_study(self, ax=ax, alpha=alpha, joint=joint, term=term)

    def plot_diagnostics(self, ax: Any = None) -> Any:
        """Plot residual on residual, nuisance fit, cluster influence and any overlap.

        `ax` is one axes for each panel, or a single one whose place they share. Returns the figure.
        """
        return plot_diagnostics(self._record, ax)

    @suggest_keywords
    def plot_weak_iv(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Plot the Anderson-Rubin and Wald p-values against the coefficient; return the figure."""
        return plot_weak_iv(self._record, ax, alpha)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file of arrays and JSON, which `fsdml.load` reads.

        The file holds per-row values of the outcome, treatments and instruments, so share it as
        you would the data. If writing fails, an existing file is left whole.
        """
        write_record(self._record, path)


def load(path: str | os.PathLike[str]) -> DMLResults:
    """Read a result written by `DMLResults.save`. No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    DMLResults
        It gives the same summary, tests, tables and plots. What needs a refit raises an error.
    """
    return DMLResults(read_record(path))
