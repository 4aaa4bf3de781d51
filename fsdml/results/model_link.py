"""What a result needs of its model, and what stands in for the model of a loaded one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from fsdml.errors import Note
from fsdml.inference.lack_of_fit import LackOfFit
from fsdml.inference.orthogonality import OrthogonalityCheck
from fsdml.record import Record, Replicates
from fsdml.sample.clusters import Clusters


class Refitter(Protocol):
    """The work that needs the model's data or the user's functions."""

    @property
    def model(self) -> Any: ...

    def replicates(self, record: Record, exact: bool) -> Replicates: ...

    def shortfall(self, record: Record) -> dict[str, float]: ...

    def clusters(self, cluster: Any) -> tuple[Clusters, list[Note]]: ...

    def orthogonality(self, record: Record, alpha: float) -> OrthogonalityCheck: ...

    def lack_of_fit(self) -> LackOfFit: ...


@dataclass(frozen=True)
class SavedModel:
    """Stands in for the model of a loaded result."""

    endog_names: str
    exog_names: list[str]
