"""Write the pickles that a release's users may hold. Run it once, with that release installed.

python tests/data/write_pickles.py tests/data/<commit>.pickle.xz
"""

import lzma
import pickle
import sys
import warnings

import numpy as np
import pandas as pd

import fsdml

CONTROLS = "nuis(x1 + x2 + C(g) + np.exp(x3 / 9))"
MODELS = {
    "iv": {"formula": "y ~ d | z + z2 + " + CONTROLS, "weights": "w"},
    "effects": {"formula": "y ~ d + fe(market) + " + CONTROLS, "learner": "ols"},
    "searched": {"formula": "boxed_y ~ boxed_d + nuis(x1 + x2)"},
    "lasso": {"formula": "y ~ d + nuis(x1 + x2)", "learner": "mpb-lasso"},
    "ate": {"formula": "y ~ t + " + CONTROLS, "score": "ate"},
    "att": {"formula": "y ~ t + nuis(x1 + x2)", "score": "att", "learner": "ols"},
    "logit": {"formula": "t ~ d + nuis(x1)", "score": "logit", "learner": "ols"},
    "ame": {"formula": "y ~ d + nuis(x1)", "score": "ame"},
    "stack": {"formula": "y ~ d + nuis(x1)", "learner": ["ols", "ridge"]},
    "time": {"formula": "y ~ d + nuis(x1)", "cluster": "firm + time(market)", "learner": "ols"},
    "dyads": {"formula": "y ~ d + nuis(x1)", "cluster": "dyad(firm, market)", "learner": "ols"},
}


def sample():
    data = fsdml.datasets.make_pliv((20, 15), random_state=0)
    rng, n = np.random.default_rng(0), len(data)
    box = 12.0 * ((data.x1 > 0) & (data.x2 > 0))
    data["boxed_d"] = box + rng.normal(size=n)
    data["boxed_y"] = data.boxed_d + box + rng.normal(size=n)
    data["t"] = 1.0 * (0.2 * data.x1 + rng.logistic(size=n) > 0)
    data["first"] = np.array([0, 5, 9])[data.firm % 3]
    return data.assign(
        z2=data.z + rng.normal(size=n), g=rng.integers(3, size=n), w=rng.uniform(1, 2, n)
    )


def objects(data):
    """Yield whatever this release can make."""
    for name, options in MODELS.items():
        try:
            model = fsdml.dml(data=data, **{"cluster": "firm + market", **options})
        except ValueError:  # not in the first release
            continue
        yield name, model.fit()
    if hasattr(fsdml, "did"):
        roles = {"unit": "firm", "time": "market", "cohort": "first"}
        staggered = fsdml.did("y ~ 1", data, **roles).fit()
        parent = fsdml.dml(data=data, cluster="firm", **MODELS["effects"]).fit("adaptive")
        yield from {"did": staggered, "event": staggered.aggregate("event")}.items()
        yield from {"groups": parent.group_effects("g"), "curve": parent.cate("x1")}.items()
        yield from {"bounds": parent.sensitivity(), "table": fsdml.regtable([parent])}.items()


def numbers(each, data):
    """Return what it gives in the release that wrote it. Lists do not depend on any library."""
    found = {}
    calls = {
        "table": lambda: each.summary_frame(),
        "jackknife": lambda: each.get_robustcov_results("jackknife").bse,
        "predictions": lambda: each.predict(data.head(4)),
        "bounds": lambda: each.conf_int(),
    }
    for name, call in calls.items():
        try:
            found[name] = np.asarray(call()).tolist()
        except (AttributeError, ValueError):
            continue
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    data = sample()
    made = dict(objects(data))
    expected = {name: numbers(each, data) for name, each in made.items()}
    # Pickle after use, as users do, so that whatever an object caches is in the file.
    pickles = {name: pickle.dumps(each) for name, each in made.items()}
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump({"pandas": pd.__version__, "pickles": pickles, "expected": expected}, file)
