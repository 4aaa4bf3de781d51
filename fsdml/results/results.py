"""The results object. It delegates: the mathematics lives in `fsdml.inference`."""

from __future__ import annotations

import functools
import os
import pickle
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fsdml._typing import Array
from fsdml.covariance.cov_types import CovarianceOptions
from fsdml.covariance.effects_correction import with_shrinkage
from fsdml.covariance.linearised import linearised_of
from fsdml.covariance.variances_only import fit_covariance
from fsdml.data.modifiers import read_curve, read_groups
from fsdml.diagnostics import cluster_influence as structure
from fsdml.diagnostics.advice import grave
from fsdml.diagnostics.complexity import complexity
from fsdml.diagnostics.orthogonality import OrthogonalityCheck
from fsdml.errors import DataError, Note, check_option, emit, suggest_keywords, warning
from fsdml.inference import hypotheses, instruments
from fsdml.inference.aggregates import KINDS, Scheme, aggregate, schemes
from fsdml.inference.anderson_rubin import ConfidenceSet
from fsdml.inference.confounding import Scale, scale_of, why_not
from fsdml.inference.distributions import TestResult
from fsdml.inference.gap import Gap
from fsdml.plots.event_study import Timeline, plot_event_study
from fsdml.record import Cohorts, Record, Replicates
from fsdml.results.derived_effects import Effects, describe_test
from fsdml.results.explanation import Explanation
from fsdml.results.model_link import ModelLink, SavedModel
from fsdml.results.reported import Reported
from fsdml.results.sensitivity import Scenario, Sensitivity
from fsdml.scores.registry import traits_of
from fsdml.scores.traits import OutcomeFit
from fsdml.search.lack_of_fit import LackOfFit


class DMLResults(Reported):
    """The result of `fit`, or of `fsdml.load`. It is not built directly.

    Members that statsmodels also has keep their meanings and return types. Per-row outputs
    carry the user's index.
    """

    def __init__(self, record: Record, refitter: ModelLink | None = None) -> None:
        super().__init__(record, None if record.cohorts is None else record.cohorts.cells)
        self._refitter = refitter

    def __getstate__(self) -> dict[str, Any]:
        """Keep the model only if it pickles: a user's lambda must not cost them the result."""
        try:
            refitter = pickle.dumps(self._refitter)
        except (pickle.PicklingError, AttributeError, TypeError):
            refitter = pickle.dumps(None)
        return {"record": self._record, "refitter": refitter}

    def __setstate__(self, state: dict[str, Any]) -> None:
        try:
            refitter = pickle.loads(state["refitter"])
        except (AttributeError, ImportError):  # the user's function is not defined in this process
            refitter = None
        DMLResults.__init__(self, state["record"], refitter)

    def _live(self, what: str) -> ModelLink:
        if self._refitter is None:
            raise DataError(
                f"{what} needs a refit or the fitted model, and this result was loaded without "
                "its data and model. "
                "Fit the model again."
            )
        return self._refitter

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
        return (
            self._refitter.model if self._refitter else SavedModel(about.outcome, list(about.names))
        )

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
        record = self._record
        explainer, params = self._live("explain()").explainer(record), record.point.params
        gap = Gap(record.about.names, params, self.bse.to_numpy(), explainer.linear)
        return Explanation(self._labels, gap, explainer.split(params), explainer.path)

    def nuisance_summary(self) -> pd.DataFrame:
        """Return each nuisance's learner, tuning outcome, number of terms and fit.

        `dof` is the trace of the smoother. `rmse` and `r2` are in sample, or out of fold after
        cross-fitting. `holdout_ratio` is the overfitting guard's statistic. `added_terms` lists
        what the default learner's search found, and a stack has a `weight[...]` for each member.
        """
        numbers = ["dof", "rmse", "r2", "holdout_ratio"]
        columns = ["learner", "tuning", "n_terms", "n_rows", *numbers]
        reports = self._record.reports
        rows = [[getattr(report, name) for name in columns] for report in reports.values()]
        table = pd.DataFrame(rows, list(reports), columns).astype(dict.fromkeys(numbers, float))
        table["added_terms"] = ["; ".join(report.added) for report in reports.values()]
        for name, report in reports.items():
            for member, weight in report.stack:
                table.loc[name, f"weight[{member}]"] = weight
        return table

    @suggest_keywords
    def get_robustcov_results(
        self,
        cov_type: str = "psd",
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
        record = self._record
        fresh: list[Note] = []
        if cluster is not None:
            clusters, fresh = self._live("Clustering anew").clusters(cluster)
            notes = (*(note for note in record.notes if not note.on_clusters), *fresh)
            point = replace(record.point, j_statistic=None)
            record = replace(record, clusters=clusters, notes=notes, point=point, replicates=None)
            record = replace(
                record, shortfall=self._live("Clustering anew").shortfall(linearised_of(record))
            )
        options = CovarianceOptions(cov_type, use_t, use_correction)
        options.check(record.clusters, record.about.cross_fit)
        if options.refits:
            owner = self if cluster is None else DMLResults(record, self._refitter)
            record = replace(
                record, replicates=owner._replicates(f"cov_type={cov_type!r}", options.exact)
            )
        found = fit_covariance(linearised_of(record), options, record.cohorts)
        record = replace(record, covariance=found)
        record = self._refitter.with_cautions(record) if self._refitter else record
        emit([*fresh, *record.covariance.notes, *grave(record)])
        return DMLResults(record, self._refitter)

    def _replicates(self, what: str, exact: bool) -> Replicates:
        """Return exact or cheap deletions. A loaded result makes do with those that it has."""
        stored = self._record.replicates
        if stored and self._refitter is None and (not exact or all(d.exact for d in stored)):
            return stored if exact else with_shrinkage(self._record, stored)
        if self._record.about.cross_fit:
            raise ValueError(f"{what} refits full-sample nuisances. Fit without cross_fit=.")
        replicates = self._live(what).replicates(self._linearised, exact)
        if stored is None:
            self._record = replace(self._record, replicates=replicates)
        return replicates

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
        replicates = self._record.replicates or self._replicates("cluster_influence()", True)
        if any(np.isnan(each.estimates).any() for each in replicates):
            emit([warning("Without some clusters the model is not identified: those show NaN.")])
        return structure.cluster_influence(self._record, replicates)

    def variance_components(self) -> pd.DataFrame:
        """Return the share of each coefficient's variance due to each set of dimensions.

        If the intersection of all dimensions dominates, the score is degenerate: the paper's
        theory does not apply, and the PSD covariance is conservative.
        """
        return structure.variance_components(self._record)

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
        if self._record.about.cross_fit:
            raise ValueError(
                "check_lack_of_fit() examines one full-sample fit. Fit without cross_fit=."
            )
        return self._live("check_lack_of_fit()").lack_of_fit()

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
        record, found = self._live("group_effects()").vary(
            self._record, "group_effects()", read_groups, by
        )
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
        record, found = self._live("cate()").vary(self._record, "cate()", read_curve, formula)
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
        return scale_of(self._record, j, self._outcome_fit("sensitivity()")[1])

    def _short(self, j: int, controls: tuple[str, ...]) -> tuple[float, Scale]:
        short = DMLResults(*self._live("benchmark()").without(self._record, controls))
        return float(short._record.point.params[j]), short._scale(j)

    def _robustness_value(self) -> float | None:
        """Return the first coefficient's, for a table, if the model has one."""
        return None if why_not(self._record) else self.sensitivity().robustness_value

    def _outcome_fit(self, what: str) -> OutcomeFit:
        """Return the outcome's fitted mean and residual in each row."""
        record = self._record
        traits = traits_of(record)
        assert traits.outcome_fit is not None
        if traits.has_companion:
            record = self._live(f"For the {traits.label}, {what}").with_companion(record)
        return traits.outcome_fit(record)

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome's fitted mean, given the treatment, the controls and any effects."""
        self._require_predictions("fittedvalues", AttributeError)
        return self._by_row({0: self._outcome_fit("fittedvalues")[0]})[0].rename(None)

    def _require_predictions(self, what: str, error: type[Exception]) -> None:
        if reason := traits_of(self._record).no_predictions:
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

    def _cohorts(self, what: str) -> Cohorts:
        if self._record.cohorts is None:
            raise ValueError(
                f"{what} is for the group-time effects of fsdml.did. For a regression with i(), "
                "use t_test for an average and wald_test for the periods before treatment."
            )
        return self._record.cohorts

    @suggest_keywords
    def aggregate(self, kind: str = "event", *, window: Any = None) -> Effects:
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
        cohorts = self._cohorts("aggregate()")
        kind = "event" if kind == "dynamic" else kind  # its name in R's did
        check_option("kind", kind, KINDS)
        rows, mean = schemes(cohorts, kind, _within(cohorts, window, kind))
        overall = None if mean is None or mean is rows else self._averaged(mean)
        if kind == "event":
            timeline = Timeline("Time since treatment", rows.labels.tolist(), cohorts.references, 0)
            result = self._averaged(rows, overall=overall, timeline=timeline)
        else:
            equal = np.eye(len(rows.names))[1:] - np.eye(len(rows.names))[0]
            result = self._averaged(rows, overall=overall, equal=equal)
        emit(note for note in result._covariance.notes if note not in self._covariance.notes)
        return result

    def _averaged(self, scheme: Scheme, **parts: Any) -> Effects:
        return Effects(aggregate(self._record, scheme), scheme.labels, **parts)

    def pretrend_test(self) -> Any:
        """Test that every group-time effect before treatment is zero, as R's did does.

        With many cells for the clusters, ``aggregate("event").pretrend_test()`` is more reliable.
        """
        return self._test_zero(self._cohorts("pretrend_test()").events < -self._anticipation)

    def _facts(self) -> dict[str, str]:
        cohorts = self._record.cohorts
        if cohorts is None or not (cohorts.events < -self._anticipation).any():
            return {}
        if not self._covariance.is_joint:
            return {"Pre-trends": "too many effects; see aggregate('event')"}
        return {"Pre-trends": describe_test(self.pretrend_test)}

    def _timeline(self, term: str | None) -> tuple[Timeline, Any]:
        if self._record.cohorts is not None:
            return self.aggregate("event")._timeline(term)
        known = self._record.about.timelines or {}
        if not known:
            raise ValueError(
                "plot_event_study() needs a result of fsdml.did, or a treatment such as "
                "i(event, ref=-1) or i(year, treated, ref=2004). See plot_coefs()."
            )
        if term is not None:
            check_option("term", term, known)
        # Beside its interaction with the treated, a plain i() holds the period effects.
        levels = known[term or max(known, key=lambda each: _n_factors(known[each]))]
        names = [name for name in levels.values() if name]
        rows = np.eye(len(self._labels))[self._labels.get_indexer(names)]
        return Timeline.of_levels(levels), self._combined(rows)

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
        from fsdml.plots.fit_diagnostics import plot_diagnostics

        return plot_diagnostics(self._record, ax)

    @suggest_keywords
    def plot_weak_iv(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Plot the Anderson-Rubin and Wald p-values against the coefficient; return the figure."""
        from fsdml.plots.fit_diagnostics import plot_weak_iv

        return plot_weak_iv(self._record, ax, alpha)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file of arrays and JSON, which `fsdml.load` reads.

        The file holds per-row values of the outcome, treatments and instruments, so share it as
        you would the data. If writing fails, an existing file is left whole.
        """
        from fsdml.results.storage import write_record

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
    from fsdml.results.storage import read_record

    return DMLResults(read_record(path))


def _n_factors(levels: Mapping[str, str | None]) -> int:
    return next(filter(None, levels.values())).replace("::", "").count(":")


def _within(cohorts: Cohorts, window: Any, kind: str) -> Any:
    if window is None:
        return np.ones(len(cohorts.events), dtype=bool)
    if np.shape(window) != (2,):
        raise ValueError(f"window must be two event times, such as (-4, 4), not {window!r}.")
    low, high = np.array(window, dtype=float)  # None leaves an end open
    kept = ~((cohorts.events < low) | (cohorts.events > high))
    if not (kept & ((cohorts.events >= 0) | (kind == "event"))).any():
        raise ValueError(
            f"The window {window!r} holds no effect to average. Event times run from "
            f"{cohorts.events.min():g} to {cohorts.events.max():g}."
        )
    return kept
