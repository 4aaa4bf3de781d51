"""How far the default estimate moves on real panels when the data change a little."""

import numpy as np
from common import arguments, publish, remembered
from real_panels import EFFECTS, PANELS

import fsdml
from fsdml.learners import Auto

DRAWS = 20
LEARNERS = {'`"auto"`': "auto", '`Auto(tuning="strict")`': Auto(tuning="strict")}


def move(setting, seed):
    """Return the change in the estimate, in PSD standard errors, under each disturbance."""
    name, cluster, label = setting
    (data, controls), rng = PANELS[name](), np.random.default_rng(seed)

    def fit(frame, extra=""):
        text = f"y ~ d + nuis({controls}{extra}){EFFECTS}"
        return fsdml.dml(text, frame, cluster=cluster, learner=LEARNERS[label]).fit()

    whole = fit(data)
    others = {
        "noise": fit(data.assign(noise=rng.normal(size=len(data))), " + noise"),
        "rows": fit(data.sample(frac=0.99, random_state=rng)),
    }
    return {
        k: (each.params["d"] - whole.params["d"]) / whole.bse["d"] for k, each in others.items()
    }


if __name__ == "__main__":
    options, rows = arguments(__doc__), []
    for name in PANELS:
        for cluster in ("state", "state + year"):
            cells = []
            for label in LEARNERS:
                setting = name, cluster, label
                moves = remembered(f"steadiness {setting}", move, setting, DRAWS, options)
                rms = np.sqrt((moves**2).mean())
                cells.append(f"{rms.noise:.2f}, {rms.rows:.2f}, {moves.abs().max().max():.2f}")
            rows.append([name, f"`{cluster}`", *cells])
    publish(rows, ["Panel", "Clusters", *LEARNERS], "learners.md", "steadiness", options.write)
