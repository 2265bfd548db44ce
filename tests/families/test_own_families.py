"""A family, or a loss without one, written as the contributors' guide describes."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from support import fit, model, simulate

import berhureg
from berhureg.families import FAMILIES, family_for
from berhureg.families.gamma import Gamma, GammaDeviance
from berhureg.families.glm import GLM
from berhureg.objective.losses import LOSSES, Loss
from berhureg.objective.losses.canonical import Canonical
from berhureg.objective.losses.protocol import Expansion
from berhureg.objective.losses.quasi import QuasiLikelihood

DATA = simulate(150)
COUNTS = DATA.assign(y=np.random.default_rng(0).poisson(np.exp(DATA.y / 4)))


def test_a_family_that_does_not_state_its_dispersion_cannot_be_built():
    stated = "display", "link", "mean", "slope", "log_likelihood"
    vague = type("Vague", (GLM,), {name: getattr(Gamma, name) for name in stated})
    with pytest.raises(TypeError, match="dispersion"):
        vague(GammaDeviance())


@pytest.mark.parametrize("known", [1.0, 0.25])
def test_a_stated_dispersion_is_the_one_in_the_standard_errors(known):
    data = DATA.assign(y=np.exp(DATA.y / 4))
    family = type("Known", (Gamma,), {"dispersion": known})()
    res = model(data, family, "y ~ x1 + x2", penalty="none").fit()
    peer = smf.glm("y ~ x1 + x2", data, family=sm.families.Gamma(sm.families.links.Log()))
    np.testing.assert_allclose(res.bse, peer.fit(scale=known).bse, 1e-6)
    assert np.isfinite(res.llf) and "Gamma" in str(res.summary())


@dataclass(frozen=True)
class Squares(Loss):
    name = "squares"
    title = "Squares"

    def row_values(self, response, predictor, scale):
        return (response - predictor) ** 2

    def score(self, response, predictor, scale):
        return 2 * (response - predictor)

    def curvature(self, response, predictor, scale):
        return np.full(len(response), 2.0)

    def conjugate(self, response, score):
        return score * (score / 4 - response)

    def log_likelihood(self, response, predictor, freq):
        resid = response - predictor
        return freq @ stats.norm.logpdf(resid, scale=np.sqrt(freq @ resid**2 / freq.sum()))


def test_a_plain_loss_is_additive_and_can_be_given_a_name(monkeypatch):
    monkeypatch.setitem(LOSSES, "squares", lambda **_: Squares())
    own = pickle.loads(pickle.dumps(fit(DATA, "squares"))).relax()
    expected = fit(DATA, "ls").relax()
    np.testing.assert_allclose(own.tidy().iloc[:, :2], expected.tidy().iloc[:, :2], 1e-6)
    assert (own.llf, own.lam) == pytest.approx((expected.llf, expected.lam))


@dataclass(frozen=True, kw_only=True)
class QuasiSquares(QuasiLikelihood, Squares):
    def expansion(self, problem, predictor, df):
        score = self.score(problem.response, predictor, 1.0)
        return Expansion(score, np.full(len(score), 2.0), 1e6)


def test_a_quasi_likelihood_is_tuned_by_its_own_expansion():
    assert not fit(DATA, QuasiSquares(), penalty="lasso").selected
    own, expected = (model(DATA, loss, penalty="none").fit() for loss in (QuasiSquares(), "ls"))
    np.testing.assert_allclose(own.bse, expected.bse, 1e-6)


@dataclass(frozen=True, kw_only=True)
class Counts(Canonical):
    name = "counts"
    title = "Counts"

    def mean(self, eta):
        return np.exp(eta)

    variance = mean

    def half_deviance(self, response, eta):
        return special.kl_div(response, np.exp(eta))

    def unit_conjugate(self, response, score):
        return special.entr(response) - special.entr(response - score) + score

    def cumulant(self, cp, eta):
        return cp.exp(eta)

    def tails(self, response, eta):
        counts = stats.poisson(np.exp(eta))
        return counts.cdf(response - 1), counts.pmf(response), counts.sf(response)


def test_a_canonical_loss_is_a_likelihood():
    own, expected = (
        model(COUNTS, loss, penalty="lasso").fit(9.0) for loss in (Counts(), "poisson")
    )
    for name in ("params", "bse", "fittedvalues", "leverage"):
        np.testing.assert_allclose(getattr(own, name), getattr(expected, name), 1e-6)
    assert "Counts Regression Results" in str(fit(COUNTS, Counts()).relax().summary())


@dataclass(frozen=True, kw_only=True)
class Overdispersed(Counts):
    """It builds on what its base classes had in the releases before there were families."""

    ratio_name = "rate_ratio"
    explained_name = "Share explained"

    def expansion(self, problem, predictor, df):
        usual = super().expansion(problem, predictor, df)
        return usual._replace(dispersion=1e6 * usual.dispersion * self.mean_weight(problem))

    def information(self, problem, predictor, scale):
        usual = super().information(problem, predictor, scale)
        return usual._replace(variance=lambda df: 4 * usual.variance(df))

    def figures(self, response, predictor, freq, df_resid):
        return {"Pearson": freq @ self.residuals(response, predictor) ** 2}


def test_a_loss_can_call_and_override_the_methods_of_its_family():
    assert not fit(COUNTS, Overdispersed(), penalty="lasso").selected
    own = model(COUNTS, Overdispersed(), "y ~ x1", penalty="none").fit()
    peer = smf.glm("y ~ x1", COUNTS, family=sm.families.Poisson()).fit()
    np.testing.assert_allclose(own.bse, 2 * peer.bse, 1e-6)
    np.testing.assert_allclose(own.rate_ratios()["rate_ratio"], np.exp(peer.params), 1e-6)
    assert "Share explained" in str(own.summary())
    assert f"{peer.pearson_chi2:.1f}" in str(own.summary())


def test_such_a_family_can_be_sent_to_a_worker():
    family = family_for(Overdispersed(), {})
    assert pickle.loads(pickle.dumps(family)) == family


def test_a_deviance_without_its_family_is_refused():
    with pytest.raises(berhureg.InputError, match="instance of its family"):
        model(COUNTS, GammaDeviance())


MODELS = {name: make(M=1.0, q=0.5, var_power=1.3) for name, make in FAMILIES.items()}
MODELS = {name: family for name, family in MODELS.items() if isinstance(family, GLM)}


@pytest.mark.parametrize("family", MODELS.values(), ids=list(MODELS))
def test_the_parts_of_a_family_agree(family):
    rng = np.random.default_rng(0)
    eta = rng.normal(size=50)
    y = 1.0 * rng.integers(2, size=50) if family.is_binary else rng.gamma(2, size=50)
    loss = family.loss

    def slope(function):
        return (function(eta + 1e-6) - function(eta - 1e-6)) / 2e-6

    score = loss.error(y, eta)
    weights = family.working_weights(eta)
    pairs = [
        (family.link(family.mean(eta)), eta),
        (family.slope(eta), slope(family.mean)),
        (score, -slope(lambda at: loss.half_deviance(y, at))),
        (loss.unit_curvature(y, eta), -slope(lambda at: loss.error(y, at))),
        (loss.unit_conjugate(y, score), -score * eta - loss.half_deviance(y, eta)),
        (score * family.slope(eta), (y - family.mean(eta)) * family.working_weights(eta)),
        (loss.half_deviance(y, family.link(y)), 0.0),
        (slope(lambda at: family.stabilized(family.mean(at))) ** 3, family.slope(eta) * weights),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, 1e-7, 1e-6)
