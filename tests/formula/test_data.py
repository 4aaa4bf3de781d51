"""Data as users bring it, through the formula, the array constructor and MomentModel alike."""

import copy
import io
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import CLUSTER, as_moment_model, assert_same, fit, ols
from numpy.testing import assert_allclose

import fsdml

CONTROLS = ["x1", "x2", "x3"]


def by_formula(data, controls=CONTROLS, **options):
    return fit(data, f"y ~ d | z + nuis({' + '.join(controls)})", **options)


def by_arrays(data, controls=CONTROLS, weights=None, cluster=CLUSTER, **options):
    take = getattr(data, "select", None) if isinstance(data, pa.Table) else data.__getitem__
    parts = [take(names) for names in (["y"], ["d"], ["z"], controls)]
    weights = None if weights is None else data[weights]
    return fsdml.DML(*parts, cluster=take(cluster), weights=weights, **options).fit()


def by_moments(data, controls=CONTROLS, **options):
    return as_moment_model(data, " + ".join(controls), **options).fit()


@pytest.fixture(params=[by_formula, by_arrays, by_moments])
def run(request):
    return request.param


def test_the_three_routes_agree(df):
    assert_same(by_arrays(df), by_formula(df))
    assert_same(by_moments(df), by_formula(df))
    plain = [df[names].to_numpy() for names in ("y", "d", "z", CONTROLS)]
    result = fsdml.DML(*plain, cluster=df[CLUSTER].to_numpy()).fit()
    assert_same(result, by_formula(df))
    assert result.n_clusters == {"cluster1": 14, "cluster2": 12}


@pytest.mark.parametrize(
    "convert",
    [
        lambda c: c + 0.5,
        lambda c: c + 2**60,
        lambda c: "f" + c.astype(str),
        lambda c: c.astype("string[pyarrow]"),
        lambda c: pd.Timestamp("2020-01-01") + pd.to_timedelta(c, "D"),
        lambda c: c.map(lambda i: pd.Period("2020Q1") + i),
        lambda c: c.map(lambda i: [i, f"f{i}", (i, "x"), i + 0.5][i % 4]),
        lambda c: pd.Categorical(c, categories=range(40, -5, -1)),
    ],
)
def test_cluster_labels_of_any_type(df, run, convert):
    result = run(df.assign(firm=convert(df.firm)))
    assert_same(result, fit(df))
    assert result.n_clusters == {"firm": 14, "market": 12}


def test_ways_to_name_clusters(df):
    expected = fit(df)
    shuffled = df.sample(frac=1, random_state=0)
    for cluster in (
        "firm + market",
        ("firm", df.market.to_numpy()),
        [shuffled.firm, list(df.market)],
        shuffled[CLUSTER],
        {"a": df.firm, "b": df.market},
    ):
        assert_same(fit(df, cluster=cluster), expected)
    assert_same(fit(df.set_index(CLUSTER)), expected)
    assert_same(fit(df, cluster="firm:g"), fit(df, cluster=df.firm.astype(str) + df.g))


@pytest.mark.parametrize("argument", ["cluster", "weights"])
def test_outside_arrays_align_or_are_refused(df, argument):
    name = {"cluster": "firm", "weights": "pop"}[argument]
    assert_same(fit(df, **{argument: df[name][::-1]}), fit(df, **{argument: name}))
    with pytest.raises(fsdml.DataError, match="index"):
        fit(df, **{argument: df[name].set_axis(df.index + 1)})
    with pytest.raises(fsdml.DataError, match="399 values.*400 rows"):
        fit(df, **{argument: df[name].to_numpy()[1:]})


def test_array_arguments_align_or_are_refused(df):
    assert_same(fsdml.DML(df.y, df.d[::-1]).fit(), fsdml.DML(df.y, df.d).fit())
    with pytest.raises(fsdml.DataError, match="treatment has 399"):
        fsdml.DML(df.y, df.d.to_numpy()[1:])
    with pytest.raises(fsdml.IdentificationError, match="determined by the controls"):
        fsdml.DML(df.y.to_numpy(), df.d.to_numpy(), controls=df[["x1", "d"]].to_numpy())


@pytest.mark.parametrize("index", ["shuffled", "duplicates", "multi"])
def test_per_row_outputs_line_up(df, run, index):
    df.loc[7, "x1"] = np.nan
    expected, order = run(df), np.random.default_rng(0).permutation(400)
    data = df.iloc[order]
    if index != "shuffled":
        data.index = (
            order % 7
            if index == "duplicates"
            else pd.MultiIndex.from_arrays([order % 3, order % 5])
        )
    result, kept = run(data), order != 7
    assert_same(result, expected)
    assert result.score_obs.index.equals(data.index[kept])
    assert_allclose(result.nuisance_predictions, expected.nuisance_predictions.loc[order[kept]])


def test_missing_values_are_dropped_jointly_and_counted(df, run):
    clean = df.drop([1, 2, 3, 4, 5, 6, 7])
    df = df.astype({"z": "Float64", "x2": object, "market": object})
    df["firm"] = "f" + df.firm.astype(str)
    df.loc[1, "y"], df.loc[2, "z"], df.loc[3, "x2"] = np.nan, pd.NA, None
    df.loc[4, "market"], df.loc[5, "pop"], df.loc[7, "firm"] = None, np.nan, " "
    df.loc[6], df.loc[8, "w"] = None, np.nan  # w is not used
    result = run(df, weights="pop")
    assert_same(result, fit(clean, weights="pop"))
    assert "7 missing" in str(result.summary())
    with pytest.raises(fsdml.DataError, match="missing in 7 rows.*'y': 2"):
        run(df, weights="pop", missing="raise")


def test_stateful_transforms_see_only_the_clean_rows(df):
    df.loc[0, "x1"], df.loc[1, "y"] = np.nan, np.nan
    formula = "y ~ scale(d) + nuis(poly(x1, 2) + center(x2))"
    assert_same(ols(df, formula), ols(df.dropna(), formula))


def test_a_column_that_is_all_missing_is_named(df, run):
    with pytest.raises(fsdml.DataError, match="Too few rows.*'x2': 400"):
        run(df.assign(x2=np.nan))


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"y": "float32", "x1": "int8", "x2": "int8"}),
        lambda d: d.astype(object),
        lambda d: d.assign(y=d.y.map(Decimal), x3=d.x3.map(Decimal)),
        lambda d: pl.from_pandas(d, nan_to_null=False).with_columns(pl.col("z").fill_nan(None)),
        lambda d: pa.Table.from_pandas(d),
    ],
)
def test_any_numeric_dtype(df, run, convert):
    df = df.assign(
        y=df.y.astype("float32").astype(float), x1=(df.x1 * 15).round(), x2=(df.x2 * 15).round()
    )
    df.loc[0, "z"], df.loc[1, "d"] = np.nan, np.nan
    assert_same(run(convert(df)), fit(df))


def test_small_integers_do_not_overflow(df):
    df = df.assign(a=(df.x1 * 15).round(), b=(df.x2 * 15).round())
    formula = "y ~ d + nuis(a:b + I(a**12))"
    assert_same(ols(df.astype({"a": "int8", "b": "int8"}), formula), ols(df, formula))


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_booleans_equal_zero_and_one(df, run, dtype):
    df = df.assign(y=1.0 * (df.y > 0), d=df.t, z=df.offer)
    result = run(df.astype({"y": bool, "d": bool}).astype({"y": dtype, "d": dtype}))
    assert_same(result, fit(df))
    assert list(result.params.index) == ["d"]


def test_boolean_operators_work(df):
    flags = df.astype({"t": bool, "offer": bool})
    assert_same(ols(flags, "y ~ I(t & ~offer)"), ols(df, "y ~ I(t * (1 - offer))"))
    assert_same(ols(flags, "y ~ I(t + offer)"), ols(df, "y ~ I(t + offer)"))


@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]"])
def test_a_text_treatment_names_its_contrast(df, dtype):
    result = fit(df.assign(t=df.t.map({0: "no", 1: "yes"}).astype(dtype)), "y ~ t + nuis(x1)")
    assert list(result.params.index) == ["t[T.yes]"]
    assert_same(result, fit(df, "y ~ t + nuis(x1)"))


def test_stata_value_labels_keep_their_order(df, tmp_path):
    labels = {"t": {0: "untreated", 1: "treated", 9: "unused"}}
    df.astype({"t": "int8"}).to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    result = fit(pd.read_stata(tmp_path / "a.dta"), "y ~ t + nuis(x1)", score="ate")
    assert list(result.params.index) == ["t[T.treated]"]
    assert_same(result, fit(df, "y ~ t + nuis(x1)", score="ate"))


def test_unused_and_emptied_levels_are_left_out(df):
    df.loc[df.g == "a", "y"] = np.nan
    result = ols(df.assign(g=pd.Categorical(df.g, ["z", "a", "c", "b"])), "y ~ g")
    assert list(result.params.index) == ["g[T.b]"]


@pytest.mark.parametrize("column", ["y", "x1"])
def test_numbers_held_as_text_are_refused_with_the_remedy(df, run, column):
    with pytest.raises(
        fsdml.DataError, match=f"'{column}' holds numbers stored as text.*to_numeric"
    ):
        run(df.assign(**{column: " " + df[column].astype(str)}))


@pytest.mark.parametrize("junk", ["1,5", "1,200", ".", "n/a", "90+"])
@pytest.mark.parametrize("column", ["d", "x1"])
def test_stray_text_among_numbers_is_shown(df, run, junk, column):
    df[column] = df[column].astype(object)
    df.loc[9, column] = junk
    with pytest.raises(fsdml.DataError, match=f"'{column}'") as caught:
        run(df)
    assert repr(junk) in str(caught.value)


def test_stray_text_inside_a_transform_or_a_categorical(df):
    df["age"] = ["90+", *(np.arange(399) % 60 + 20)]
    for data, term in (
        (df, "np.log(age)"),
        (df, "I(age * 2)"),
        (df.astype({"age": "category"}), "age"),
    ):
        with pytest.raises(fsdml.DataError, match=r"90\+"):
            fit(data, f"y ~ d + nuis({term})")
    assert ols(df, "y ~ d + nuis(C(age))").nuisance_summary().n_terms["y"] == 60


def test_dates_are_not_made_dummies_by_accident(df):
    with pytest.raises(fsdml.DataError, match=r"C\(x1\)"):
        fit(df.assign(x1=pd.date_range("2020", periods=400)))


@pytest.mark.parametrize("twin", ["cafe\u0301", "ｃａｆé", "café.", "café\u200b", "CAFÉ"])
def test_labels_that_only_look_alike(df, twin):
    with pytest.warns(fsdml.FsdmlWarning, match="Labels of 'g' differ only"):
        fit(df.assign(g=df.g.replace({"a": "café", "b": twin})), "y ~ d + nuis(g)")


def test_labels_that_differ_by_case_or_spaces(df, run):
    df["firm"] = "Firm" + df.firm.astype(str)
    df.loc[0, "firm"] = "firm3 "
    with pytest.warns(fsdml.FsdmlWarning, match="'firm3 '.*'Firm3'") as caught:
        result = run(df)
    assert caught[0].filename.endswith(("test_data.py", "helpers.py"))
    assert str(caught[0].message) in result.notes


@pytest.mark.parametrize("name", ["x1", "z"])
def test_a_duplicated_column_name(df, run, name):
    with pytest.raises(fsdml.DataError, match=f"'{name}' is duplicated"):
        run(pd.concat([df, df[name]], axis=1))


def test_infinite_and_undefined_values(df, run):
    bad = df.copy()
    bad.loc[[1, 2], "x1"] = np.inf
    with pytest.raises(fsdml.DataError, match="'x1' is infinite in 2 rows"):
        run(bad)
    zeros = (df["count"] == 0).sum()
    with pytest.raises(fsdml.DataError, match=rf"'np.log\(count\)' is infinite in {zeros} rows"):
        fit(df, "np.log(count) ~ d")
    with pytest.warns(fsdml.FsdmlWarning, match=f"undefined.* {(df.x1 < 0).sum()} rows"):
        result = ols(df, "y ~ d + nuis(np.log(x1))")
    assert_same(result, ols(df[df.x1 > 0], "y ~ d + nuis(np.log(x1))"))


@pytest.mark.parametrize("learner", ["auto", "ols", "ridge"])
def test_redundant_and_extreme_controls(df, run, learner):
    expected = fit(df, learner=learner)
    extra = df.assign(copy=df.x1, one=7.1, mixed=0.3 * df.x1 - df.x2 + 5, far=df.x3 + 1e9)
    result = run(extra, [*CONTROLS, "copy", "one", "mixed", "far"], learner=learner)
    assert_same(result, expected)
    assert any("'one', 'copy', 'mixed', 'far'" in note for note in result.notes)
    scaled = df.assign(x1=df.x1 * 1e12, x2=df.x2 * 1e-12, x3=df.x3 + 1e9)
    assert_same(run(scaled, learner=learner), expected, rtol=1e-6)


def test_too_few_clusters(df, run):
    with pytest.raises(fsdml.DataError, match="'firm' has only one cluster"):
        run(df.assign(firm=1))
    with pytest.warns(fsdml.FsdmlWarning, match="'firm' has only 9 clusters"):
        run(df.assign(firm=df.firm % 9))


def test_nested_and_repeated_dimensions(df, run):
    df["plant"] = df.firm * 10 + df.market % 3
    assert any(
        "nested" in note and "twice" in note for note in run(df, cluster=["plant", "firm"]).notes
    )
    with pytest.raises(fsdml.DataError, match="listed twice"):
        run(df.assign(market=-df.firm))
    with pytest.raises(fsdml.DataError, match="listed twice"):
        run(df, cluster=["firm", "firm"])


def test_weights(df, run):
    assert_same(run(df.assign(pop=3), weights="pop"), fit(df))
    assert_same(run(df.assign(pop=df["pop"] * 1e9), weights="pop"), fit(df, weights="pop"))
    df.loc[:19, "pop"] = 0
    result = run(df, weights="pop")
    assert_same(result, fit(df[20:], weights="pop"))
    assert "20 zero weight" in str(result.summary())
    df.loc[0, "pop"] = -1
    with pytest.raises(fsdml.DataError, match="negative in 1 row"):
        run(df, weights="pop")


@pytest.mark.parametrize(
    "spoil,read,message",
    [
        (lambda t: t.replace(",", ";"), {}, "holds every header.*sep=';'"),
        (lambda t: t.replace(",", "\t"), {}, "holds every header"),
        (lambda t: t.replace(",", ";").replace(".", ","), {"sep": ";"}, "decimal=','"),
        (lambda t: t.replace(",", ", "), {}, "Did you mean ' .*surrounding spaces"),
        (lambda t: t.upper(), {}, "differs only in case"),
        (lambda t: "Table 1" + "," * 7 + "\n" + t, {}, "row 1 .*title.*skiprows"),
        (lambda t: "Table 1\n" + t, {}, "title.*skiprows"),
        (lambda t: "ï»¿" + t, {}, "byte-order mark"),
        (lambda t: t + t, {}, "header is repeated"),
    ],
)
@pytest.mark.parametrize("route", [by_formula, by_moments])
def test_misread_files_are_diagnosed(df, route, spoil, read, message):
    text = spoil(df[["y", "d", "z", *CONTROLS, *CLUSTER]].to_csv(index=False))
    with pytest.raises((fsdml.DataError, fsdml.FormulaError), match=message):
        route(pd.read_csv(io.StringIO(text), **read))


def test_files_that_read_cleanly(df, run, tmp_path):
    text = "\ufeff" + df.to_csv(index=False).replace("\n", "\n" + "," * (df.shape[1] - 1) + "\n", 3)
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    assert_same(run(pd.read_csv(tmp_path / "a.csv")), fit(df))
    df.to_excel(tmp_path / "a.xlsx", index=False)
    assert_same(run(pd.read_excel(tmp_path / "a.xlsx")), fit(df))


@pytest.mark.parametrize(
    "learner", ["auto", fsdml.learners.Forest(10), fsdml.learners.MLP(max_epochs=2)]
)
def test_nothing_of_the_users_changes(df, run, learner):
    df.loc[0, "y"] = np.nan
    run(df, learner=learner, check_overfit=False)  # lets libraries finish importing
    before = df.copy(deep=True)
    state, filters = np.random.get_state()[1].copy(), copy.copy(warnings.filters)  # noqa: NPY002
    errors = np.geterr()
    str(run(df, learner=learner, check_overfit=False).summary())
    pd.testing.assert_frame_equal(df, before)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert (warnings.filters, np.geterr()) == (filters, errors)


def test_later_edits_to_the_frame_do_not_reach_the_model(df):
    built, expected = (
        fsdml.dml("y ~ d + nuis(x1)", df, weights="pop"),
        fit(df, "y ~ d + nuis(x1)", cluster=None, weights="pop"),
    )
    df.loc[:, ["y", "x1", "pop"]] = 0.0
    assert_same(built.fit(), expected)
