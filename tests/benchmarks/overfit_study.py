"""Bias and coverage against the overfitting guard's holdout ratio, which sets its threshold."""

import functools

import pandas as pd
from common import CLUSTER, arguments, formula, publish, repeat
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

import fsdml

DESIGNS = {
    "paper": functools.partial(fsdml.datasets.make_pliv, (30, 30)),
    "curved": functools.partial(fsdml.datasets.make_curved, (30, 30), 3),
}
LEARNERS = [
    *(KNeighborsRegressor(k) for k in (2, 3, 5, 10)),
    *(ExtraTreesRegressor(20, min_samples_leaf=leaf) for leaf in (2, 3, 5)),
    ExtraTreesRegressor(20, min_samples_split=3),
    DecisionTreeRegressor(min_samples_leaf=2),
    *(
        HistGradientBoostingRegressor(max_iter=rounds, max_depth=4, min_samples_leaf=5)
        for rounds in (30, 100, 600)
    ),
]
EDGES = [0, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, float("inf")]


def fit(setting, seed):
    design, learner = setting
    data = DESIGNS[design](random_state=seed)
    result = fsdml.dml(formula(data), data, cluster=CLUSTER, learner=learner).fit()
    low, high = result.conf_int().loc["d"]
    ratio = result.nuisance_summary()["holdout_ratio"].min()
    return {
        "design": design,
        "ratio": ratio,
        "error": result.params["d"] - 1,
        "covers": low <= 1 <= high,
    }


def main():
    options, fits = arguments(__doc__), []
    for design in DESIGNS:
        for learner in LEARNERS:
            own = repeat(fit, (design, learner), 120, options)
            fits.append(own)
            print(
                design,
                learner,
                own[["ratio", "error", "covers"]].mean().round(3).tolist(),
                flush=True,
            )
    fits, rows = pd.concat(fits, ignore_index=True), []
    for band, own in fits.groupby(pd.cut(fits.ratio, EDGES), observed=True):
        rows.append(
            [f"{band.left:g} to {band.right:g}" if band.right < 1 else f"above {band.left:g}"]
        )
        for design in DESIGNS:
            part = own[own.design == design]
            rows[-1] += [len(part), f"{part.error.mean():.3f}", f"{part.covers.mean():.2f}"]
    headers = ["Lowest holdout ratio"]
    headers += [f"{name}: {what}" for name in DESIGNS for what in ("fits", "bias", "coverage")]
    publish(rows, headers, "learners.md", "overfit", options.write)


if __name__ == "__main__":
    main()
