"""The pipeline that every model shares: nuisances, GMM, covariance, results."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fsdml.covariance.cov_types import CovarianceOptions
from fsdml.covariance.linearised import Linearised
from fsdml.covariance.sandwich import ScoreCovariance
from fsdml.covariance.variances_only import fit_covariance
from fsdml.data.selection import Provenance
from fsdml.diagnostics.advice import grave
from fsdml.diagnostics.small_sample import compare_with_linear, is_small
from fsdml.engine import gmm
from fsdml.engine.moments import LinearMoments, Moments
from fsdml.errors import (
    IdentificationError,
    Note,
    check_count,
    check_flag,
    check_option,
    emit,
    suggest_keywords,
)
from fsdml.models.crossfit import cross_fit
from fsdml.models.nuisances import Nuisances, full_sample
from fsdml.models.refitter import Refitter
from fsdml.models.run import FitOptions
from fsdml.record import About, Cohorts, Point, Record, Rows
from fsdml.results.results import DMLResults
from fsdml.sample.clusters import Clusters
from fsdml.scores.base import Remarks, Score
from fsdml.support.labelled import by_labels
from fsdml.support.linalg import weighted
from fsdml.support.parallel import blas_threads_for, one_blas_thread, progress


@dataclass(frozen=True)
class ModelOptions:
    """The options that every model takes."""

    seed: int
    n_jobs: int | None
    check_overfit: bool


def settings(random_state: Any, n_jobs: int | None, check_overfit: bool) -> ModelOptions:
    """Validate the shared options, and fix one seed for the model's life."""
    if random_state is None or isinstance(
        random_state, np.random.Generator | np.random.RandomState
    ):
        source = np.random.default_rng() if random_state is None else random_state
        random_state = int.from_bytes(source.bytes(4), "little")
    check_count("random_state", random_state, 0)
    check_flag("check_overfit", check_overfit)
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be None, a number of workers, or -1 for all, not {n_jobs!r}."
        )
    return ModelOptions(int(random_state) % 2**32, n_jobs, check_overfit)


@dataclass(frozen=True)
class Description:
    """What a model says of itself before it is fitted."""

    formula: str | None
    score: str
    outcome: str
    terms: tuple[str, ...]
    instrumented: bool = False
    clip: float | None = None
    cohorts: Cohorts | None = None


@dataclass(frozen=True, eq=False)
class _Draw:
    nuisances: Nuisances
    remarks: Remarks
    moments: Moments
    estimate: gmm.Estimate
    number: int

    @property
    def notes(self) -> list[Note]:
        return [*self.nuisances.notes, *self.remarks.notes, *self.estimate.notes]


class Model:
    """Learns its nuisances on the first `fit`, and reuses them afterwards."""

    def _set_up(
        self,
        score: Score,
        provenance: Provenance,
        description: Description,
        options: ModelOptions,
        remarks: Sequence[Note] = (),
    ) -> None:
        with one_blas_thread:
            self._score, notes = score.screened()
        self._provenance, self._description, self._settings = provenance, description, options
        self._notes = (*provenance.notes, *remarks, *notes)
        self._learned: dict[tuple[int | None, int], tuple[Nuisances, Remarks]] = {}
        emit(self._notes)

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._description.outcome

    @property
    def exog_names(self) -> list[str]:
        """The parameters' names."""
        return list(self._score.names)

    def __repr__(self) -> str:
        text = self._description.formula or self._score.title
        return f"<{type(self).__name__}: {text}; {self._score.sample.n_rows:,} rows; call .fit()>"

    def __getattr__(self, name: str) -> Any:
        of_results = not name.startswith("_") and hasattr(DMLResults, name)
        hint = f" It belongs to the result: write .fit().{name}." if of_results else ""
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.{hint}")

    @suggest_keywords
    def fit(
        self,
        cov_type: str = "psd",
        *,
        method: str = "two-step",
        initial_weight: Any = None,
        use_t: bool | None = None,
        use_correction: bool = False,
        cross_fit: int | None = None,
        n_rep: int = 1,
    ) -> DMLResults:
        """Estimate the parameters by debiased GMM.

        Parameters
        ----------
        cov_type : {"psd", "adaptive", "cgm", "cgm-raw", "jackknife"}
            "adaptive" is recommended. It deletes each cluster, refits the nuisances, corrects for
            double counting and gives each coefficient its own degrees of freedom. "psd" is the
            paper's sum of the one-way cluster covariances, and "cgm" the same less the
            intersections; "cgm-raw" keeps that even if indefinite. "jackknife" is the plain sum
            of the one-way jackknife covariances.
        method : {"two-step", "one-step", "iterated"}
            How an over-identified model weights its moments.
        initial_weight : {"2sls", "identity"} or array_like, optional
            The first step's weight. By default "2sls" for the linear score, else "identity".
            A data frame is read by its labels.
        use_t : bool, optional
            Refer to t rather than the normal. By default "adaptive" and "jackknife" do. All but
            "adaptive" have (fewest clusters − 1) degrees of freedom.
        use_correction : bool
            Scale each cluster term of "psd" and "cgm" by its G/(G − 1).
        cross_fit : int, optional
            Cross-fit with this many folds per dimension. None or 0 learns on the full sample.
        n_rep : int
            Repeat cross-fitting on new folds, and take the median.

        Returns
        -------
        DMLResults
        """
        n_folds = _check_cross_fit(cross_fit, n_rep)
        options, clusters = (
            CovarianceOptions(cov_type, use_t, use_correction),
            self._score.sample.clusters,
        )
        options.check(clusters, n_folds)
        check_option("method", method, gmm.METHODS)
        run = FitOptions(options, clusters, method, initial_weight, n_folds, n_rep)
        record, refitter, notes = self._estimate(run)
        record = refitter.explainer(record).annotated(record)
        record = replace(record, notes=(*record.notes, *self._beside_linear(record, run)))
        emit([*notes, *record.covariance.notes, *grave(record)])
        return DMLResults(record, refitter)

    def _estimate(self, run: FitOptions) -> tuple[Record, Refitter, list[Note]]:
        """Also return the notes that this fit raised."""
        options, score = run.options, self._score
        meat = ScoreCovariance(run.clusters, options.sandwich, options.use_correction)
        first = by_labels(run.initial_weight, score.moment_names, "initial_weight", both=True)
        with blas_threads_for(score.n_controls):
            draws = []
            for number in progress(range(run.n_rep), run.n_rep, "Repetitions"):
                nuisances, remarks = self._nuisances(run.n_folds, number)
                moments = score.moments(nuisances.eta)
                estimate = gmm.estimate(moments, nuisances.weights, meat, run.method, first)
                draws.append(_Draw(nuisances, remarks, moments, estimate, number))
            draws, point = _aggregate(draws)
            refitter = Refitter(self, draws[0].estimate, run.n_folds, draws[0].number, run)
            notes = [*draws[0].notes, *meat.notes]
            record = self._record(draws, point, run, refitter, notes)
            return refitter.with_cautions(record), refitter, notes

    def _record(
        self,
        draws: list[_Draw],
        point: Point,
        run: FitOptions,
        refitter: Refitter,
        notes: list[Note],
    ) -> Record:
        rows, options = self._rows(draws[0]), run.options
        about = self._about(draws[0], rows, run.method, run.n_folds)
        linearised = Linearised.of(about, point, rows, run.clusters)
        if options.refits:
            linearised = replace(
                linearised, replicates=refitter.replicates(linearised, options.exact)
            )
        return Record(
            about=about,
            point=point,
            covariance=fit_covariance(linearised, options, self._description.cohorts),
            clusters=run.clusters,
            rows=rows,
            reports=draws[0].nuisances.reports,
            notes=tuple(dict.fromkeys([*self._notes, *notes])),
            replicates=linearised.replicates,
            folds=_fold_table(draws, self._score.sample.clusters),
            shortfall=refitter.shortfall(linearised),
            cohorts=self._description.cohorts,
        )

    def _twin(self, score: Score, same_nuisances: bool = False, **described: Any) -> Model:
        """Return this model with another score on the same rows."""
        twin = copy.copy(self)
        twin._score, twin._learned = score, self._learned if same_nuisances else {}
        twin._description = replace(self._description, **described)
        return twin

    def _beside_linear(self, record: Record, run: FitOptions) -> list[Note]:
        """In a small sample, compare the fit with one on linear controls."""
        is_compared = record.about.score == "linear" and is_small(record)
        score = self._score.with_linear_controls() if is_compared else None
        if score is None:
            return []
        options = replace(run.options, cov_type=run.options.sandwich)
        try:
            linear = self._twin(score)._estimate(FitOptions(options, run.clusters, run.method))[0]
        except IdentificationError:
            return []
        return compare_with_linear(record, linear)

    def _nuisances(self, n_folds: int | None, draw: int) -> tuple[Nuisances, Remarks]:
        if (n_folds, draw) not in self._learned:
            score, seed, n_jobs = self._score, self._settings.seed, self._settings.n_jobs
            if n_folds:
                found = cross_fit(score, n_folds, seed, draw, n_jobs)
            else:
                found = full_sample(score, seed, self._settings.check_overfit, n_jobs)
            self._learned[n_folds, draw] = found, score.review(found.eta)
        return self._learned[n_folds, draw]

    @one_blas_thread
    def _rows(self, draw: _Draw) -> Rows:
        found, moments, theta = draw.nuisances, draw.moments, draw.estimate.params
        return Rows(
            self._provenance.index,
            found.weights,
            weighted(moments.scores(theta), found.weights),
            moments.residuals(theta),
            self._score.leverage(found.eta, moments, theta, found.weights),
            moments if isinstance(moments, LinearMoments) else None,
            dict(found.eta),
            found.observed,
            found.predicted,
            self._score.loadings(found.eta, moments, theta, found.weights),
        )

    def _about(self, draw: _Draw, rows: Rows, method: str, n_folds: int | None) -> About:
        score, description, offset = self._score, self._description, self._provenance.offset
        used = [report.learner for report in draw.nuisances.reports.values()]
        lags = self._provenance.facts or {}
        return About(
            title=score.title,
            formula=description.formula,
            score=description.score,
            outcome=description.outcome,
            names=score.names,
            terms=description.terms,
            moments=score.moment_names or tuple(f"psi{j + 1}" for j in range(rows.scores.shape[1])),
            instrumented=description.instrumented,
            learner=", ".join(dict.fromkeys(u for u in used if u != "constant")) or "none",
            effects={effect.name: effect.count for effect in score.sample.effects},
            weights=self._provenance.weights_name,
            dropped=dict(self._provenance.dropped),
            facts=draw.remarks.facts | (offset.facts if offset else {}) | lags,
            method=method,
            cross_fit=n_folds,
            seed=self._settings.seed,
            clip=description.clip,
            timelines=self._provenance.timelines,
        )


def _check_cross_fit(n_folds: int | None, n_rep: int) -> int | None:
    check_count("n_rep", n_rep, 1)
    if n_folds:
        check_count("cross_fit, the number of folds per dimension,", n_folds, 2)
        return int(n_folds)
    if n_rep > 1:
        raise ValueError("n_rep repeats cross-fitting, so it needs cross_fit= as well.")
    return None


def _aggregate(draws: list[_Draw]) -> tuple[list[_Draw], Point]:
    """Take medians over the draws, and put the one nearest the median first."""
    estimates = np.array([draw.estimate.params for draw in draws])
    if len(draws) == 1:
        only = draws[0].estimate
        return draws, Point(only.params, estimates, only.influence[None], only.j_statistic)
    params, spread = np.median(estimates, axis=0), np.ptp(estimates, axis=0)
    distance = np.abs((estimates - params) / np.where(spread > 0, spread, 1)).sum(axis=1)
    order = np.argsort(distance.round(9), kind="stable")
    draws = [draws[number] for number in order]
    statistics = [d.estimate.j_statistic for d in draws if d.estimate.j_statistic is not None]
    influence = np.array([draw.estimate.influence for draw in draws])
    j_statistic = float(np.median(statistics)) if statistics else None
    return draws, Point(params, estimates[order], influence, j_statistic)


def _fold_table(draws: list[_Draw], clusters: Clusters) -> dict[str, Any] | None:
    folds = [draw.nuisances.row_folds for draw in draws if draw.nuisances.row_folds is not None]
    if not folds:
        return None
    columns = np.array([np.vstack(draw) for draw in folds]).swapaxes(0, 1)
    names = [
        each.name if each.clusters_per_row == 1 else f"{each.name}[{side.name}]"
        for each in clusters
        for side in each.margins
    ]
    return dict(zip(names, columns, strict=True))


_Refitter = Refitter  # the name in pickles from the first release
