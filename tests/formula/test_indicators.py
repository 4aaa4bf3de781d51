"""i(), against pyfixest."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from staggered_samples import staggered

import fsdml

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")  # in pyfixest


@pytest.fixture(scope="module")
def panel():
    data = staggered(0, 300)
    event = (data.year - data["first"]).where(data["first"] > 0, -1000)
    return data.assign(event=event, treated=1.0 * (data["first"] > 0), post=1.0 * (event >= 0))


def twfe(data, terms):
    formula = f"y ~ {terms} + fe(unit + year)"
    return fsdml.dml(formula, data, cluster="state", learner="ols").fit()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("i(year, treated, ref=2002)", "i(year, treated, ref=2002)"),
        ("i(year, ref=2002):treated", "i(year, treated, ref=2002)"),
        ("i(event, ref=[-1, -1000])", "i(pooled, ref=-1)"),
        ("i(event, x1, ref=(-1, -1000))", "i(pooled, x1, ref=-1)"),
    ],
)
def test_it_equals_pyfixest(panel, ours, theirs):
    pf = pytest.importorskip("pyfixest")
    data = panel.assign(pooled=panel.event.replace(-1000, -1))
    plain = pf.ssc(k_adj=False, G_adj=False)
    peer = pf.feols(f"y ~ {theirs} | unit + year", data, vcov={"CRV1": "state"}, ssc=plain)
    result = twfe(data, ours)
    assert list(result.params.index) == [n.replace("pooled", "event") for n in peer.coef().index]
    assert_allclose([result.params, result.bse], [peer.coef(), peer.se()], rtol=1e-7)
    assert len(result.plot_event_study().axes[0].get_xticks()) == len(result.params) + 1
    plt.close("all")


def test_levels_of_any_type(panel):
    expected = twfe(panel, "i(event, ref=[-1, -1000])")
    floats = twfe(
        panel.assign(event=panel.event.replace(-1000, np.inf)), "i(event, ref=[-1, np.inf])"
    )
    pd.testing.assert_series_equal(floats.params, expected.params)
    assert expected.wald_test("event::-3 = 0, event::-2 = 0").pvalue < 1
    dated = panel.assign(date=pd.to_datetime(panel.year.astype(str)))
    result = twfe(dated, "i(date, treated, ref='2002-01-01')")
    assert result.params.index[0] == "date::2001-01-01:treated"
    assert result.plot_event_study().axes[0].get_xticklabels()[1].get_text() == "2002-01-01"
    plt.close("all")


def test_the_users_own_i_keeps_working(panel):
    expected = twfe(panel, "i(event, ref=[-1, -1000]) + I(x1 * year)").params
    named = panel.assign(i=panel.x1 * panel.year)
    assert_allclose(twfe(named, "i(event, ref=[-1, -1000]) + i").params, expected)

    def i(x):
        return 2 * x

    own = fsdml.dml("y ~ i(x1)", panel).fit().params
    assert_allclose(own["i(x1)"], fsdml.dml("y ~ x1", panel).fit().params["x1"] / 2)


def test_empty_cells_are_dropped_with_a_note(panel):
    result = twfe(panel, "post:C(first):C(year)")
    assert len(result.params) == 4 + 3 + 1
    assert any(note.startswith("Dropped as empty") for note in result.notes)
    crossed = twfe(panel, "i(first, C(event), ref=0, ref2=[-1000, -1])")
    assert "first::2003:event::0" in crossed.params.index
    assert_allclose(crossed.predict(panel.tail(50)), crossed.fittedvalues.tail(50))
    with pytest.raises(fsdml.DataError, match="as in an empty cell"):
        result.predict(panel.assign(post=1.0))


def test_missing_event_times_are_explained(panel):
    result = twfe(panel.assign(event=panel.event.replace(-1000, np.nan)), "i(event, ref=[-1, -5])")
    assert any("never-treated" in note for note in result.notes)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("i(event, ref=-1)", "'event::-1000' is determined.*reference"),
        ("i(year, treated)", "'year::2006:treated' is collinear.*reference"),
        ("i(event, ref=-9)", "-9 is not a level"),
        ("i(event, -1)", "write ref=-1"),
        ("i(treated, ref=[0, 1])", "no column left"),
    ],
)
def test_a_collinear_period_is_named_and_never_dropped(panel, terms, message):
    with pytest.raises(ValueError, match=message):
        twfe(panel, terms)


def test_the_plot_takes_the_interaction_and_aligns_dates(panel):
    both = fsdml.dml("y ~ treated * i(year, ref=2002)", panel, cluster="state").fit()
    drawn = both.plot_event_study().axes[0].lines[0].get_ydata()
    assert_allclose(drawn, both.params.filter(regex="treated:|:treated"))
    dated = panel.assign(date=pd.to_datetime(panel.year.astype(str)))
    fits = [
        twfe(x, "i(date, treated, ref='2003-01-01')") for x in (dated[dated.year > 2002], dated)
    ]
    ax = fits[0].plot_event_study().axes[0]
    fits[1].plot_event_study(ax)
    assert list(ax.lines[0].get_xdata().round()) == [3, 4, 5]
    assert [text.get_text() for text in ax.get_legend().texts][:2] == ["(1)", "(2)"]
    plt.close("all")
