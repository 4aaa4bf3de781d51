"""What a learner is given, and what it hands back."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from fsdml._typing import Array, Codes, Mask
from fsdml.errors import Note, suggest_keywords
from fsdml.learners.linear.added import Added
from fsdml.learners.linear.separation import Overlap
from fsdml.sample.controls import Controls
from fsdml.sample.design import Sample


@dataclass(frozen=True, eq=False)
class Task:
    """The targets, (rows, targets), that a learner is to predict from the controls.

    `kind` is "mean" or "probability" for a conditional expectation, and "logit" or "poisson" for
    the index of that model. An index also has unpenalised terms in `forced`, (rows, columns).
    """

    targets: Array
    names: tuple[str, ...]
    controls: Controls
    sample: Sample
    kind: str = "mean"
    forced: Array | None = None
    seed: int = 0
    added: Added | None = None  # terms from the search, for a learner that takes them
    overlap: Overlap | None = None  # for a propensity score whose estimand is known

    def take(self, rows: Mask | Codes) -> Task:
        """Return the task on some rows."""
        return replace(
            self,
            targets=self.targets[rows],
            controls=self.controls.take(rows),
            sample=self.sample.take(rows),
            forced=None if self.forced is None else self.forced[rows],
        )

    def select(self, columns: Sequence[int]) -> Task:
        """Return the task for some of its targets."""
        names = tuple(self.names[j] for j in columns)
        return replace(self, targets=self.targets[:, list(columns)], names=names)


@dataclass(frozen=True)
class Report:
    """How one nuisance was learned: a row of `nuisance_summary`.

    `family` and `sizes` place the learner in Theorem 2 of Chen and Chiang (2026).
    """

    learner: str
    tuning: str = ""
    n_terms: int = 0
    dof: float | None = None
    family: str | None = None
    sizes: dict[str, float] = field(default_factory=dict)
    n_rows: int = 0
    rmse: float | None = None
    r2: float | None = None
    holdout_ratio: float | None = None
    added: tuple[str, ...] = ()
    stack: tuple[tuple[str, float], ...] = ()  # each member and its weight


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted learner.

    `in_sample()` and `predict(controls, forced)` return (rows, targets). Fixed effects are part of
    the first and not of the second. `reports` has one entry for each target.
    """

    in_sample: Callable[[], Array]
    predict: Callable[[Controls, Array | None], Array]
    reports: list[Report]
    frozen: Learner  # refits on other rows, holding fixed whatever tuning can be held
    slopes: Array | None = None  # coefficients of the forced columns
    notes: tuple[Note, ...] = ()


class Learner(ABC):
    """The base class of every learner.

    Its members start with an underscore to hide them from users. The rest of the package calls
    them, and a new learner must define `_name` and `_fit`.
    """

    _name: ClassVar[str]
    _on_basis: ClassVar[bool] = False  # linear in a basis: fits many targets and indices at once
    _keeps_linear: ClassVar[bool] = False  # leaves the controls as written unpenalised

    @abstractmethod
    def _fit(self, task: Task) -> Fit:
        """Tune and fit on the task's rows. Unless `_on_basis`, the task has one target."""

    @property
    def _grower(self) -> Learner | None:
        """The part of this learner that takes the search's added terms, if any does."""
        return None

    @property
    def _leaves_one_out(self) -> bool:
        """Whether it is tuned by leaving out each cluster, and holds added terms to that test."""
        return False

    @property
    def _label(self) -> str:
        """The learner's name, with the options that differ from their defaults."""
        options: Any = self
        changed = [
            f"{option.name}={getattr(self, option.name)!r}"
            for option in dataclasses.fields(options)
            if getattr(self, option.name) != option.default
        ]
        return f"{self._name}({', '.join(changed)})" if changed else self._name


def checked_options(cls: Any) -> Any:
    """Make a misspelt option of a learner an error that suggests the nearest one."""
    cls.__init__ = suggest_keywords(cls.__init__)
    return cls
