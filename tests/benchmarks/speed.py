"""Time fsdml beside other packages, from formula to standard error, with peak memory.

Needs the test extra and dml-rs. Each row runs in a process of its own, where both sides get the
same data and a warm-up. Pass row numbers to run only those.
"""

import argparse
import compileall
import gc
import json
import os
import subprocess
import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from common import CLUSTER, EVIDENCE, formula, publish
from sklearn.linear_model import LassoCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer, scale

import fsdml
from fsdml.datasets import make_pliv


def ours(data, text=None, cov_type="psd", cluster=CLUSTER, **options):
    def run():
        result = fsdml.dml(text or formula(data), data, cluster=cluster, **options).fit(cov_type)
        return result.params["d"], result.bse["d"]

    return run


def spline_terms(data):
    """Cubic splines of each control and the pairwise products: about the default's dictionary."""
    x = data.filter(like="x").to_numpy()
    splines = SplineTransformer(n_knots=4, knots="quantile", include_bias=False).fit_transform(x)
    products = PolynomialFeatures(2, interaction_only=True, include_bias=False).fit_transform(x)
    return scale(np.hstack([splines, products[:, x.shape[1] :]]))


def doubleml(data, features, learner, n_folds=5):
    import doubleml as dml

    def run():
        terms = pd.DataFrame(features(data)).add_prefix("t")
        frame = data[["y", "d", "z", *CLUSTER]].join(terms)
        inputs = dml.DoubleMLData(frame, "y", "d", z_cols="z", cluster_cols=CLUSTER)
        np.random.seed(0)  # noqa: NPY002 (DoubleML draws its folds from the global state)
        fit = dml.DoubleMLPLIV(inputs, learner, learner, learner, n_folds=n_folds).fit()
        return fit.coef[0], fit.se[0]

    return run


def dml_rs(data):
    import dml_rs as rs

    def run():
        columns = [data[name].to_numpy() for name in "ydz"]
        model = rs.PLIV(rs.LassoCV(), rs.LassoCV(), rs.LassoCV())
        model.fit(spline_terms(data), *columns, cluster=data[CLUSTER].to_numpy())
        return np.ravel(model.coef_)[0], np.ravel(model.se_)[0]

    return run


def pyfixest(data, effects=""):
    import pyfixest as pf

    def run():
        text = f"y ~ {' + '.join(data.filter(like='x'))} {effects}| d ~ z"
        exact = pf.ssc(k_adj=False, G_adj=False)
        fit = pf.feols(text, data, vcov={"CRV1": "firm + market"}, ssc=exact)
        return fit.coef()["d"], fit.se()["d"]

    return run


def raw(data):
    return data.filter(like="x").to_numpy()


def paper():
    return make_pliv(random_state=0)


def million(**options):
    return make_pliv((1000, 1000), 10, random_state=0, **options)


def against_doubleml():
    return ours(paper()), doubleml(paper(), spline_terms, LassoCV())


def against_dml_rs():
    return ours(paper()), dml_rs(paper())


def same_learner():
    learner = make_pipeline(PolynomialFeatures(3), LassoCV())
    return ours(paper(), learner=learner), doubleml(paper(), raw, learner)


def large_ols():
    data = million()
    return ours(data, learner="ols"), pyfixest(data)


def large_default():
    data = million()
    return ours(data), pyfixest(data)


def large_effects():
    data = million(n_rows=10**6, imbalance=1)
    text = formula(data) + " + fe(firm + market)"
    return ours(data, text, learner="ols"), pyfixest(data, "| firm + market ")


def large_jackknife():
    data = million()
    return ours(data, cov_type="jackknife"), ours(data)


def default_effects():
    data = million()
    text = formula(data) + " + fe(firm + market)"
    return ours(data, text), pyfixest(data, "| firm + market ")


def adaptive_effects():
    data = million()
    text = formula(data) + " + fe(firm + market)"
    return ours(data, text, "adaptive"), pyfixest(data, "| firm + market ")


def grown_effects():
    data = million()
    box = 3.0 * ((data.x1 > 0) & (data.x2 > 0))
    data = data.assign(z=data.z + box, d=data.d + box, y=data.y + 2 * box)
    text = formula(data) + " + fe(firm + market)"
    return ours(data, text), pyfixest(data, "| firm + market ")


def poisson_effects():
    import pyfixest as pf

    data, controls = million(), " + ".join(f"x{j}" for j in range(1, 11))
    data["y"] = np.random.default_rng(1).poisson(np.exp(0.05 * data.d + 0.2 * data.x1))

    def fepois():
        options = {"vcov": {"CRV1": "firm + market"}, "ssc": pf.ssc(k_adj=False, G_adj=False)}
        fit = pf.fepois(f"y ~ d + {controls} | firm + market", data, **options)
        return fit.coef()["d"], fit.se()["d"]

    text = f"y ~ d + nuis({controls}) + fe(firm + market)"
    return ours(data, text, score="poisson", learner="ols"), fepois


def average_effect():
    data, rng = million().drop(columns="z"), np.random.default_rng(1)
    data["d"] = 1.0 * (0.4 * data.x1 + 0.1 * data.x2 * data.x3 > rng.logistic(size=len(data)))
    data["y"] = data.d + data.x1 + 0.3 * data.x2**2 + rng.normal(size=len(data))
    return ours(data, score="ate"), ours(data)


def ten_outcomes(**options):
    data, rng = million(), np.random.default_rng(1)
    text, names = formula(data), [f"y{k}" for k in range(10)]
    data = data.assign(**{name: data.y + rng.normal(size=len(data)) for name in names})

    def run():
        left = " + ".join(names)
        fits = fsdml.dml(left + text[1:], data, cluster=CLUSTER, **options).fit()
        return fits[0].params["d"], fits[0].bse["d"]

    return run, ours(data, "y0" + text[1:], **options)


def ten_million():
    return ours(million(n_rows=10**7)), ours(million(n_rows=10**6))


def wide():
    data = make_pliv(n_controls=2000, random_state=0)
    data["y"] -= 0.5 * data.filter(like="x").iloc[:, 5:].sum(axis=1)  # keep the model sparse
    return ours(data, "y ~ d | z + nuis(.)", learner="mpb-lasso"), doubleml(data, raw, LassoCV(), 2)


# Work, what it is beside, and the two sides.
ROWS = [
    ("Paper's design, 50×50, default learner", "DoubleML, `LassoCV`, 5 folds", against_doubleml),
    ("The same", "dml-rs, its `LassoCV`", against_dml_rs),
    ("The same, one scikit-learn learner on both sides, guard on", "DoubleML", same_learner),
    ('1,000,000 rows, 10 controls, `"ols"`', "pyfixest IV", large_ols),
    ("The same, default learner", "pyfixest IV", large_default),
    ('The same, `"ols"` with `fe()`, unbalanced', "pyfixest IV with effects", large_effects),
    ("Jackknife, 1,000,000 rows, default learner", "our PSD fit", large_jackknife),
    ("10,000,000 rows, default learner", "our 1,000,000 rows", ten_million),
    ('2,500 rows, 2,000 controls, `"mpb-lasso"`', "DoubleML, `LassoCV`, 2 folds", wide),
    ("1,000,000 rows, default learner with `fe()`", "pyfixest IV with effects", default_effects),
    ("The same, with a confounder that the search adds", "The same", grown_effects),
    ('1,000,000 rows, Poisson with `"ols"` and `fe()`', "pyfixest `fepois`", poisson_effects),
    ("1,000,000 rows, ATE, default learner", "our linear score", average_effect),
    ('Row 10 under `"adaptive"`', "pyfixest IV with effects", adaptive_effects),
    ('Ten outcomes on 1,000,000 rows, `"ols"`', "one of them", lambda: ten_outcomes(learner="ols")),
    ("The same, default learner", "one of them", ten_outcomes),
]


def timed(function):
    """Return the median time after a warm-up. Over a minute, the warm-up is the measurement."""
    times = []
    while len(times) < 21 and (len(times) < 2 or sum(times) < 10) and sum(times[:1]) < 60:
        gc.collect()
        start = time.perf_counter()
        estimate = function()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:] or times)), estimate


def peak_megabytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(number):
    warnings.simplefilter("ignore")
    sides = []
    for function in ROWS[number - 1][2]():
        seconds, estimate = timed(function)
        sides.append([seconds, peak_megabytes(function) if seconds < 60 else None, *estimate])
    print(json.dumps(sides))


def ratio_text(ratio):
    return f"{ratio:,.{int(ratio < 100)}f}× faster" if ratio >= 1 else f"{1 / ratio:.3g}× the time"


def row(number):
    command = [sys.executable, __file__, "--measure", str(number)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    sides, (work, beside, _) = json.loads(output.splitlines()[-1]), ROWS[number - 1]
    ratio = sides[1][0] / sides[0][0]
    cells = [
        " / ".join(f"{side[0]:.3g}" for side in sides),
        f"**{ratio_text(ratio)}**",
        " / ".join("not traced" if side[1] is None else f"{side[1]:,.0f}" for side in sides),
        " / ".join(f"{side[2]:.3f} ({side[3]:.3f})" for side in sides),
    ]
    print(number, work, *cells, sep=" | ", flush=True)
    return [number, work, beside, *cells]


def import_row():
    compileall.compile_dir(os.path.dirname(fsdml.__file__), quiet=1)  # as installing does

    def seconds(code):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], check=True, cwd=os.path.dirname(__file__))
        return time.perf_counter() - start

    pairs = [
        [seconds("import fsdml"), seconds("import pandas, scipy.linalg, formulaic")]
        for _ in range(31)
    ]
    own, base = np.median(pairs, axis=0)
    cells = [f"{own:.3g} / {base:.3g}", f"**{own / base:.2f}× the time**", "", ""]
    print(len(ROWS) + 1, "import", *cells[:3], sep=" | ", flush=True)
    return [len(ROWS) + 1, "`import fsdml`", "pandas, scipy.linalg, formulaic", *cells]


def scaling_rows():
    layouts = {
        "3 dimensions": lambda rows: (200, 200, 200),
        "4 dimensions": lambda rows: (100, 100, 100, 100),
        "Workers and firms, 5 and 50 rows each": lambda rows: (rows // 5, rows // 50),
        "Every row its own cluster": lambda rows: (2,),
    }
    for name, counts in layouts.items():
        times = {"psd": [], "cgm": []}
        for rows in (250_000, 1_000_000):
            data = make_pliv(counts(rows), n_rows=rows, random_state=0)
            cluster = list(data.columns[6:]) if len(counts(rows)) > 1 else np.arange(rows)
            for cov_type, own in times.items():
                run = ours(data, cov_type=cov_type, cluster=cluster)
                run()
                start = time.perf_counter()
                run()
                own.append(time.perf_counter() - start)
        yield [name, *(f"{big:.2f} s ({big / small:.1f}×)" for small, big in times.values())]


def replace_rows(rows):
    """Update some rows of the published table, and leave the others."""
    page = EVIDENCE / "speed.md"
    lines = page.read_text(encoding="utf-8").split("\n")
    for cells in rows:
        at = next(k for k, line in enumerate(lines) if line.startswith(f"| {cells[0]} | "))
        lines[at] = f"| {' | '.join(map(str, cells))} |"
    page.write_text("\n".join(lines), encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int)
    parser.add_argument("--write", action="store_true", help="update docs/evidence/speed.md")
    parser.add_argument("--measure", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.measure)
    numbers = options.rows or range(1, len(ROWS) + 2)
    rows = [import_row() if number == len(ROWS) + 1 else row(number) for number in numbers]
    if options.rows and options.write:
        replace_rows(rows)
    if not options.rows:
        headers = ["", "Work", "Beside", "Seconds", "Result", "Peak MB", "Estimate (SE)"]
        publish(rows, headers, "speed.md", "speed", options.write)
        publish(
            list(scaling_rows()),
            ["Clusters", "psd", "cgm"],
            "speed.md",
            "scaling",
            options.write,
        )


if __name__ == "__main__":
    main()
