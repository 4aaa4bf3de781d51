"""Coverage and length of each interval on the simulated designs, beside cross-fitted DoubleML."""

import functools
import warnings

import numpy as np
import pandas as pd
from common import CLUSTER, arguments, formula, publish, repeat

import fsdml
from fsdml import datasets

DESIGNS = {
    "paper, 50×50": datasets.make_pliv,
    "paper, 25×25": functools.partial(datasets.make_pliv, (25, 25)),
    "dense": datasets.make_dense,
    "curved": datasets.make_curved,
    "unbalanced": datasets.make_unbalanced,
    "firm_treatment": datasets.make_firm_treatment,
}
COV_TYPES = ["psd", "cgm", "jackknife"]


def ours(design, seed):
    data = design(random_state=seed)
    model, row = fsdml.dml(formula(data), data, cluster=CLUSTER), {}
    for cov_type in COV_TYPES:
        result = model.fit(cov_type)
        low, high = result.conf_int().loc["d"]
        row |= {cov_type: low <= 1 <= high, f"{cov_type} length": high - low}
    note = any("cov_type='jackknife'" in note for note in model.fit().notes)
    return {**row, "error": result.params["d"] - 1, "note": note}


def doubleml(design, seed):
    """DoubleML's PLR with its default 5 folds per dimension, and LassoCV on quadratic terms."""
    import doubleml as dml
    from sklearn.linear_model import LassoCV
    from sklearn.preprocessing import PolynomialFeatures, scale

    data = design(random_state=seed)
    terms = scale(PolynomialFeatures(2, include_bias=False).fit_transform(data.filter(like="x")))
    frame = data[["y", "d", *CLUSTER]].join(pd.DataFrame(terms).add_prefix("t"))
    np.random.seed(seed)  # noqa: NPY002 (DoubleML draws its folds from the global state)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lasso = LassoCV(alphas=20, eps=1e-2)
        fit = dml.DoubleMLPLR(dml.DoubleMLData(frame, "y", "d", cluster_cols=CLUSTER), lasso, lasso)
        low, high = fit.fit().confint().iloc[0]
    return {"covers": low <= 1 <= high, "length": high - low, "error": fit.coef[0] - 1}


def anderson_rubin(strength, seed):
    data = datasets.make_pliv(instrument_strength=strength, random_state=seed)
    result = fsdml.dml(formula(data), data, cluster=CLUSTER).fit()
    found = result.weak_iv_conf_set()
    return {
        "covers": 1 in found,
        "unbounded": np.isinf(found.intervals).any(),
        "note": any("weak" in note for note in result.notes),
    }


def interval(covers, length):
    return f"{covers.mean():.3f} ({length.median():.2f})"


def spread(fits):
    return [f"{fits.error.mean():.3f}", f"{fits.error.std():.3f}"]


def main():
    options, rows = arguments(__doc__), []
    for name, design in DESIGNS.items():
        fits = repeat(ours, design, 1000, options)
        intervals = [interval(fits[kind], fits[f"{kind} length"]) for kind in COV_TYPES]
        rows.append([name, *spread(fits), *intervals, f"{fits.note.mean():.0%}"])
    headers = ["Design", "Bias", "SD", "psd", "cgm", "jackknife", "Note advises the jackknife"]
    publish(rows, headers, "inference.md", "coverage", options.write)
    rows = []
    for strength in (0.01, 0.1, 0.5):
        fits = repeat(anderson_rubin, strength, 1000, options).mean()
        rows.append([strength, f"{fits.covers:.3f}", f"{fits.unbounded:.0%}", f"{fits.note:.0%}"])
    headers = ["Coefficient on z", "Coverage", "Unbounded sets", "Weak-instrument note"]
    publish(rows, headers, "inference.md", "anderson-rubin", options.write)
    rows = []
    for name in ("dense", "unbalanced"):
        fits = repeat(doubleml, DESIGNS[name], 200, options)
        rows.append([name, *spread(fits), interval(fits.covers, fits.length)])
    publish(rows, ["Design", "Bias", "SD", "DoubleML"], "inference.md", "doubleml", options.write)


if __name__ == "__main__":
    main()
