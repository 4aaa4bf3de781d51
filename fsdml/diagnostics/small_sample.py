"""Say when, in a small sample, a flexible learner has taken the identifying variation."""

from __future__ import annotations

import numpy as np

from fsdml._typing import Array
from fsdml.errors import Note
from fsdml.inference.instruments import weakest_first_stage
from fsdml.record import Record
from fsdml.support.linalg import inverse_root, weighted, whitener

_FEW_ROWS = 250
_ROWS_PER_TERM = 10
_MOST = 0.5


def is_small(record: Record) -> bool:
    """Say whether the rows are few, outright or for what the learner spends."""
    rows = record.n_rows - max(record.about.effects.values(), default=0)
    spent = max((report.dof or 0 for report in record.reports.values()), default=0)
    return rows <= max(_FEW_ROWS, _ROWS_PER_TERM * spent)


def compare_with_linear(record: Record, linear: Record) -> list[Note]:
    """Return a note if the same model with linear controls has over twice the information."""
    shares = _variances(linear) / _variances(record)
    j = int(shares.argmin())
    if shares[j] >= _MOST:
        return []
    name, error = record.about.names[j], np.sqrt(linear.covariance.matrix[j, j])
    figures = f"{linear.point.params[j]:.4g} ({linear.covariance.cov_type} error {error:.3g})"
    own, plain = weakest_first_stage(record), weakest_first_stage(linear)
    if own and plain:
        figures += f" and the first-stage F is {plain[1]:,.2f}, against {own[1]:,.2f} here"
    text = (
        f"The sample is small, and the learner's flexible terms take {1 - shares[j]:.0%} of the "
        f"variation that identifies {name!r}. With linear controls (learner='ols') the estimate "
        f"is {figures}. The data cannot tell curvature in the controls from that variation, so "
        "report both."
    )
    return [Note(text, on_clusters=True)]


def _variances(record: Record) -> Array:
    """Return the diagonal of (X'PX)⁻¹, where P projects on the instruments."""
    moments, weights = record.rows.linear, record.rows.weights
    assert moments is not None
    fitted = weighted(moments.z @ whitener(moments.z, weights), weights).T @ moments.x
    return (inverse_root(fitted.T @ fitted) ** 2).sum(axis=1)
