"""Tests on the parameters, returned as statsmodels' own contrast objects.

Linear constraints on the coefficients are read from text, matrices or labelled frames.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fsdml._typing import Array
from fsdml.covariance.adaptive import Parts, hotelling, least_wald
from fsdml.covariance.cov_types import of_contrasts
from fsdml.covariance.linearised import Linearised
from fsdml.errors import FormulaError, IdentificationError, did_you_mean, emit, listing, warning
from fsdml.inference.distributions import TestResult, quadratic_test
from fsdml.record import Covariance, Record
from fsdml.support.labelled import by_labels
from fsdml.support.linalg import combined_covariance, diagonal_scale
from fsdml.support.tolerances import SINGULAR

# A Wald test over-rejects when its constraints are many for the clusters. We warn from
# _MANY_CONSTRAINTS, if each has under _CLUSTERS_PER_CONSTRAINT effective clusters. Both are rules
# of thumb, which decide only whether the warning is given.
_MANY_CONSTRAINTS = 4
_CLUSTERS_PER_CONSTRAINT = 8


def _t_contrast(effect: Array, null: Array, cov: Covariance, use_t: bool | None) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    several = len(effect) > 1
    sd = np.sqrt(np.diagonal(cov.matrix) if several else cov.matrix)  # statsmodels' own shapes
    df = cov.degrees_of_freedom
    if cov.is_adaptive and not several:
        df = float(df[0])
    shared = {"effect": effect, "sd": sd, "df_denom": df}
    if cov.use_t if use_t is None else use_t:
        return ContrastResults(t=(effect - null) / sd, **shared)
    return ContrastResults(statistic=(effect - null) / sd, distribution="norm", **shared)


def t_test(linearised: Linearised, own: Covariance, hypothesis: Any, use_t: bool | None) -> Any:
    """Test each linear constraint of `hypothesis` on its own. `own` is the fit's covariance."""
    matrix, null = constraints(hypothesis, linearised.names)
    cov = of_contrasts(linearised, own, matrix)
    return _t_contrast(matrix @ linearised.point.params, null, cov, use_t)


def wald_test(
    linearised: Linearised,
    own: Covariance,
    hypothesis: Any,
    use_f: bool | None,
    scalar: bool = True,
    invcov: Any = None,
    df_constraints: int | None = None,
) -> Any:
    """Test linear constraints jointly. The arguments after `own` are those of statsmodels.

    For the adaptive rule, see "Joint tests" in docs/methods/adaptive-covariance.md.
    """
    from statsmodels.stats.contrast import ContrastResults

    matrix, null = constraints(hypothesis, linearised.names)
    gap = matrix @ linearised.point.params - null
    factor = 1.0
    df: float = float(own.df) if own.is_adaptive else own.df
    if invcov is not None:
        wald, rank = float(gap @ np.atleast_2d(invcov) @ gap), len(gap)
    elif _lacks_variance(linearised, own, matrix):
        wald, rank = np.nan, len(gap)
    elif not own.is_adaptive:
        wald, rank = _wald(gap, combined_covariance(own.matrix, matrix))
    else:
        parts = Parts.of(linearised.linear(matrix))
        rank = _wald(gap, parts.one_way.sum(axis=0))[1]
        wald = least_wald(gap, parts.candidates)
        factor, df = hotelling(parts.joint_df(), rank)
    rank = df_constraints or rank
    statistic: Any = wald if scalar else np.array([[wald]])
    if own.use_t if use_f is None else use_f:
        return ContrastResults(F=factor * statistic / rank, df_denom=df, df_num=rank)
    return ContrastResults(statistic=statistic, df_denom=rank, distribution="chi2")


def crowding(linearised: Linearised, matrix: Array) -> str | None:
    """Begin a warning if the constraints in the rows of `matrix` are many for the clusters."""
    if len(matrix) < _MANY_CONSTRAINTS:
        return None
    used = matrix.any(axis=0)
    fitted = [each.fitted_to(linearised.point.influence[0]) for each in linearised.clusters]
    worth = min(d.independent(linearised.effective_clusters(d))[used].min() for d in fitted)
    if len(matrix) * _CLUSTERS_PER_CONSTRAINT <= worth:
        return None
    return f"This test has {len(matrix)} constraints for about {worth:.0f} effective clusters"


def _lacks_variance(linearised: Linearised, own: Covariance, matrix: Array) -> bool:
    """Say, with a warning, whether constraints use a coefficient that has no standard error."""
    lacking = np.isnan(np.diagonal(own.matrix)) & matrix.any(axis=0)
    if lacking.any():
        text = (
            f"The test is NaN, since {listing(np.array(linearised.names)[lacking])} has no "
            "standard error. Test the other coefficients."
        )
        emit([warning(text)])
    return bool(lacking.any())


def _wald(gap: Array, cov: Array) -> tuple[float, int]:
    """Return gap′ cov⁻ gap and the rank of `cov`, with a warning if that is not full."""
    scale = diagonal_scale(cov)
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    keep = values > SINGULAR * values[-1]
    rank = int(keep.sum())
    if rank < len(gap):
        text = (
            f"The {len(gap)} constraints have a covariance of rank {rank}: some are redundant, "
            f"or the clusters are too few. The test has {rank} degrees of freedom."
        )
        emit([warning(text)])
    return float((((gap / scale) @ vectors[:, keep]) ** 2 / values[keep]).sum()), rank


def wald_test_terms(
    linearised: Linearised,
    own: Covariance,
    skip_single: bool,
    extra: Sequence[tuple[str, Any]],
    combine: Sequence[str],
) -> Any:
    """Test each formula term, all terms that contain each of `combine`, and each `extra`."""
    from statsmodels.stats.contrast import WaldTestResults

    terms = np.array(linearised.terms)
    identity = np.eye(len(linearised.terms))
    tests = [(term, identity[terms == term]) for term in dict.fromkeys(linearised.terms)]
    tests = [test for test in tests if len(test[1]) > 1 or not skip_single]
    tests += [(part, identity[[part in term for term in terms]]) for part in combine]
    use_f = own.use_t
    rows = []
    for _, hypothesis in (*tests, *extra):
        test = wald_test(linearised, own, hypothesis, use_f)
        dfs = [test.df_num, test.df_denom] if use_f else [test.df_denom]
        rows.append([test.statistic, float(test.pvalue), *dfs])
    columns = ["statistic", "pvalue", "df_constraint"] + (["df_denom"] if use_f else [])
    table = pd.DataFrame(rows, [name for name, _ in (*tests, *extra)], columns)
    result = WaldTestResults(None, "F" if use_f else "chi2", None, table=table)
    result.pvalue = result.pvalues
    return result


def delta_method(
    linearised: Linearised, own: Covariance, function: Callable[[pd.Series], Any], labels: pd.Index
) -> Any:
    """Test that a function of the parameters is zero, as the contrast given by its gradient.

    The gradient is a five-point central difference, with steps of a thousandth of each parameter's
    standard error, or of its size if that is smaller.
    """
    params = linearised.point.params

    def evaluate(theta: Array) -> Array:
        with np.errstate(all="ignore"):
            value = function(_Parameters(theta.copy(), index=labels.copy()))
        return np.asarray(value, dtype=float).ravel()

    se = np.sqrt(np.diagonal(own.matrix))
    se = np.where(np.isnan(se), np.linalg.norm(linearised.point.influence[0], axis=0), se)
    steps = 1e-3 * np.where(np.abs(params) > 1e-6 * se, np.minimum(se, np.abs(params)), se)
    differences = [  # exactly zero for a parameter that the function ignores
        8 * (evaluate(params + h) - evaluate(params - h))
        - (evaluate(params + 2 * h) - evaluate(params - 2 * h))
        for h in np.diag(steps)
    ]
    gradient = np.column_stack(differences) / (12 * steps)
    effect = evaluate(params)
    is_finite = np.isfinite(gradient).all() and np.isfinite(effect).all()
    if not (is_finite and gradient.any(axis=1).all()):
        raise IdentificationError(
            "The delta method needs a function that is finite at the estimate and has a finite, "
            "non-zero gradient there."
        )
    return _t_contrast(effect, np.zeros(len(effect)), of_contrasts(linearised, own, gradient), None)


class _Parameters(pd.Series):
    """Parameters that can be read by label, or by position where the labels are text."""

    def __getitem__(self, key: Any) -> Any:
        is_position = isinstance(key, int | np.integer) and self.index.inferred_type == "string"
        return self.iloc[key] if is_position else super().__getitem__(key)


def j_test(record: Record) -> TestResult:
    """Return Hansen's (1982) test of the over-identifying restrictions."""
    if not record.n_restrictions:
        raise IdentificationError(
            "The model is just identified, so there is no J test. It needs more instruments or "
            "moments than parameters."
        )
    if record.point.j_statistic is None:
        raise IdentificationError(
            "Hansen's J needs the efficient weight matrix for these clusters, which is singular "
            "or was not estimated. Use fewer moments, or build the model with these clusters."
        )
    return quadratic_test("Hansen's J", record.point.j_statistic, record.n_restrictions, None)


def constraints(hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Return R and q of Rθ = q, from text, a matrix, or a pair of those."""
    is_text = isinstance(hypothesis, list) and all(isinstance(h, str) for h in hypothesis)
    text = ", ".join(hypothesis) if is_text else hypothesis
    if isinstance(text, tuple) and len(text) == 2:
        return _parse((by_labels(text[0], names, "The hypothesis"), text[1]), hypothesis, names)
    if not isinstance(text, str):
        return _parse(by_labels(text, names, "The hypothesis"), hypothesis, names)
    with contextlib.suppress(FormulaError):
        return _parse(_with_placeholders(text, names, exact=True), hypothesis, names)
    return _parse(_with_placeholders(text, names, exact=False), hypothesis, names)


def _parse(text: Any, hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Have patsy read `text`. Error messages quote `hypothesis`, as the user wrote it."""
    import patsy

    known = [f"θ{j}θ" for j in range(len(names))] if isinstance(text, str) else list(names)
    try:
        found = patsy.DesignInfo(known).linear_constraint(text)
    except (patsy.PatsyError, ValueError, AssertionError, IndexError) as error:
        unknown = re.findall(r"(?<![\w.])[A-Za-z_][\w.]*", text) if isinstance(text, str) else []
        reason = f"{str(getattr(error, 'message', error)).rstrip('.')}."
        if unknown:
            reason = f"{unknown[0]!r} is not a coefficient.{did_you_mean(unknown[0], names)}"
        raise FormulaError(
            f"Cannot read the hypothesis {hypothesis!r}: {reason} Write linear constraints such as "
            f"'a = 1' or 'a = 2*b, c = 0' on {listing(names, 12)}."
        ) from None
    if not found.coefs.any(axis=1).all():
        raise FormulaError(f"The hypothesis {hypothesis!r} has a constraint with no coefficient.")
    return found.coefs, found.constants[:, 0]


def _with_placeholders(text: str, names: Sequence[str], exact: bool) -> str:
    """Replace coefficient j's name by θjθ, which patsy can read whatever the name.

    A name may have backticks and, unless `exact`, any spacing.
    """
    order = sorted(range(len(names)), key=lambda j: -len(names[j]))

    def spelling(name: str) -> str:
        parts = [name] if exact else re.findall(r"\w+|[^\w\s`]", name)
        spaced = r"[\s`]*".join(map(re.escape, parts))
        return f"(`{spaced}`)" if re.fullmatch(r"[\d.]+", name) else f"(`?{spaced}`?)"

    def placeholder(match: re.Match[str]) -> str:
        written = match[0].strip("`")
        j = order[(match.lastindex or 1) - 1]
        alike = [name for name in names if _squashed(name) == _squashed(names[j])]
        if written not in names and len(alike) > 1:
            raise FormulaError(f"{written!r} could mean {listing(alike)}. Spell one exactly.")
        return f" θ{list(names).index(written) if written in names else j}θ "

    pattern = r"(?<![\w.])(?:" + "|".join(spelling(names[j]) for j in order) + r")(?![\w.])"
    return re.sub(pattern, placeholder, text)


def _squashed(name: str) -> str:
    return re.sub(r"[\s`]", "", name)
