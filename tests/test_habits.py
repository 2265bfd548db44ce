"""What users of other libraries type either works, or gets a pointer."""

import numpy as np
import pytest
from statsmodels.stats.anova import anova_lm
from support import model, simulate

import berhureg
from berhureg.sklearn import PenalizedHuberRegressor, PenalizedLogisticClassifier

DATA = simulate(40, 3)
MODEL = model(DATA, "ls", penalty="lasso")
RES = MODEL.fit(1.0, solver="newton")


def test_statsmodels_keywords_work():
    assert MODEL.fit(1.0, disp=0, solver="newton").params.equals(RES.params)
    assert RES.predict(exog=DATA[:3]).equals(RES.predict(DATA[:3]))
    assert len(RES.get_prediction(exog=DATA[:3]).summary_frame()) == 3


def test_a_quantile_in_place_of_lam_is_remarked_on():
    median = berhureg.quantreg("y ~ x1", DATA)
    with pytest.warns(berhureg.BerhuregWarning, match=r"quantreg\(..., q=0.9\)"):
        res = median.fit(0.9, solver="newton")
    assert res.params.equals(median.fit(lam=0.9, solver="newton").params)


def infeasible():
    options = {"bounds": {"x2": (None, 1e12)}, "constraints": ["x1 >= 2", "x1 <= 1"]}
    return model(DATA, "ls", penalty="none", **options).fit()


POINTERS = [
    (lambda: MODEL.fit(alpha=0.1), r"lam/\(2n\)"),
    (lambda: berhureg.ols("y ~ .", DATA, alpha=0.5), "elastic-net"),
    (lambda: PenalizedHuberRegressor(alpha=1), "parameter is lam"),
    (lambda: RES.predict(DATA, alpha=0.1), "get_prediction"),
    (lambda: MODEL.fit(maxiter=9), "needs no settings"),
    (lambda: berhureg.quantreg("y ~ .", DATA, penalty="none").fit(0.9), "q=0.9"),
    (lambda: anova_lm(RES, typ=2), "term_table"),
    (lambda: RES.predict(DATA, exog=DATA), "only one"),
    (lambda: RES.predict(lam=[]), "lam is empty"),
    (lambda: RES.summary(yname="y"), "takes alpha, title"),
    (lambda: RES.wald_test_terms(extra_constraints=["x1 = 0"]), "pairs"),
    (lambda: RES.bootstrap(2, groups=[{}] * 40), "number or a text"),
    (lambda: berhureg.summary_col([MODEL]), "fitted results"),
    (lambda: berhureg.summary_col([RES], float_format=".2f"), "float_format"),
    (lambda: berhureg.summary_col([RES, RES], model_names=["a"]), "each of the 2"),
    (lambda: berhureg.summary_col([RES], star=True), "'stars'"),
    (lambda: PenalizedHuberRegressor(loss="logit").fit(DATA, 1 + (DATA.y > 1)), "Classifier"),
    (infeasible, "infeasible"),
]


@pytest.mark.parametrize(("call", "pointer"), POINTERS)
def test_a_refusal_points_the_way(call, pointer):
    with pytest.raises(berhureg.InputError, match=pointer):
        call()


def test_a_missing_member_points_the_way():
    with pytest.raises(AttributeError, match="cooks_distance"):
        RES.get_influence()
    with pytest.raises(AttributeError, match="applies the model's penalty"):
        MODEL.fit_regularized()


def test_the_classifier_names_its_own_event():
    labels = np.where(DATA.y + 3 * np.sin(np.arange(40)) > 1, "Yes", "no")
    classifier = PenalizedLogisticClassifier(lam=1.0).fit(DATA[["x1"]], labels)
    assert f"= {classifier.classes_[1]}, in {np.sum(labels == 'no')} rows" in repr(
        classifier.results_
    )
