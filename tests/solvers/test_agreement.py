"""The path solver, the cvxpy back end and the paper's own program reach the same optimum."""

import contextlib
import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog
from support import PENALTIES, L, M, arrays, each_loss, each_solver, model, simulate

import berhureg
from berhureg.solvers import conic, plan
from berhureg.solvers.huber import screening


def appendix_objective(X, y, loss, pilot, lam):
    """Solve the program of the paper's appendix, which shares no code with the package."""
    (n, p), sizes = X.shape, np.abs(pilot)
    alpha, beta, tau, w = cp.Variable(), cp.Variable(p), cp.Variable(nonneg=True), cp.Variable(p)
    resid = y - alpha - X @ beta
    s, v = cp.Variable(nonneg=True), cp.Variable(n)
    huber = n * s + cp.quad_over_lin(resid - v, s) + 2 * M * cp.norm1(v)
    penalty = (
        tau * sizes.sum()
        + cp.quad_over_lin(w / np.sqrt(sizes), 2 * L * tau)
        + cp.norm1(beta / sizes)
        - cp.sum(w / sizes)
        + L / 2 * tau * np.sum(1 / sizes)
    )
    objective = (huber if loss == "huber" else cp.sum_squares(resid)) + lam * penalty
    program = cp.Problem(cp.Minimize(objective), [w >= L * tau, w >= cp.abs(beta)])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        with contextlib.suppress(cp.SolverError):  # this is at the limit of what Clarabel can do
            return program.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return program.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


@each_loss
@each_solver
@pytest.mark.parametrize("lam", [0.3, 3.0, 20.0])
def test_berhu_reaches_the_objective_of_the_papers_program(loss, solver, lam, prostate):
    data = prostate.rename(columns={"lpsa": "y"})
    pilot = model(data, loss, penalty="none").fit().params.to_numpy()[1:]
    res = model(data, loss, standardize=False, pilot="unpenalized").fit(lam, solver=solver)
    np.testing.assert_allclose(res.penalty_weights, 1 / np.abs(pilot), rtol=1e-7)
    assert res.objective == pytest.approx(appendix_objective(*arrays(data), loss, pilot, lam), 1e-8)
    assert res.solver == solver


def random_case(seed):
    """A model, and whether its optimum is unique."""
    rng = np.random.default_rng(seed)
    loss, penalty = ["ls", "huber"][seed % 2], PENALTIES[seed // 2 % len(PENALTIES)]
    wide = rng.random() < 0.25 and penalty != "none"
    n, p = (20, 30) if wide else (int(rng.integers(25, 70)), int(rng.integers(3, 10)))
    data = simulate(n, p, seed, rng.choice([1, 3, 30]), rng.choice([0, 0.5, 0.99, 0.9999]))
    options = {}
    if rng.random() < 0.3 and penalty != "none":
        data["twin"] = -2 * data["x1"]
    if rng.random() < 0.3:
        options["weights"] = rng.uniform(0.2, 5, n)
    if rng.random() < 0.3:
        options["freq_weights"] = rng.integers(1, 4, n)
    if rng.random() < 0.3:
        options["unpenalized"] = "x2"
    tied = rng.random() < 0.15
    if tied:
        data["y"] = data["y"].clip(lower=data["y"].quantile(0.6))
    formula = "y ~ . - 1" if rng.random() < 0.15 else "y ~ ."
    return model(data, loss, formula, penalty=penalty, **options), not tied


def compare_solvers(built, unique, conic_answers):
    lam2 = 0.5 if "elastic" in built.penalty else None
    criterion = None if built.penalty == "none" else "aic"
    lams = built.fit(lam2=lam2, criterion=criterion, solver="newton").path.lams
    grid = lams[np.linspace(1, len(lams) - 1, 4).astype(int)] if len(lams) > 1 else lams
    for lam in grid:
        conic_answers.clear()
        fast, conic = (built.fit(lam, lam2=lam2, solver=name) for name in ("newton", "cvxpy"))
        assert fast.solver == "newton"
        assert fast.converged and conic.converged
        assert fast.objective == pytest.approx(conic.objective, rel=1e-8)
        if unique:
            assert fast.selected == conic.selected
        # Beside a pile of ties, cvxpy first gets a response that is winsorized too far.
        if unique and fast.penalty_weights[fast.selected].any():
            assert conic_answers[-1] == pytest.approx(fast.objective, rel=1e-6)


@pytest.fixture
def conic_answers(monkeypatch):
    """The objective at each of cvxpy's own answers, before Newton's steps polish it."""
    found, solve = [], conic._Compiled.solve

    def recording(program, penalty, settings):
        solution, problem = solve(program, penalty, settings), program.owner.problem
        if solution is not None:
            loss = problem.loss.value(
                problem.response, problem.predictor(solution.coefs), problem.freq
            )
            found.append(loss + penalty.value(solution.coefs))
        return solution

    monkeypatch.setattr(conic._Compiled, "solve", recording)
    return found


@pytest.mark.parametrize("seed", range(48))
def test_both_solvers_agree_on_random_problems(seed, conic_answers):
    compare_solvers(*random_case(seed), conic_answers)


@each_loss
@pytest.mark.parametrize(
    "options",
    [
        {"select": "terms", "formula": "y ~ poly(x1, 3) + poly(x4, 2) + x2"},
        {"bounds": {"x2": (0, None)}, "constraints": "x1 + x3 = 1"},
    ],
)
def test_cvxpys_own_answer_is_right_for_terms_and_constraints(loss, options, conic_answers):
    res = model(simulate(), loss, **options).fit(5.0, solver="cvxpy")
    assert conic_answers[0] == pytest.approx(res.objective, rel=1e-6)


@each_loss
def test_the_tuned_answer_does_not_depend_on_the_solver(loss, prostate):
    built = model(prostate, loss, "lpsa ~ .")
    fast, reference = built.fit(solver="newton"), built.fit(solver="cvxpy")
    assert set(reference.path.table["solver"]) == {"cvxpy"}
    assert (fast.path.params != 0).to_numpy().tolist() == (
        (reference.path.params != 0).to_numpy().tolist()
    )
    np.testing.assert_allclose(fast.path.params, reference.path.params, atol=1e-7)
    assert fast.lam == pytest.approx(reference.lam)


@each_loss
@each_solver
@pytest.mark.parametrize("penalty", ["lasso", "berhu"])
def test_duplicated_columns_share_their_coefficient(loss, solver, penalty):
    data = simulate().assign(twin=lambda d: d.x3, mirror=lambda d: -d.x3)
    res = model(data, loss, penalty=penalty).fit(5.0, solver=solver)
    assert res.params["x3"] > 0
    np.testing.assert_allclose(res.params[["twin", "mirror"]] / res.params["x3"], [1, -1])
    assert res.bse[["x3", "twin", "mirror"]].isna().all()
    assert res.bse[["x1", "x2"]].notna().all()
    assert "No standard error can be estimated" in res.notes[0]


@each_solver
def test_a_zero_scale_gives_penalized_least_absolute_deviations(solver, conic_answers):
    X, y = arrays(simulate(40, 5))
    res = berhureg.PenalizedHuber(y, X, penalty="lasso", M=0.8, standardize=False)
    res = res.fit(6.0, solver=solver)
    columns = np.column_stack([np.ones(40), X, np.eye(40)])
    costs = np.concatenate([[0], np.full(5, 6.0), np.full(40, 2 * 0.8)])
    exact = linprog(np.tile(costs, 2), A_eq=np.hstack([columns, -columns]), b_eq=y)
    assert res.scale == 0
    assert conic_answers == pytest.approx([exact.fun] * (solver == "cvxpy"), rel=1e-6)
    assert res.objective == pytest.approx(exact.fun, rel=1e-9)
    np.testing.assert_allclose(res.params, exact.x[:6] - exact.x[46:52], atol=1e-8)
    assert res.bse.isna().all()
    assert "least absolute deviations" in str(res.summary())


@pytest.mark.parametrize("options", [{}, {"freq_weights": np.arange(6000) % 3 + 1}])
@pytest.mark.parametrize("penalty", ["adaptive-berhu", "lasso"])
def test_reading_only_the_band_of_rows_changes_nothing(penalty, options, monkeypatch):
    built = model(simulate(6000, 40, tails=3), penalty=penalty, **options)
    anchors, drop = [], screening._RowSums.set_anchor
    monkeypatch.setattr(screening._RowSums, "set_anchor", lambda *a: anchors.append(1) or drop(*a))
    banded, count = built.fit(), len(anchors)
    monkeypatch.setattr(plan, "_SCREENED_CELLS", np.inf)
    np.testing.assert_allclose(banded.path.params, built.fit().path.params, atol=1e-8)
    assert banded.path.table["gap"].max() < 1e-8
    assert len(anchors) == count > 0


@each_loss
@pytest.mark.parametrize(
    ("n", "p", "zeros"), [(400, 40, 0), (300, 150, 0), (50, 400, 0), (2000, 20, 0.6)]
)
def test_ordinary_data_never_needs_the_fallback(loss, n, p, zeros):
    data = simulate(n, p, tails=3)
    data.loc[data["y"] < data["y"].quantile(zeros), "y"] = data["y"].quantile(zeros)
    table = model(data, loss).fit(solver="newton").path.table
    assert set(table["solver"]) == {"newton"}
    assert table["gap"].max() <= 1e-7


def test_auto_goes_by_size(prostate):
    assert berhureg.ols("lpsa ~ .", prostate).fit().solver == "cvxpy"
    assert model(simulate(400, 40)).fit().solver == "newton"
    assert model(simulate(100, 5), bounds={"x1": (0, None)}).fit(1.0).solver == "cvxpy"


def test_a_path_is_compiled_once(prostate, monkeypatch):
    built, compile_ = [], conic._Compiled.__init__
    monkeypatch.setattr(
        conic._Compiled, "__init__", lambda *args: built.append(args[0]) or compile_(*args)
    )
    berhureg.ols("lpsa ~ .", prostate).fit(solver="cvxpy")
    assert len(built) == 1
    assert built[0].program.is_dpp()


@pytest.fixture
def crippled_newton(monkeypatch):
    """Penalized Newton iterations stop where they start."""
    from berhureg.solvers import smoothing

    real = smoothing.minimize
    monkeypatch.setattr(
        smoothing, "minimize", lambda state, penalty: state if penalty.lam else real(state, penalty)
    )


def test_cvxpy_takes_over_where_the_path_solver_fails(request):
    built = model(simulate(), penalty="berhu")
    expected = built.fit(5.0, solver="newton")
    request.getfixturevalue("crippled_newton")
    res = built.fit(5.0, solver="newton")
    assert (res.solver, res.converged, res.selected) == ("cvxpy", True, expected.selected)
    assert res.objective == pytest.approx(expected.objective, rel=1e-8)


def test_a_failing_conic_solver_is_retried_with_other_settings(monkeypatch, conic_answers):
    monkeypatch.setattr(conic, "_ATTEMPTS", ({"solver": "ABSENT"}, *conic._ATTEMPTS[1:]))
    res = model(simulate()).fit(5.0, solver="cvxpy")
    assert res.converged and conic_answers[-1] == pytest.approx(res.objective, rel=1e-6)


def test_a_fit_that_did_not_converge_says_so(crippled_newton, monkeypatch):
    monkeypatch.setattr(conic, "_ATTEMPTS", ({"solver": "ABSENT"},))
    with pytest.warns(berhureg.ConvergenceWarning, match="did not converge"):
        res = model(simulate(), penalty="berhu").fit(5.0, solver="newton")
    assert not res.converged
    assert "NO (gap" in str(res.summary())
    assert "did NOT converge" in repr(res)


def test_no_solution_at_all_is_our_error(monkeypatch):
    monkeypatch.setattr(conic, "_ATTEMPTS", ({"solver": "ABSENT"},))
    with pytest.raises(berhureg.SolverError, match="No solver found a solution at lam=5"):
        model(simulate(), penalty="berhu").fit(5.0, solver="cvxpy")
