"""A numerical check of Neyman orthogonality."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fsdml._typing import Array
from fsdml.covariance.sandwich import cluster_products
from fsdml.engine.moments import mean_score
from fsdml.errors import IdentificationError, check_alpha
from fsdml.inference.distributions import two_sided_pvalue
from fsdml.sample.clusters import Clusters, fewest_in_sandwich
from fsdml.scores.base import Eta, Score
from fsdml.support.linalg import weighted
from fsdml.support.tolerances import TINY

_STEP = 1e-4  # of the central difference, on each nuisance's own scale
_N_FEATURES = 3  # controls that serve as directions; more would dilute the Bonferroni test


@dataclass(frozen=True, repr=False)
class OrthogonalityCheck:
    """A numerical test that the mean score is flat in each nuisance (Neyman orthogonality).

    `check_orthogonality` returns it. Each nuisance is moved a little in several directions, and the
    derivative of each mean moment is tested against zero. A failure shows that the score is not
    orthogonal. A pass covers only the directions that were tried.

    Attributes
    ----------
    table : pandas.DataFrame
        One row per nuisance, direction and moment. The columns are ``derivative``, its clustered
        standard error ``std_err``, their ratio ``statistic``, and ``pvalue``.
    statistic : float
        The largest absolute ratio.
    pvalue : float
        Its Bonferroni-adjusted p-value.
    passed : bool
        Whether `pvalue` exceeds the level asked for.

    Examples
    --------
    >>> import fsdml
    >>> data = fsdml.datasets.make_pliv((30, 30), random_state=0)
    >>> model = fsdml.dml("y ~ d + nuis(x1 + x2)", data, cluster="firm", learner="ols")
    >>> check = model.fit().check_orthogonality()
    >>> check.passed
    True
    >>> list(check.table.columns)
    ['derivative', 'std_err', 'statistic', 'pvalue']
    """

    table: pd.DataFrame
    statistic: float
    pvalue: float
    passed: bool

    def __repr__(self) -> str:
        nuisance, direction, _ = self.table["statistic"].abs().idxmax()
        verdict = "no evidence against orthogonality" if self.passed else "NOT orthogonal"
        return (
            f"Orthogonality check: {verdict} (p-value = {self.pvalue:.4f}).\n"
            f"Largest |t| = {self.statistic:.2f}, for {nuisance!r} along {direction}."
        )


def check_orthogonality(
    score: Score, eta: Eta, theta: Array, weights: Array | None, clusters: Clusters, alpha: float
) -> OrthogonalityCheck:
    """Test that ∂ψ̄(θ, η + r h)/∂r is zero at r = 0, for each nuisance and direction h."""
    check_alpha(alpha)
    score.check_perturbation()
    if not eta:
        raise IdentificationError("The model has no nuisances, so there is nothing to check.")
    size = np.sqrt(np.mean(score.moments(eta).scores(theta) ** 2, axis=0))
    rows = {}
    for name in eta:
        for label, direction in _directions(score, eta, name).items():
            up, down = (
                score.moments({**eta, name: eta[name] + step * direction}).scores(theta)
                for step in (_STEP, -_STEP)
            )
            for moment, row in enumerate(_test((up - down) / (2 * _STEP), size, weights, clusters)):
                rows[name, label, moment] = row
    index = pd.MultiIndex.from_tuples(rows, names=["nuisance", "direction", "moment"])
    table = pd.DataFrame(list(rows.values()), index, ["derivative", "std_err", "statistic"])
    table["pvalue"] = two_sided_pvalue(table["statistic"], fewest_in_sandwich(clusters).count - 1)
    if table["statistic"].isna().any():
        raise IdentificationError("The score is not finite when its nuisances are perturbed.")
    pvalue = min(1.0, float(table["pvalue"].min()) * max(1, int((table["statistic"] != 0).sum())))
    return OrthogonalityCheck(table, float(table["statistic"].abs().max()), pvalue, pvalue > alpha)


def _test(slopes: Array, size: Array, weights: Array | None, clusters: Clusters) -> Array:
    """Return each moment's mean derivative, its standard error and their ratio, as columns."""
    mean = mean_score(slopes, weights)
    centred = weighted(slopes - mean, weights) / len(slopes)
    std_err = np.sqrt(np.diagonal(cluster_products(centred, clusters, "psd", True)))
    rounding = 1e-9 * size + TINY
    ratio = np.where(np.abs(mean) <= rounding, 0, mean / np.maximum(std_err, rounding))
    return np.column_stack([mean, std_err, ratio])


def _directions(score: Score, eta: Eta, name: str) -> dict[str, Array]:
    """Return bounded functions of the nuisance's own features, on the nuisance's own scale."""
    features = score.features(name)
    values = eta[name]
    inputs = {f"fitted {other}": eta[other] for other in eta if score.features(other) is features}
    if features is None:
        inputs = {f"fitted {name}": values}
    elif not score.sample.effects:
        inputs |= dict(zip(features.names[:_N_FEATURES], features.values.T, strict=False))
    shapes = {"a constant": np.ones(len(values))}
    for label, column in inputs.items():
        if column.std() > 1e-10 * np.abs(column).max():
            shapes[label] = np.tanh((column - column.mean()) / column.std())
    in_unit_interval = values.min() > 0 and values.max() < 1
    scale = values * (1 - values) if in_unit_interval else values.std() or abs(values[0]) or 1.0
    return {label: scale * shape for label, shape in shapes.items()}
