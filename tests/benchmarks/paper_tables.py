"""Rerun Tables 1 and 2 of Chen and Chiang (2026) and set the results beside the paper's."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
from common import CLUSTER, EVIDENCE, arguments, formula, publish

import fsdml

PAPER = pd.read_csv(Path(__file__).with_name("paper_values.csv"), comment="#")

# Samples in the published run, by (controls, folds). Zero leaves a cell out.
PUBLISHED = {
    (3, 0): {"mpb-lasso": 1000, "ridge": 1000, "elastic-net": 1000, "forest": 100, "mlp": 200},
    (3, 2): {"mpb-lasso": 500, "ridge": 500, "elastic-net": 100, "forest": 50, "mlp": 50},
    (3, 4): {"mpb-lasso": 200, "ridge": 200, "elastic-net": 50, "forest": 0, "mlp": 0},
    (4, 0): {"mpb-lasso": 500, "ridge": 200, "elastic-net": 50, "forest": 0, "mlp": 50},
    (4, 2): {"mpb-lasso": 200, "ridge": 50, "elastic-net": 50, "forest": 0, "mlp": 0},
    (4, 4): {"mpb-lasso": 50, "ridge": 50, "elastic-net": 50, "forest": 0, "mlp": 0},
}


def fit(learner, folds, data):
    model = fsdml.dml(formula(data), data, cluster=CLUSTER, learner=learner, check_overfit=False)
    return model.fit(cross_fit=folds)


def run(cell, n_samples, options):
    design = functools.partial(fsdml.datasets.make_pliv, (cell.clusters,) * 2, cell.controls)
    name = f"{cell.learner}, L={cell.folds}"
    return fsdml.simulation.monte_carlo(
        design,
        {name: functools.partial(fit, cell.learner, cell.folds)},
        n_samples,
        n_jobs=options.jobs,
        checkpoint=options.checkpoints / f"paper-{cell.clusters}-{cell.controls}.jsonl",
    ).loc[name]


def differences(ours, paper):
    """Name the measures more than three Monte Carlo errors apart, counting both studies' errors."""
    n = ours.n_samples - ours.failures
    share = (ours.coverage * n + paper.coverage * 1000) / (n + 1000)
    gaps = {
        "bias": (ours.bias - paper.bias) / np.sqrt(ours.sd**2 / n + paper.sd**2 / 1000),
        "SD": np.log(ours.sd / paper.sd) / np.sqrt(0.5 / n + 0.5 / 1000),
        "coverage": (ours.coverage - paper.coverage)
        / np.sqrt(share * (1 - share) * (1 / n + 1e-3)),
    }
    return ", ".join(name for name, gap in gaps.items() if abs(gap) > 3)


def row(cell, results):
    start, ours = [cell.controls, cell.folds, cell.learner], results.get(cell[1:5])
    paper = f"{cell.bias:.3f} / {cell.sd:.3f} / {cell.coverage:.3f}"
    if ours is None:
        return [*start, "not run", "", "", "", "", "", paper, ""]
    failed = f" ({ours.failures:.0f} failed)" if ours.failures else ""
    full = results[cell.clusters, cell.controls, 0, cell.learner]
    numbers = [f"{value:.3f}" for value in (ours.bias, ours.sd, ours.rmse)]
    coverage = f"{ours.coverage:.3f} ± {ours.coverage_se:.3f}"
    time = f"{ours.seconds / full.seconds:.1f}×" if cell.folds else f"{ours.seconds:.2f} s"
    return [
        *start,
        f"{ours.n_samples:.0f}{failed}",
        *numbers,
        coverage,
        time,
        paper,
        differences(ours, cell),
    ]


def fill_gaps(options):
    """Run the cells that the page lacks, with ten full-sample fits to time each against."""
    page = EVIDENCE / "paper.md"
    text = page.read_text(encoding="utf-8")
    for cell in PAPER.itertuples():
        gap = markdown(row(cell, {}))
        if (n_samples := PUBLISHED[cell.controls, cell.folds][cell.learner]) and gap in text:
            cells = {cell._replace(folds=0): 10, cell: n_samples}
            results = {each[1:5]: run(each, n, options) for each, n in cells.items()}
            print(line := markdown(row(cell, results)), flush=True)
            text = text.replace(gap, line)
    if options.write:
        page.write_text(text, encoding="utf-8")


def markdown(cells):
    return " ".join(f"| {' | '.join(map(str, cells))} |".split())


def main():
    flags = {"full": "run all 60 cells with 1,000 samples each", "gaps": "run only missing cells"}
    options = arguments(__doc__, **flags)
    if options.gaps:
        return fill_gaps(options)
    results = {}
    for cell in PAPER.sort_values(["controls", "folds"], kind="stable").itertuples():
        n_samples = 1000 if options.full else PUBLISHED[cell.controls, cell.folds][cell.learner]
        if n_samples:
            results[cell[1:5]] = run(cell, n_samples, options)
    headers = ["Controls", "L", "Learner", "Samples", "Bias", "SD", "RMSE", "Coverage", "Time"]
    headers += ["Paper: bias / SD / coverage", "Differs in"]
    for clusters, cells in PAPER.groupby("clusters", sort=False):
        rows = [row(cell, results) for cell in cells.itertuples()]
        publish(rows, headers, "paper.md", f"paper-{clusters}", options.write)
    minutes = sum(each.seconds * each.n_samples for each in results.values()) / 60
    print(f"\nTime spent fitting: {minutes:.0f} minutes")


if __name__ == "__main__":
    main()
