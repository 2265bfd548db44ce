"""Fits that once crawled take few Newton steps. Steps are counted, as the clock is unreliable."""

import numpy as np
import pandas as pd
import pytest
from support import model, simulate

import berhureg
from berhureg.objective import hessians
from berhureg.solvers import active_set, plan, step_rules
from berhureg.solvers.patience import Patience


@pytest.fixture
def steps(monkeypatch):
    taken = []
    step = step_rules.ColumnRule.step
    monkeypatch.setattr(step_rules.ColumnRule, "step", lambda *a: taken.append(1) or step(*a))
    return taken


@pytest.mark.parametrize(
    ("errors", "gain", "is_spent"),
    [([9, 8, 7, 6], 0.0, True), ([9, 8, 7, 4], 0.0, False), ([9, 9, 9, 9], 1e-9, False)],
)
def test_patience_lasts_while_the_error_halves_or_the_objective_falls(errors, gain, is_spent):
    patience = Patience(3)
    for error in errors:
        patience.note(error, gain)
    assert patience.is_spent == is_spent


def test_a_step_that_goes_nowhere_is_not_repeated_and_the_fit_warns(steps, monkeypatch):
    solve = hessians.DenseHessian.solve
    monkeypatch.setattr(hessians.DenseHessian, "solve", lambda *a: 10 * solve(*a))
    monkeypatch.setattr(active_set, "_find_root", lambda *_: 0.0)
    monkeypatch.setattr(plan, "_REPAIR_SECONDS", 0.0)
    data = simulate().assign(y=lambda d: d.y.abs().round())
    with pytest.warns(berhureg.ConvergenceWarning):
        res = model(data, "poisson", penalty="ridge").fit(1.0)
    assert not res.converged
    assert len(steps) < 40


def test_a_mostly_zero_response_beside_rare_dummies(steps):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"g{j}": rng.geometric(0.5, 120) for j in range(12)}).astype("category")
    data = data.assign(**{f"x{j}": rng.lognormal(size=120) for j in range(8)})
    data["y"] = (data.g0 == 4) * rng.gamma(2, 300, 120)
    res = berhureg.rlm("y ~ .", data).fit()
    assert res.path.table["gap"].max() < 1e-6
    assert "g0[T.4]" in res.selected
    assert len(steps) < 1000


def test_a_quantile_fit_at_its_bound(steps):
    data = simulate(150)
    lams = np.geomspace(10, 0.1, 20)
    res = berhureg.quantreg("y ~ x1 + x2 + x3", data, 0.4, bounds={"x1": (0, 0.1)}).fit(lams)
    assert res.params["x1"] == 0.1
    assert res.path.table["gap"].max() < 1e-7
    assert len(steps) < 1000


def test_the_grid_does_not_grow_into_the_rounding_of_an_identity():
    data = simulate(60, 12)
    data["y"] = (data.x1 + data.x2 - data.x3).round(6)
    res = model(data, penalty="adaptive-lasso").fit(solver="newton")
    assert {"x1", "x2", "x3"} <= set(res.selected)
    assert len(res.path.table) == 100


def test_a_step_that_flings_one_absorbed_level_away_is_cut_short(steps):
    firm, year = np.divmod(np.arange(1200), 6)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"firm": firm, "year": year, "x": rng.normal(size=1200)})
        data["y"] = data.x + rng.standard_t(2, 1200)
        data["w"] = 1 + 1e-4 * rng.random(1200)
        assert (
            berhureg.rlm("y ~ x | firm + year", data, penalty="none", weights="w").fit().converged
        )
    assert len(steps) < 6 * 60
