"""The scikit-learn estimator."""

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import arrays, fit, model, simulate

from berhureg.sklearn import PenalizedHuberRegressor


@pytest.mark.filterwarnings("ignore::berhureg.BerhuregWarning")
@parametrize_with_checks([PenalizedHuberRegressor(), PenalizedHuberRegressor(loss="ls", lam=0.1)])
def test_estimator_checks(estimator, check):
    check(estimator)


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
