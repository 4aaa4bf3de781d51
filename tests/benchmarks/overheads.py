"""What the adaptive covariance and the default learner's search add to the time of a fit."""

import time
import warnings

import numpy as np
from common import CLUSTER, arguments, formula, publish
from scipy.special import expit
from threadpoolctl import threadpool_limits

import fsdml
from fsdml import datasets
from fsdml.learners import Auto

LAYOUTS = {
    "2,500 rows, 50×50": ((50, 50), CLUSTER),
    "700×30 panel": ((700, 30), CLUSTER),
    "10,000 unclustered rows": ((100, 100), None),
    "1,000,000 rows, 1,000×1,000": ((1000, 1000), CLUSTER),
}
MODELS = {
    "Linear": ("y ~ d | z", "linear", ""),
    "Linear, `fe(firm)`": ("y ~ d | z", "linear", " + fe(firm)"),
    "Linear, `fe(firm + market)`": ("y ~ d | z", "linear", " + fe(firm + market)"),
    "ATE": ("y ~ offer", "ate", ""),
    "ATT": ("y ~ offer", "att", ""),
    "LATE": ("y ~ took | offer", "late", ""),
    "Logit": ("won ~ d", "logit", ""),
    "Poisson": ("count ~ d", "poisson", ""),
    "Poisson, `fe(firm + market)`": ("count ~ d", "poisson", " + fe(firm + market)"),
}


def sample(counts):
    layout = datasets._layout(counts, 0)
    x, (z, v, u), rng = layout.mix(5), layout.mix(3), layout.rng
    g = 0.5 * x[0] + 0.2 * x[1] * x[2]
    d, offer = z + v + g, 1.0 * (rng.random(len(g)) < expit(g))
    took = 1.0 * (rng.random(len(g)) < expit(2 * offer - 1 + g))
    won, count = (
        1.0 * (rng.random(len(g)) < expit(0.3 * d + g)),
        rng.poisson(np.exp(0.2 * d + g / 2)),
    )
    return layout.frame(x, y=d + g + u, d=d, z=z, offer=offer, took=took, won=won, count=count)


def seconds(function, *given):
    start = time.process_time()
    function(*given)
    return time.process_time() - start


def adaptive_ratio(data, cluster, roles, score, effects):
    """The second fit reuses the first one's nuisances, so their sum is a fit under "adaptive"."""
    text, ratios = f"{roles} + nuis(x1 + x2 + x3 + x4 + x5){effects}", []
    for _ in range(1 if len(data) > 10**5 else 5):
        start = time.process_time()
        model = fsdml.dml(text, data, cluster=cluster, score=score, learner=Auto(grow=False))
        model.fit()
        psd = time.process_time() - start
        ratios.append(1 + seconds(model.fit, "adaptive") / psd)
    return np.median(ratios)


def adaptive_table(options):
    columns = []
    for counts, cluster in list(LAYOUTS.values())[: 3 if options.small else 4]:
        data = sample(counts)
        columns.append([f"{adaptive_ratio(data, cluster, *each):.1f}" for each in MODELS.values()])
    rows = list(zip(MODELS, *columns, strict=True))
    headers = ["Model", *list(LAYOUTS)[: len(columns)]]
    publish(rows, headers, "speed.md", "adaptive", options.write)


def search_table(options):
    def fit(data, learner):
        return fsdml.dml(formula(data), data, cluster=CLUSTER, learner=learner).fit()

    rows = []
    for counts, n_samples in [((50, 50), 60), ((1000, 1000), 3)][: 1 if options.small else 2]:
        cells = []
        for n_controls in (3, 5, 10):
            ratios = []
            for seed in range(n_samples):
                data = datasets.make_pliv(counts, n_controls, random_state=seed)
                if not fit(data, "auto").nuisance_summary().added_terms.any():
                    ratios.append(seconds(fit, data, "auto") / seconds(fit, data, Auto(grow=False)))
            cells.append(f"{np.median(ratios):.2f}")
        rows.append([f"{np.prod(counts):,}", *cells])
    headers = ["Rows", "3 controls", "5 controls", "10 controls"]
    publish(rows, headers, "speed.md", "search", options.write)


if __name__ == "__main__":
    settings = arguments(__doc__, small="leave out the samples of a million rows")
    warnings.simplefilter("ignore", fsdml.FsdmlWarning)
    with threadpool_limits(1):
        search_table(settings)
        adaptive_table(settings)
