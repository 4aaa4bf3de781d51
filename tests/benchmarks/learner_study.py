"""Bias, coverage and time of the learners where confounding lies outside the fixed dictionary."""

import functools
import time
import warnings
from types import SimpleNamespace

import numpy as np
from common import CLUSTER, EVIDENCE, arguments, formula, publish, remembered
from scipy.special import expit

import fsdml
from fsdml import datasets
from fsdml.learners import Auto
from fsdml.simulation import monte_carlo

SHAPES = ["step", "tree", "triple", "index", "max", "friedman"]
RELEASED = ["pliv", "dense", "curved", "unbalanced", "firm_treatment"]
OTHERS = {
    "tree": lambda x: 1.0 * ((x[0] > 0) & (x[1] > 0)) + ((x[2] > 0.5) & (x[3] < 0)),
    "index": lambda x: np.sin(x[:4].sum(axis=0)),
    "regime switch": lambda x: np.where(x[0] > 0.2, x[1] + x[2], x[3] - x[1]),
    "oblique step": lambda x: 1.0 * (x[0] + 0.7 * x[1] - x[2] > 0.3),
    "disc": lambda x: 1.0 * (x[0] ** 2 + x[1] ** 2 < 1.3),
    "median of five": lambda x: np.median(x[:5], axis=0),
    "checkerboard": lambda x: (np.floor(x[0]) + np.floor(x[1])) % 2,
}


def doubleml(data):
    """DoubleML's PLR with default histogram boosting and its default 5 folds per dimension."""
    import doubleml as dml
    from sklearn.ensemble import HistGradientBoostingRegressor
    from threadpoolctl import threadpool_limits

    np.random.seed(0)  # noqa: NPY002 (DoubleML draws its folds from the global state)
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        boost = HistGradientBoostingRegressor()
        inputs = dml.DoubleMLData(data, "y", "d", cluster_cols=CLUSTER)
        fit = dml.DoubleMLPLR(inputs, boost, boost).fit()
    return SimpleNamespace(params=fit.coef, conf_int=lambda alpha: fit.confint(level=1 - alpha))


def ours(learner, data, extra="", cov_type="psd", **options):
    text = formula(data) + extra
    return fsdml.dml(text, data, cluster=CLUSTER, learner=learner, **options).fit(cov_type)


# Each estimator, and its number of samples.
ESTIMATORS = {
    "fixed": (functools.partial(ours, Auto(grow=False), cov_type="adaptive"), 200),
    "auto": (functools.partial(ours, "auto", cov_type="adaptive"), 500),
    "boost": (functools.partial(ours, "boost"), 30),
    "stack": (functools.partial(ours, ["auto", "boost"]), 20),
    "DoubleML": (doubleml, 30),
}


def recast(shape, form, random_state):
    """The designs' equations with an instrument, with effects, or with a binary treatment."""
    layout = datasets._layout((50, 40), random_state)
    x, (v, u, e) = layout.mix(6), layout.mix(3)
    g = OTHERS[shape](x)
    g = (g - g.mean()) / g.std()
    if form == "instrument":
        d = (g + e) + g + v
        return layout.frame(x, y=d + g + u + 0.5 * v, d=d, z=g + e)
    effects = (layout.by_cluster(0, 1) + layout.by_cluster(1, 1))[0] * (form == "fe()")
    d = 1.0 * (layout.rng.random(len(g)) < expit(g)) if form == "ATE" else g + v + effects
    return layout.frame(x, y=d + g + u + effects, d=d)


def study(name, design, label, estimator, n_samples, options):
    checkpoint = options.checkpoints / f"learners-{name}-{label}.jsonl"
    table = monte_carlo(
        design, {label: estimator}, n_samples, n_jobs=options.jobs, checkpoint=checkpoint
    )
    assert not table.failures.any(), table
    return table.iloc[0]


def seconds(estimator, design, n_samples):
    times = []
    for seed in range(n_samples):
        data, start = design(random_state=seed), time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fsdml.FsdmlWarning)
            estimator(data)
        times.append(time.process_time() - start)
    return np.median(times)


def published(shape, column):
    """Return the bias and coverage that the page has in one cell."""
    lines = (EVIDENCE / "learners.md").read_text(encoding="utf-8").split("\n")
    line = next(line for line in lines if line.startswith(f"| {shape} |"))
    return line.split(" | ")[1 + column].rpartition(", ")[0]


def compare_learners(options):
    rows = []
    for shape in SHAPES:
        design, cells = getattr(datasets, f"make_{shape}"), []
        for label, (estimator, n_samples) in ESTIMATORS.items():
            if options.default and label not in ("fixed", "auto"):
                figures = published(shape, len(cells))
            else:
                fits = study(shape, design, label, estimator, n_samples, options)
                figures = f"{round(fits.bias, 3) + 0:.3f}, {fits.coverage:.2f}"
            # Checkpoints may come from several runs, so time every estimator again in this one.
            taken = seconds(estimator, design, min(9, 1 + n_samples // 50)) if options.write else 0
            cells.append(f"{figures}, {taken:.2g} s")
        rows.append([shape, *cells])
    headers = ["Design", "`Auto(grow=False)`", '`"auto"`', '`"boost"`', "Stack of both", "DoubleML"]
    publish(rows, headers, "learners.md", "learners", options.write)


def other_designs(options):
    forms = {"instrument": {}, "fe()": {"extra": " + fe(firm + market)"}, "ATE": {"score": "ate"}}
    cases = [(shape, form, 200) for shape in ("tree", "index") for form in forms]
    rows = []
    for shape, form, n_samples in cases + [(shape, "", 30) for shape in list(OTHERS)[2:]]:
        design, name = functools.partial(recast, shape, form), f"{shape} {form}".strip()
        biases = []
        for label, learner in (("fixed", Auto(grow=False)), ("auto", "auto")):
            estimator = functools.partial(ours, learner, **forms.get(form, {}))
            fits = study(name, design, label, estimator, n_samples, options)
            biases.append(f"{fits.bias:.3f}")
        rows.append([", ".join(filter(None, (shape, form))), n_samples, *biases, f"{fits.sd:.3f}"])
    headers = ["Design", "Samples", "Bias, `grow=False`", 'Bias, `"auto"`', "SD"]
    publish(rows, headers, "learners.md", "recast", options.write)


def both(name, seed):
    data = getattr(datasets, f"make_{name}")(random_state=seed)
    grown = ours("auto", data)
    same = not grown.nuisance_summary().added_terms.any()
    others = {"fixed": Auto(grow=False), "strict": Auto(tuning="strict")}
    errors = {label: ours(learner, data).params["d"] - 1 for label, learner in others.items()}
    return {"same": same, "grown": grown.params["d"] - 1, **errors}


def nothing_to_find(options):
    rows = []
    for name in RELEASED:
        fits = remembered(f"unchanged {name}", both, name, 200, options)
        ratios = np.sqrt((fits.grown**2).mean() / (fits[["fixed", "strict"]] ** 2).mean())
        rows.append([name, f"{fits.same.mean():.1%}", *(f"{ratio:.3f}" for ratio in ratios)])
    headers = ["Design", "Nothing added", "RMSE ÷ that of `grow=False`", '÷ that of `"strict"`']
    publish(rows, headers, "learners.md", "unchanged", options.write)


if __name__ == "__main__":
    settings = arguments(
        __doc__, default="simulate the default learner alone, and only time the others"
    )
    for part in (compare_learners, other_designs, nothing_to_find):
        part(settings)
