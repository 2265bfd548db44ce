"""The faster routes give what the plain Newton path gives, and are the ones that run."""

import numpy as np
import pandas as pd
import pytest
from support import each_loss, model, simulate

from berhureg.design.data import limits
from berhureg.matrices import ALL, MappedMatrix, scaling
from berhureg.matrices.repeated import RepeatedRows
from berhureg.solvers import plan, warm_starts
from berhureg.solvers.huber import sparse as sparse_huber
from berhureg.solvers.huber.dual_active_set import DualActiveSet


def count_results(monkeypatch, owner, name):
    results, call = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: results.append(call(*a)) or results[-1])
    return results


def random_rows(rng, n):
    choices = {"weights": rng.uniform(0.3, 3, n), "freq_weights": rng.integers(1, 4, n)}
    return {name: values for name, values in choices.items() if rng.random() < 0.4}


@each_loss
@pytest.mark.parametrize(
    ("route", "shape", "options", "lam"),
    [
        ("uses_row_space", (20, 90), {"penalty": "ridge"}, 5.0),
        ("uses_working_set", (300, 140), {"penalty": "lasso"}, 20.0),
        ("needs_short_steps", (40, 30), {"penalty": "lasso"}, 2.0),
    ],
)
def test_a_route_of_the_plan_changes_nothing(loss, route, shape, options, lam, monkeypatch):
    built, answers = (
        model(simulate(*shape), loss, **options),
        count_results(monkeypatch, plan, route),
    )
    res = built.fit(lam, solver="newton")
    assert any(answers)
    monkeypatch.setattr(plan, route, lambda *_: False)
    assert_same_path(res, built.fit(lam, solver="newton"))


def assert_same_path(first, second):
    assert first.path.table["gap"].max() <= 1e-7
    size = second.path.params.abs().to_numpy().max()
    np.testing.assert_allclose(first.path.params, second.path.params, atol=1e-7 * size)
    assert first.selected == second.selected


@each_loss
@pytest.mark.parametrize("seed", range(8))
def test_a_batched_path_is_the_path_solved_level_by_level(loss, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    n, penalty = [60, 300][seed % 2], ["adaptive-berhu", "lasso", "elastic-net", "berhu"][seed // 2]
    data = simulate(n, 8, seed, rng.choice([1, 3, 30]), rng.choice([0, 0.9]))
    options = {"penalty": penalty, "unpenalized": ["x4"][: seed % 3 == 0], **random_rows(rng, n)}
    tuning = {"solver": "newton", "criterion": "bic", "lam2": 2.0 if "net" in penalty else None}
    stacks = count_results(monkeypatch, warm_starts, "solve_batched")
    stacked = model(data, loss, **options).fit(**tuning)
    assert sum(solution is not None for stack in stacks for solution in stack) > 80
    monkeypatch.setattr(plan, "uses_batch", lambda *_: False)
    assert_same_path(stacked, model(data, loss, **options).fit(**tuning))


@pytest.mark.filterwarnings("ignore::berhureg.TuningWarning")
@pytest.mark.parametrize("seed", range(9))
def test_a_dual_path_is_the_path_solved_in_the_coefficients(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    data = simulate(30, 90, seed, rng.choice([1, 3, 30]), rng.choice([0, 0.9]))
    data["x7"] *= 30
    options = {"standardize": seed != 4, "unpenalized": ["x4"][: seed % 2], **random_rows(rng, 30)}
    lam2 = [0.0, 0.01, 3.0][seed % 3]
    tuning = {
        "lam": np.geomspace(40, 0.04, 25),
        "lam2": lam2,
        "criterion": "bic",
        "solver": "newton",
    }
    levels = count_results(monkeypatch, DualActiveSet, "solve")
    crowded = model(data, penalty="elastic-net", **options).fit(**tuning)
    assert sum(solution is not None for solution in levels) > 10
    monkeypatch.setattr(plan, "uses_dual", lambda *_: False)
    assert_same_path(crowded, model(data, penalty="elastic-net", **options).fit(**tuning))


@pytest.mark.filterwarnings("ignore::berhureg.TuningWarning")
def test_a_dual_path_survives_tied_rows_and_columns(monkeypatch):
    levels = count_results(monkeypatch, DualActiveSet, "solve")
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 2, (24, 60))).add_prefix("x")
    data = data.assign(twin=data.x1, y=data.x1 + data.x2 + rng.integers(0, 3, 24))
    res = model(pd.concat([data, data[:4]]), penalty="lasso")
    res = res.fit(np.geomspace(20, 0.1, 20), solver="newton")
    assert res.path.table["gap"].max() <= 1e-6
    assert levels


CALLS = {
    "default": ({}, {}, lambda res: res),
    "weights": (
        {"weights": 1 + np.arange(400) % 3, "freq_weights": 1 + np.arange(400) % 2},
        {},
        lambda res: res,
    ),
    "no intercept": ({"formula": "y ~ 0 + ."}, {"cov_type": "HC3"}, lambda res: res),
    "left out": (
        {"formula": "y ~ . + I(0 * x1)", "penalty": "adaptive-lasso"},
        {},
        lambda res: res.refit(),
    ),
    "ridge": (
        {"penalty": "ridge"},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(400) // 9}},
        lambda res: res,
    ),
    "unpenalized": ({"unpenalized": ["x4", "x2"]}, {}, lambda res: res),
    "bounds": ({"bounds": {"x2": (None, 0)}}, {"lam": 3.0, "solver": "cvxpy"}, lambda res: res),
    "relax": ({"resistant": True}, {}, lambda res: res.relax()),
}


@each_loss
@pytest.mark.filterwarnings("ignore::berhureg.DataWarning")
@pytest.mark.parametrize("call", CALLS)
def test_a_design_scaled_on_the_fly_gives_the_fit_of_its_copy(loss, call, monkeypatch):
    (options, tuning, then), data = CALLS[call], simulate(400, 6) * [1, 9, 1, 1, 0.01, 1, 1] + 0.2
    tuning = {"solver": "newton"} | tuning
    copied = then(model(data, loss, **options).fit(**tuning))
    monkeypatch.setattr(scaling, "_CELLS_NOT_COPIED", 0)
    monkeypatch.setattr(scaling, "_ROWS_PER_COLUMN_NOT_COPIED", 1)
    monkeypatch.setattr(plan, "uses_batch", lambda *_: False)
    monkeypatch.setattr(plan, "_SCREENED_CELLS", 0)
    products = count_results(monkeypatch, MappedMatrix, "__rmatmul__")
    res = then(model(data, loss, **options).fit(**tuning))
    assert products and res.converged
    pd.testing.assert_frame_equal(res.tidy(), copied.tidy(), rtol=1e-6, atol=1e-9)


def with_factors(n=2000):
    rng = np.random.default_rng(0)
    data = simulate(n, 2, tails=3)
    data = data.assign(g=rng.geometric(0.2, n), h=rng.choice(list("abc"), n))
    return data.assign(y=data.y + 2 * (data.g % 3 == 2))


def test_repeated_rows_answer_as_their_array_does(monkeypatch):
    monkeypatch.setattr(limits, "is_better_sparse", lambda *_: True)
    matrix = model(with_factors(), formula="y ~ C(g) + x1 + h")._value.design.matrix
    rng = np.random.default_rng(1)
    wanted = matrix.block()
    common = np.flatnonzero(wanted[:, 3] == 0)  # so that one level is left without rows
    for rows, columns in [(ALL, ALL), (common, ALL), (slice(5, 1500), np.arange(2, 25))]:
        part = matrix.take(rows, columns)
        array = wanted[rows][:, columns]
        weights = rng.random(len(array))
        coefs = rng.normal(size=(array.shape[1], 2))
        assert isinstance(part, RepeatedRows)
        assert part.n_stored == part.cells.nnz + part.values.size
        for found, expected in [
            (part @ coefs, array @ coefs),
            (part @ coefs[:, 0], array @ coefs[:, 0]),
            (weights @ part, weights @ array),
            (array[:, :2].T @ part, array[:, :2].T @ array),
            (part.gram(weights), array.T * weights @ array),
            (part.gram(None, slice(4), ALL), array[:, :4].T @ array),
            (part.column_squares(weights), weights @ array**2),
            (part.row_squares(coefs[:, 0]), array**2 @ coefs[:, 0]),
            (part.extremes(), (array.min(axis=0), array.max(axis=0))),
        ]:
            np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore::berhureg.TuningWarning")
@pytest.mark.parametrize("weighted", [False, True])
def test_the_sums_that_a_sparse_design_carries_change_nothing(weighted, monkeypatch):
    data = with_factors()
    rows = {"weights": 0.5 + np.arange(2000) % 3, "freq_weights": 1 + np.arange(2000) % 2}
    options = {"formula": "y ~ x1 + x2 + C(g) + h", **(rows if weighted else {})}
    dense = model(data, "huber", **options).fit(solver="newton")
    monkeypatch.setattr(limits, "is_better_sparse", lambda *_: True)
    changes = count_results(monkeypatch, sparse_huber, "_changes")
    assert_same_path(model(data, "huber", **options).fit(), dense)
    assert len(changes) > 50
