"""Say when, in a small sample, a flexible learner has taken the identifying variation."""

from __future__ import annotations

import numpy as np

from fsdml._typing import Array
from fsdml.errors import Note
from fsdml.inference.instruments import weakest_first_stage
from fsdml.record import Record
from fsdml.support.linalg import inverse_root, weighted, whitener

# Rules of thumb that decide whether a note appears. Raising either of the first two makes more
# fits pay for a second one, with linear controls.
_FEW_ROWS = 250
_ROWS_PER_TERM = 10  # for each of the learner's degrees of freedom
_MOST = 0.5  # the note appears if less than this share of the identifying variation is left


def is_small(record: Record) -> bool:
    """Say whether the rows are few, outright or for the learner's degrees of freedom."""
    rows = record.n_rows - max(record.about.effects.values(), default=0)
    spent = max((report.dof or 0 for report in record.reports.values()), default=0)
    return rows <= max(_FEW_ROWS, _ROWS_PER_TERM * spent)


def compare_with_linear(record: Record, linear: Record) -> list[Note]:
    """Return a note if the same model with linear controls has over twice the information."""
    shares = _variances(linear) / _variances(record)
    j = int(shares.argmin())
    if shares[j] >= _MOST:
        return []
    name = record.about.names[j]
    std_err = np.sqrt(linear.covariance.matrix[j, j])
    kind = linear.covariance.cov_type
    figures = f"{linear.point.params[j]:.4g} ({kind} standard error {std_err:.3g})"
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
    moments = record.rows.linear
    weights = record.rows.weights
    assert moments is not None
    fitted = weighted(moments.z @ whitener(moments.z, weights), weights).T @ moments.x
    return (inverse_root(fitted.T @ fitted) ** 2).sum(axis=1)
