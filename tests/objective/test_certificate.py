"""The duality gap is a true bound, and sees through gross outliers."""

import numpy as np
import pytest
from support import each_loss

from berhureg.matrices import DenseMatrix
from berhureg.objective.duality_gap import certify
from berhureg.objective.losses import Huber, LeastSquares
from berhureg.objective.penalties import BerHu, Penalty, WeightedL1
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution
from berhureg.solvers.path import PathSolver


def solved(loss, kind, ridge, shift=0.0):
    rng = np.random.default_rng(0)
    matrix = np.column_stack([np.ones(60), rng.normal(size=(60, 6))])
    response = matrix[:, 1:3].sum(axis=1) + rng.standard_t(3, 60) + shift * (np.arange(60) < 3)
    problem = Problem(
        response, DenseMatrix(matrix), 1, Huber(1.345) if loss == "huber" else LeastSquares()
    )
    penalty = Penalty(kind(np.append(0, rng.uniform(0.5, 2, 6)), 1.345), 10.0, ridge)
    (point,) = PathSolver(problem, penalty.norm, "newton").solve([penalty])
    return problem, point


def judged(problem, penalty, coefs):
    scale = problem.loss.scale(problem.residuals(coefs), 0.0, None)
    certificate = certify(problem, [penalty], [Solution(coefs, scale)])
    return certificate.objective[0], certificate.gap[0]


@each_loss
@pytest.mark.parametrize(("kind", "ridge"), [(WeightedL1, 0), (WeightedL1, 4.0), (BerHu, 0)])
def test_the_gap_is_never_below_the_true_excess(loss, kind, ridge):
    problem, best = solved(loss, kind, ridge)
    assert best.gap < 1e-8
    rng = np.random.default_rng(1)
    for size in np.geomspace(1e-5, 3, 40):
        coefs = best.coefs + size * rng.normal(size=7) * (rng.random(7) < 0.6)
        objective, gap = judged(problem, best.penalty, coefs)
        direct = problem.loss.value(problem.residuals(coefs), 0.0, None) + best.penalty.value(coefs)
        assert objective == pytest.approx(direct, rel=1e-12)
        assert -1e-12 <= 1 - best.objective / objective <= gap + 1e-12


def test_a_gross_outlier_does_not_make_a_poor_fit_look_converged():
    problem, best = solved("huber", BerHu, 0, shift=1e12)
    objective, gap = judged(problem, best.penalty, 0.9 * best.coefs)
    assert objective == pytest.approx(best.objective, rel=1e-9)
    assert best.gap < 1e-8
    assert gap > 1e-4
