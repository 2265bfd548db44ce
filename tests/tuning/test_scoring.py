"""Cross-validation by scikit-learn's scorers, class weights and exposures."""

import pickle

import numpy as np
import pytest
from scipy.special import expit
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, cross_val_score
from support import arrays, simulate

import berhureg
from berhureg.sklearn import PenalizedHuberRegressor, PenalizedLogisticClassifier

pytestmark = pytest.mark.filterwarnings("ignore::berhureg.TuningWarning")

X, SIGNAL = arrays(simulate(120))
RNG = np.random.default_rng(0)
CLASSES = RNG.binomial(1, expit(SIGNAL / 2 - 1.5))
TIME = RNG.uniform(0.5, 3, 120)
COUNTS = RNG.poisson(TIME * np.exp(SIGNAL / 5))


@pytest.mark.parametrize(
    ("kind", "y", "scoring", "theirs"),
    [
        (PenalizedLogisticClassifier(), CLASSES, "auc", "roc_auc"),
        (PenalizedLogisticClassifier(), CLASSES, "neg_brier_score", None),
        (PenalizedLogisticClassifier(), CLASSES, metrics.make_scorer(metrics.f1_score), None),
        (PenalizedHuberRegressor(loss="poisson"), COUNTS, "mae", "neg_mean_absolute_error"),
        (PenalizedHuberRegressor(), SIGNAL, "r2", None),
    ],
)
def test_the_criterion_is_minus_scikit_learns_cross_validated_score(kind, y, scoring, theirs):
    lams = [12.0, 6.0, 1.5]
    kind.set_params(penalty="lasso", lam=lams, cv=KFold(3), scoring=scoring)
    res = pickle.loads(pickle.dumps(kind.fit(X, y))).results_
    kind.set_params(cv=5, scoring=None)
    scores = [
        cross_val_score(
            kind.set_params(lam=lam * 2 / 3), X, y, cv=KFold(3), scoring=theirs or scoring
        )
        for lam in lams
    ]
    np.testing.assert_allclose(-res.path.table["criterion"], np.mean(scores, axis=1), 1e-6)
    assert res.lam == lams[np.argmax(np.mean(scores, axis=1))]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scoring": "acu"}, "auc"),
        ({"scoring": "auc"}, "cannot score"),
        ({"scoring": metrics.r2_score}, "make_scorer"),
        ({"scoring": "r2", "criterion": "bic"}, "go with criterion='cv'"),
    ],
)
def test_a_scorer_that_does_not_suit_is_refused(options, message):
    with pytest.raises(berhureg.InputError, match=message):
        berhureg.PenalizedHuber(SIGNAL, X).fit([1.0, 2.0], **options)


@pytest.mark.parametrize("class_weight", ["balanced", {"yes": 3.0}])
@pytest.mark.parametrize("sample_weight", [None, RNG.integers(1, 4, 120), TIME])
def test_class_weights_are_scikit_learns(class_weight, sample_weight):
    y = np.where(CLASSES, "yes", "no")
    ours = PenalizedLogisticClassifier(penalty="none", class_weight=class_weight)
    ours.fit(X, y, sample_weight)
    totals = np.bincount(CLASSES, sample_weight)
    factors = 1 / totals if class_weight == "balanced" else np.array([1.0, 3.0])
    weights = factors[CLASSES] * (1 if sample_weight is None else sample_weight)
    peer = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12).fit(X, y, weights)
    np.testing.assert_allclose(ours.predict_log_proba(X), peer.predict_log_proba(X), 1e-5, 1e-8)
    assert ours.results_.cov_type == "HC1" and np.isfinite(ours.predict_log_proba(X * 1e4)).all()


def test_the_regressor_takes_an_exposure():
    ours = PenalizedHuberRegressor(loss="poisson", lam=3.0).fit(X, COUNTS, exposure=TIME)
    res = berhureg.PenalizedHuber(COUNTS, X, "poisson", exposure=TIME).fit(3.0)
    np.testing.assert_allclose(ours.predict(X, TIME), res.fittedvalues, 1e-7)
    np.testing.assert_allclose(ours.predict(X, 1.0), res.fittedvalues / TIME, 1e-7)
    assert ours.score(X, COUNTS, exposure=TIME) == metrics.r2_score(COUNTS, ours.predict(X, TIME))
    with pytest.raises(berhureg.InputError, match="pass exposure="):
        ours.predict(X)


def test_squared_error_scores_the_probabilities_of_two_classes():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 3))
    built = berhureg.PenalizedHuber(1 * (X[:, 0] > rng.logistic(size=120)), X, "logit")
    squared, brier = (built.fit([9, 3, 1], scoring=name) for name in ("mse", "neg_brier_score"))
    np.testing.assert_allclose(squared.path.table["criterion"], brier.path.table["criterion"])
