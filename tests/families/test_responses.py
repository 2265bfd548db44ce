"""What the quantile, logistic and Poisson losses make of untidy responses, and what they say."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import special, stats
from support import each_loss, model

import berhureg
from berhureg.tuning.cross_validation import assign_folds


def draw(n=200, p=6, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, p))).rename(columns=lambda j: f"x{j + 1}")
    return data, 0.3 + data.x1 - 0.8 * data.x2, rng


DATA, ETA, RNG = draw()
EVENTS = RNG.random(200) < special.expit(2 * ETA)
RESPONSES = {"logit": EVENTS, "poisson": RNG.poisson(np.exp(ETA)), "quantile": RNG.normal(ETA)}


@pytest.mark.parametrize(
    ("response", "event"),
    [
        (EVENTS, "True"),
        (EVENTS.astype("boolean"), "True"),
        (1.0 + EVENTS, "2"),
        (EVENTS.map({False: "no", True: "yes"}), "yes"),
        (pd.Categorical.from_codes(1 * EVENTS, ["well", "ill", "unseen"]), "ill"),
    ],
)
def test_any_two_classes(response, event):
    expected = berhureg.logit("y ~ .", DATA.assign(y=1 * EVENTS)[1:]).fit(1.0)
    data = DATA.assign(y=response)
    data["y"] = data.y.mask(data.index == 0)
    for built in (
        berhureg.logit("y ~ .", data),
        berhureg.PenalizedHuber(data.y, DATA, "logit", missing="drop"),
    ):
        res = built.fit(1.0)
        np.testing.assert_allclose(res.params, expected.params)
        assert f"y = {event}, in {EVENTS[1:].sum()} rows" in str(res.summary())


def test_the_formula_can_choose_the_event():
    data = DATA.assign(y=np.where(EVENTS, "yes", "no"))
    yes = berhureg.logit("y ~ x1", data).fit(0)
    for formula in ("relevel(y, 'yes') ~ x1", "I(y == 'no') ~ x1"):
        np.testing.assert_allclose(berhureg.logit(formula, data).fit(0).params, -yes.params)


@pytest.mark.parametrize(
    ("loss", "response", "options", "message"),
    [
        ("logit", np.arange(200) % 3, {}, "two classes, and has 3 values"),
        ("logit", "yes", {}, "only one class"),
        ("logit", False, {}, "only one class"),
        ("poisson", ETA, {}, "must be counts"),
        ("poisson", 0, {}, "0 in every row"),
        ("quantile", ETA, {"q": 90}, "between 0 and 1"),
        ("huber", ETA, {"q": 0.9}, "goes with quantreg"),
    ],
)
def test_bad_input(loss, response, options, message):
    with pytest.raises(berhureg.InputError, match=message):
        model(DATA.assign(y=response), loss, **options)


def test_calls_that_have_no_meaning():
    built = berhureg.quantreg("y ~ x1", DATA.assign(y=RESPONSES["quantile"]))
    res = built.fit(1.0)
    for call, message in (
        (lambda: built.fit(q=0.9), r"quantreg\(..., q=0.9\)"),
        (res.odds_ratios, "no odds ratios"),
        (lambda: res.get_prediction().conf_int(obs=True), "new observation"),
    ):
        with pytest.raises(berhureg.InputError, match=message):
            call()


@pytest.mark.parametrize("loss", ["logit", "poisson"])
def test_a_level_that_separates_is_named(loss):
    data = DATA.assign(
        g=np.where(DATA.index < 40, "b", "a"), y=RESPONSES[loss] * (DATA.index >= 40)
    )
    res = model(data, loss).fit()
    for fit in res, res.relax():
        assert fit.converged and -9 < fit.params["g[T.b]"] < -1
        assert "from g[T.b]. Only the penalty" in fit.notes[0]
    with pytest.warns(berhureg.DataWarning, match=r"from g\[T.b\]. The maximum likelihood"):
        plain = res.refit(cov_type="HC0")
    assert plain.bse.dropna().index[:3].tolist() == ["Intercept", "x1", "x2"]
    assert model(data[40:].drop(columns="g"), loss).fit().notes == []


def test_complete_separation():
    data = DATA.assign(y=ETA > 0)
    res = berhureg.logit("y ~ .", data).fit().relax()
    assert res.selected == ["x1", "x2"] and np.isfinite(res.params).all()
    assert "from x1, x2." in res.notes[0] and "has kept the first fit" in res.notes[-1]
    with pytest.warns(berhureg.BerhuregWarning) as caught:
        res.refit()
    assert ["Separation" in str(each.message) for each in caught] == [True]


def test_folds_are_stratified():
    fit = berhureg.logit("y ~ .", DATA.assign(y=DATA.index < 10)).fit(1.0)._value
    folds = assign_folds(fit.sample, fit.family, fit.options.tuning)
    assert [((fold.tested < 10).sum(), len(fold.tested)) for fold in folds] == [(2, 40)] * 5


@pytest.mark.parametrize("loss", ["logit", "poisson"])
def test_cross_validation_scores_the_held_out_deviance(loss):
    data = DATA.assign(y=1 * RESPONSES[loss], w=1 + DATA.index % 3, o=np.sin(DATA.index))
    options = {"penalty": "lasso", "weights": "w", "offset": "o"}
    res = model(data, loss, **options).fit(4.0, cv=data.index % 2)
    losses = []
    for fold in 0, 1:
        test = data[fold::2]
        lam = 4.0 * (1 - test.w.sum() / data.w.sum())
        mean = model(data[1 - fold :: 2], loss, **options).fit(lam).predict(test)
        other = special.kl_div(1 - test.y, 1 - mean) if loss == "logit" else 0
        losses += list(test.w * (special.kl_div(test.y, mean) + other))
    assert res.path.table["criterion"].item() == pytest.approx(np.sum(losses) / data.w.sum())


def test_overdispersion_is_noted_and_not_taken_for_signal():
    kept = {True: 0, False: 0}
    for seed in range(8):
        data, eta, rng = draw(300, 20, seed)
        for is_mixed in kept:
            mean = np.exp(1.5 + 0.7 * eta) * (rng.gamma(2, 1 / 2, 300) if is_mixed else 1)
            res = berhureg.poisson("y ~ .", data.assign(y=rng.poisson(mean)), penalty="lasso").fit()
            assert any("overdispersed" in note for note in res.notes) == is_mixed
            kept[is_mixed] += len(res.selected) - 2
            assert {"x1", "x2"} <= set(res.relax().selected) and len(res.relax().selected) < 4
    assert kept[True] <= kept[False] + 8


def test_huge_counts_and_units_do_not_matter():
    counts = np.random.default_rng(0).poisson(1e9 * np.exp(ETA))
    res = berhureg.poisson("y ~ .", DATA.assign(y=counts), penalty="adaptive-lasso").fit().relax()
    np.testing.assert_allclose(res.params, [np.log(1e9) + 0.3, 1, -0.8, 0, 0, 0, 0], atol=1e-4)
    y = RESPONSES["quantile"]
    first, second = (berhureg.quantreg("y ~ .", DATA.assign(y=v), 0.7).fit() for v in (y, 1e6 * y))
    np.testing.assert_allclose(second.params, 1e6 * first.params, rtol=1e-6)


def test_a_gross_outlier_does_not_move_a_quantile():
    fits = [
        berhureg.quantreg("y ~ .", DATA.assign(y=RESPONSES["quantile"] + size * (DATA.index == 3)))
        .fit()
        .relax()
        for size in (50, 1e12)
    ]
    np.testing.assert_allclose(fits[0].tidy().iloc[:, :2], fits[1].tidy().iloc[:, :2], rtol=1e-5)


def test_a_quantiles_errors_follow_unequal_variances():
    rng = np.random.default_rng(0)
    g = np.arange(20_000) % 2
    y = rng.normal(size=20_000) * (1 + 2 * g)
    res = berhureg.PenalizedHuber(y, g, "quantile", q=0.9, penalty="none").fit()
    error = np.sqrt(0.9 * 0.1 / 10_000) / stats.norm.pdf(stats.norm.ppf(0.9))
    np.testing.assert_allclose(res.bse, [error, np.hypot(1, 3) * error], rtol=0.12)


def test_a_column_that_moves_only_the_tail_is_found_only_there():
    data, _, rng = draw(1000)
    data["y"] = rng.normal(size=1000) * np.exp(data.x3 / 2)
    fits = (berhureg.quantreg("y ~ .", data, q, penalty="lasso").fit() for q in (0.5, 0.9))
    assert [res.relax().selected for res in fits] == [[], ["x3"]]


def test_tied_responses_are_noted():
    res = berhureg.quantreg("y ~ .", DATA.assign(y=RESPONSES["poisson"].clip(0, 1)), 0.8).fit()
    assert res.converged and any("many ties" in note for note in res.notes)


@each_loss
def test_a_response_of_0_and_1_points_to_logit(loss):
    notes = (model(DATA.assign(y=y), loss).fit(1.0).notes for y in (EVENTS, 2 * EVENTS))
    assert [any("logit()" in note for note in each) for each in notes] == [True, False]


@pytest.mark.parametrize("loss", RESPONSES)
def test_the_summary_and_the_plots_show_what_has_a_meaning(loss):
    res = model(DATA.assign(y=RESPONSES[loss]), loss).fit(1.0).relax()
    text = str(res.summary()) + repr(res)
    assert not any(word in text.lower() for word in ("sigma", "scale", "symmetric", "nan"))
    (curve,) = (line for line in res.plot_effects("x1").axes[0].lines if line.get_gid() == "effect")
    typical = pd.DataFrame({"x1": curve.get_xdata(), "x2": DATA.x2.mean()})
    np.testing.assert_allclose(curve.get_ydata(), res.predict(typical))
    points = res.plot_diagnostics().axes[1].lines[0]
    assert np.corrcoef(points.get_data())[0, 1] > 0.98
    assert len(res.outliers()) <= 3
    pyplot.close("all")
