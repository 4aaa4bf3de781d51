"""Run a score's requests for nuisances: on all rows, on a cross-fitting split, or as a refit."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fsdml._typing import Array, Mask
from fsdml.errors import IdentificationError, Note
from fsdml.learners.auto import Auto
from fsdml.learners.base import Learner, Report, Task
from fsdml.learners.guard import check_overfit
from fsdml.learners.linear.added import Additions
from fsdml.learners.linear.gram import Terms
from fsdml.learners.linear.irls import FAMILIES
from fsdml.learners.linear.separation import Overlap
from fsdml.learners.smoother import smoother_of
from fsdml.sample.controls import Controls
from fsdml.sample.design import Sample
from fsdml.support.linalg import unit_mean, weighted
from fsdml.support.parallel import blas_threads_for, parallel_map

Frozen = dict[tuple[str, ...], Learner]


@dataclass(frozen=True, eq=False)
class Request:
    """One nuisance: a target, what predicts it, and the rows and extra weights to train on."""

    name: str
    target: Array
    controls: Controls
    learner: Learner
    kind: str = "mean"
    subset: Mask | None = None
    weights: Array | None = None
    forced: Array | None = None
    exposure: Array | None = None  # multiplies a Poisson mean
    overlap: Overlap | None = None

    @property
    def batch(self) -> object:
        """Equal for requests that can share one basis and one Gram matrix."""
        if self.learner._on_basis and self.kind == "mean":
            return self.learner, self.controls, id(self.subset), id(self.weights)
        return self.name

    def compare(self, values: Array) -> tuple[Array, Array]:
        """Return the target, NaN outside its subset, and its prediction on the same scale."""
        observed = (
            self.target if self.subset is None else np.where(self.subset, self.target, np.nan)
        )
        mean = values if self.forced is None else FAMILIES[self.kind].mean(values)
        return observed, weighted(mean, self.exposure)

    def working(self, values: Array, floor: float = 1e-14) -> tuple[Array, Array]:
        """Return the residuals of the least squares around a fit, and its slopes G′.

        Residuals are zero outside the subset. No slope is below `floor` times the mean.
        """
        predicted, slope = self.compare(values)[1], np.ones(len(values))
        if self.kind == "probability":
            slope = predicted * (1 - predicted)
        elif self.kind != "mean":
            slope = weighted(FAMILIES[self.kind].slope(values), self.exposure)
        slope = np.maximum(slope, floor * (abs(slope.mean()) + 1e-10))
        return weighted(self.target - predicted, self.subset) / slope, slope


@dataclass(eq=False)
class Learned:
    """What training produced, by nuisance name."""

    values: dict[str, Array] = field(default_factory=dict)
    slopes: dict[str, Array] = field(default_factory=dict)
    reports: dict[str, Report] = field(default_factory=dict)
    frozen: Frozen = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)

    def update(self, other: Learned) -> None:
        self.values.update(other.values)
        self.slopes.update(other.slopes)
        self.reports.update(other.reports)
        self.frozen.update(other.frozen)
        self.notes += other.notes


@dataclass(frozen=True, eq=False)
class Plan:
    """Where to train and predict; None means every row. `frozen` replaces tuning in a refit.

    While `scouting` for terms to add, a learner that grows stands in for every other.
    """

    sample: Sample
    seed: int = 0
    guard: bool = False
    train: Mask | None = None
    predict: Mask | None = None
    frozen: Mapping[tuple[str, ...], Learner] = field(default_factory=dict)
    added: Additions = field(default_factory=dict)
    scouting: bool = False


class Trainer:
    """Learns nuisances as a score asks for them, and keeps the record."""

    def __init__(self, plan: Plan, n_jobs: int | None = 1) -> None:
        self._plan, self._n_jobs = plan, n_jobs
        self.learned = Learned()
        self.requests: dict[str, Request] = {}

    def fitted(self, name: str) -> Learner:
        """Return the learner of a nuisance whose target varies, with its tuning fixed."""
        return next(learner for names, learner in self.learned.frozen.items() if name in names)

    def curve(self, name: str) -> Callable[[Controls, Array | None], Array]:
        """Return a nuisance as a function of controls and forced columns, up to any effects.

        Only a basis learner keeps its fit, so any other is fitted again.
        """
        names = next((each for each in self.learned.frozen if name in each), None)
        if names is None:  # a constant
            return lambda controls, forced: np.zeros(controls.n_rows)
        learner, j = self.learned.frozen[names], names.index(name)
        if (own := smoother_of(learner)) is not None:
            return lambda c, f: Terms(own.basis, c, f).combine(own.coefficients[:, [j]])[:, 0]
        task, subset = _task(self._plan, [self.requests[name]]), self.requests[name].subset
        fit = learner._fit(task if subset is None else task.take(subset))
        return lambda controls, forced: fit.predict(controls, forced)[:, 0]

    def learn(self, requests: Sequence[Request], known: Learned | None = None) -> dict[str, Array]:
        """Return each request's predictions. `known` holds them if they exist already."""
        batches: dict[object, list[Request]] = {}
        for request in requests:
            if self._plan.scouting:
                request = replace(request, learner=request.learner._grower or Auto())
            batches.setdefault(request.batch, []).append(request)
            self.requests[request.name] = request
        run, work = functools.partial(_run, self._plan), list(batches.values())
        if known is not None:
            self.learned.update(known)
        elif len(work) == 1 and requests[0].learner._on_basis:
            with blas_threads_for(requests[0].controls.size):
                self.learned.update(run(work[0]))
        else:
            for result in parallel_map(run, work, self._n_jobs, "Nuisances"):
                self.learned.update(result)
        return {request.name: self.learned.values[request.name] for request in requests}


def _run(plan: Plan, batch: list[Request]) -> Learned:
    first, names = batch[0], tuple(request.name for request in batch)
    whole = _task(plan, batch)
    masks = [mask for mask in (plan.train, first.subset) if mask is not None]
    task = whole.take(_training_rows(masks, first.name)) if masks else whole
    if all(np.ptp(target) == 0 for target in task.targets.T):
        return _constant(task, whole.sample.n_rows)
    learner = plan.frozen.get(names, first.learner)
    fit = learner._fit(task)
    if masks:
        rows = slice(None) if plan.predict is None else plan.predict
        shown = whole if plan.predict is None else whole.take(plan.predict)
        values = np.full(whole.targets.shape, np.nan, order="F")
        values[rows] = _finite(fit.predict(shown.controls, shown.forced), learner, names)
    else:
        values = _finite(fit.in_sample(), learner, names)
    reports, notes = fit.reports, list(fit.notes)
    if plan.guard and not fit.frozen._on_basis:
        inside = values if first.subset is None else values[first.subset]
        ratio, found = check_overfit(learner, task, inside, reports[0].dof)
        reports, notes = [replace(reports[0], holdout_ratio=ratio)], notes + found
    return Learned(
        dict(zip(names, values.T, strict=True)),
        {} if fit.slopes is None else {first.name: fit.slopes},
        dict(zip(names, reports, strict=True)),
        {names: fit.frozen},
        notes,
    )


def _task(plan: Plan, batch: list[Request]) -> Task:
    first, sample = batch[0], plan.sample
    targets, names = np.array([r.target for r in batch]).T, tuple(r.name for r in batch)
    for extra in (each for each in (first.weights, first.exposure) if each is not None):
        sample = replace(sample, weights=unit_mean(weighted(extra, sample.weights)))
    if first.exposure is not None:  # a rate weighted by exposure has the count's likelihood
        targets = targets / first.exposure[:, None]
    added = plan.added.get(first.controls.names)
    task = Task(targets, names, first.controls, sample, first.kind, first.forced, plan.seed, added)
    return replace(task, overlap=first.overlap)


def _training_rows(masks: list[Mask], name: str) -> Mask:
    rows = np.logical_and.reduce(masks)
    if rows.sum() < 2:
        found = "only one training row" if rows.any() else "no training rows"
        raise IdentificationError(
            f"The nuisance {name!r} has {found}. "
            "Check its subset or treatment arm; with cross_fit=, use more folds or none."
        )
    return rows


def _constant(task: Task, n_rows: int) -> Learned:
    """A target that never varies is its own prediction, as under one-sided non-compliance."""
    if task.forced is not None:
        raise IdentificationError("The outcome is constant in the training rows.")
    values = {name: np.full(n_rows, task.targets[0, j]) for j, name in enumerate(task.names)}
    return Learned(values, reports=dict.fromkeys(task.names, Report("constant", dof=0.0)))


def _finite(values: Array, learner: Learner, names: tuple[str, ...]) -> Array:
    if not np.isfinite(values).all():
        raise IdentificationError(
            f"The learner {learner._label} predicted NaN or infinite values for {names[0]!r}. "
            "Check its settings, or standardise the controls in a pipeline."
        )
    return values


def assess(report: Report, observed: Array, predicted: Array, weights: Array | None) -> Report:
    """Add to a report the fit on the rows where its target is observed."""
    absent = np.isnan(observed)
    rows = ~absent if absent.any() else slice(None)
    target, weights = observed[rows], None if weights is None else weights[rows]
    shares = np.full(len(target), 1 / len(target)) if weights is None else weights / weights.sum()
    error, variance = (shares @ (target - each) ** 2 for each in (predicted[rows], shares @ target))
    r2 = float(1 - error / variance) if np.ptp(target) > 0 else None
    return replace(report, n_rows=len(target), rmse=float(np.sqrt(error)), r2=r2)
