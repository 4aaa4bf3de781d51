"""The results object. It delegates: the mathematics lives in `fsdml.inference`."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fsdml.covariance.cov_types import CovarianceOptions
from fsdml.covariance.effects_correction import with_shrinkage
from fsdml.covariance.linearised import linearised_of
from fsdml.covariance.variances_only import fit_covariance
from fsdml.diagnostics import cluster_influence as structure
from fsdml.diagnostics.advice import grave
from fsdml.diagnostics.complexity import complexity
from fsdml.diagnostics.gap import Gap
from fsdml.diagnostics.orthogonality import OrthogonalityCheck
from fsdml.errors import Note, emit, suggest_keywords, warning
from fsdml.inference import hypotheses, instruments
from fsdml.inference.anderson_rubin import ConfidenceSet
from fsdml.inference.distributions import TestResult
from fsdml.record import Replicates
from fsdml.results.events import Events
from fsdml.results.explanation import Explanation
from fsdml.results.follow_ups import FollowUps
from fsdml.results.model_link import SavedModel
from fsdml.search.lack_of_fit import LackOfFit


class DMLResults(FollowUps, Events):
    """The result of `fit`, or of `fsdml.load`. It is not built directly.

    Members that statsmodels also has keep their meanings and return types. Per-row outputs
    carry the user's index.
    """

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
