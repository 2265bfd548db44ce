"""The negative binomial, Tweedie and the figures of every GLM, against statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import berhureg

FORMULA = "y ~ a + b + C(g)"
LOG = sm.families.links.Log()


def table(name, n=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.normal(size=n), "b": rng.gamma(2, size=n)})
    data = data.assign(g=rng.integers(3, size=n), time=rng.uniform(0.5, 2, n))
    mean = np.exp(0.5 + 0.6 * data.a - 0.2 * data.b + 0.3 * data.g)
    draws = {
        "gaussian": lambda: rng.normal(mean),
        "binomial": lambda: rng.binomial(1, mean / (2 + mean)),
        "gamma": lambda: rng.gamma(2, mean / 2),
        "tweedie": lambda: rng.gamma(2 * rng.poisson(mean**0.5), mean**0.5 / 2),
    }
    y = draws.get(name, lambda: rng.negative_binomial(2, 2 / (2 + mean)))()
    return data.assign(y=y, w=rng.uniform(0.5, 3, n), copies=rng.integers(1, 4, n))


PEERS = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "negativebinomial": sm.families.NegativeBinomial(alpha=0.4),
    "gamma": sm.families.Gamma(LOG),
    "tweedie": sm.families.Tweedie(LOG, var_power=1.4),
}
FIGURES = "params bse deviance null_deviance pearson_chi2 llf resid_deviance resid_response"


@pytest.mark.parametrize("name", PEERS)
@pytest.mark.parametrize("rows", [{}, {"freq_weights": "copies"}, {"offset": "time"}], ids=str)
def test_an_unpenalized_glm_equals_statsmodels(name, rows):
    data = table(name)
    ours = berhureg.glm(FORMULA, data, PEERS[name], penalty="none", **rows).fit()
    given = {option: data[column] for option, column in rows.items()}
    peer = smf.glm(FORMULA, data, family=PEERS[name], **given).fit(tol=1e-13)
    more = ["resid_anscombe_unscaled", *["llnull"] * (name != "gaussian")]
    for figure in [*FIGURES.split(), *more]:
        np.testing.assert_allclose(
            getattr(ours, figure), getattr(peer, figure), 2e-6, 1e-8, err_msg=figure
        )
    working = (data.y - peer.mu) * PEERS[name].link.deriv(peer.mu)
    np.testing.assert_allclose(ours.resid_working, working, 1e-6, 1e-8)
    loaded = pickle.loads(pickle.dumps(ours))
    assert str(loaded.summary()) == str(ours.summary())


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
@pytest.mark.parametrize("power", [1.0, 1.05, 1.5, 1.95, 2.0])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_tweedie_takes_any_power_with_weights_and_an_exposure(power, cov_type):
    data = table("gamma" if power == 2 else "tweedie")
    options = {"penalty": "none", "weights": "w", "exposure": "time"}
    ours = berhureg.glm(FORMULA, data, "tweedie", power, **options).fit(cov_type=cov_type)
    family = sm.families.Tweedie(LOG, var_power=power)
    peer = smf.glm(FORMULA, data, family=family, var_weights=data.w, exposure=data.time)
    peer = peer.fit(tol=1e-13, cov_type=cov_type)
    np.testing.assert_allclose([ours.params, ours.bse], [peer.params, peer.bse], 2e-6)
    assert ours.converged and "Dispersion" in str(ours.summary())


@pytest.mark.parametrize("dispersion", [3.0, 0.2, 1e-3])
def test_tweedies_density_is_a_poisson_sum_of_gamma_amounts(dispersion):
    family = berhureg.families.FAMILIES["tweedie"](var_power=1.3)
    family = type(family)(family.loss, measured=dispersion)
    counts = np.arange(1, 5000)
    amounts = stats.gamma.logpdf(2.0, counts * 0.7 / 0.3, scale=dispersion * 0.3 * 2.1**0.3)
    expected = special.logsumexp(
        stats.poisson.logpmf(counts, 2.1**0.7 / 0.7 / dispersion) + amounts
    )
    found = family.log_likelihood(np.array([2.0]), np.log([2.1]), np.ones(1))
    assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("rows", [{}, {"exposure": "time"}], ids=str)
def test_an_estimated_alpha_is_statsmodels_maximum_likelihood(rows):
    data = table("counts")
    ours = berhureg.negativebinomial(FORMULA, data, penalty="none", **rows).fit()
    peer = smf.negativebinomial(FORMULA, data, **{key: data[name] for key, name in rows.items()})
    peer = peer.fit(np.append(ours.params, 0.5), method="newton", disp=0)
    np.testing.assert_allclose([*ours.params, ours.alpha], peer.params, 1e-5)
    np.testing.assert_allclose([*ours.bse, ours.alpha_se], peer.bse, 1e-5)
    for figure in ("llf", "llnull", "llr", "prsquared", "aic", "bic"):
        assert getattr(ours, figure) == pytest.approx(getattr(peer, figure), rel=1e-6), figure
    assert pickle.loads(pickle.dumps(ours)).llf == ours.llf


def test_counts_without_overdispersion_get_poissons_fit():
    data = table("binomial")
    ours = berhureg.negativebinomial(FORMULA, data, penalty="none").fit()
    poisson = berhureg.poisson(FORMULA, data, penalty="none").fit()
    assert ours.alpha == 0 and "no overdispersion" in ours.notes[0]
    np.testing.assert_allclose([ours.params, ours.bse], [poisson.params, poisson.bse], 1e-7)
    assert ours.llf == pytest.approx(poisson.llf)


def test_spare_columns_do_not_fit_the_overdispersion_away():
    rng = np.random.default_rng(0)
    alphas = []
    for _ in range(12):
        X = rng.normal(size=(100, 25))
        y = rng.negative_binomial(2, 2 / (2 + np.exp(1.5 + 0.5 * X[:, 0])))
        built = berhureg.PenalizedHuber(y, X, "negativebinomial", penalty="lasso")
        alphas.append([built.fit(9.0).alpha, built.update(penalty="none").fit().alpha])
    adjusted, plain = np.mean(alphas, axis=0)
    assert abs(adjusted - 0.5) < 0.07 < 0.15 < 0.5 - plain


@pytest.mark.parametrize("name", ["negativebinomial", "tweedie", "gamma"])
@pytest.mark.parametrize("solver", ["newton", "cvxpy"])
def test_a_lasso_meets_the_conditions_that_statsmodels_score_gives(name, solver):
    data = table(name, 120)
    built = berhureg.glm(FORMULA, data, PEERS[name], penalty="lasso", standardize=False)
    res = built.fit(9.0, solver=solver)
    score = smf.glm(FORMULA, data, family=PEERS[name]).score(res.params.to_numpy(), scale=1.0)
    selected = (res.params != 0).to_numpy()
    assert 1 < selected.sum() < len(score) and np.abs(score).max() < 9 + 1e-6
    np.testing.assert_allclose(
        score[selected], [0, *9 * np.sign(res.params[selected][1:])], 0, 1e-6
    )


@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_tweedies_selection_is_free_of_the_responses_units(unit, short_grid):
    data = table("tweedie")
    first, second = (
        berhureg.glm(FORMULA, data.assign(y=data.y * by), "tweedie", 1.6).fit() for by in (1, unit)
    )
    for one, other in ((first, second), (first.relax(), second.relax())):
        np.testing.assert_allclose(one.params[1:], other.params[1:], 1e-6)


def test_a_logit_has_the_figures_of_statsmodels_logit():
    data = table("binomial")
    ours = berhureg.logit(FORMULA, data, penalty="none").fit()
    peer = smf.logit(FORMULA, data).fit(disp=0)
    for figure in ("llnull", "llr", "llr_pvalue", "prsquared", "resid_dev"):
        np.testing.assert_allclose(getattr(ours, figure), getattr(peer, figure), 1e-6)
    np.testing.assert_array_equal(ours.pred_table(0.4), peer.pred_table(0.4))


def test_poissons_note_on_overdispersion_points_to_the_negative_binomial():
    data = table("counts")
    assert "negativebinomial()" in berhureg.poisson(FORMULA, data, penalty="none").fit().notes[0]
    assert not berhureg.negativebinomial(FORMULA, data, penalty="none").fit().notes
    too_small = berhureg.negativebinomial(FORMULA, data, 0.01, penalty="none").fit()
    assert "that this alpha gives" in too_small.notes[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: berhureg.negativebinomial("b ~ a", d), "must be whole counts"),
        (lambda d: berhureg.negativebinomial("y ~ a", d, alpha=-1), "alpha must be a positive"),
        (lambda d: berhureg.glm("a ~ b", d, "tweedie", 1.5), "must not be negative"),
        (lambda d: berhureg.glm("y ~ b", d, "tweedie"), "needs var_power"),
        (lambda d: berhureg.glm("y ~ b", d, "tweedie", 3), "not convex"),
        (lambda d: berhureg.glm("y ~ b", d, "poisson", 1.5), "var_power=1.5 does not go"),
        (lambda d: berhureg.glm("y ~ b", d, "gamma"), "must be positive"),
        (lambda d: berhureg.glm("y ~ b", d, "poison"), "poisson"),
        (lambda d: berhureg.glm("y ~ b", d, sm.families.Gamma()), "log link only"),
        (lambda d: berhureg.glm("y ~ b", d, sm.families.Poisson), "with parentheses"),
        (lambda d: berhureg.glm("y ~ b", d, sm.families.InverseGaussian()), "not available"),
        (lambda d: berhureg.rlm("y ~ b", d).fit(1.0).deviance, "has no deviance"),
        (lambda d: berhureg.poisson("y ~ b", d).fit(1.0).pred_table(), "two classes"),
    ],
)
def test_what_a_family_cannot_take_is_refused(call, message):
    with pytest.raises(berhureg.InputError, match=message):
        call(table("counts"))
