"""Building and fitting a model: its inputs, its errors, and awkward data."""

import inspect

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import arrays, each_loss, each_penalty, fit, model, simulate

import berhureg
from berhureg import PenalizedHuber

X, y = arrays(simulate(30, 3))


def spoiled(values, bad):
    values = values.copy()
    values.flat[4] = bad
    return values


@pytest.mark.parametrize(
    ("endog", "exog", "options", "message"),
    [
        (spoiled(y, np.nan), X, {}, r"'y' is missing \(NaN\) in row 4"),
        (y, spoiled(X, np.nan), {}, r"'x2' is missing \(NaN\) in row 1"),
        (spoiled(y, np.inf), X, {}, "'y' is inf in row 4"),
        (y, spoiled(X, -np.inf), {}, "'x2' is -inf in row 1"),
        (y[1:], X, {}, "29 values, but exog has 30 rows"),
        (X, X, {}, r"one value per row, but it has shape \(30, 3\)"),
        (y, X * 1e200, {}, "too extreme to square"),
        (y, X, {"weights": spoiled(np.ones(30), -1)}, "weights is -1 in row 4"),
        (y, X, {"freq_weights": np.ones(3)}, "freq_weights has 3 values"),
        (y, X, {"penalty_weights": [1, -2, 1]}, "penalty_weights must be 0 or more, and -2 is neg"),
        (y, X, {"penalty_weights": [1, 1]}, "has 2 values, and needs one for each of the 3"),
        (y, X, {"penalty_weights": {"x1": 1}}, "needs a weight for x2, x3"),
        (y, X, {"penalty": "ridge", "penalty_weights": [1, 2, 3]}, "Ridge has no weights"),
        (y, X, {"M": 0}, "M must be a positive"),
        (y, X, {"M": -1}, "M must be a positive"),
        (y, X, {"L": np.nan}, "L must be a positive"),
        (y, X, {"gamma": "1"}, "gamma must be a positive"),
        (y, X, {"standardize": "no"}, "standardize must be True or False"),
        (y, X, {"penalty": "adaptive_berhu"}, "Unknown penalty.*Did you mean 'adaptive-berhu'"),
        (y, X, {"loss": "hubber"}, "Did you mean 'huber'"),
        (y, X, {"pilot": "rigde"}, "Did you mean 'ridge'"),
        (y, X, {"penalti": "lasso"}, "Unknown option 'penalti'. Did you mean 'penalty'"),
        (y, X, {"unpenalized": "x33"}, "Did you mean 'x3'"),
    ],
)
def test_a_bad_model_is_refused(endog, exog, options, message):
    with pytest.raises(berhureg.BerhuregError, match=message) as caught:
        PenalizedHuber(endog, exog, **options).fit()
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": -1}, "lam must be 0 or more, and -1 is negative"),
        ({"lam": [1, np.nan]}, "not a finite number"),
        ({"lam": []}, "lam is empty"),
        ({"lam": "auto"}, "lam must be a number"),
        ({"lam2": 1}, "has no lam2"),
        ({"alpha": 1}, "penalty parameter is lam"),
        ({"criterion": "BIC"}, "Did you mean 'bic'"),
        ({"criterion": "bic", "rule": "1se"}, "go with criterion='cv'"),
        ({"df": "efective"}, "Did you mean 'effective'"),
        ({"cv": 1}, "cv must be a whole number of at least 2"),
        ({"cv": 31}, "needs at least as many rows"),
        ({"cv": [0] * 30}, "at least 2 distinct labels"),
        ({"cov_type": "hc3"}, "Did you mean 'HC3'"),
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        ({"cov_kwds": {"groups": y}}, "goes with cov_type='cluster'"),
        ({"solver": "cvx"}, "Did you mean 'cvxpy'"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"progress": "yes"}, "progress"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bad_fit_is_refused(options, message):
    with pytest.raises(berhureg.InputError, match=message):
        PenalizedHuber(y, X).fit(**options)


def test_the_four_ways_in_agree():
    data = simulate(30, 3)
    expected = berhureg.rlm("y ~ .", data).fit(2.0).params
    pd.testing.assert_series_equal(PenalizedHuber(y, X).fit(2.0).params, expected)
    pd.testing.assert_series_equal(model(data).fit(2.0).params, expected)
    with_constant = PenalizedHuber(y, np.column_stack([X, np.full(30, 2.0)])).fit(2.0).params
    np.testing.assert_allclose(with_constant, [*expected[1:], expected.iloc[0] / 2])
    assert berhureg.ols("y ~ .", data).loss == "ls"
    signatures = [inspect.signature(f).parameters for f in (berhureg.ols, berhureg.rlm)]
    signatures.append(inspect.signature(PenalizedHuber.from_formula).parameters)
    options = [{k: p.default for k, p in s.items() if p.kind == p.KEYWORD_ONLY} for s in signatures]
    assert (options[2].pop("q"), options[2].pop("var_power")) == (0.5, None)
    assert options[0] == options[1] == options[2]


@pytest.mark.parametrize("build", [berhureg.ols, berhureg.rlm, PenalizedHuber.from_formula])
def test_the_callers_local_names_are_found(build):
    power = 2

    def lift(values):
        return values**power

    built = build("y ~ lift(x1) + I(x2 * power)", simulate(30, 3))
    np.testing.assert_allclose(built.exog[:, 1:], np.column_stack([lift(X[:, 0]), X[:, 1] * 2]))


def test_fitting_has_no_side_effects():
    data, weights = simulate(), np.linspace(1, 2, 80)
    built = model(data, weights=weights)
    first = built.fit(solver="newton")
    text = str(first.summary())
    built.fit(criterion="cv", cov_type="HC3", solver="newton")
    for returned in (first.params, first.path.lams, first.resid):
        returned[:] = 0
    pd.testing.assert_frame_equal(data, simulate())
    np.testing.assert_array_equal(weights, np.linspace(1, 2, 80))
    data.iloc[:], weights[:] = 0.0, 1.0
    assert str(first.summary()) == str(built.fit(solver="newton").summary()) == text


def awkward_frames():
    data = simulate(40, 3)
    return {
        "constant response": (data.assign(y=3.5), "response is constant"),
        "exact fit": (data.assign(y=1 + 2 * data.x1), ""),
        "one predictor": (data[["x1", "y"]], ""),
        "no predictor": (data[["y"]], ""),
        "three rows": (data[:3][["x1", "x2", "y"]], ""),
        "two rows": (data[:2][["x1", "y"]], ""),
        "ties": (data.assign(y=data.y.clip(lower=data.y.quantile(0.7))), ""),
        "binary response": (data.assign(y=data.y > data.y.median()), ""),
        "constant column": (
            data.assign(k=0.1, g="a"),
            "Constant, so given coefficient 0: g[T.a], k",
        ),
    }


@each_loss
@each_penalty
@pytest.mark.parametrize("case", awkward_frames())
@pytest.mark.usefixtures("short_grid")
def test_awkward_data_gives_a_finite_fit(loss, penalty, case):
    data, note = awkward_frames()[case]
    res = model(data, loss, penalty=penalty).fit(criterion="bic", solver="newton")
    assert np.isfinite(res.params).all()
    assert res.converged
    assert note in " ".join(str(res.summary()).split())
    assert len(res.get_prediction().summary_frame()) == len(data)
    assert len(res.outliers()) < len(data) / 2


@each_loss
@pytest.mark.parametrize("case", awkward_frames())
def test_awkward_data_gives_the_same_fit_with_cvxpy(loss, case):
    built = model(awkward_frames()[case][0], loss)
    expected = built.fit(solver="newton")
    res = built.fit(expected.lam, solver="cvxpy")
    assert res.converged
    np.testing.assert_allclose(res.fittedvalues, expected.fittedvalues, atol=1e-6)


@each_loss
@pytest.mark.parametrize("penalty", ["adaptive-berhu", "adaptive-lasso", "lasso"])
def test_an_exact_fit_is_recovered_and_noted(loss, penalty):
    res = fit(awkward_frames()["exact fit"][0], loss, penalty=penalty)
    assert res.selected == ["x1"]
    np.testing.assert_allclose(res.params, [1, 2, 0, 0], atol=1e-6)
    assert "The fit is exact" in res.notes[0]


def test_ties_that_nearly_collapse_the_scale_are_noted():
    res = berhureg.rlm("affairs ~ .", sm.datasets.fair.load_pandas().data).fit()
    assert 0 < res.scale < 0.1
    assert "The response is 0 in 68% of the rows" in res.notes[0]
    assert res.rsquared < 0.5


def test_the_robust_r_squared_is_the_usual_one_without_outliers_and_resists_them():
    data = simulate(4000)
    usual = fit(data, "ls").rsquared
    assert fit(data).rsquared == pytest.approx(usual, abs=0.01)
    spoiled = data.assign(y=data.y + 1e9 * (data.index < 40))
    assert fit(spoiled).rsquared == pytest.approx(usual, abs=0.03)


@each_loss
def test_collinear_unpenalized_columns_are_dropped_as_in_r(loss):
    data = simulate(40, 3).assign(total=lambda d: d.x1 + d.x2)
    with pytest.warns(berhureg.DataWarning, match="collinear.*: total") as caught:
        res = fit(data, loss, penalty="none")
    assert caught[0].filename.endswith("support.py")
    expected = fit(data, loss, "y ~ . - total", penalty="none")
    np.testing.assert_allclose(res.tidy().iloc[:4, :6], expected.tidy().iloc[:, :6], rtol=1e-7)
    assert res.params["total"] == 0
