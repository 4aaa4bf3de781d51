import matplotlib.pyplot as plt
import numpy as np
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
