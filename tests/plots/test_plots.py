import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import as_moment_model, fit, ols
from numpy.testing import assert_allclose

import fsdml


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def pixels(figure):
    figure.canvas.draw()
    return np.asarray(figure.canvas.buffer_rgba())


def test_coefficient_plots_show_the_intervals(df):
    first, second = ols(df, "y ~ d + w"), ols(df, "y ~ d")
    figure, ax = plt.subplots()
    assert first.plot_coefs(ax, alpha=0.1) is figure
    assert_allclose([s[:, 0] for s in ax.collections[0].get_segments()], first.conf_int(0.1))
    (ax,) = fsdml.coefplot({"A": first, "_B": second}, labels={"d": "Dose"}).axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Dose", "w"]
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == ["A", "_B"]


@pytest.mark.parametrize(
    "make,titles",
    [
        (fit, ["Residual on residual", "Nuisance fit", "Cluster influence"]),
        (
            lambda df: fit(df, "t ~ d + nuis(x1)", score="logit"),
            ["Residual on residual", "Nuisance fit", "Cluster influence"],
        ),
        (
            lambda df: fit(df, "y ~ t + nuis(x1)", score="ate"),
            ["Nuisance fit", "Cluster influence", "Overlap"],
        ),
        (lambda df: as_moment_model(df).fit(), ["Nuisance fit", "Cluster influence"]),
    ],
)
def test_diagnostics_are_the_same_after_loading(df, tmp_path, make, titles):
    result = make(df)
    result.save(tmp_path / "r")
    figure = result.plot_diagnostics()
    assert [ax.get_title() for ax in figure.axes] == titles
    assert np.array_equal(pixels(figure), pixels(fsdml.load(tmp_path / "r").plot_diagnostics()))
    own, ax = plt.subplots()
    assert result.plot_diagnostics(ax) is own
    assert len(own.axes) == len(titles)


def test_the_residual_plot_has_the_estimates_slope(df):
    result = fit(df)
    x, y = result.plot_diagnostics().axes[0].collections[0].get_offsets().T
    assert_allclose(np.polyfit(x, y, 1)[0], result.params["d"])


@pytest.mark.filterwarnings("ignore:The first stage is weak")
def test_the_weak_instrument_plot_shows_the_tests_pvalues(df):
    result = fit(df.rename(columns={"d": "$a^$"}), "y ~ `$a^$` | z3 + nuis(x1)")
    figure = result.plot_weak_iv()
    x, y = figure.axes[0].lines[0].get_data()
    assert_allclose(y[::50], [result.anderson_rubin(value).pvalue for value in x[::50]])
    assert pixels(figure).std() > 0


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def arrowheads(ax):
    lines = [line for line in ax.lines if line.get_marker() in tuple("<>^v")]
    return [tuple(point) for line in lines for point in line.get_xydata()]


@pytest.fixture
def staggered():
    """Far leads rest on two states, so their bands are very long."""
    first = np.repeat([2014, 2015, 2016, 2017, 2019, 0], [22, 3, 2, 1, 2, 16])
    rows = [(i, t, g) for i, g in enumerate(first) for t in range(2008, 2020)]
    data = pd.DataFrame(rows, columns=["state", "year", "first"])
    noise = np.random.default_rng(0).normal(0, 0.018, (2, len(data)))
    return data.assign(y=0.07 * data["first"].between(1, data.year) + noise[0], w=noise[1])


@pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")
def test_the_estimates_set_the_axis_and_long_bands_are_marked(staggered):
    model = fsdml.did("y ~ 1", staggered, unit="state", time="year", cohort="first")
    event = model.fit("adaptive").aggregate("event")
    (ax,) = event.plot_event_study().axes
    low, high = ax.get_ylim()
    assert np.ptp(event.params.to_numpy()) > 0.2 * (high - low)
    band = event.conf_int(joint=True)
    cut = [(t, low) for t in band.index[band[0] < low]]
    cut += [(t, high) for t in band.index[band[1] > high]]
    assert cut and arrowheads(ax) == cut
    assert "Cut at the axis" in legend(ax)
    (ax,) = event.plot_coefs(joint=True).axes
    assert ax.get_xlim() == (low, high) and len(arrowheads(ax)) == len(cut)
    assert not arrowheads(model.fit().aggregate("event").plot_event_study().axes[0])


def test_event_times_are_in_order_beside_a_reference_that_is_text(staggered):
    event = (staggered.year - staggered["first"]).clip(-3, 2).astype(object)
    data = staggered.assign(event=event.where(staggered["first"] > 0, "never"))
    result = ols(data, "y ~ i(event, ref=[-1, 'never']) + fe(state + year)", cluster="state")
    labels = result.plot_event_study().axes[0].get_xticklabels()
    assert [each.get_text() for each in labels] == ["−3", "−2", "−1", "0", "1", "2"]


@pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")
def test_event_studies_of_a_set(staggered):
    fits = fsdml.did("y + w ~ 1", staggered, unit="state", time="year", cohort="first").fit()
    (ax,) = fsdml.plot_event_study(fits, joint=False).axes
    assert legend(ax)[:2] == ["y", "w"]
    assert ax.get_ylabel() == "Effect"


@pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")
def test_coefficient_plots_of_a_set(df):
    fits = ols(df, "y + w + x1 ~ d")
    (ax,) = fsdml.coefplot(fits, labels={"y": "Wage"}).axes
    assert ticks(ax) == ["Wage", "w", "x1"]
    assert_allclose(ax.lines[0].get_xdata().astype(float), [each.params["d"] for each in fits])
    (ax,) = fsdml.coefplot({"OLS": fits, "IV": ols(df, "y + w + x1 ~ d | z")}).axes
    assert (ticks(ax), legend(ax)) == (["y", "w", "x1"], ["OLS", "IV"])
    (ax,) = fsdml.coefplot(ols(df, "y + w ~ d + nuis(sw(x1, x2))"), labels={"x1": "Age"}).axes
    assert (ticks(ax), legend(ax)) == (["y", "w"], ["Age", "x2"])
    with_failure = ols(df.assign(one=1.0), "y ~ sw(d, one, w)")
    (ax,) = fsdml.coefplot([with_failure, fits[0]]).axes
    assert legend(ax) == ["d", "w", "(4)"]


@pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")
@pytest.mark.parametrize("cov_type,tolerance", [("adaptive", 1e-6), ("psd", 0.3)])
def test_the_influence_panel_shows_what_deleting_a_cluster_does(cov_type, tolerance):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"district": np.repeat(range(60), 20), "x": rng.normal(size=1200)})
    data["d"] = np.where(data.district == 0, 1.0, rng.normal(0, 0.03, 60)[data.district])
    data["y"] = data.x + rng.normal(size=60)[data.district] + rng.normal(size=1200)
    result = fsdml.dml("y ~ d + nuis(x)", data, cluster="district", learner="ols").fit(cov_type)
    without = ols(data[data.district > 0], "y ~ d + nuis(x)", cluster="district")
    points = result.plot_diagnostics().axes[2].lines[0].get_xydata()
    expected = (without.params - result.params).item() / result.bse.item()
    assert points[points[:, 0].argmax(), 1] == pytest.approx(expected, rel=tolerance)
