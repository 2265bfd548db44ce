"""The routes for tall data give what the plain Newton path gives, and are the ones that run."""

import numpy as np
import pytest
from scipy import special
from support import model, simulate

from berhureg.families.gamma import GammaDeviance
from berhureg.families.tweedie import TweedieDeviance
from berhureg.matrices import DenseMatrix
from berhureg.objective.duality_gap import certify
from berhureg.objective.losses.logistic import Logistic
from berhureg.objective.losses.negative_binomial import NegativeBinomialDeviance
from berhureg.objective.losses.poisson import Poisson
from berhureg.objective.penalties import Penalty, WeightedL1
from berhureg.objective.problem import Problem
from berhureg.solvers import plan
from berhureg.solvers.few_passes import FewPasses
from berhureg.solvers.near_rows import NearRows
from berhureg.solvers.path import PathSolver

N = 2500
ROWS = np.arange(N)
OPTIONS = {
    "plain": {},
    "weights": {"weights": 0.5 + ROWS % 3, "freq_weights": 1 + ROWS % 2},
    "offset": {"offset": np.sin(ROWS) / 3, "unpenalized": "x4", "penalty": "lasso"},
    "terms": {"select": "terms", "formula": "y ~ x1 + x2 + x3 + g"},
}


def table(loss, seed=0):
    rng = np.random.default_rng(seed)
    data = simulate(N, 5, seed, tails=3).assign(g=rng.choice(list("abc"), N, p=[0.6, 0.38, 0.02]))
    eta = (data.y - data.y.mean()).clip(-8, 8) / 4
    draws = {
        "logit": rng.binomial(1, special.expit(2 * eta)),
        "poisson": rng.poisson(np.exp(eta)),
        "gamma": rng.gamma(2, np.exp(eta)),
        "quantile": data.y,
    }
    return data.assign(y=draws[loss])


def spy(monkeypatch, owner, name):
    results, call = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: results.append(call(*a)) or results[-1])
    return results


def both_routes(built, monkeypatch, owner, name):
    plain = built.fit(solver="newton")
    monkeypatch.setattr(plan, "_TALL_CELLS", 0)
    results = spy(monkeypatch, owner, name)
    res = built.fit(solver="newton")
    assert res.path.table["gap"].max() <= 1e-8
    assert res.lam == pytest.approx(plain.lam, rel=1e-7)
    np.testing.assert_allclose(res.path.params, plain.path.params, atol=2e-7)
    return results


@pytest.mark.usefixtures("short_grid")
@pytest.mark.parametrize("loss", ["logit", "poisson", "gamma"])
@pytest.mark.parametrize("options", OPTIONS)
def test_a_few_passes_give_the_path_solved_level_by_level(loss, options, monkeypatch):
    runs = both_routes(
        model(table(loss), loss, **OPTIONS[options]), monkeypatch, FewPasses, "solve"
    )
    assert sum(solution is not None for run in runs for solution in run) >= 28


@pytest.mark.usefixtures("short_grid")
@pytest.mark.parametrize("options", ["weights", "offset"])
def test_the_rows_near_a_quantile_give_the_path_of_all_rows(options, monkeypatch):
    built = model(table("quantile"), "quantile", q=0.3, **OPTIONS[options])
    states = both_routes(built, monkeypatch, NearRows, "_pooled")
    assert np.median([state.problem.n_rows for state in states]) < N / 2


LOSSES = [
    Logistic(),
    Poisson(),
    NegativeBinomialDeviance(alpha=0.7),
    GammaDeviance(),
    TweedieDeviance(var_power=1.3),
]


@pytest.mark.parametrize("loss", LOSSES, ids=lambda loss: loss.name)
def test_the_gap_from_sums_bounds_the_true_excess(loss, monkeypatch):
    monkeypatch.setattr("berhureg.objective.losses.smooth_duals._SLACK", np.inf)
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.2, 3, 200)
    matrix = np.c_[np.ones(200), rng.normal(size=(200, 4))] * np.sqrt(weights)[:, None]
    response = rng.binomial(1, special.expit(matrix[:, 2])) + (loss.name == "gamma") / 2
    loss = loss.for_rows(weights, rng.normal(size=200) / 3)
    problem = Problem(1.0 * response, DenseMatrix(matrix), 2, loss, freq=1.0 + ROWS[:200] % 2)
    penalty = Penalty(WeightedL1(np.array([0.0, 0, 1, 1, 1])), 3.0)
    solver = PathSolver(problem, penalty.norm, "newton")
    (best,) = solver.solve([penalty])
    moves = rng.normal(size=(60, 5)) * np.geomspace(1e-6, 0.3, 60)[:, None] * (best.coefs != 0)
    solutions = [solver.null.solution._replace(coefs=best.coefs + move) for move in moves]
    certificate = certify(problem, [penalty] * 60, solutions)
    excess = 1 - best.objective / certificate.objective
    assert (certificate.gap >= excess - 1e-13).all()
    assert certificate.gap[:10].max() < 1e-4


@pytest.mark.parametrize("loss", LOSSES[:2], ids=lambda loss: loss.name)
def test_the_fused_derivatives_are_the_separate_ones(loss):
    eta = np.array([[-150, -30, -1, -0.0, 0, 2, 30, 150.0]] * 3)
    response = np.array([0, 1, 0.25, 1, 0, 1, 0, 1])
    separate = loss.half_deviance, loss.error, loss.unit_curvature
    for found, part in zip(loss.derivatives(response, eta), separate, strict=True):
        np.testing.assert_allclose(found, part(response, eta), rtol=1e-12, atol=1e-15)
