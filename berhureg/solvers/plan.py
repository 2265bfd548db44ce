"""Choose the algorithm for a problem. Every threshold is here, with its reason.

The active-set Newton method can solve any problem without constraints. Each other algorithm is a
quicker way to the same minimiser for one kind of problem, and hands back the fits on which it does
not converge. The choice depends on sizes alone, and never on the clock, so that a call always gives
the same result.

This is the only module of the solvers that asks which loss it has.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from berhureg.errors import InputError
from berhureg.matrices import SparseMatrix
from berhureg.matrices.grams import BlockGram
from berhureg.matrices.protocol import CHEAP_SQUARE, DENSE_CELLS
from berhureg.objective.losses import Huber, LeastSquares, Quantile
from berhureg.objective.losses.deviance import Deviance
from berhureg.objective.losses.quasi import QuasiLikelihood
from berhureg.objective.penalties import Grouped, Penalty, WeightedL1
from berhureg.objective.problem import Problem
from berhureg.objective.solution import Solution
from berhureg.solvers.batched_losses import BatchedLoss, BatchedSquares
from berhureg.solvers.huber.batched import BatchedHuber
from berhureg.solvers.huber.screening import screened_state
from berhureg.solvers.huber.sparse import SparseHuberState
from berhureg.solvers.huber.state import HuberState
from berhureg.solvers.states import (
    RoundedState,
    RowwiseState,
    SquaresByRowState,
    SquaresState,
    State,
)

SOLVERS = ("auto", "newton", "cvxpy")

_SMALL_JOB_SECONDS = 0.5
"""``"auto"`` uses cvxpy if it should finish this soon. Newton's method is always quicker."""
_REPAIR_SECONDS = 20.0
"""The time per path that cvxpy may spend on fits that did not converge. Beyond it, they warn."""
FAILURES_ALLOWED = 3
"""An algorithm that has failed this often on one path is not tried again."""

_SCREENED_CELLS = 200_000
"""Below this, a pass over all rows costs less than the bookkeeping that would save it."""

_WORKING_SET_COLUMNS = 128
"""Up to here, solving on all columns costs less than checking those left out."""
_WORKING_SET_ROWS_PER_COLUMN = 20
"""On taller data most columns end up in the model, and a copy of them would be wasted."""

_BATCHED_COLUMNS = 32
"""Beyond this, a matrix per λ costs more than the interpreter does for one λ at a time."""
_BATCHED_WORK = 500_000
"""The same limit on rows times squared columns, as Huber's batch keeps each row's outer product."""
_BATCHED_LEVELS = 8
"""With fewer values of λ, setting up the batch costs more than it saves."""
_BATCHED_CONDITION = 1e5
"""The batch has no safeguards, so the columns must be well conditioned."""

_TALL_CELLS = 50_000
"""Below this, a pass costs less than solving the quadratic model at one λ once more."""
_TALL_ROWS_PER_COLUMN = 20
"""With fewer, the Hessian changes too much from one λ to the next."""
_PASSES_COLUMNS = 400
"""Beyond this, a square array for each λ costs more than the passes that it saves."""

_NEAR_ROWS_PER_COLUMN = 200
"""With fewer, the rows near a quantile's fit are too large a share of all."""

_DUAL_SHARE = 0.2
"""With this many selected columns per row, Huber's scale collapses and Newton's method is slow."""
_ROW_SPACE_COLUMNS_PER_ROW = 2
"""From here, ridge is cheaper after one QR decomposition than with a Woodbury solve per step."""


def choose_solver(solver: str, problem: Problem, n_points: int) -> str:
    """Resolve ``"auto"``. Only cvxpy can start a path under constraints."""
    if problem.constraints is not None:
        return "cvxpy"
    if solver == "cvxpy" and problem.n_rows * problem.width > DENSE_CELLS:
        raise InputError("solver='cvxpy' needs the design as an array, and this one is too large.")
    if solver != "auto":
        return solver
    if problem.absorbed or problem.matrix.is_sparse or isinstance(problem.loss, QuasiLikelihood):
        return "newton"
    return "cvxpy" if _conic_seconds(problem, n_points) <= _SMALL_JOB_SECONDS else "newton"


def can_afford_repair(problem: Problem, n_repairs: int) -> bool:
    """Tell whether cvxpy may take this many points at which Newton's method did not converge."""
    return _conic_seconds(problem, n_repairs) <= _REPAIR_SECONDS


def _conic_seconds(problem: Problem, n_points: int) -> float:
    """Estimate what cvxpy takes, by a formula fitted to its timings on one core."""
    rows = problem.n_rows
    width = problem.width
    if not problem.loss.has_conic_form:
        return np.inf
    if isinstance(problem.loss, LeastSquares):  # its program has a row per column
        per_point = 3e-3 + 1.7e-6 * width**2
    else:
        per_point = 4e-3 + rows * (5e-5 + 1.3e-6 * width + 2e-8 * width * min(width, rows))
    return n_points * per_point + 1e-7 * rows * width


def may_change_units(problem: Problem) -> bool:
    """Tell whether cvxpy may be given the response in other units, which suit it better."""
    return problem.loss.is_homogeneous


def needs_joint(problem: Problem) -> bool:
    """Tell whether a problem's absorbed effects are still to be solved for."""
    return bool(problem.absorbed) and not problem.loss.is_quadratic


def start_state(problem: Problem, coefs: np.ndarray, guess: float, floor: float) -> State:
    """Return the cheapest kind of state at `coefs`, where the scale is near `guess`."""
    loss = problem.loss
    if isinstance(loss, LeastSquares):
        return SquaresState(problem, coefs)
    if isinstance(loss, Huber) and problem.sparse_gram is not None:
        return SparseHuberState(problem, loss, None, coefs, problem.residuals(coefs), guess, floor)
    is_large = problem.matrix.n_stored >= _SCREENED_CELLS
    if isinstance(loss, Huber) and is_tall(problem) and is_large and guess > floor:
        return screened_state(problem, loss, coefs, guess, floor)
    return state_by_row(problem, coefs, guess, floor)


def state_by_row(problem: Problem, coefs: np.ndarray, guess: float, floor: float) -> State:
    """Return a state that keeps every row, so has `row_scores` and accumulates no rounding."""
    loss = problem.loss
    if isinstance(loss, LeastSquares):
        return SquaresByRowState(problem, coefs, problem.residuals(coefs))
    if isinstance(loss, Huber) and problem.sparse_gram is not None:
        resid = problem.residuals(coefs)
        return SparseHuberState(problem, loss, None, coefs, resid, guess, floor, carries=False)
    if isinstance(loss, Huber):
        return HuberState.at(problem, loss, coefs, guess, floor)
    if isinstance(loss, Quantile):
        return RoundedState(problem, coefs, problem.residuals(coefs), floor)
    return RowwiseState(problem, coefs, problem.predictor(coefs))


def piecewise_linear_loss(problem: Problem) -> Quantile | None:
    """Return the loss if it has no curvature, so that its minimisers may be many."""
    return problem.loss if isinstance(problem.loss, Quantile) else None


def may_have_flat_levels(problem: Problem) -> bool:
    """Tell whether to look for levels of unpenalized factors in which all rows are outliers."""
    if not isinstance(problem.loss, Huber) or problem.constraints is not None:
        return False
    is_affordable = problem.n_free <= CHEAP_SQUARE
    return problem.n_free > 1 and (is_affordable or isinstance(problem.matrix, SparseMatrix))


def breaks_ties(problem: Problem, solution: Solution) -> bool:
    """Tell whether it is affordable to choose among the minimisers that are as good as this one."""
    is_large = np.count_nonzero(solution.coefs) > CHEAP_SQUARE
    return problem.width > 0 and not (is_large and problem.sparse_gram is not None)


def uses_row_space(problem: Problem, penalties: Sequence[Penalty]) -> bool:
    """Tell whether to solve ridge on a basis of the rows' span."""
    is_wide = problem.width - problem.n_free > _ROW_SPACE_COLUMNS_PER_ROW * problem.n_rows
    is_wide &= not problem.matrix.is_sparse
    return is_wide and problem.constraints is None and not any(p.lam for p in penalties)


def uses_working_set(problem: Problem) -> bool:
    """Tell whether to solve on the likeliest columns, and check the others afterwards."""
    if uses_few_passes(problem):
        return True
    if problem.sparse_gram is not None:  # eliminating a factor costs little, however large
        return (
            not isinstance(problem.sparse_gram, BlockGram) and problem.n_free < _WORKING_SET_COLUMNS
        )
    return problem.width > max(_WORKING_SET_COLUMNS, problem.n_rows / _WORKING_SET_ROWS_PER_COLUMN)


def needs_short_steps(problem: Problem) -> bool:
    """Tell whether a long jump down in λ would let in too many columns for the number of rows."""
    return 2 * problem.width > problem.n_rows


def uses_batch(problem: Problem, norm: WeightedL1, n_levels: int) -> bool:
    """Tell whether all the values of λ on a small path should be solved together."""
    width = problem.width
    if not isinstance(problem.loss, Huber | LeastSquares) or isinstance(norm, Grouped):
        return False
    if not 0 < width <= min(_BATCHED_COLUMNS, problem.n_rows / 2) or n_levels < _BATCHED_LEVELS:
        return False
    if isinstance(problem.loss, Huber) and problem.n_rows * (width**2 + 200) > _BATCHED_WORK:
        return False
    lengths = np.sqrt(problem.column_squares)
    values = np.linalg.eigvalsh(problem.gram / np.outer(lengths, lengths))
    return bool(values[0] * _BATCHED_CONDITION > values[-1])


def is_tall(problem: Problem) -> bool:
    """Tell whether there are so many rows that the loss is nearly quadratic and slow to compute."""
    has_rows = problem.n_rows >= _TALL_ROWS_PER_COLUMN * problem.width
    return has_rows and problem.matrix.n_stored >= _TALL_CELLS and not problem.is_huge


def uses_few_passes(problem: Problem) -> bool:
    """Tell whether the fits of a path should share their passes over the rows."""
    is_narrow = problem.width <= _PASSES_COLUMNS
    return isinstance(problem.loss, Deviance) and is_tall(problem) and is_narrow


def loss_for_near_rows(problem: Problem) -> Quantile | None:
    """Return the loss, if it should be minimised on the rows that are near the fit."""
    is_long = problem.n_rows >= _NEAR_ROWS_PER_COLUMN * problem.width and is_tall(problem)
    return piecewise_linear_loss(problem) if is_long and problem.width <= _PASSES_COLUMNS else None


def batched_loss(problem: Problem) -> BatchedLoss:
    """Return the loss in the form that a batch takes."""
    loss = problem.loss
    return BatchedHuber(problem, loss) if isinstance(loss, Huber) else BatchedSquares(problem)


def uses_dual(problem: Problem, penalty: Penalty, last: Solution) -> bool:
    """Tell whether the λ after the solution `last` is for the dual active-set method."""
    if problem.width < problem.n_rows or problem.is_huge or not isinstance(problem.loss, Huber):
        return False
    is_lasso = type(penalty.norm) is WeightedL1 and penalty.lam > 0
    return is_lasso and int(np.count_nonzero(last.coefs)) > _DUAL_SHARE * problem.n_rows


def levels_per_certificate(problem: Problem, in_dual: bool) -> int:
    """Return how many duality gaps to compute at once. More is cheaper, but some may go unused."""
    if uses_few_passes(problem):
        return 25
    if needs_short_steps(problem) or problem.is_huge:
        return 25 if in_dual else 5
    if uses_working_set(problem):
        return 10
    reads_rows = not isinstance(problem.loss, LeastSquares)
    return 25 if reads_rows and problem.matrix.n_stored > 1e6 else 100
