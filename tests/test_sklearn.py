"""The scikit-learn estimator."""

import numpy as np
import pytest
import sklearn
from scipy.optimize import lsq_linear
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, PredefinedSplit, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import arrays, fit, model, simulate

import berhureg
from berhureg.sklearn import PenalizedHuberRegressor, PenalizedLogisticClassifier

pytestmark = pytest.mark.usefixtures("short_grid")


@pytest.mark.filterwarnings("ignore::berhureg.BerhuregWarning")
@parametrize_with_checks(
    [
        PenalizedHuberRegressor(),
        *(PenalizedHuberRegressor(loss=loss, lam=0.1) for loss in ("ls", "poisson")),
        PenalizedHuberRegressor(loss="quantile", penalty="lasso", lam=0.1),
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::berhureg.BerhuregWarning")
@parametrize_with_checks([PenalizedLogisticClassifier(lam=0.5)])
def test_classifier_checks(estimator, check):
    if sklearn.__version__.startswith("1.6") and "sample_weight_equivalence" in str(check):
        pytest.skip("This release of the check gives its two fits different classes.")
    check(estimator)


def test_the_other_losses_are_the_same_models():
    X, y = arrays(simulate())
    labels = np.where(y > 1 + np.sin(np.arange(80)), "ill", "well")
    classifier = PenalizedLogisticClassifier(relax=True).fit(X, labels)
    res = berhureg.PenalizedHuber(labels, X, "logit").fit().relax()
    np.testing.assert_allclose(classifier.predict_proba(X)[:, 1], res.fittedvalues, atol=1e-9)
    assert (classifier.predict(X) == np.where(res.fittedvalues > 0.5, "well", "ill")).all()
    counts = np.round(np.exp(y / 3))
    for options in {"loss": "poisson"}, {"loss": "quantile", "q": 0.8}:
        res = berhureg.PenalizedHuber(counts, X, **options).fit(3.0)
        estimator = PenalizedHuberRegressor(lam=3.0, **options).fit(X, counts)
        # The quantile passes through a count of 0, where a relative error has no meaning.
        np.testing.assert_allclose(estimator.predict(X), res.fittedvalues, atol=1e-14)


def test_it_is_the_same_model_in_a_pipeline():
    data = simulate()
    X, y = data.drop(columns="y"), data.y
    res, estimator = fit(data), PenalizedHuberRegressor().fit(X, y)
    np.testing.assert_allclose([estimator.intercept_, *estimator.coef_], res.params)
    pipeline = make_pipeline(StandardScaler(), PenalizedHuberRegressor()).fit(X, y)
    np.testing.assert_allclose(pipeline.predict(X), res.fittedvalues, atol=1e-7)
    selector = SelectFromModel(PenalizedHuberRegressor(), threshold=1e-300).fit(X, y)
    assert list(selector.get_feature_names_out()) == res.selected


def test_a_grid_search_prefers_hubers_loss_under_outliers():
    X, y = arrays(simulate(100))
    y = y + 200 * (np.arange(100) % 15 == 0)
    grid, scoring = {"loss": ["ls", "huber"]}, "neg_median_absolute_error"
    search = GridSearchCV(PenalizedHuberRegressor(), grid, scoring=scoring).fit(X, y)
    assert search.best_params_ == {"loss": "huber"}


def test_a_splitter_gives_the_folds():
    data = simulate()
    estimator = PenalizedHuberRegressor(cv=KFold(4)).fit(*arrays(data))
    assert estimator.lam_ == model(data).fit(cv=np.arange(80) // 20, solver="newton").lam


@pytest.mark.parametrize("scale", [1e-9, 0.01, 7.3, 1e30])
def test_weights_that_are_no_counts_are_relative(scale):
    X, y = arrays(simulate())
    weights = np.random.default_rng(0).uniform(0.5, 2, 80)

    def coefs(sample_weight):
        return PenalizedHuberRegressor().fit(X, y, sample_weight).coef_

    np.testing.assert_allclose(coefs(scale * weights), coefs(weights), atol=1e-8)
    np.testing.assert_allclose(coefs(np.full(80, scale)), coefs(None), atol=1e-8)


def test_a_failed_fit_leaves_the_estimator_unfitted():
    X, y = arrays(simulate())
    for estimator in PenalizedHuberRegressor(), PenalizedHuberRegressor().fit(X, y):
        with pytest.raises(ValueError, match="penalty"):
            estimator.set_params(penalty="typo").fit(X, y)
        with pytest.raises(NotFittedError):
            estimator.predict(X)


def test_a_constant_column_has_a_penalty_weight_like_the_others():
    X, y = arrays(simulate(80, 3))
    alone = PenalizedHuberRegressor(penalty_weights=[1, 2, 3]).fit(X, y)
    padded = PenalizedHuberRegressor(penalty_weights=[1, 9, 2, 3]).fit(np.insert(X, 1, 5, 1), y)
    np.testing.assert_allclose(padded.coef_, np.insert(alone.coef_, 1, 0))
    assert padded.intercept_ == pytest.approx(alone.intercept_)


@pytest.mark.parametrize("inner", [5, GroupKFold(3)])
def test_under_metadata_routing_it_asks_for_groups_only_if_its_folds_do(inner, prostate):
    X, y, ids = prostate.drop(columns="lpsa"), prostate.lpsa, np.arange(97) // 6
    with sklearn.config_context(enable_metadata_routing=True):
        estimator, params = PenalizedHuberRegressor(cv=inner), {"groups": ids}
        found = cross_validate(
            estimator, X, y, cv=GroupKFold(2), params=params, return_estimator=True
        )
    assert found["estimator"][0].results_.criterion == ("robust-bic" if inner == 5 else "cv")


def test_a_predefined_split_counts_rows_of_weight_zero_and_labels_are_kept(prostate):
    X, y, folds = prostate.drop(columns="lpsa"), prostate.lpsa, np.arange(97) % 3
    weighted = PenalizedHuberRegressor(cv=PredefinedSplit(folds)).fit(X, y, 1 * (X.index >= 10))
    cut = PenalizedHuberRegressor(cv=PredefinedSplit(folds[10:])).fit(X[10:], y[10:])
    np.testing.assert_allclose(weighted.coef_, cut.coef_)
    assert cut.results_.resid.index.equals(X.index[10:])


def test_positive_and_bounds_are_scipys_bounded_least_squares():
    X, y = arrays(simulate())
    options = {"loss": "ls", "penalty": "none", "positive": True, "bounds": {0: (None, 0.5)}}
    estimator = PenalizedHuberRegressor(**options).fit(X, y - 50)
    limits = [-np.inf, *[0] * 6], [np.inf, 0.5, *[np.inf] * 5]
    expected = lsq_linear(np.c_[np.ones(len(y)), X], y - 50, limits, method="bvls").x
    np.testing.assert_allclose([estimator.intercept_, *estimator.coef_], expected, atol=1e-7)
    assert (estimator.coef_[:2] == [0.5, 0]).all()
    assert np.count_nonzero(PenalizedHuberRegressor(max_selected=2, lam=1).fit(X, y).coef_) == 2
    with pytest.raises(berhureg.InputError, match="infeasible"):
        estimator.set_params(bounds={0: (None, -1)}).fit(X, y)
