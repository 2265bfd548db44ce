"""A new loss, or a new kind of matrix, needs no other change."""

import pickle

import numpy as np
import pytest
from scipy import optimize, sparse, special
from support import SELECTING, arrays, each_loss, model, simulate

import berhureg
from berhureg.families import FAMILIES
from berhureg.matrices import ALL, DenseMatrix, Matrix, combined, with_leading_rows
from berhureg.objective.losses import Huber, LeastSquares, Loss


class LogCosh(Loss):
    """Twice the log of the residual's cosh: a square near 0, and nearly linear far out."""

    name = "log-cosh"
    title = "Log-cosh"

    def row_values(self, response, predictor, scale):
        resid = response - predictor
        return 2 * (np.logaddexp(resid, -resid) - np.log(2))

    def score(self, response, predictor, scale):
        return 2 * np.tanh(response - predictor)

    def curvature(self, response, predictor, scale):
        return 2 * (1 - np.tanh(response - predictor) ** 2)

    def conjugate(self, response, score):
        share = (1 + score / 2) / 2
        return 2 * (np.log(2) - special.entr(share) - special.entr(1 - share)) - score * response


@pytest.mark.parametrize("penalty", ["ridge", *SELECTING])
def test_a_third_loss_fits_tunes_and_certifies(penalty):
    tuning = {"lam2": 1.0, "cv": 2} if "net" in penalty else {}
    res = model(simulate(150, tails=3), LogCosh(), penalty=penalty).fit(**tuning)
    assert res.path.table["gap"].max() < 1e-7 and len(res.path.lams) >= 100
    assert (res.tvalues[["x1", "x2", "x3"]].abs() > 5).all()
    assert "Log-cosh Regression Results" in str(res.summary())
    assert penalty == "ridge" or res.relax().selected == ["x1", "x2", "x3"]


@pytest.mark.parametrize("shape", [(80, 6), (20, 40)])
def test_its_fit_is_the_minimum_that_scipy_finds(shape):
    X, y = arrays(simulate(*shape, tails=3))
    res = berhureg.PenalizedHuber(y, X, LogCosh(), penalty="lasso", standardize=False).fit(9.0)

    def objective(parts):
        resid = y - parts[0] - np.c_[X, -X] @ parts[1:]
        slopes = -2 * np.tanh(resid) @ np.c_[np.ones(len(y)), X, -X] + 9 * (
            np.arange(len(parts)) > 0
        )
        return 2 * np.log(np.cosh(resid)).sum() + 9 * parts[1:].sum(), slopes

    bounds = [(None, None)] + [(0, None)] * 2 * X.shape[1]
    found = optimize.minimize(objective, np.zeros(len(bounds)), jac=True, bounds=bounds, tol=1e-15)
    assert res.objective == pytest.approx(found.fun, rel=1e-8)


def test_its_certificate_is_its_own():
    class Misstated(LogCosh):
        def conjugate(self, response, score):
            return LeastSquares().conjugate(response, score) + 0.5

    with pytest.warns(berhureg.ConvergenceWarning):
        assert not model(simulate(), Misstated()).fit(5.0).converged


def test_a_loss_that_lacks_something_fails_loudly():
    with pytest.raises(TypeError, match="conjugate"):
        type("Partial", (Loss,), {"row_values": 0, "score": 0, "curvature": 0})()
    built = model(simulate(), LogCosh())
    with pytest.raises(berhureg.InputError, match="no conic form"):
        built.fit(5.0, solver="cvxpy")
    with pytest.raises(berhureg.InputError, match="no likelihood"):
        _ = built.fit(5.0).llf
    with pytest.raises(berhureg.StorageError, match="a loss of your own"):
        pickle.dumps(built)


@pytest.mark.parametrize("loss", [LeastSquares(), Huber(1.345), LogCosh()], ids=lambda x: x.name)
def test_a_loss_agrees_with_its_own_derivatives_and_conjugate(loss):
    y, eta = np.random.default_rng(0).normal(0, 1.5, (2, 50))

    def slope(function):
        return (function(y, eta + 1e-6, 0.7) - function(y, eta - 1e-6, 0.7)) / 2e-6

    score = loss.score(y, eta, 0.7)
    np.testing.assert_allclose(score, -slope(loss.row_values), atol=1e-7)
    np.testing.assert_allclose(loss.curvature(y, eta, 0.7), -slope(loss.score), atol=1e-7)
    # Fenchel's inequality is tight at the score. Huber's scale has a part of its own.
    slack = loss.row_values(y, eta, 0.7) + loss.conjugate(y, score * (1 - 1e-15)) + score * eta
    np.testing.assert_allclose(slack, -0.7 * score**2 / 4 * (loss.name == "huber"), atol=1e-9)


@pytest.mark.parametrize("name", ["logit", "poisson", "quantile", "gamma"])
def test_so_do_the_losses_with_weights_and_an_offset(name):
    rng = np.random.default_rng(0)
    eta, offset, weights = rng.normal(size=50), rng.normal(size=50), rng.uniform(0.2, 5, 50)
    y = 1.0 * rng.integers(2 if name == "logit" else 6, size=50) + 0.1 * (name == "gamma")
    loss = FAMILIES[name](q=0.3).loss.for_rows(weights, offset)

    def slope(function):
        return (function(y, eta + 1e-6, 0.7) - function(y, eta - 1e-6, 0.7)) / 2e-6

    np.testing.assert_allclose(loss.score(y, eta, 0.7), -slope(loss.row_values), atol=1e-6)
    np.testing.assert_allclose(loss.curvature(y, eta, 0.7), -slope(loss.score), atol=1e-6)
    score = loss.score(y, eta, 0.0) * (1 - 1e-15)
    slack = loss.row_values(y, eta, 0.0) + loss.conjugate(y, score) + score * eta
    np.testing.assert_allclose(slack, 0, atol=1e-9)
    assert np.isinf(loss.conjugate(y, np.full(50, -99.0 if name == "gamma" else 99.0))).all()


class NeverDense(Matrix):
    """It gives a thin part at a time, and nothing can write to it."""

    def __init__(self, values):
        self._values, self.shape = values, values.shape

    def __matmul__(self, coefs):
        return self._values @ coefs

    def __rmatmul__(self, values):
        return values @ self._values

    def block(self, rows=ALL, columns=ALL):
        part = np.array(self._values[rows][:, columns])
        assert part.size <= 0.4 * 9000 * 40, "asked to become dense"
        part.flags.writeable = False
        return part

    def take(self, rows=ALL, columns=ALL):
        return NeverDense(self._values[rows][:, columns])


@each_loss
@pytest.mark.parametrize(
    ("options", "tuning"),
    [
        ({}, {}),
        ({"unpenalized": ["x5", "x6"], "weights": 1 + np.arange(9000) % 3}, {"cov_type": "HC3"}),
        ({"formula": "y ~ . + poly(x1, 3) - x1", "select": "terms"}, {"lam": [3e3, 500, 100, 0.1]}),
        ({"formula": "y ~ 0 + .", "penalty": "adaptive-lasso"}, {"cv": 2, "lam": [1e9, 30, 0]}),
    ],
)
@pytest.mark.filterwarnings("ignore::berhureg.TuningWarning")
def test_a_matrix_that_refuses_to_become_dense(loss, options, tuning, monkeypatch):
    monkeypatch.setattr("berhureg.matrices.arrays.CHUNK_CELLS", 1 << 15)
    data = simulate(9000, 39, correlation=0)
    dense, guarded = (model(data, loss, **options) for _ in range(2))
    vars(guarded._value.design)["matrix"] = NeverDense(guarded.exog)
    with pytest.raises(AssertionError, match="dense"):
        guarded._value.sample("oracle").exog.block()
    expected, found = (built.fit(solver="newton", **tuning) for built in (dense, guarded))
    np.testing.assert_allclose(found.path.params, expected.path.params, atol=1e-7)
    np.testing.assert_allclose(
        found.relax().tidy().iloc[:, :2], expected.relax().tidy().iloc[:, :2], 1e-6
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_mapped_matrix_answers_as_its_array_does(seed):
    rng = np.random.default_rng(seed)
    raw, weights, lead = rng.normal(size=(30, 8)), rng.random(30), rng.normal(size=(2, 6))
    mapping = sparse.csr_array(rng.normal(size=(8, 6)) * (rng.random((8, 6)) < 0.3))
    lazy, copied = (
        with_leading_rows(combined(kind(raw), mapping), lead) for kind in (NeverDense, DenseMatrix)
    )
    rows, columns = np.array([4, 2, 9]), np.array([1, 5])
    for ask in (
        lambda m: m @ lead.T,
        lambda m: weights @ m,
        lambda m: m.block(rows, columns),
        lambda m: m.take(np.arange(25), slice(1, 6)).block(),
        lambda m: m.gram(weights, columns),
        lambda m: m.gram(weights, columns, ALL),
        lambda m: m.column_squares(weights),
        lambda m: m.row_squares(weights[:6]),
        lambda m: m.extremes(),
    ):
        np.testing.assert_allclose(ask(lazy), ask(copied), atol=1e-10)
    np.testing.assert_allclose(copied.block(), raw @ mapping @ np.r_[lead, np.eye(6)[2:]])
