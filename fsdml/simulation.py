"""A Monte Carlo runner: bias, spread, coverage and run time of estimators on a design."""

from __future__ import annotations

import functools
import hashlib
import inspect
import json
import os
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fsdml.errors import (
    DataError,
    FsdmlWarning,
    check_alpha,
    check_count,
    emit,
    suggest_keywords,
    warning,
)
from fsdml.support.parallel import parallel_map

__all__ = ["monte_carlo"]

_Row = dict[str, Any]
_BATCH = 1000  # samples handed to joblib at once; bounds the loss on backends that do not stream


@suggest_keywords
def monte_carlo(
    design: Callable[..., Any],
    estimators: Mapping[str, Callable[[Any], Any]],
    n_samples: int = 1000,
    *,
    truth: float = 1.0,
    param: str | None = None,
    alpha: float = 0.05,
    random_state: int = 0,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Run every estimator on the same simulated samples, and summarise each.

    Parameters
    ----------
    design : callable
        ``design(random_state=seed)`` returns one sample, as those in `fsdml.datasets` do.
    estimators : dict
        From a name to a function of the sample that returns a result with `params` and
        `conf_int`, such as fsdml's, statsmodels' or linearmodels'.
    n_samples : int
        The number of samples to draw.
    truth : float
        The true value of the coefficient.
    param : str, optional
        The coefficient's name; by default the first.
    alpha : float
        One minus the intervals' level.
    random_state : int
        Sample i depends only on this and on i, so `n_jobs` changes nothing but the time.
    n_jobs : int, optional
        joblib workers, among which the samples are shared.
    checkpoint : str or path-like, optional
        Each fit is appended to this file as it ends, and a later call resumes from it. Fits are
        matched by the estimator's name, so rename an estimator that you change.

    Returns
    -------
    pandas.DataFrame
        One row per estimator: `n_samples`, `failures`, `bias`, `sd`, `rmse`, `coverage`,
        `coverage_se`, `mean_length`, `median_length`, `seconds` per fit, and `relative_time`
        against the first. A fit that raises a numerical or value error is a failure, left out
        of the other columns.

    Examples
    --------
    >>> import fsdml
    >>> def design(random_state):
    ...     return fsdml.datasets.make_dense((20, 20), 2, random_state=random_state)
    >>> def linear(df):
    ...     return fsdml.dml("y ~ d + nuis(x1 + x2)", df, cluster="firm", learner="ols").fit()
    >>> table = fsdml.simulation.monte_carlo(design, {"linear": linear}, n_samples=10)
    >>> print(f"{table.loc['linear', 'bias']:.2f}")
    0.03
    """
    check_count("n_samples", n_samples, 1)
    check_count("random_state", random_state, 0)
    check_alpha(alpha)
    if not estimators:
        raise ValueError("estimators must map at least one name to a function of the sample.")
    rows: list[_Row] = []
    if checkpoint is not None:
        study = {"design": _fingerprint(design, random_state), "param": param, "alpha": alpha}
        rows = _resume(Path(checkpoint), study)
    done = {(row["sample"], row["estimator"]) for row in rows}
    work = [(i, [n for n in estimators if (i, n) not in done]) for i in range(n_samples)]
    work = [item for item in work if item[1]]
    run = functools.partial(_run_sample, design, estimators, param, alpha, random_state)
    for start in range(0, len(work), _BATCH):
        for finished in parallel_map(run, work[start : start + _BATCH], n_jobs, "Monte Carlo"):
            rows += finished
            if checkpoint is not None:
                with open(checkpoint, "a", encoding="utf-8") as file:
                    file.writelines(json.dumps(row) + "\n" for row in finished)
    return _summarise([row for row in rows if row["sample"] < n_samples], list(estimators), truth)


def _draw(design: Callable[..., Any], seed: int, sample: int) -> Any:
    """Return sample number `sample` of a study, whatever the order in which samples are run."""
    return design(random_state=int(np.random.SeedSequence([seed, sample]).generate_state(1)[0]))


def _fingerprint(design: Callable[..., Any], seed: int) -> str:
    """Identify a design and seed by a hash of the first sample."""
    text = pd.DataFrame(_draw(design, seed, 0)).to_csv(float_format="%.6g")
    return hashlib.sha256(text.encode()).hexdigest()


def _resume(path: Path, study: _Row) -> list[_Row]:
    """Return the fits already in the file, after checking that they belong to this study."""
    header = (json.dumps({"fsdml_monte_carlo": 1, **study}) + "\n").encode()
    content = path.read_bytes() if path.exists() else b""
    if header.startswith(content):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(header)
        return []
    if not content.startswith(header):
        raise DataError(
            f"{str(path)!r} is not a checkpoint of this study: the design, random_state, param or "
            "alpha differs, or it is another kind of file. Choose another path, or delete it."
        )
    whole = content[: content.rindex(b"\n") + 1]
    os.truncate(path, len(whole))  # an interruption may have cut the last line short
    return [json.loads(line) for line in whole.splitlines()[1:]]


def _run_sample(
    design: Callable[..., Any],
    estimators: Mapping[str, Callable[[Any], Any]],
    param: str | None,
    alpha: float,
    seed: int,
    item: tuple[int, list[str]],
) -> list[_Row]:
    """Fit one sample with the estimators that `item` names, and return a row for each fit."""
    sample, names = item
    rows = []
    for name in names:
        data = _draw(design, seed, sample)
        start = time.perf_counter()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FsdmlWarning)
                row = _measure(estimators[name](data), param, alpha)
        except (ValueError, ArithmeticError) as error:
            row = {"error": f"{type(error).__name__}: {error}"}
        seconds = time.perf_counter() - start
        rows.append({"sample": sample, "estimator": name, "seconds": seconds, **row})
    return rows


def _measure(result: Any, param: str | None, alpha: float) -> _Row:
    """Return one fit's estimate and the ends of its interval."""
    params = pd.Series(result.params)
    position = 0 if param is None else params.index.get_loc(param)
    values = [params.iloc[position], *np.asarray(_intervals(result, alpha))[position]]
    if not np.isfinite(values).all():
        raise ValueError("The estimate or its interval is not finite.")
    return dict(zip(("estimate", "lower", "upper"), map(float, values), strict=True))


def _intervals(result: Any, alpha: float) -> Any:
    """Return a result's intervals. linearmodels takes their level, where others take alpha."""
    takes = inspect.signature(result.conf_int).parameters
    by_level = "level" in takes and "alpha" not in takes
    return result.conf_int(level=1 - alpha) if by_level else result.conf_int(alpha)


def _summarise(rows: list[_Row], names: list[str], truth: float) -> pd.DataFrame:
    """Reduce the fits to the table that `monte_carlo` returns."""
    columns = ["sample", "estimator", "seconds", "estimate", "lower", "upper", "error"]
    fits = pd.DataFrame(rows, columns=columns).sort_values("sample")
    table = {}
    for name in names:
        own = fits[fits["estimator"] == name].drop_duplicates("sample")
        good = own[own["error"].isna()]
        if good.empty:
            emit([warning(f"Every fit of {name!r} failed. The first: {own['error'].iloc[0]}")])
        error = good["estimate"] - truth
        length = good["upper"] - good["lower"]
        coverage = ((good["lower"] <= truth) & (truth <= good["upper"])).mean()
        table[name] = {
            "n_samples": len(own),
            "failures": len(own) - len(good),
            "bias": error.mean(),
            "sd": error.std(),
            "rmse": np.sqrt((error**2).mean()),
            "coverage": coverage,
            "coverage_se": np.sqrt(coverage * (1 - coverage) / max(len(good), 1)),
            "mean_length": length.mean(),
            "median_length": length.median(),
            "seconds": own["seconds"].mean(),
        }
    summary = pd.DataFrame.from_dict(table, orient="index")
    return summary.assign(relative_time=summary["seconds"] / summary["seconds"].iloc[0])
