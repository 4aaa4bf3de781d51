"""Coverage and length of each interval on simulated designs, beside cross-fitted DoubleML."""

import warnings

import numpy as np
import pandas as pd
from common import CLUSTER, arguments, formula, publish, remembered
from coverage_designs import OTHER_MODELS, SEVERAL, TWO_WAY

import fsdml
from fsdml import datasets


def intervals(setting, seed):
    (design, cov_types), row = setting, {}
    model = design(seed)
    for cov_type in cov_types:
        result = model.fit(cov_type)
        low, high = result.conf_int().loc["d"]
        row |= {cov_type: low <= 1 <= high, f"{cov_type} length": high - low}
    return {**row, "error": result.params["d"] - 1}


def joint(design, seed):
    model, row = design(seed), {}
    for cov_type in ("psd", "adaptive"):
        result = model.fit(cov_type)
        truth, band = np.ones(len(result.params)), result.conf_int(joint=True, n_draws=5000)
        row[f"{cov_type} wald"] = result.wald_test((np.diag(truth), truth)).pvalue > 0.05
        row[f"{cov_type} band"] = ((band[0] <= 1) & (band[1] >= 1)).all()
    return row


def anderson_rubin(setting, seed):
    counts, strength, n_instruments = setting
    data = datasets.make_pliv(counts, instrument_strength=strength, random_state=seed)
    extra = datasets.make_pliv(counts, n_instruments + 2, random_state=10**6 + seed)
    instruments = ["z", *(f"z{j}" for j in range(2, n_instruments + 1))]
    data = data.assign(**{name: extra[f"x{name[1:]}"] for name in instruments[1:]})
    text = formula(data).replace("| z", "| " + " + ".join(instruments))
    model = fsdml.dml(text, data, cluster=CLUSTER)
    row = {kind: 1 in model.fit(kind).weak_iv_conf_set() for kind in ("psd", "adaptive")}
    return {**row, "weak": any("weak" in note for note in model.fit().notes)}


def doubleml(make, seed):
    """DoubleML's PLR with its default 5 folds per dimension, and LassoCV on quadratic terms."""
    import doubleml as dml
    from sklearn.linear_model import LassoCV
    from sklearn.preprocessing import PolynomialFeatures, scale

    data = make(random_state=seed)
    terms = scale(PolynomialFeatures(2, include_bias=False).fit_transform(data.filter(like="x")))
    frame = data[["y", "d", *CLUSTER]].join(pd.DataFrame(terms).add_prefix("t"))
    np.random.seed(seed)  # noqa: NPY002 (DoubleML draws its folds from the global state)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lasso = LassoCV(alphas=20, eps=1e-2)
        fit = dml.DoubleMLPLR(dml.DoubleMLData(frame, "y", "d", cluster_cols=CLUSTER), lasso, lasso)
        low, high = fit.fit().confint().iloc[0]
    return {"covers": low <= 1 <= high, "length": high - low, "error": fit.coef[0] - 1}


def cell(covers, length, error):
    """Coverage, and the median length over that of a fixed interval that covers exactly 95%."""
    return f"{covers.mean():.3f} ({length.median() / (2 * error.abs().quantile(0.95)):.2f})"


def coverage(designs, cov_types, n_samples, options):
    rows = []
    for name, design in designs.items():
        fits = remembered(f"coverage {name}", intervals, (design, cov_types), n_samples, options)
        cells = [cell(fits[kind], fits[f"{kind} length"], fits.error) for kind in cov_types]
        rows.append([name, f"{fits.error.mean():.3f}", f"{fits.error.std():.3f}", *cells])
        print(rows[-1], flush=True)
    return rows


def main():
    options = arguments(__doc__, doubleml="also run DoubleML")
    cov_types = ["adaptive", "psd", "cgm", "jackknife"]
    rows = coverage(TWO_WAY, cov_types, 1000, options)
    rows += [[*row, "", ""] for row in coverage(OTHER_MODELS, cov_types[:2], 500, options)]
    for name, design in SEVERAL.items():
        fits = remembered(f"joint {name}", joint, design, 500, options).mean()
        for key, test in (("wald", "Wald test"), ("band", "Joint band")):
            cells = [f"{fits[f'{kind} {key}']:.3f}" for kind in cov_types[:2]]
            rows.append([f"{test}, {name}", "", "", *cells, "", ""])
    publish(rows, ["Design", "Bias", "SD", *cov_types], "coverage.md", "coverage", options.write)
    rows = []
    for setting in [
        ((50, 50), 0.01, 1),
        ((50, 50), 0.5, 1),
        ((15, 12), 0.1, 1),
        ((25, 25), 0.1, 3),
    ]:
        fits = remembered(f"weak {setting}", anderson_rubin, setting, 500, options).mean()
        cells = [f"{fits.adaptive:.3f}", f"{fits.psd:.3f}", f"{fits.weak:.0%}"]
        rows.append(["{}×{}".format(*setting[0]), *setting[1:], *cells])
    headers = ["Clusters", "Coefficient on z", "Instruments", "adaptive", "psd", "Warned"]
    publish(rows, headers, "coverage.md", "anderson-rubin", options.write)
    if options.doubleml:
        rows = []
        for name in ("dense", "unbalanced"):
            make = getattr(datasets, f"make_{name}")
            fits = remembered(f"doubleml {name}", doubleml, make, 200, options)
            spread = f"{fits.error.mean():.3f}", f"{fits.error.std():.3f}"
            rows.append([name, *spread, f"{fits.covers.mean():.3f} ({fits.length.median():.2f})"])
        publish(
            rows, ["Design", "Bias", "SD", "DoubleML"], "coverage.md", "doubleml", options.write
        )


if __name__ == "__main__":
    main()
