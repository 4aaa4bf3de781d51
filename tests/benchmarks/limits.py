"""Show that input beyond each stated limit is refused at once, under a 2 GB memory cap (Unix).

With --fit, show that the largest panels within the limits of `did` fit under a 4 GB cap, and can
be summarised, plotted, explained, saved and loaded there. A case's name after --fit runs it alone.
"""

import gc
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each BLAS thread reserves address space
os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"  # Arrow's own pool reserves a gigabyte of it
os.environ["MPLBACKEND"] = "agg"
CAP = (4 if "--fit" in sys.argv else 2) * 10**9
resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))

import numpy as np
import pandas as pd

import fsdml

rng = np.random.default_rng(0)
ROWS = 100_000
DATA = pd.DataFrame(
    rng.normal(size=(ROWS, 42)), columns=["y", "d", *(f"x{j}" for j in range(1, 41))]
)
DATA["worker"] = rng.integers(0, 50_000, ROWS).astype(str)
DATA["worker"] = "w" + DATA["worker"]
DATA["a"], DATA["b"] = rng.integers(0, 300, (2, ROWS))


def total(count):
    return " + ".join(f"x{j}" for j in range(1, count + 1))


def fit(controls, cov_type="psd", **options):
    return lambda: fsdml.dml(f"y ~ d + nuis({controls})", DATA, **options).fit(cov_type)


def panel(n_units, n_periods=240, n_cohorts=100):
    """Half of the units are never treated, and the effect on the others is 1."""
    unit, period = np.indices((n_units, n_periods)).reshape(2, -1)
    first = (unit % 2) * (2 + unit // 2 % n_cohorts * (n_periods // n_cohorts))
    y = rng.normal(size=len(unit)) + ((first > 0) & (period + 1 >= first))
    x, w = rng.normal(size=n_units)[unit], rng.uniform(1, 2, n_units)[unit]
    return pd.DataFrame({"unit": unit, "t": period + 1, "first": first, "y": y, "x": x, "w": w})


def did(data, formula="y ~ 1", **options):
    return fsdml.did(formula, data, unit="unit", time="t", cohort="first", **options)


CASES = {
    "terms from a power": fit(f"({total(40)})**6"),
    "terms from a product": fit(total(40).replace("+", "*")),
    "products in a power": fit(f"({total(8)})**8"),
    "formula length": fit("x1 + " * 200_000 + "x2"),
    "nesting": fit("(" * 5000 + "x1" + ")" * 5000),
    "levels of a categorical": fit("worker"),
    "levels of an interaction": fit("C(a):C(b)"),
    "columns of a polynomial": fit("poly(x1, 100000)"),
    "cells of a block": fit(f"({total(38)})**3"),
    "size of a basis": fit(total(12), learner=fsdml.learners.Ridge("tensor")),
    "dimensions for CGM": fit("x1", "cgm", cluster=list(rng.integers(0, 50, (25, ROWS)))),
}
# Each is a function that prepares the input, which is not timed, and one that uses it.
PREPARED = {
    "levels of i()": (DATA.copy, lambda data: fsdml.dml("y ~ i(d)", data)),
    "cells of i()": (DATA.copy, lambda data: fsdml.dml("y ~ i(a, C(b))", data)),
    "lags of panel_lag": (
        lambda: panel(400),
        lambda data: fsdml.dml("y ~ panel_lag(x, unit, t, range(10**9))", data),
    ),
    "dummies of panel_lag": (
        lambda: panel(400).eval("label = unit % 150").astype({"label": str}),
        lambda data: fsdml.dml("y ~ panel_lag('c' + label, unit, t, [1, 2])", data),
    ),
    "columns of a curve": (
        lambda: fsdml.dml("y ~ d + nuis(c)", DATA.eval("c = 13 * a + b"), learner="ols").fit(),
        lambda result: result.cate("C(c)"),
    ),
    "effects of did": (lambda: panel(400, 2000), did),
    "units by effects": (lambda: panel(20_000), did),
    "units by effects, with controls": (lambda: panel(1100), lambda x: did(x, "y ~ nuis(x)")),
    "effects in one covariance": (lambda: did(panel(400)).fit(), lambda x: x.cov_params()),
}
LARGEST = {  # units, formula, covariance and options
    "400 units": (400, "y ~ 1", "psd", {}),
    "400 units, a control, ols": (400, "y ~ nuis(x)", "psd", {"learner": "ols"}),
    "400 units, a control, ols, adaptive": (400, "y ~ nuis(x)", "adaptive", {"learner": "ols"}),
    "400 units, a control": (400, "y ~ nuis(x)", "psd", {}),
    "400 units, a control, adaptive": (400, "y ~ nuis(x)", "adaptive", {}),
    "1,040 units, a control": (1040, "y ~ nuis(x)", "psd", {}),
    "1,040 units, a control, adaptive": (1040, "y ~ nuis(x)", "adaptive", {}),
    "3,340 units": (3340, "y ~ 1", "psd", {}),
    "3,340 units, weighted, adaptive": (3340, "y ~ 1", "adaptive", {"weights": "w"}),
}


def refuse_each():
    slowest = 0.0
    cases = {name: (tuple, lambda _, case=case: case()) for name, case in CASES.items()}
    for name, (prepare, case) in (cases | PREPARED).items():
        given = prepare()
        start = time.perf_counter()
        try:
            case(given)
        except (fsdml.FormulaError, fsdml.DataError) as error:
            seconds = time.perf_counter() - start
            slowest = max(slowest, seconds)
            print(f"{name}: refused in {seconds:.2f} s\n    {error}")
        else:
            sys.exit(f"{name}: not refused")
    sys.exit(0 if slowest < 2 else f"The slowest refusal took {slowest:.1f} s")


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kilobytes on Linux


def use(result, folder):
    """Do what users do with a result, and return the file that it is saved in."""
    str(result.summary())
    for kind in ("group", "calendar"):
        str(result.aggregate(kind).summary())
    result.plot_event_study().savefig(folder / "events.png")
    str(fsdml.regtable([result.aggregate("simple")]))
    str(result.explain().summary())
    result.save(folder / "result")
    return folder / "result"


def fit_one(name):
    n_units, formula, cov_type, options = LARGEST[name]
    data, start = panel(n_units), time.perf_counter()
    result = did(data, formula, **options).fit(cov_type)
    effect = result.aggregate("event").overall.summary_frame().iloc[0]
    fitted = time.perf_counter()
    print(
        f"{name}: {fitted - start:.0f} s, {peak_gigabytes():.1f} GB, "
        f"effect {effect.coef:.2f} ({effect.std_err:.2f})",
        flush=True,
    )
    with tempfile.TemporaryDirectory() as folder:
        path = use(result, Path(folder))
        del result
        gc.collect()
        assert np.isclose(fsdml.load(path).aggregate("event").overall.params.iloc[0], effect.coef)
    print(f"    then {time.perf_counter() - fitted:.0f} s, {peak_gigabytes():.1f} GB")


def main():
    warnings.simplefilter("ignore", fsdml.FsdmlWarning)  # the cohorts are small
    if "--fit" not in sys.argv:
        refuse_each()
    elif sys.argv[-1] in LARGEST:
        fit_one(sys.argv[-1])
    else:
        for name in LARGEST:  # a process each, so that each has its own peak
            subprocess.run([sys.executable, __file__, "--fit", name], check=True)


if __name__ == "__main__":
    main()
