"""A user's own score, `score(theta, data, eta)`, and its nuisances.

The bias of an orthogonal score is a sum of products of two nuisances' estimation errors, one for
each pair in which it has a second derivative. The primary nuisances are in every such pair, and so
are found from those derivatives.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fsdml._typing import Array, Mask
from fsdml.engine.moments import Moments, mean_score
from fsdml.engine.solver import numerical_jacobian, row_derivatives, score_sizes
from fsdml.errors import DataError, IdentificationError, counted, did_you_mean, listing
from fsdml.learners.base import Learner
from fsdml.learners.trainer import Request, Trainer
from fsdml.sample.controls import Controls
from fsdml.sample.design import Sample
from fsdml.scores.base import Eta, Remarks, Score
from fsdml.scores.traits import Traits
from fsdml.support.linalg import least_squares

_MAX_NUISANCES = 8  # with more, the pairs are too many to try, and all count as primary
_SHRINK = 0.05  # the difference step, as a share of each value's distance from its mean


class NuisanceValues(dict[str, Array]):
    """Read-only fitted values by name, as the user's functions see them."""

    def __init__(self, eta: Eta) -> None:
        super().__init__({name: values.view() for name, values in eta.items()})
        for values in self.values():
            values.flags.writeable = False

    def __missing__(self, name: str) -> Array:
        raise KeyError(
            f"No nuisance named {name!r} is available here.{did_you_mean(name, self)} "
            f"There are: {listing(self, 12)}. A target sees only the nuisances listed before it."
        )


def call(function: Callable[..., Any], *arguments: Any, data: Any, eta: Eta) -> Array:
    """Call a user's function on a copy of the data, and return one row of floats per row."""
    with np.errstate(all="ignore"):  # non-finite values are counted and reported
        result = function(*arguments, data.copy(), NuisanceValues(eta))
    name = getattr(function, "__name__", "The function")
    if _is_reordered(result, data):
        raise DataError(
            f"{name} returned its rows in another order than the data's. "
            "Keep the order, or return a NumPy array."
        )
    try:
        return np.asarray(result, dtype=float)
    except (TypeError, ValueError):
        raise DataError(
            f"{name} must return an array of numbers "
            f"with one row per observation, not this {type(result).__name__}; check its shape."
        ) from None


def _is_reordered(result: Any, data: Any) -> bool:
    """Say whether a pandas result has neither the data's index nor a fresh one."""
    if not hasattr(result, "iloc") or len(result) != len(data):
        return False
    fresh = result.index.nlevels == 1 and np.array_equal(result.index, np.arange(len(data)))
    return not (fresh or data.index.equals(result.index))


@dataclass(frozen=True, eq=False)
class Component:
    """One nuisance. Without a learner, `target` holds ready-made predictions."""

    target: Array | Callable[..., Any]
    controls: Controls | None = None
    learner: Learner | None = None
    kind: str = "mean"
    subset: Mask | None = None


@dataclass(frozen=True, eq=False)
class UserScore(Score):
    """The score of a `MomentModel`: ψ = function(θ, data, η), with the nuisances `components`.

    `data` is the estimation sample, a pandas frame that only the user's functions read.
    `derivative` is the user's ∂ψ/∂θ, if any, and `start` names the parameters.
    """

    function: Callable[..., Any]
    derivative: Callable[..., Any] | None
    data: Any
    components: Mapping[str, Component]
    start: Mapping[str, float]
    bounds: tuple[Array, Array] | None
    rows: Sample

    traits = Traits(
        label="Own score",
        has_outcome=False,
        propensity="propensity",  # if the user names a nuisance so
        no_predictions="a user-defined model has no outcome",
        no_sensitivity="your own score has no known Riesz representer",
    )
    chained = True

    title = "User-defined moments"

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.start)

    @property
    def moment_names(self) -> None:
        return None

    @property
    def sample(self) -> Sample:
        return self.rows

    @property
    def control_sets(self) -> list[Controls]:
        return [each.controls for each in self.components.values() if each.controls]

    def features(self, nuisance: str) -> Controls | None:
        return self.components[nuisance].controls

    def _learned(self) -> dict[str, Learner]:
        """Return the learner of each nuisance that has both a learner and controls."""
        parts = self.components.items()
        return {n: c.learner for n, c in parts if c.learner and c.controls and c.controls.size}

    def learners_in_use(self) -> list[Learner]:
        return list(self._learned().values())

    def with_learner(self, learner: Learner) -> Score:
        learned = {n: replace(self.components[n], learner=learner) for n in self._learned()}
        return replace(self, components={**self.components, **learned})

    def search_roles(self, eta: Eta) -> dict[str, bool]:
        names = list(self._learned())
        with np.errstate(all="ignore"):
            theta = off_zero(self.moments(eta))
            primary = primary_nuisances(lambda moved: self.moments(moved).scores(theta), eta, names)
        return {name: name in primary for name in names}

    def take(self, rows: Mask) -> UserScore:
        taken: dict[int, Any] = {}  # nuisances that share controls or a subset go on sharing them

        def cut(whole: Any) -> Any:
            if id(whole) not in taken and not (whole is None or callable(whole)):
                taken[id(whole)] = whole.take(rows) if isinstance(whole, Controls) else whole[rows]
            return taken.get(id(whole), whole)

        components = {
            name: replace(c, target=cut(c.target), controls=cut(c.controls), subset=cut(c.subset))
            for name, c in self.components.items()
        }
        return replace(self, data=self.data[rows], components=components, rows=self.rows.take(rows))

    def learn(self, trainer: Trainer) -> dict[str, Array]:
        eta: dict[str, Array] = {}
        waiting: list[Request] = []  # learned together, unless a later target needs them first
        for name, part in self.components.items():
            target = part.target
            if callable(target):
                eta |= trainer.learn(waiting)
                waiting = []
                target = self._computed_target(name, target, eta)
            if part.learner is None or part.controls is None:
                eta[name] = target
            else:
                _check_target(name, target, part)
                waiting.append(
                    Request(name, target, part.controls, part.learner, part.kind, part.subset)
                )
        eta |= trainer.learn(waiting)
        return {name: eta[name] for name in self.components}

    def _computed_target(self, name: str, function: Callable[..., Any], eta: Eta) -> Array:
        target = call(function, data=self.data, eta=eta)
        if target.shape not in [(len(self.data),), (len(self.data), 1)]:
            raise DataError(
                f"The target of the nuisance {name!r} has shape {target.shape}, but it must have "
                f"one value for each of the {len(self.data):,} rows."
            )
        return target.ravel()

    def moments(self, eta: Eta) -> _UserMoments:
        return _UserMoments(self, eta)

    def review(self, eta: Eta) -> Remarks:
        moments = self.moments(eta)
        scores = moments.scores(moments.start)
        bad = int((~np.isfinite(scores)).any(axis=1).sum())
        if bad:
            raise DataError(
                f"The score is not finite (NaN or infinite) in {counted(bad, 'row')} at the "
                "starting values. Check for logs of zero and for division by a fitted "
                "probability, or start elsewhere."
            )
        if scores.shape[1] < len(self.start):
            raise IdentificationError(
                f"The score has shape {scores.shape}: {counted(scores.shape[1], 'moment')} cannot "
                f"identify the {len(self.start)} parameters {listing(self.start)}. Add moments."
            )
        return Remarks()


def _check_target(name: str, target: Array, part: Component) -> None:
    used = target if part.subset is None else target[part.subset]
    bad = int((~np.isfinite(used)).sum())
    if bad:
        raise DataError(f"The target of {name!r} is not finite in {counted(bad, 'row')}.")
    if part.kind == "probability" and not np.isin(used, (0, 1)).all():
        raise DataError(
            f"The nuisance {name!r} is a probability, so its target must be binary (0/1), but it "
            f"has the values {listing(np.unique(used))}. Recode it, or use kind='mean'."
        )


class _UserMoments(Moments):
    """The user's function at fixed nuisances, with checks on what it returns."""

    def __init__(self, score: UserScore, eta: Eta) -> None:
        self._score = score
        self._eta = eta
        self.start = np.array(list(score.start.values()))
        self.bounds = score.bounds
        self._sign: float | None = None

    def scores(self, theta: Array) -> Array:
        n_rows = len(self._score.data)
        values = call(self._score.function, theta.copy(), data=self._score.data, eta=self._eta)
        if values.ndim not in (1, 2) or len(values) != n_rows or values.shape[1:] >= (n_rows,):
            raise DataError(
                f"The score returned shape {values.shape}. It must have one row per observation "
                f"and one column per moment, ({n_rows}, q): np.column_stack builds that."
            )
        return values.reshape(n_rows, -1)

    def jacobian(self, theta: Array, weights: Array | None) -> Array | None:
        if self._score.derivative is None:
            return None
        given = self._derivative(theta, weights)
        if self._sign is None:
            self._sign = self._verify(given, theta, weights)
        return self._sign * given

    def loadings(self, theta: Array, weights: Array | None) -> Array:
        """Measure leverage by each row's share of the Jacobian, for the most uneven parameter."""
        slopes = row_derivatives(self, theta) / score_sizes(self.scores(theta))
        slopes *= 1 if weights is None else weights[:, None]
        inverse = least_squares(slopes.sum(axis=1).T, np.eye(slopes.shape[2]))
        shares = np.abs(np.einsum("jq,jiq->ij", inverse, slopes))
        shares /= shares.sum(axis=0)
        return np.sqrt(shares[:, [(shares**2).sum(axis=0).argmax()]])

    def _derivative(self, theta: Array, weights: Array | None) -> Array:
        """Return the user's derivative as moments by parameters, averaged if it is by row."""
        assert self._score.derivative is not None
        values = call(self._score.derivative, theta.copy(), data=self._score.data, eta=self._eta)
        n_rows = len(self._score.data)
        if values.shape[:1] == (n_rows,):
            values = mean_score(values.reshape(n_rows, -1), weights)
        if values.size % len(theta):
            raise DataError(_JACOBIAN_SHAPE)
        return values.reshape(-1, len(theta))

    def _verify(self, given: Array, theta: Array, weights: Array | None) -> float:
        """Check the user's derivative once, and settle its sign: conventions differ."""
        numerical = numerical_jacobian(self, theta, weights)
        if given.shape != numerical.shape:
            raise DataError(_JACOBIAN_SHAPE)
        sizes = score_sizes(self.scores(theta))[:, None]
        tolerance = 1e-4 * np.abs(numerical / sizes).max(axis=0)
        for sign in (-1.0, 1.0):
            if (np.abs(sign * given - numerical) / sizes <= tolerance).all():
                return sign
        raise DataError(
            f"The jacobian does not match the score: at theta = {theta} it averages "
            f"{given.tolist()}, and differences give {(-numerical).tolist()}. Correct it or leave "
            "it out. With weights or cross-fitting, return one derivative per row."
        )


_JACOBIAN_SHAPE = (
    "The jacobian has the wrong shape. Return the score's derivative in theta, with shape "
    "(rows, moments, parameters), or its mean over the rows."
)


def off_zero(moments: Moments) -> Array:
    """Return starting values with each zero moved a little, since it hides what it multiplies."""
    start = moments.start
    size = np.abs(moments.scores(start)).sum(axis=0)
    for step in 10.0 ** -np.arange(1, 14, 3):
        theta = np.clip(np.where(start == 0, step, start), *(moments.bounds or (-np.inf, np.inf)))
        if (np.abs(moments.scores(theta)).sum(axis=0) <= 100 * size).all():
            return theta
    return start


def primary_nuisances(
    scores: Callable[[Mapping[str, Array]], Array], eta: Mapping[str, Array], names: Sequence[str]
) -> set[str]:
    """Return a small set that meets every pair in which a moment has a second derivative."""
    if not 1 < len(names) <= _MAX_NUISANCES:
        return set(names)

    def moved(*which: str) -> Array:
        values = dict(eta)
        for name in which:  # towards the mean, which keeps a probability inside its range
            values[name] = values[name] - _SHRINK * (eta[name] - eta[name].mean())
        return scores(values)

    base = moved()
    single = {name: moved(name) for name in names}
    rounding = 1e-11 * np.abs(base).sum(axis=0)
    curved = {}
    for a, b in itertools.combinations_with_replacement(names, 2):
        second = np.abs(moved(a, b) - single[a] - single[b] + base).sum(axis=0)
        curved[frozenset((a, b))] = ~(second <= rounding)
    covers = (_cover([p for p, flags in curved.items() if flags[j]]) for j in range(len(rounding)))
    return set().union(*covers) or set(names)


def _cover(pairs: list[frozenset[str]]) -> set[str]:
    """Take each nuisance that is paired with itself, and then those in most of the pairs left."""
    primary = {name for pair in pairs if len(pair) == 1 for name in pair}
    while pairs := [pair for pair in pairs if not pair & primary]:
        counts = Counter(name for pair in pairs for name in pair)
        primary |= {name for name, count in counts.items() if count == max(counts.values())}
    return primary
