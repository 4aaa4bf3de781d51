"""Coverage under time() and dyad(), how often plain clusters suggest them, and what they cost."""

import sys
import time
import warnings
from functools import partial

import numpy as np
from common import CLUSTER, ROOT, arguments, publish, remembered
from coverage_designs import TWO_WAY
from coverage_study import cell
from real_panels import PANELS, placebo

import fsdml

sys.path.append(str(ROOT / "tests"))
from dependent_samples import FORMULA, network, panel

TIME, DYAD = ("firm + time(year)", "firm + year"), ("dyad(a, b)", "a + b")
MAIN = {
    "50 firms × 40 years, ρ = 0": (partial(panel, rho=0), TIME),
    "The same, ρ = 0.3": (partial(panel, rho=0.3), TIME),
    "The same, ρ = 0.6": (partial(panel, rho=0.6), TIME),
    "The same, ρ = 0.8": (partial(panel, rho=0.8), TIME),
    "40 nodes, directed": (network, DYAD),
    "40 nodes, undirected": (partial(network, directed=False), DYAD),
    "150 nodes, 6% of pairs, uneven degrees": (partial(network, n_nodes=150, density=0.06), DYAD),
}
OTHERS = {
    "60 × 15 years, ρ = 0.6": (partial(panel, rho=0.6, n_firms=60, n_years=15), TIME),
    "30 × 150 years, ρ = 0.8": (partial(panel, rho=0.8, n_firms=30, n_years=150), TIME),
    "Two-way `fe()`, a factor with ρ = 0.6": (
        partial(panel, rho=0.6, loadings=True),
        TIME,
        FORMULA + " + fe(firm + year)",
    ),
    "`fe(firm)`, weak shocks with ρ = 0.6": (
        partial(panel, rho=0.6, n_years=30, common_scale=0.175),
        TIME,
        FORMULA + " + fe(firm)",
    ),
    '`"ate"`, ρ = 0.6': (partial(panel, rho=0.6), TIME, "yt ~ t + nuis(x1 + x2 + x3)", "ate"),
    "40 nodes, independent rows": (partial(network, node_scale=0), DYAD),
    "25 nodes × 20 years, ρ = 0.6": (
        partial(network, n_nodes=25, directed=False, n_years=20, rho=0.6),
        ("dyad(a, b) + time(year)", "a + b + year"),
    ),
}


def suggests(result):
    return any("time(" in note or "dyad(" in note for note in result.notes)


def one(setting, seed):
    make, (cluster, plain), text, score = (*setting, *(FORMULA, "linear")[len(setting) - 2 :])
    data, row = make(seed), {}
    model = fsdml.dml(text, data, cluster=cluster, score=score)
    fits = {kind: model.fit(kind) for kind in ("adaptive", "psd", "cgm")}
    fits["plain"] = fits["psd"].get_robustcov_results("adaptive", cluster=plain)
    for kind, result in fits.items():
        low, high = result.conf_int().iloc[0]
        row |= {kind: low <= 1 <= high, f"{kind} length": high - low}
    return {**row, "error": fits["psd"].params.iloc[0] - 1, "note": suggests(fits["plain"])}


def false_alarm(design, seed):
    return {"note": suggests(design(seed).fit())}


def coverage(options):
    rows = []
    for designs, n_samples in ((MAIN, 1000), (OTHERS, 500)):
        for name, setting in designs.items():
            fits = remembered(f"dependence {name}", one, setting, n_samples, options)
            kinds = ("adaptive", "psd", "cgm", "plain")
            cells = [cell(fits[k], fits[f"{k} length"], fits.error) for k in kinds]
            missed = fits.note[~fits.plain].mean()
            rows.append([name, *cells, f"{fits.note.mean():.0%} ({missed:.0%})"])
            print(rows[-1], flush=True)
    headers = ["Design", "adaptive", "psd", "cgm", "Plain, adaptive", "Note"]
    publish(rows, headers, "coverage.md", "dependence", options.write)
    released = {name: design for name, design in TWO_WAY.items() if "make_" in name}
    shares = [
        f"{remembered(f'alarm {name}', false_alarm, design, 300, options).note.mean():.1%}"
        for name, design in released.items()
    ]
    publish([shares], list(released), "coverage.md", "alarms", options.write)


def one_placebo(setting, seed):
    data, text = placebo(setting[0], seed)
    result = fsdml.dml(text, data, cluster="state + time(year)", learner=setting[1]).fit("adaptive")
    fits = {"time": result, "state": result.get_robustcov_results("adaptive", cluster="state")}
    row = {"error": result.params["d"]}
    for kind, each in fits.items():
        low, high = each.conf_int().iloc[0]
        row |= {kind: low <= 0 <= high, f"{kind} length": high - low}
    return row


def placebos(options):
    rows = []
    for name in PANELS:
        for learner in ("ols", "auto"):
            fits = remembered(
                f"placebo {name} {learner}", one_placebo, (name, learner), 500, options
            )
            cells = [cell(fits[k], fits[f"{k} length"], fits.error) for k in ("time", "state")]
            rows.append([name, f'`"{learner}"`', *cells])
    headers = ["Panel", "Learner", "`state + time(year)`", "`state`"]
    publish(rows, headers, "coverage.md", "placebos", options.write)


def cost(options):
    data = fsdml.datasets.make_pliv((1000, 1000), 10, random_state=0)
    text = "y ~ d | z + nuis(" + " + ".join(f"x{j}" for j in range(1, 11)) + ")"

    def seconds(cluster, cov_type):
        start = time.process_time()
        fsdml.dml(text, data, cluster=cluster).fit(cov_type).summary()
        return time.process_time() - start

    forms, columns = ["firm + time(market)", "dyad(firm, market)"], []
    for cov_type in ("psd", "cgm", "adaptive"):
        times = np.min([[seconds(c, cov_type) for c in (CLUSTER, *forms)] for _ in range(3)], 0)
        columns.append([f"{each:.2f}" for each in times[1:] / times[0]])
    rows = list(zip(["`firm + time(year)`", "`dyad(a, b)`"], *columns, strict=True))
    publish(rows, ["Clusters", "psd", "cgm", "adaptive"], "speed.md", "dependence", options.write)


if __name__ == "__main__":
    settings = arguments(__doc__, cost="time a million rows instead")
    warnings.simplefilter("ignore", fsdml.FsdmlWarning)
    for part in [cost] if settings.cost else [placebos, coverage]:
        part(settings)
