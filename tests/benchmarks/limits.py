"""Show that input beyond each stated limit is refused at once, under a 2 GB memory cap (Unix)."""

import os
import resource
import sys
import time

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each BLAS thread reserves address space
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))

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


def main():
    slowest = 0.0
    for name, case in CASES.items():
        start = time.perf_counter()
        try:
            case()
        except (fsdml.FormulaError, fsdml.DataError) as error:
            seconds = time.perf_counter() - start
            slowest = max(slowest, seconds)
            print(f"{name}: refused in {seconds:.2f} s\n    {error}")
        else:
            sys.exit(f"{name}: not refused")
    sys.exit(0 if slowest < 2 else f"The slowest refusal took {slowest:.1f} s")


if __name__ == "__main__":
    main()
