"""Group-time effects, against R's did on mpdta and a literal version of the estimator."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, double_sum, packaged_file
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from staggered_samples import FORMULA, ROLES, staggered

import fsdml

KINDS = ("simple", "group", "event", "calendar")
# Callaway and Sant'Anna's minimum-wage data: four cells, then the overall effect of each kind.
MPDTA = {
    "1": [
        *[(-0.0105032, 0.0232510), (-0.1372587, 0.0364357), (-0.0027508, 0.0195586)],
        *[(-0.0260544, 0.0166554), (-0.0399513, 0.0120340), (-0.0310183, 0.0124461)],
        *[(-0.0772398, 0.0199650), (-0.0417004, 0.0159719)],
    ],
    "nuis(lpop)": [
        *[(-0.0145297, 0.0221292), (-0.1404483, 0.0353782), (-0.0062025, 0.0184957)],
        *[(-0.0287814, 0.0162390), (-0.0417518, 0.0115028), (-0.0328196, 0.0118982)],
        *[(-0.0803539, 0.0189576), (-0.0441774, 0.0150382)],
    ],
}


@pytest.fixture(scope="module")
def panel():
    """Unbalanced and weighted, with a control that changes over time."""
    data, rng = staggered(0, 500, 14, 12), np.random.default_rng(0)
    data["x2"] += 0.3 * rng.normal(size=len(data))
    seen = (data.year == 2001) | (rng.random(len(data)) < 0.9)
    return data.assign(w=rng.uniform(0.5, 2, 500)[data.unit])[seen].sample(frac=1, random_state=0)


def did(data, formula=FORMULA, cov_type="psd", **options):
    return fsdml.did(formula, data, **{**ROLES, "learner": "ols", **options}).fit(cov_type)


@pytest.mark.parametrize("controls", MPDTA)
def test_the_mpdta_table(controls):
    path = packaged_file("moderndid", "moderndid/core/datasets/mpdta_long.pkl.gz")
    roles = {"unit": "countyreal", "time": "year", "cohort": "first.treat"}
    result = did(pd.read_pickle(path), f"lemp ~ {controls}", **roles)
    cells = result.summary_frame().loc[[(2004, 2004), (2004, 2006), (2006, 2005), (2007, 2007)]]
    table = pd.concat([cells, *(result.aggregate(kind).overall.summary_frame() for kind in KINDS)])
    effects, errors = np.transpose(MPDTA[controls])
    assert_allclose(table.coef, effects, atol=1e-7)
    assert_allclose(table.std_err, errors, rtol=1e-5 if controls == "1" else 0.02)
    assert result.nobs == 2500


def literal_cell(data, g, t, control, base, anticipation):
    """Return one effect and each unit's influence on it."""
    before = g - 1 - anticipation if t >= g or base == "universal" else t - 1
    now, then = (data[data.year == year].set_index("unit") for year in (t, before))
    cell = (now if t < before else then).assign(change=now.y - then.y).dropna()
    later = (cell["first"] > max(t, before) + anticipation) & (control == "notyet")
    cell = cell[(cell["first"] == g) | (cell["first"] == 0) | later]
    d, x = 1.0 * (cell["first"] == g), sm.add_constant(cell[["x1", "x2"]])
    e = cell.change - sm.WLS(cell.change[d == 0], x[d == 0], cell.w[d == 0]).fit().predict(x)
    m = sm.GLM(d, x, sm.families.Binomial(), var_weights=cell.w).fit(tol=1e-13).predict(x)
    arms = [own / own.sum() for own in (cell.w * d, cell.w * (1 - d) * m / (1 - m))]
    influence = arms[0] * (e - arms[0] @ e) - arms[1] * (e - arms[1] @ e)
    return (arms[0] - arms[1]) @ e, influence.reindex(range(500), fill_value=0)


@pytest.mark.parametrize(
    "choices", [("never", "varying", 0), ("notyet", "universal", 1), ("notyet", "varying", 1)]
)
def test_every_cell_is_the_literal_estimator(panel, choices):
    options = dict(zip(("control", "base", "anticipation"), choices, strict=True))
    result = did(panel, cov_type="cgm-raw", cluster="state", weights="w", **options)
    effects, rows = zip(
        *(literal_cell(panel, *c, *choices) for c in result.params.index), strict=True
    )
    assert len(effects) == 15
    assert_allclose(result.params, effects, rtol=1e-7)
    result = result.get_robustcov_results(cluster="state + industry")
    labels = panel.groupby("unit")[["state", "industry"]].first()
    assert_allclose(result.cov_params(), double_sum(np.transpose(rows), labels), atol=1e-9)


def totals(result):
    aggregates = [result.aggregate(kind) for kind in KINDS]
    return pd.concat([part.summary_frame() for each in aggregates for part in (each, each.overall)])


def test_aggregates_count_the_noise_of_cohort_sizes(panel):
    """Without controls the influence is exact, so differences in the weights must reproduce it."""

    def moved(state, step):
        weights = panel.w * (1 + step * (panel.state == state))
        return totals(did(panel, "y ~ 1", weights=weights)).coef

    slopes = [(moved(state, 1e-5) - moved(state, -1e-5)) / 2e-5 for state in range(14)]
    found = totals(did(panel, "y ~ 1", weights="w", cluster="state"))
    assert_allclose(found.std_err, np.linalg.norm(slopes, axis=0), rtol=1e-6)


def test_deletions_are_refits(panel):
    options = {"cluster": "state", "weights": "w", "control": "notyet"}
    exact, quick = (did(panel, cov_type=kind, **options) for kind in ("jackknife", "adaptive"))
    refits = [totals(did(panel[panel.state != state], **options)).coef for state in range(14)]
    deviations = np.array(refits) - totals(exact).coef.to_numpy()
    assert_allclose(totals(exact).std_err ** 2, 13 / 14 * (deviations**2).sum(axis=0), rtol=1e-6)
    assert_allclose(totals(quick).std_err, totals(exact).std_err, rtol=0.02)
    plain = [did(panel, "y ~ 1", kind, cluster="state") for kind in ("jackknife", "adaptive")]
    assert_same(*plain)


def test_the_default_learner_follows_curved_trends():
    data = staggered(1)
    model = fsdml.did(FORMULA, data, cluster="state + industry", **ROLES)
    event = model.fit("adaptive").aggregate("event")
    band, times = event.conf_int(joint=True), event.params.index
    assert list(times) == list(range(-4, 4))
    assert pd.Series(np.where(times < 0, 0, 1 + 0.3 * times), times).between(band[0], band[1]).all()
    assert event.pretrend_test().pvalue > 0.01
    assert did(data, "y ~ 1").aggregate("event").pretrend_test().pvalue < 1e-3
    assert "Pre-trends:" in str(event.summary())
    narrow = model.fit().aggregate("event", window=(-1, 1))
    assert_allclose(narrow.overall.params, event.params[[0, 1]].mean())


@pytest.mark.parametrize(
    ("learner", "options"),
    [("mpb-lasso", {}), ("ridge", {"cross_fit": 3}), (fsdml.learners.Forest(5, None, 40), {})],
)
def test_other_learners_and_saved_files(learner, options, tmp_path):
    data = staggered(2, 600, n_years=4)
    result = fsdml.did(FORMULA, data, learner=learner, **ROLES).fit(**options)
    simple = result.aggregate("simple")
    assert abs(simple.params["ATT"] - 1.1) < 3 * simple.bse["ATT"]
    result.save(tmp_path / "result")
    loaded = fsdml.load(tmp_path / "result")
    assert str(loaded.summary()) == str(result.summary())
    pd.testing.assert_frame_equal(totals(loaded), totals(result))
    table = fsdml.regtable([loaded.aggregate("event"), simple]).to_frame()
    assert {"event[0]", "ATT"} <= set(table.index)
    assert table.loc["Observations"].iloc[0] == "2,400"
    assert loaded.score_obs.index.name == "unit"


@pytest.mark.parametrize(
    "recode",
    [
        lambda t: t.replace(0, np.nan),
        lambda t: t.replace(0, np.inf),
        lambda t: t.replace(0, 2050) - 2001 * (t > 0),
        lambda t: t.replace(0, pd.NA).astype("Int64"),
        lambda t: pd.to_datetime(t.astype(str).where(t > 0), format="%Y"),
        lambda t: pd.to_datetime(t.astype(str).where(t > 0), format="%Y").dt.to_period("Y"),
        lambda t: t.map({0: 999999, 2001: 201910, 2002: 201911, 2003: 201912}).fillna(t + 199997),
        lambda t: (
            pd.to_datetime(t.astype(str).where(t > 0), format="%Y")
            + pd.to_timedelta(88 + t % 5, unit="D")
        ),
        lambda t: pd.Categorical.from_codes((t - 2001).clip(-1), list("qwerty"), ordered=True),
    ],
)
def test_time_and_the_never_treated_may_be_coded_in_many_ways(panel, recode):
    other = panel.assign(year=recode(panel.year), first=recode(panel["first"]))
    assert_same(*(did(data, "y ~ 1").aggregate("event") for data in (other, panel)))


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_order_labels_and_unit_effects_do_not_matter(panel, seed):
    rng = np.random.default_rng(seed)
    y = panel.y + rng.normal(size=500)[panel.unit] + rng.normal(size=6)[panel.year - 2001]
    other = panel.assign(unit=rng.permutation(500).astype(str)[panel.unit], y=y)
    other = other.sample(frac=1, random_state=seed).set_index(["unit", "year"])
    assert_same(*(did(data, cov_type="adaptive", cluster="state") for data in (other, panel)), 1e-6)


def test_units_and_cells_that_cannot_be_used_are_counted(panel):
    early = panel.assign(first=panel["first"].mask(panel.unit < 7, 2001))
    early = early[(early.unit > 2) | (early.year > 2003)].assign(
        first=lambda x: x["first"].mask(x.unit <= 2, 2003)  # these enter already treated
    )
    with pytest.warns(fsdml.FsdmlWarning):
        result = did(early[(early["first"] != 2004) | (early.year != 2006)])
    assert f"{(early.unit < 7).sum()} treated from the start" in str(result.summary())
    assert "7 units treated from the start" in result.notes[0]
    assert "1 of the 8 effects" in result.notes[1] and "'ATT(2004, 2006)'" in result.notes[1]
    treated = did(panel[panel["first"] > 0], control="not_yet_treated")
    assert list(treated.params.index) == list(itertools.product([2003, 2004], range(2002, 2006)))


def test_a_small_cohort_is_named(panel):
    data = panel.assign(first=panel["first"].mask(panel.unit == 1, 2005))
    with pytest.warns(fsdml.FsdmlWarning) as caught:
        result = did(data, cov_type="adaptive", cluster="state")
    texts = " ".join(str(each.message) for each in caught)
    assert "Cohort 2005 is too small to learn a propensity" in texts
    assert "Cohort 2005 (1) has too few clusters of 'state'" in texts
    usual = did(panel, cov_type="adaptive", cluster="state").aggregate("simple")
    assert_allclose(result.aggregate("simple").bse, usual.bse, rtol=0.05)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("first = first * (year > 2002)", {}, "'first' changes within"),
        ("state = year", {"cluster": "state"}, "'state' changes within"),
        ("year = year // 2 * 2", {}, "duplicate unit-periods"),
        ("first = first + 2004 * (first == 0)", {}, "no comparison group.*notyet"),
        ("first = 2004", {"control": "notyet"}, "no comparison group"),
        ("first = 1 * (first > 0)", {}, "No unit is first treated after"),
        ("year = year - 2003\nfirst = (first - 2003) * (first > 0)", {}, "0 could be a period"),
        ("y = y", {"formula": "y ~ x1"}, "outcome and controls alone"),
        ("y = y", {"formula": "y ~ nuis(x1) + fe(unit)"}, "outcome and controls alone"),
        ("y = y", {"control": "nevr"}, "Did you mean 'never'"),
        ("y = y", {"anticipation": -1}, "whole number"),
        ("y = y", {"cohort": "frist"}, "Did you mean 'first'"),
    ],
)
def test_bad_panels(panel, change, options, message):
    with pytest.raises(ValueError, match=message):
        did(panel.eval(change), **options)


def test_what_it_does_not_offer_says_why(panel):
    result = did(panel)
    for call, message in [
        (lambda: result.get_robustcov_results(cluster="year"), "changes within"),
        (result.sensitivity, "parallel trends"),
        (lambda: result.predict(panel), "models changes"),
        (lambda: result.group_effects("x1"), "Fit each group apart"),
        (lambda: result.aggregate("cohorts"), "Unknown kind"),
        (lambda: result.aggregate("simple", window=(-3, -1)), "no effect to average"),
        (result.aggregate("group").plot_event_study, "not by event time"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_plot_overlays_both_forms(panel):
    data = panel.assign(event=(panel.year - panel["first"]).where(panel["first"] > 0, -1000))
    regression = fsdml.dml("y ~ i(event, ref=[-1, -1000]) + fe(unit + year)", data, cluster="unit")
    results = {"DiD": did(data, base="universal"), "TWFE": regression.fit()}
    ax = fsdml.plot_event_study(results).axes[0]
    points = {line.get_label(): line.get_xydata() for line in ax.lines}
    assert_allclose(points["DiD"][:, 1], results["DiD"].aggregate("event").params)
    assert list(points["TWFE"][:, 0].round()) == [-5, -4, -3, -2, 0, 1, 2, 3]
    hollow = [line.get_xydata() for line in ax.lines if line.get_markerfacecolor() == "white"]
    assert_allclose(np.vstack(hollow).round(), [[-1, 0], [-1, 0]])
    band, interval = (np.array(each.get_segments())[:, 1, 1] for each in ax.collections[:2])
    assert (band > interval).all()
    assert did(data).plot_event_study(ax) is ax.figure
    plt.close("all")


def test_a_start_inside_a_period_belongs_to_it(panel):
    years = pd.PeriodIndex(panel.year.astype(str), freq="Y")
    starts = pd.to_datetime(panel["first"].astype(str).where(panel["first"] > 0) + "-04-11")
    result = did(panel.assign(year=years, first=starts), "y ~ 1")
    assert_same(result, did(panel, "y ~ 1"))
    assert "counts as treated from" in result.notes[0]


def test_the_delta_method_goes_by_event_time(panel):
    event = did(panel).aggregate(window=(None, 2))
    assert_allclose(
        event.delta_method(lambda p: p[1] / p[0]).effect, event.params[1] / event.params[0]
    )


def test_many_constraints_on_few_clusters_are_flagged(panel):
    result = did(panel, cluster="state")
    with pytest.warns(fsdml.FsdmlWarning, match="rejects too often"):
        result.pretrend_test()
    assert "rejects too often" in " ".join(str(result.summary()).split())
    assert result.get_robustcov_results("adaptive").pretrend_test().pvalue > 0.01


def test_thin_and_flat_cells_are_left_out(panel):
    flat = did(panel.assign(y=panel.y.where(panel.year > 2002, 0)))
    assert "changes alike in every unit" in flat.notes[0]
    assert 2002 not in flat.params.index.get_level_values(1)
    thin = panel[(panel["first"] > 0) | (panel.year < 2006) | (panel.unit < 12)]
    with pytest.warns(fsdml.FsdmlWarning, match="3 of the 8 effects.*7 comparison units"):
        table = fsdml.regtable(did(thin).aggregate("simple"))
    assert "Left out: 3 of the 8" in " ".join(table.as_text().split())
    with pytest.warns(fsdml.FsdmlWarning, match="comparison group of cohort 2003"):
        did(thin, "y ~ 1")
