"""What a result needs of its model, and what stands in for the model of a loaded one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from fsdml._typing import Array
from fsdml.covariance.linearised import Linearised
from fsdml.data.modifiers import Modifiers
from fsdml.diagnostics.orthogonality import OrthogonalityCheck
from fsdml.errors import Note
from fsdml.inference.gap import Path, Split
from fsdml.record import Record, Replicates
from fsdml.sample.clusters import Clusters
from fsdml.search.lack_of_fit import LackOfFit


class ExplainerLink(Protocol):
    """The refits that explain an estimate."""

    @property
    def linear(self) -> Array: ...

    def split(self, params: Array) -> Split: ...

    def path(self) -> Path | None: ...


class ModelLink(Protocol):
    """The work that needs the model's data or the user's functions."""

    @property
    def model(self) -> Any: ...

    def replicates(self, linearised: Linearised, exact: bool) -> Replicates: ...

    def with_cautions(self, record: Record) -> Record: ...

    def shortfall(self, linearised: Linearised) -> dict[str, float]: ...

    def clusters(self, cluster: Any) -> tuple[Clusters, list[Note]]: ...

    def orthogonality(self, record: Record, alpha: float) -> OrthogonalityCheck: ...

    def explainer(self, record: Record) -> ExplainerLink: ...

    def lack_of_fit(self) -> LackOfFit: ...

    def vary(
        self, record: Record, what: str, read: Callable[..., Modifiers], variables: Any
    ) -> tuple[Record, Modifiers]: ...

    def without(self, record: Record, controls: Sequence[str]) -> tuple[Record, ModelLink]: ...

    def with_companion(self, record: Record) -> Record: ...

    def predict(self, newdata: Any, offsets: Mapping[str, Any]) -> pd.Series: ...


@dataclass(frozen=True)
class SavedModel:
    """Stands in for the model of a loaded result."""

    endog_names: str
    exog_names: list[str]
