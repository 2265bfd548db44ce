"""Where many quantile fits are equally good, every way of stating the problem gives the same."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import berhureg
from berhureg.matrices import DenseMatrix
from berhureg.objective.losses import Quantile
from berhureg.objective.penalties import Penalty
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution
from berhureg.solvers.least_distance import nearest_point
from berhureg.solvers.tie_breaking import tie_breaker

FORMULA = "y ~ x1 + x2 + flag + C(g)"


def table(seed, decimals=9, n=72):
    """Six levels of 12 rows, so that no level's median or quartile is unique."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x1", "x2"])
    data = data.assign(flag=rng.integers(0, 2, n), g=np.arange(n) % 6, k=rng.integers(1, 4, n))
    y = data.x1 + data.flag + rng.normal(size=6)[data.g] + rng.normal(size=n) * (1 + 3 * data.flag)
    return data.assign(y=y.round(decimals), fold=np.arange(n) // 6 % 2)


def assert_same(first, second, names=("x1", "x2", "flag")):
    names = list(names)
    assert (first.params[names] != 0).equals(second.params[names] != 0)
    np.testing.assert_allclose(first.params[names], second.params[names], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(first.bse[names], second.bse[names], rtol=1e-6)
    np.testing.assert_allclose(first.lam, second.lam, rtol=1e-6)


@pytest.mark.parametrize("solver", ["newton", "cvxpy"])
def test_each_median_is_the_one_nearest_to_the_median_of_all(solver):
    y = [0, 1, 2, 3, 4, 5, 8, 9, 10, 11, 12, 13]
    data = pd.DataFrame({"y": y, "g": np.repeat(list("abc"), 4)})
    res = berhureg.quantreg("y ~ 0 + g", data, penalty="none").fit(solver=solver)
    np.testing.assert_allclose(res.params, [2, 6.5, 11])


@pytest.mark.parametrize(
    ("bound", "expected"), [((None, 50), 6.5), ((7, None), 7), ((0, 5.5), 5.5)]
)
def test_the_choice_respects_a_bound(bound, expected):
    y = [0, 1, 2, 3, 4, 5, 8, 9, 10, 11, 12, 13]
    data = pd.DataFrame({"y": y, "g": np.repeat(list("abc"), 4)})
    res = berhureg.quantreg("y ~ 0 + g", data, penalty="none", bounds={"g[b]": bound}).fit()
    np.testing.assert_allclose(res.params, [2, expected, 11])


@pytest.mark.parametrize(("q", "lam"), [(0.5, 0.0), (0.25, 0.0), (0.5, 1.0)])
def test_no_equally_good_fit_is_flatter(q, lam):
    """A linear program over all minimisers finds no direction toward the constant."""
    data = table(0)
    model = berhureg.quantreg("y ~ flag + C(g)", data, q, penalty="lasso", standardize=False)
    res = model.fit(lam, solver="newton")
    X = model.exog
    n, p = X.shape
    prices = lam * (np.arange(p) > 0)
    costs = np.concatenate([prices, prices, np.full(n, q), np.full(n, 1 - q)])
    rows = {"A_eq": np.hstack([X, -X, np.eye(n), -np.eye(n)]), "b_eq": data.y}
    best = optimize.linprog(costs, **rows).fun
    assert res.objective == pytest.approx(best, rel=1e-9)
    constant = np.quantile(data.y, q, method="averaged_inverted_cdf")
    gradient = (res.fittedvalues.to_numpy() - constant) @ X
    slopes = np.concatenate([gradient, -gradient, np.zeros(2 * n)])
    lowest, highest = (
        sign * optimize.linprog(sign * slopes, [costs], [best + 1e-9], **rows).fun
        for sign in (1, -1)
    )
    assert highest - lowest > 0.1
    assert gradient @ res.params == pytest.approx(lowest, abs=1e-5)


@pytest.mark.parametrize(("q", "decimals"), [(0.5, 9), (0.75, 0)])
def test_restating_the_rows_or_the_levels_changes_nothing(q, decimals):
    data = table(1, decimals)

    def fits(frame, **options):
        res = berhureg.quantreg(FORMULA, frame, q, unpenalized="C(g)", **options).fit()
        return res, res.relax(), res.refit()

    restated = data.sample(frac=1, random_state=0).assign(g=lambda d: 5 - d.g, y=lambda d: d.y + 7)
    repeated = data.loc[data.index.repeat(data.k)].reset_index(drop=True)
    for first, second in [
        *zip(fits(data), fits(restated), strict=True),
        *zip(fits(data, freq_weights="k"), fits(repeated), strict=True),
    ]:
        assert_same(first, second)


def test_the_order_of_the_rows_does_not_change_cross_validation():
    data = table(2, 0)
    options = {"penalty": "lasso", "unpenalized": "C(g)"}
    first, second = (
        berhureg.quantreg(FORMULA, d, **options)
        .fit([90, 9, 3, 1, 0], cv=d.fold, solver="newton")
        .path
        for d in (data, data[::-1])
    )
    np.testing.assert_allclose(first.table.criterion, second.table.criterion, rtol=1e-8)


@pytest.mark.parametrize("penalty", ["lasso", "berhu"])
def test_a_path_among_balanced_dummies_has_one_fit_at_each_level(penalty):
    data = table(3, 0)
    first, second = (
        berhureg.quantreg("y ~ C(g)", d, penalty=penalty).fit().path for d in (data, data[::-1])
    )
    np.testing.assert_allclose(first.params, second.params, atol=1e-7)


def test_a_curved_penalty_passes_through_its_rows_exactly():
    """A row that the smoothing leaves 1e-8 away would count as off the fit, in the density."""
    for penalty in ("ridge", "berhu"):
        res = berhureg.quantreg(FORMULA, table(4), penalty=penalty).fit(0.5, solver="newton")
        near = res.resid.abs()[res.resid.abs() < 1e-6]
        assert len(near) > 3 and near.max() < 1e-12


def test_a_start_just_past_a_row_ends_on_it():
    y = np.array([0.0, 1, 2, 3, 4, 5, 8, 9, 10, 11, 12, 13])
    problem = Problem(y, DenseMatrix(np.repeat(np.eye(3), 4, axis=0)), 3, Quantile(q=0.5))
    start = Solution(np.array([2 + 1e-7, 6, 11 - 1e-7]), 0.0, np.tile([-0.5, -0.5, 0.5, 0.5], 3))
    chosen = tie_breaker(problem)(Penalty.nothing(3), start)
    np.testing.assert_allclose(chosen.coefs, [2, 6.5, 11], rtol=1e-12)


def test_the_nearest_point_meets_the_optimality_conditions():
    rng = np.random.default_rng(0)
    for _ in range(30):
        rows = rng.integers(-2, 3, (40, 5)).astype(float)
        limits = rng.integers(0, 3, 40)
        target = 5 * rng.normal(size=5)
        point = nearest_point(
            target, lambda z, G=rows, h=limits: G @ z - h, rows.__getitem__, 1e-11
        )
        room = limits - rows @ point
        assert room.min() > -1e-9
        fit = optimize.lsq_linear(rows[room < 1e-9].T, target - point, (0, np.inf), "bvls")
        assert fit.cost < 1e-14
