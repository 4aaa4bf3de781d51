"""What a result needs of its model, and what stands in for the model of a loaded one."""

from __future__ import annotations

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from fsdml._typing import Array
from fsdml.covariance.linearised import Linearised
from fsdml.data.modifiers import Modifiers
from fsdml.diagnostics.gap import Path, Split
from fsdml.diagnostics.orthogonality import OrthogonalityCheck
from fsdml.errors import DataError, Note
from fsdml.record import Record, Replicates
from fsdml.results.reported import Reported
from fsdml.sample.clusters import Clusters
from fsdml.search.lack_of_fit import LackOfFit


class Explainer(Protocol):
    """The refits that explain an estimate."""

    @property
    def linear(self) -> Array: ...

    def split(self, params: Array) -> Split: ...

    def path(self) -> Path | None: ...


class Refitter(Protocol):
    """The work that needs the model's data or the user's functions."""

    @property
    def model(self) -> Any: ...

    def replicates(self, linearised: Linearised, exact: bool) -> Replicates: ...

    def with_cautions(self, record: Record) -> Record: ...

    def shortfall(self, linearised: Linearised) -> dict[str, float]: ...

    def clusters(self, cluster: Any) -> tuple[Clusters, list[Note]]: ...

    def orthogonality(self, record: Record, alpha: float) -> OrthogonalityCheck: ...

    def explainer(self, record: Record) -> Explainer: ...

    def lack_of_fit(self) -> LackOfFit: ...

    def vary(self, record: Record, what: str, variables: Any) -> tuple[Record, Modifiers]: ...

    def without(self, record: Record, controls: Sequence[str]) -> tuple[Record, Refitter]: ...

    def treated_arm(self) -> tuple[Array, Array]: ...

    def predict(self, newdata: Any, offsets: Mapping[str, Any]) -> pd.Series: ...


@dataclass(frozen=True)
class SavedModel:
    """Stands in for the model of a loaded result."""

    endog_names: str
    exog_names: list[str]


class Linked(Reported):
    """A result, and its model unless it was loaded from a file."""

    def __init__(self, record: Record, refitter: Refitter | None = None) -> None:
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
        Linked.__init__(self, state["record"], refitter)

    def _live(self, what: str) -> Refitter:
        if self._refitter is None:
            raise DataError(
                f"{what} needs a refit or the fitted model, and this result was loaded without "
                "its data and model. "
                "Fit the model again."
            )
        return self._refitter

    def _by_row(self, columns: dict[Any, Any]) -> pd.DataFrame:
        return pd.DataFrame(columns, index=self._record.rows.index.copy(), copy=True)
