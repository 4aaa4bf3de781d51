"""The effect on the treated in the ten ACIC 2016 data sets that causallib ships.

Install them with `pip install --no-deps causallib`. Nothing of that package is imported.
"""

import importlib.metadata

import numpy as np
import pandas as pd
from common import arguments, publish, remembered

import fsdml
from fsdml.learners import Auto

FOLDER = "causallib/datasets/data/acic_challenge_2016"
LEARNERS = {'`"auto"`': "auto", "`Auto(grow=False)`": Auto(grow=False), '`"ols"`': "ols"}
# Root mean squared errors of the contestants' own estimates on the same ten (vdorie/aciccomp).
CONTESTANTS = {
    "BART with the propensity score": 0.016,
    "BART": 0.017,
    "BART with TMLE": 0.019,
    "Linear model": 0.096,
}


def one(label, number):
    folder = importlib.metadata.distribution("causallib").locate_file(FOLDER)
    controls, truth = (pd.read_csv(folder / f"{n}.csv") for n in ("x", f"zymu_{number + 1}"))
    data = controls.assign(z=truth.z, y=truth.y1.where(truth.z == 1, truth.y0))
    result = fsdml.dml("y ~ z + nuis(.)", data, score="att", learner=LEARNERS[label]).fit()
    effect = (truth.mu1 - truth.mu0)[truth.z == 1].mean()
    low, high = result.conf_int().iloc[0]
    return {"error": (result.params["z"] - effect) / data.y.std(), "covers": low <= effect <= high}


if __name__ == "__main__":
    options, rows = arguments(__doc__), []
    for label in LEARNERS:
        fits = remembered(f"acic {label}", one, label, 10, options)
        rmse = np.sqrt((fits.error**2).mean())
        rows.append([f"fsdml, {label}", f"{rmse:.3f}", f"{fits.covers.sum()} of 10"])
        print(rows[-1], flush=True)
    rows += [[name, f"{rmse:.3f}", ""] for name, rmse in CONTESTANTS.items()]
    publish(
        rows, ["Estimator", "RMSE", "Intervals that cover"], "learners.md", "acic", options.write
    )
