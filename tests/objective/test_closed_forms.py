"""The closed forms agree with numerical searches over the paper's definitions."""

import cvxpy as cp
import numpy as np
import pytest
from support import berhu_penalty, huber_loss

from berhureg.families.huber import gaussian_scale
from berhureg.matrices import arrays
from berhureg.objective.hessians import DenseHessian, FactoredHessian
from berhureg.objective.losses import Huber
from berhureg.objective.penalties import BerHu, Penalty, WeightedL1

seeds = pytest.mark.parametrize("seed", range(8))


def draw(seed, p=7):
    rng = np.random.default_rng(seed)
    coefs = rng.standard_t(2, p) * (np.arange(p) != seed % p)
    return coefs, np.exp(rng.normal(size=p)), rng.uniform(0.3, 3)


@seeds
@pytest.mark.parametrize("n", [40, 5000])
def test_huber_loss_and_scale(seed, n):
    rng = np.random.default_rng(seed)
    resid, M = rng.standard_t(2, n), rng.uniform(1.1, 3)
    value, scale = huber_loss(resid, M)
    assert Huber(M).value(resid, 0.0, None) == pytest.approx(value, rel=1e-12)
    assert Huber(M).scale(resid, 0.0, None) == pytest.approx(scale, rel=1e-6)


@pytest.mark.parametrize("n", [40, 5000])
@pytest.mark.parametrize(("M", "zeros"), [(1.345, 0.46), (1.0, 0), (0.5, 0)])
def test_the_scale_vanishes_with_many_zero_residuals_or_a_small_threshold(M, zeros, n):
    resid = np.random.default_rng(0).normal(size=n) * (np.arange(n) >= zeros * n)
    assert Huber(M).scale(resid, 0.0, None) == 0
    assert Huber(M).value(resid, 0.0, None) == pytest.approx(huber_loss(resid, M)[0], rel=1e-12)


@seeds
def test_frequencies_equal_repeats(seed):
    rng = np.random.default_rng(seed)
    resid, counts = rng.standard_t(2, 15), rng.integers(1, 5, 15)
    repeated, loss = np.repeat(resid, counts), Huber(1.345)
    assert loss.value(resid, 0.0, 1.0 * counts) == pytest.approx(loss.value(repeated, 0.0, None))
    assert arrays.median(resid, 1.0 * counts) == np.median(repeated)
    assert arrays.median(repeated, None, skip=3) == np.median(np.sort(repeated)[3:])


def test_the_scale_of_gaussian_noise():
    noise = np.random.default_rng(0).normal(size=400_000)
    assert gaussian_scale(1.345) == pytest.approx(0.6765, abs=1e-4)
    expected = gaussian_scale(2.0)
    assert Huber(2.0).scale(noise, 0.0, None) == pytest.approx(expected, rel=5e-3)


@seeds
def test_berhu_value_and_tau(seed):
    coefs, weights, L = draw(seed)
    value, tau = berhu_penalty(coefs, weights, L)
    norm = BerHu(weights, L)
    assert norm.value(coefs) == pytest.approx(value, rel=1e-12)
    assert norm.tau(coefs) == pytest.approx(tau, rel=1e-6)
    assert list(norm.large(coefs)) == list(np.abs(coefs) > L * tau)


@seeds
@pytest.mark.parametrize("kind", [WeightedL1, BerHu])
def test_the_dual_norm_is_the_largest_product_with_the_unit_ball(kind, seed):
    gradient, weights, L = draw(seed)
    norm, point = kind(weights, L), cp.Variable(len(weights))
    value, constraints = norm.conic(cp, point)
    largest = cp.Problem(cp.Maximize(gradient @ point), [value <= 1, *constraints]).solve()
    assert norm.dual(gradient) == pytest.approx(largest, rel=1e-6)
    direction = norm.escape(gradient)
    assert gradient @ direction / norm.value(direction) == pytest.approx(largest, rel=1e-6)


@seeds
def test_the_penalty_derivatives_match_finite_differences(seed):
    coefs, weights, L = draw(seed)
    coefs[coefs == 0] = 0.01
    penalty, steps = Penalty(BerHu(weights, L), 2.0, 0.3), 1e-6 * np.eye(len(coefs))
    derivatives = penalty.derivatives(coefs)
    slopes = [(penalty.value(coefs + h) - penalty.value(coefs - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(
        derivatives.gradient + 2 * weights * np.sign(coefs), slopes, rtol=1e-6
    )
    changes = [
        penalty.derivatives(coefs + h).gradient - penalty.derivatives(coefs - h).gradient
        for h in steps
    ]
    hessian = np.diag(derivatives.diagonal) - np.outer(derivatives.downdate, derivatives.downdate)
    np.testing.assert_allclose(hessian, np.array(changes) / 2e-6, atol=1e-6)


@seeds
def test_the_wide_form_of_the_hessian_solves_as_the_dense_one(seed):
    coefs, weights, L = draw(seed, p=12)
    weights[:2] = 0
    root, columns = np.random.default_rng(seed).normal(size=(5, 12)), np.arange(12)
    derivatives, units = Penalty(BerHu(weights, L), 2.0, 0.3).derivatives(coefs), np.ones(12)
    dense, wide = DenseHessian(root.T @ root, units), FactoredHessian(root, units)
    expected = np.linalg.solve(dense.penalized(derivatives, columns).matrix, coefs)
    np.testing.assert_allclose(
        wide.penalized(derivatives, columns).solve(coefs), expected, rtol=1e-7
    )
    assert wide.hat_trace(derivatives, columns) == pytest.approx(
        dense.hat_trace(derivatives, columns)
    )
