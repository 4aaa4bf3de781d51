"""Which units and rows did uses, against differences of means."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same
from numpy.testing import assert_allclose

import fsdml

MONTHS = pd.date_range("2020-01-01", periods=12, freq="MS")


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    unit, k = np.indices((150, 8)).reshape(2, -1)
    g, t, x = np.array([0, 4, 6])[unit % 3], k + 1, rng.normal(size=150)[unit]
    on = (g > 0) & (t >= g)
    y = 0.2 * t * x + on * (1 + 0.5 * (t - g)) + 0.3 * rng.normal(size=len(t))
    return pd.DataFrame({"id": unit, "t": t, "g": g, "x": x, "y": y, "on": on})


def did(data, formula="y ~ 1", **options):
    return fsdml.did(formula, data, unit="id", time="t", cohort="g", learner="ols", **options).fit()


def difference(data, cohort, period, base):
    wide = data.pivot(index=["g", "id"], columns="t", values="y")
    change = wide[period] - wide[base]
    return change[cohort].mean() - change[0].mean()


def dated(data, never=pd.NaT):
    return data.assign(t=MONTHS[data.t], g=MONTHS[data.g].where(data.g > 0, never))


def test_anticipated_effects_are_measured_from_before_the_anticipation(panel):
    effects = did(panel, anticipation=2).params[6]
    bases = {2: 1, 3: 2, 4: 3, 5: 3, 6: 3, 7: 3, 8: 3}
    assert_allclose(effects, [difference(panel, 6, t, base) for t, base in bases.items()])


@pytest.mark.parametrize("base", ["varying", "universal"])
def test_cohorts_weigh_as_many_units_as_the_data_have(panel, base):
    data = panel[~((panel.g == 6) & (panel.id < 75) & (panel.t >= 5))]
    cells = [difference(data, g, t, g - 1) for g in (4, 6) for t in range(g, 9)]
    assert_allclose(did(data, base=base).aggregate("simple").params, np.mean(cells))


@pytest.mark.parametrize("unread", ["on", "t == 8"])
@pytest.mark.parametrize("formula", ["y ~ nuis(x)", "y ~ nuis(x + np.sqrt(z))"])
def test_controls_are_needed_only_where_they_are_read(panel, unread, formula):
    data = panel.assign(z=np.random.default_rng(0).uniform(size=len(panel)))
    gaps = data.assign(x=data.x.mask(data.eval(unread)), z=data.z.mask(data.eval(unread)))
    assert_same(did(gaps, formula, control="notyet"), did(data, formula, control="notyet"), 1e-6)
    with pytest.raises(fsdml.DataError, match="Values are missing"):
        did(gaps, formula, missing="raise")


def test_a_unit_leaves_the_cells_whose_controls_it_lacks(panel):
    gaps = panel.assign(x=panel.x.mask((panel.t == 3) & (panel.id < 12)))
    with pytest.warns(fsdml.FsdmlWarning, match="4 treated units without 'x'"):
        effects = did(gaps, "y ~ nuis(x)").params
    assert_allclose(effects[4, 7], did(panel[panel.id >= 12], "y ~ nuis(x)").params[4, 7])
    assert_allclose(effects[6, 7], did(panel, "y ~ nuis(x)").params[6, 7])


def test_weights_and_clusters_are_needed_once_for_each_unit(panel):
    data = panel.assign(w=1.0 + panel.id % 4, state=(panel.id % 25).astype(str))
    gaps = data.assign(w=data.w.where(data.t == 2), state=data.state.where(data.t < 5))
    assert_same(*(did(each, weights="w", cluster="state") for each in (gaps, data)))
    with pytest.warns(fsdml.FsdmlWarning, match="every never-treated unit.*'state'"):
        did(data.assign(state=data.state.where(data.g > 0)), cluster="state", control="notyet")


@pytest.mark.parametrize("known", ["g > 0", "t == 1", "g == 0"])
def test_an_error_names_the_control_that_caused_it(panel, known):
    with pytest.raises(fsdml.DataError, match="'income'"):
        did(panel.assign(income=panel.x.where(panel.eval(known))), "y ~ nuis(income)")


@pytest.mark.parametrize("never", [0, np.inf, 99, 9999, "Not treated"])
def test_a_blank_beside_a_code_for_never_is_an_unknown_cohort(panel, never):
    data = panel.assign(g=panel.g.astype(object).mask(panel.g == 0, never).mask(panel.id < 30))
    with pytest.warns(fsdml.FsdmlWarning, match="30 units whose 'g' is missing"):
        result = did(data)
    assert_same(result, did(panel[panel.id >= 30]))
    counts = "80 treated, 40 never treated, 30 dropped (of unknown cohort)"
    assert counts in " ".join(str(result.summary()).split())


def test_a_blank_beside_late_starts_is_never(panel):
    data = panel.assign(g=panel.g.mask(panel.g == 0, 20).mask((panel.g == 0) & (panel.id < 30)))
    assert_same(did(data), did(panel))
    assert "10 never treated, 40 treated only after" in str(did(data).summary())
    assert "10 units whose 'g' is missing. If '20' marks" in did(data).notes[0]


def test_nines_mean_never_in_any_calendar(panel):
    coded = panel.assign(t=201500 + panel.t, g=(201500 + panel.g).where(panel.g > 0, 9999))
    assert_same(did(coded), did(panel))
    assert did(coded).notes[0] == "'9999' in 'g' is read as never treated."
    late = dated(panel, pd.Timestamp("2262-04-11"))
    with pytest.warns(fsdml.FsdmlWarning, match="30 units whose 'g' is missing"):
        result = did(late.assign(g=late.g.mask(late.id < 30)))
    assert_same(result, did(panel[panel.id >= 30]))


def test_minus_infinity_is_never_only_if_nothing_else_is(panel):
    alone = did(panel.assign(g=panel.g.replace(0, -np.inf)))
    assert_same(alone, did(panel))
    assert "-inf in 'g' is read as never" in alone.notes[0]
    with pytest.warns(fsdml.FsdmlWarning, match="30 units treated from the start"):
        result = did(panel.assign(g=panel.g.mask(panel.id < 30, -np.inf)))
    assert_same(result, did(panel[panel.id >= 30]))


def test_two_labels_that_say_never_warn(panel):
    labels = np.where(panel.id < 30, "No vote", "Never")
    with pytest.warns(fsdml.FsdmlWarning, match="^'No vote', 'Never' in 'g' is read as never"):
        did(panel.assign(g=panel.g.astype(object).mask(panel.g == 0, labels)))


def test_zero_as_a_date_is_never_in_any_zone(panel):
    data = dated(panel, pd.Timestamp(0))
    zoned = {name: data[name].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo") for name in "tg"}
    assert_same(did(data.assign(**zoned)), did(panel))


@pytest.mark.parametrize(
    "label", ["Always treated", "Not known", "Before 1990", "No response", "Not in sample"]
)
def test_a_label_that_does_not_say_never_is_shown(panel, label):
    with pytest.raises(fsdml.DataError, match=label):
        did(panel.assign(g=panel.g.astype("category").cat.rename_categories({0: label})))


def test_zero_among_periods_from_zero(panel):
    data = panel.assign(t=panel.t - 1, g=(panel.g - 1).clip(0))
    assert_same(did(data), did(panel))
    with pytest.warns(fsdml.FsdmlWarning) as caught:
        did(data.assign(g=data.g.mask(data.id == 0)), control="notyet")
    assert "0 in 'g' is read as a period" in str(caught[0].message)


@pytest.mark.parametrize("zero", ["1960-01-01", "1970-01-01"])
def test_zero_as_a_date_is_never(panel, zero):
    result = did(dated(panel, pd.Timestamp(zero)), control="notyet")
    assert_same(result, did(panel, control="notyet"))
    assert zero in result.notes[0]


def test_a_start_before_the_sample_is_named(panel):
    data = panel.assign(g=panel.g.replace(0, -99))
    with pytest.warns(fsdml.FsdmlWarning, match="50 units treated from the start.*-99"):
        did(data, control="notyet")
    with pytest.raises(fsdml.DataError, match="no comparison group.*-99"):
        did(data)
    mixed = dated(panel, pd.Timestamp("1970-01-01"))
    with pytest.warns(fsdml.FsdmlWarning, match="1970-01-01"):
        result = did(mixed.assign(g=mixed.g.mask((panel.g == 0) & (panel.id > 30))))
    assert result.nobs == 8 * (150 - 11)


def test_a_start_during_a_dates_day_belongs_to_it(panel):
    data = dated(panel)
    assert_same(did(data.assign(g=data.g + pd.Timedelta(hours=5))), did(panel))


def test_uneven_waves_count_the_periods_seen(panel):
    waves = pd.Timestamp("2000") + pd.to_timedelta(np.cumsum(100 + 37 * np.arange(9) ** 2), "D")
    result = did(panel.assign(t=waves[panel.t], g=waves[panel.g].where(panel.g > 0)))
    assert_same(result.aggregate("event"), did(panel).aggregate("event"))
    assert "unevenly spaced" in result.notes[0]


def test_labelled_years_may_be_uneven(panel):
    years = np.array([0, 1980, 1985, 1990, 1992, 1997, 2000, 2004, 2005])
    labels = pd.Categorical(years[panel.t].astype(str), ordered=True)
    assert_same(did(panel.assign(t=labels, g=years[panel.g])), did(panel))


def test_cross_sections_are_no_panel(panel):
    with pytest.raises(fsdml.DataError, match="no panel: each id is seen once"):
        did(panel.assign(id=np.arange(len(panel))))
