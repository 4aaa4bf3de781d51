"""What every score in the registry must do. A new one is tested as soon as it is listed."""

import pickle

import numpy as np
import pytest
from helpers import CLUSTER, assert_same
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import fsdml
from fsdml.scores.registry import SCORES

pytestmark = pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")
# A score is tested on the first of these that it accepts.
FORMS = ["y ~ d", "y ~ t", "y ~ t | offer", "t ~ d", "count ~ d", "y ~ d | z"]


@pytest.fixture(params=SCORES)
def name(request):
    return request.param


@pytest.fixture
def build(name, df):
    def attempt(form, data=df, extra="", **options):
        options = {"cluster": CLUSTER, "learner": "ols", "score": name, **options}
        return fsdml.dml(f"{form} + nuis(x1 + x2 + g){extra}", data, **options)

    for form in FORMS:
        try:
            attempt(form)
        except ValueError:
            continue
        return lambda form=form, **options: attempt(form, **options)
    pytest.fail(f"score={name!r} accepts none of {FORMS}. Add a form that suits it.")


def allowed(reason, call):
    """Run a feature that the traits allow, or demand a refusal that gives their reason."""
    if reason is None:
        return call()
    with pytest.raises(ValueError) as caught:
        call()
    assert reason in str(caught.value)
    return None


def test_the_estimate_solves_its_moments_and_the_score_is_orthogonal(build):
    result = build(learner="auto").fit()
    scores = result.score_obs
    assert (scores.mean().abs() < 1e-7 * scores.std()).all()
    try:
        assert result.check_orthogonality(alpha=1e-4).passed
    except ValueError as refusal:
        assert "orthogonal by construction" in str(refusal)


def test_row_order_and_the_scale_of_weights_change_nothing(build, df):
    other = df.sample(frac=1, random_state=0).assign(pop=lambda data: 7 * data["pop"])
    assert_same(build(data=other, weights="pop").fit(), build(weights="pop").fit(), 1e-6)


def test_whole_weights_equal_repeated_rows(build, df):
    data = df.assign(times=1 + df.index % 3)
    repeated = build(data=data.loc[data.index.repeat(data.times)]).fit()
    result = build(data=data, weights="times").fit()
    assert_allclose([result.params, result.bse], [repeated.params, repeated.bse], rtol=1e-6)


def test_deletions_equal_refits_of_the_model(build, df):
    result = build(cluster="market").fit("jackknife")
    refits = [build(data=df[df.market != each]).fit().params for each in df.market.unique()]
    variances = ((np.array(refits) - result.params.to_numpy()) ** 2).sum(axis=0)
    assert_allclose(result.bse**2, (1 - 1 / len(refits)) * variances, rtol=0.02)
    assert_allclose(result.get_robustcov_results("adaptive").bse, result.bse, rtol=0.05)


def test_cross_fitting_gives_a_nearby_estimate(build):
    model = build(cluster="firm")
    whole, crossed = model.fit(), model.fit(cross_fit=5)
    assert 0 < abs(crossed.params - whole.params).max() < 2 * whole.bse.max()


def test_it_is_reported_saved_and_pickled(name, build, tmp_path):
    result = build().fit("adaptive")
    result.save(tmp_path / "result")
    for copy in (fsdml.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        assert str(copy.summary()) == str(result.summary())
    label = SCORES[name].traits.label
    assert label == "Linear" or label in str(fsdml.regtable([result], robustness=True))
    assert len(result.plot_diagnostics().axes) >= 2
    plt.close("all")


def test_predictions_follow_its_traits(name, build, df):
    result, reason = build().fit(), SCORES[name].traits.no_predictions
    assert hasattr(result, "fittedvalues") == (reason is None)
    if (predicted := allowed(reason, lambda: result.predict(df))) is not None:
        assert_allclose(predicted, result.fittedvalues, atol=1e-8)


def test_sensitivity_follows_its_traits(name, build):
    result = build().fit()
    if found := allowed(SCORES[name].traits.no_sensitivity, result.sensitivity):
        low, high = found.bounds.iloc[0]
        assert low < result.params.iloc[0] < high


def test_fixed_effects_follow_its_traits(name, build):
    reason = SCORES[name].traits.no_fixed_effects
    if absorbed := allowed(reason, lambda: build(extra=" + fe(market)")):
        assert "market" in absorbed.fit()._record.about.effects


def test_group_effects_and_offsets_follow_its_traits(name, build):
    traits, result = SCORES[name].traits, build().fit()
    reason = None if traits.has_group_effects else "needs a score that is linear in the effect"
    if groups := allowed(reason, lambda: result.group_effects("g")):
        assert groups.params.min() < result.params.iloc[0] < groups.params.max()
    reason = None if traits.takes_offset else "offset= and exposure= are for"
    if shifted := allowed(reason, lambda: build(offset="x1")):
        assert_allclose(shifted.fit().params, result.params, rtol=1e-6)  # x1 is a linear control
