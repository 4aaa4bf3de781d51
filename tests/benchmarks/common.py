"""Shared by the scripts in this folder: arguments, and writing tables into the manual."""

import argparse
import re
import warnings
from pathlib import Path

import pandas as pd
import scipy.special  # noqa: F401 (before joblib, or workers cannot unpickle `expit`)
from joblib import Parallel, delayed
from tabulate import tabulate
from threadpoolctl import threadpool_limits

import fsdml

ROOT = Path(__file__).resolve().parents[2]
EVIDENCE = ROOT / "docs" / "evidence"
CLUSTER = ["firm", "market"]


def arguments(description, **flags):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--jobs", type=int, default=1, help="parallel workers")
    parser.add_argument("--checkpoints", type=Path, default=ROOT / ".checkpoints")
    parser.add_argument("--write", action="store_true", help="update the tables in docs/evidence/")
    for name, text in flags.items():
        parser.add_argument(f"--{name}", action="store_true", help=text)
    return parser.parse_args()


def formula(data):
    controls = " + ".join(name for name in data if name.startswith("x"))
    return f"y ~ d{' | z' if 'z' in data else ''} + nuis({controls})"


def publish(rows, headers, page, name, write):
    """Print a Markdown table and, if asked, put it between the page's markers for `name`."""
    table = tabulate(rows, headers, "github", disable_numparse=True)
    table = re.sub(r"-{4,}", "---", re.sub(r" {2,}", " ", table))
    print(f"\n{name}\n{table}", flush=True)
    if write:
        path = EVIDENCE / page
        start, end = f"<!-- {name} -->\n", f"\n<!-- end {name} -->"
        before, rest = path.read_text(encoding="utf-8").split(start)
        path.write_text(before + start + table + end + rest.split(end)[1], encoding="utf-8")


def _quietly(function, setting, seed):
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", fsdml.FsdmlWarning)
        return function(setting, seed)


def repeat(function, setting, n_samples, options):
    """Collect `function(setting, seed)` over seeds, for studies that record more than intervals."""
    calls = (delayed(_quietly)(function, setting, seed) for seed in range(n_samples))
    return pd.DataFrame(Parallel(options.jobs)(calls))


def remembered(name, function, setting, n_samples, options):
    """As `repeat`, but kept among the checkpoints, so that a long study can resume."""
    path = options.checkpoints / f"{re.sub(r'[^0-9A-Za-z]+', '-', name)}-{n_samples}.csv"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        repeat(function, setting, n_samples, options).to_csv(path, index=False)
    return pd.read_csv(path)
