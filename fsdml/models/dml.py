"""The built-in models, from a formula or from arrays."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from fsdml._options import LearnerLike, Missing, ScoreName
from fsdml._typing import Mask
from fsdml.data.arrays import specify_arrays
from fsdml.data.build import Specification, build_design, specify
from fsdml.data.selection import Sampling
from fsdml.errors import FormulaError, check_clip, check_option, suggest_keywords
from fsdml.formula.factors import caller_namespace
from fsdml.learners.stack import resolve_roles
from fsdml.models.base import Model, model_options
from fsdml.models.collinearity import require_variation, settle_absorbed
from fsdml.models.pipeline import Description, ModelOptions
from fsdml.sample.design import Design
from fsdml.scores.registry import SCORES, build_score

_Function = TypeVar("_Function", bound=Callable[..., Any])


class DML(Model):
    """A debiased machine learning model with a built-in score, from arrays or frames.

    `fsdml.dml` builds the same model from a formula.

    Parameters
    ----------
    endog : array_like
        The outcome.
    treatment : array_like
        One column for each coefficient.
    instruments : array_like, optional
        Include any exogenous treatments again.
    controls : array_like, optional
        The variables that the nuisances are learned from.
    cluster : array_like, list of array_like, dict or DataFrame, optional
        One label per row in each dimension.
    learner : str, learner, scikit-learn estimator, list or dict
        What estimates the nuisances, as for `dml`.
    score : {"linear", "ate", "att", "late", "ame", "logit", "poisson"}
        What to estimate: the coefficients of a partially linear model, with or without instruments;
        the average treatment effect, that on the treated or that on compliers; the average marginal
        effect; or the coefficients of a partially linear logit or Poisson model.
    weights : array_like, optional
        Sampling weights. Rows of zero weight are left out.
    missing : {"drop", "raise"}
        What to do with rows that lack a value in any column used.
    random_state : int, numpy.random.Generator or None
        Seeds learners, cross-fitting folds and bootstraps.
    n_jobs : int, optional
        joblib workers for nuisances, cross-fitting blocks and jackknife refits.
    clip : float
        Propensity scores are clipped to [clip, 1 − clip].
    check_overfit : bool
        Check learners that are not linear in a basis on one holdout of clusters.
    offset, exposure : array_like, optional
        For "poisson": the offset, and the log of the exposure, enter the index with a coefficient
        of one.

    Notes
    -----
    pandas objects are aligned by their index, and other arrays by position.

    References
    ----------
    Chen, K. and H. D. Chiang (2026). Cross-fitting-free debiased machine learning with multiway
    dependence. arXiv:2602.11333.

    Examples
    --------
    >>> import fsdml
    >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
    >>> controls = df[["x1", "x2", "x3"]]
    >>> model = fsdml.DML(df.y, df.d, controls=controls, cluster=df.firm, learner="ols")
    >>> print(f"{model.fit().params['d']:.2f}")
    1.07
    """

    @suggest_keywords
    def __init__(
        self,
        endog: Any,
        treatment: Any,
        instruments: Any = None,
        controls: Any = None,
        *,
        cluster: Any = None,
        learner: LearnerLike = "auto",
        score: ScoreName = "linear",
        weights: Any = None,
        missing: Missing = "drop",
        random_state: Any = 0,
        n_jobs: int | None = None,
        clip: float = 0.01,
        check_overfit: bool = True,
        offset: Any = None,
        exposure: Any = None,
    ) -> None:
        spec = specify_arrays(endog, treatment, instruments, controls)
        options = model_options(random_state, n_jobs, check_overfit)
        sampling = Sampling(cluster, weights, missing, offset, exposure)
        self._build(spec, None, options, sampling, learner, score, clip)

    @classmethod
    @suggest_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        cluster: Any = None,
        learner: LearnerLike = "auto",
        score: ScoreName = "linear",
        weights: Any = None,
        missing: Missing = "drop",
        random_state: Any = 0,
        n_jobs: int | None = None,
        clip: float = 0.01,
        check_overfit: bool = True,
        offset: Any = None,
        exposure: Any = None,
    ) -> DML:
        """Build a debiased machine learning model from a formula.

        ``fsdml.dml`` and ``fsdml.DML.from_formula`` are the same call.

        Parameters
        ----------
        formula : str
            ``"y ~ d | z + nuis(x1 + x2) + fe(firm)"``: the outcome, treatments, any instruments,
            the controls to learn from and fixed effects to absorb. It is evaluated as Python.
        data : pandas, polars or pyarrow table
            Never modified.
        cluster : str, list or array_like, optional
            Names, ``"firm + year"``, ``"state:year"`` for one dimension, or arrays of labels.
            ``"time(year)"`` lets shocks persist, and ``"dyad(exporter, importer)"`` has the same
            units on both sides. By default every row is its own cluster.
        learner : str, learner, scikit-learn estimator, list or dict
            "auto", "ols", "mpb-lasso", "ridge", "elastic-net", "forest", "mlp" or "boost"; an
            instance of a class in `fsdml.learners`; a scikit-learn estimator; a list of these to
            stack; or a dict of any of them with keys "outcome", "treatment", "instrument".
        score : {"linear", "ate", "att", "late", "ame", "logit", "poisson"}
            What to estimate: the coefficients of a partially linear model, with or without
            instruments; the average treatment effect, that on the treated or that on compliers; the
            average marginal effect; or the coefficients of a partially linear logit or Poisson
            model.
        weights : str or array_like, optional
            Sampling weights. Rows of zero weight are left out.
        missing : {"drop", "raise"}
            What to do with rows that lack a value in any column used.
        random_state : int, numpy.random.Generator or None
            Seeds learners, cross-fitting folds and bootstraps.
        n_jobs : int, optional
            joblib workers for nuisances, cross-fitting blocks and jackknife refits.
        clip : float
            Propensity scores are clipped to [clip, 1 − clip].
        check_overfit : bool
            Check learners that are not linear in a basis on one holdout of clusters.
        offset, exposure : str or array_like, optional
            For "poisson": the offset, and the log of the exposure, enter the index with a
            coefficient of one.

        Returns
        -------
        DML
            Call its `fit`.

        References
        ----------
        Chen, K. and H. D. Chiang (2026). Cross-fitting-free debiased machine learning with multiway
        dependence. arXiv:2602.11333.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_pliv(random_state=0)
        >>> model = fsdml.dml("y ~ d | z + nuis(x1 + x2 + x3)", df, cluster=["firm", "market"])
        >>> res = model.fit()
        >>> res.n_clusters
        {'firm': 50, 'market': 50}
        >>> print(f"{res.params['d']:.1f}")
        0.9
        """
        model = cls.__new__(cls)
        spec = specify(formula, data, caller_namespace())
        options = model_options(random_state, n_jobs, check_overfit)
        text = " ".join(formula.split())
        sampling = Sampling(cluster, weights, missing, offset, exposure)
        model._build(spec, text, options, sampling, learner, score, clip)
        return model

    def _build(
        self,
        spec: Specification,
        formula: str | None,
        options: ModelOptions,
        sampling: Sampling,
        learner: Any,
        name: str,
        clip: float,
    ) -> None:
        """Check the options, select the sample, and set up the score that is called `name`."""
        check_option("score", name, SCORES)
        check_clip(clip)
        traits = SCORES[name].traits
        learners = resolve_roles(learner)
        if not traits.takes_offset and not (sampling.offset is None and sampling.exposure is None):
            raise ValueError(
                f"offset= and exposure= are for score='poisson', not {name!r}. In a linear model, "
                "subtract it from the outcome: I(y - offset)."
            )
        if spec.effects and traits.no_fixed_effects:
            raise FormulaError(
                f"score={name!r} cannot absorb fe(): {traits.no_fixed_effects} "
                "For a few large groups put C(g) in nuis(), or use score='linear' or 'poisson'."
            )

        def separated(design: Design) -> Mask | None:
            score = build_score(name, design, learners, clip)
            score.validate()
            return score.separated()

        design, provenance = build_design(spec, sampling, traits.drops_zero_groups, separated)
        require_variation(design, provenance.learned_recipe)
        design, absorbed = settle_absorbed(design, provenance.learned_recipe)
        score = build_score(name, design, learners, clip)
        treatments = design.treatments
        instrumented = not set(treatments.names) <= set((design.instruments or treatments).names)
        description = Description(
            formula, name, design.outcome.names[0], treatments.terms, instrumented, float(clip)
        )
        self._set_up(score, provenance, description, options, absorbed)


def _named(name: str, method: _Function) -> _Function:
    """Return a function that is the same call as `method`, under a name of its own."""
    function = functools.wraps(method)(lambda *args, **kwargs: method(*args, **kwargs))
    function.__name__ = function.__qualname__ = name
    return cast(_Function, function)


dml = _named("dml", DML.from_formula)
