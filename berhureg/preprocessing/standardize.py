"""Put a sample in well-conditioned coordinates.

Columns are centred if there is an intercept. The free ones ``F`` are made orthonormal, and each
penalized one ``x`` is scaled and replaced by ``x - F·F'x/n``. By the theorem of Frisch, Waugh and
Lovell that changes no penalized coefficient, so only the scaling changes the estimate. Every step
multiplies the matrix by a sparse map, and none writes to it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from berhureg.families.estimation import Estimation
from berhureg.families.response import absorbed_origin, centred_response
from berhureg.matrices import ALL, DenseMatrix, Matrix, arrays, combined, with_leading_rows
from berhureg.matrices.arrays import ROUNDING
from berhureg.matrices.rank import BY_ITERATION, Precision, independent_columns, split_spectrum
from berhureg.matrices.scaling import scale_columns
from berhureg.objective.problem import Constraints, Fitted
from berhureg.preprocessing.coordinates import Coordinates, on_scaled_columns
from berhureg.preprocessing.inputs import Estimator, Sample
from berhureg.preprocessing.predictor import LinearPredictor
from berhureg.preprocessing.term_bases import orthonormalize_terms

_LARGEST_CANCELLATION = 30.0
"""A map that magnifies columns by more than this loses too many digits, so an array is copied."""
_ROUNDING_MARGIN = 3.0
"""A column computed in single precision has been rounded more than once."""


@dataclass(frozen=True, eq=False)
class Standardized:
    """A problem, its coordinates, and the design columns that could not enter it."""

    problem: Estimation
    coordinates: Coordinates
    constant: np.ndarray
    aliased: np.ndarray

    def restricted(self, kept: np.ndarray) -> Standardized:
        """Leave out some penalized columns."""
        problem = self.problem.on_columns(kept)
        coordinates = self.coordinates.restricted(kept)
        return replace(self, problem=problem, coordinates=coordinates)

    def predictor(
        self, sample: Sample, params: np.ndarray, points: Sequence[Fitted]
    ) -> LinearPredictor:
        """Return the fit of the `sample` at some points, whose coefficients are these `params`."""
        origin = absorbed_origin(self.problem.family, sample.response, self.coordinates.level)
        return sample.predictor(params, points, origin)

    def fitted(self, sample: Sample, predictor: LinearPredictor) -> np.ndarray:
        """Return a linear predictor of the `sample` as the problem has it."""
        fitted = sample.fitted(predictor)
        roots = None if sample.weights is None else np.sqrt(sample.weights)
        level = self.coordinates.level
        if not sample.absorbed:
            return arrays.counted(fitted - level, roots)
        origin = absorbed_origin(self.problem.family, sample.response, level)
        net = sample.absorbed.net(arrays.counted(origin - level, roots))
        return net - arrays.counted(origin - fitted, roots)

    def params(self, coefs: np.ndarray, constraints: Constraints | None) -> np.ndarray:
        """Map along the last axis to the user's coefficients, those on a bound exactly on it."""
        coordinates = self.coordinates
        params = self.coordinates.params(coefs)
        if not self.problem.loss.linear_beyond(1.0):
            # With tied responses many quantile coefficients are exactly 0, apart from rounding.
            effects = np.abs(params[..., coordinates.columns] * coordinates.sizes)
            params[..., coordinates.columns] *= effects > 1e-12 * self.problem.unit
            params += 0.0
        if constraints is None:
            return params
        tolerance = np.zeros(coordinates.n_columns)
        tolerance[coordinates.columns] = 1e-9 * self.problem.unit / np.abs(coordinates.sizes)
        is_bound = np.count_nonzero(constraints.matrix, axis=1) == 1
        for row, limit in zip(
            constraints.matrix[is_bound], constraints.limits[is_bound], strict=True
        ):
            column = int(np.flatnonzero(row)[0])
            bound = limit / row[column] + 0.0
            values = params[..., column]
            params[..., column] = np.where(abs(values - bound) <= tolerance[column], bound, values)
        return params


def standardize(sample: Sample, estimator: Estimator, exact: bool = False) -> Standardized:
    """Build the unconstrained problem from the columns that may enter; from a copy, if `exact`."""
    has_intercept = sample.intercept is not None
    freq = sample.freq
    ranks = np.select([estimator.weights == 0, np.isinf(estimator.weights)], [1, 3], 2)
    if has_intercept:
        ranks[sample.intercept] = 0
    terms = estimator.terms if estimator.penalty_kind.penalizes else None
    order = np.arange(len(ranks))
    if terms is not None:
        order = np.where(ranks == 2, terms.labels, order)  # a term's columns lie together
    columns = np.lexsort((order, ranks))[: np.count_nonzero(ranks < 3)]
    n_free = int(np.count_nonzero(ranks < 2))
    divided = estimator.standardize | (np.arange(len(columns)) < n_free)
    exact = exact or bool(terms and terms.composite) or bool(sample.absorbed)
    matrix, shifts, sizes, lengths, constant = scale_columns(sample, columns, divided, exact)
    could_be_exact = matrix.precision > sample.exog.precision

    rules = np.zeros((0, len(columns)))
    if estimator.constraints is not None:
        centre = shifts / sizes[0] if has_intercept else shifts
        rules = on_scaled_columns(estimator.constraints.matrix[:, columns], centre, sizes)
    # A column's rounding error, relative to its variation, grows with its mean.
    tolerances = matrix.precision + ROUNDING * np.abs(shifts / sizes)
    level_lengths = np.abs(shifts / sizes) * lengths[:1]
    errors = _ROUNDING_MARGIN * sample.rounding[columns] * np.hypot(lengths, level_lengths)
    precision = Precision(tolerances, errors, lengths)
    mix = None
    absorbed = sample.absorbed
    entangled = np.zeros(len(columns), dtype=bool)
    if terms is not None and terms.composite:
        if absorbed:  # a term's basis is centred, as it would be beside dummies
            roots = arrays.counted(np.ones(matrix.shape[0]), absorbed.roots)
            means = sample.shares / roots @ matrix
            matrix = DenseMatrix(matrix.block() - np.outer(roots, means))
        mix = orthonormalize_terms(matrix, sample, terms, columns, n_free, precision)
        matrix = combined(matrix, mix.weights)
        rules = rules @ mix.weights
        entangled = mix.needs.sum(axis=1) > 1
        precision = precision._replace(lengths=np.sqrt(matrix.column_squares(freq)))
    kept = precision.lengths > 0
    if absorbed:
        matrix = absorbed.net_columns(matrix)
        kept = np.sqrt(matrix.column_squares(freq)) > BY_ITERATION * precision.lengths + errors
        matrix = matrix if kept.all() else combined(matrix, sparse.diags_array(1.0 * kept))
        precision = precision._replace(tolerances=np.maximum(tolerances, BY_ITERATION))
        kept |= entangled
    kept |= rules.any(axis=0)
    if n_free <= has_intercept:
        matrix, free_map = _with_unit_intercept(matrix, sample, n_free)
    else:
        matrix, free_map, kept = _orthogonalized(matrix, freq, n_free, rules, precision, entangled)
        if could_be_exact:
            shrunk = matrix.column_squares(freq) * _LARGEST_CANCELLATION**2 < lengths**2
            if (
                shrunk[n_free:].any()
                or not kept[:n_free].all()
                or np.abs(free_map).max() > _LARGEST_CANCELLATION
            ):
                return standardize(sample, estimator, exact=True)
    matrix = matrix if kept.all() else matrix.take(ALL, kept)
    free_map = free_map[:, kept]

    rows = sample.response, sample.weights, freq, sample.offset
    family, response, level = centred_response(estimator.family, *rows, absorbed, sample.has_level)
    mix = None if mix is None else mix.on(np.flatnonzero(kept), np.flatnonzero(kept))
    coordinates = Coordinates(
        len(ranks), columns[kept], has_intercept, shifts[kept], sizes[kept], free_map, level, mix
    )
    groups = None if terms is None else np.where(ranks == 2, order, -1 - order)[columns[kept]]
    problem = Estimation(
        response,
        matrix,
        len(free_map),
        family.loss,
        family=family,
        freq=freq,
        groups=groups,
        absorbed=absorbed,
    )
    if errors.any():
        errors[:n_free] = 0.0  # those are now orthonormal
        problem = replace(problem, rounding=errors[kept] / np.sqrt(problem.column_squares))
    return Standardized(problem, coordinates, columns[constant & ~kept], columns[~constant & ~kept])


def _with_unit_intercept(matrix: Matrix, sample: Sample, n_free: int) -> tuple[Matrix, np.ndarray]:
    """Give the one free column, if there is one, a mean square of 1. Also returns its map."""
    factors = np.ones(matrix.shape[1])
    factors[:n_free] = math.sqrt(sample.nobs / sample.total_importance)
    if (factors != 1).any():
        matrix = combined(matrix, sparse.diags_array(factors))
    return matrix, np.eye(n_free, len(factors)) * factors


def _orthogonalized(
    matrix: Matrix,
    freq: np.ndarray | None,
    n_free: int,
    rules: np.ndarray,
    precision: Precision,
    entangled: np.ndarray,
) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """Return the new matrix, the map to the free columns' coefficients, and the columns to keep.

    A column is redundant only if the constraints, in `rules`, cannot tell it apart either. One
    that is `entangled` in a term's basis then stays, as zeros.
    """
    n_rows, width = matrix.shape
    nobs = n_rows if freq is None else freq.sum()
    tolerances, errors, lengths = precision
    triangle = matrix.triangular_factor(freq, slice(n_free))
    independent = independent_columns(triangle, precision)
    if len(independent) < n_free and len(rules):
        spans = np.linalg.norm(rules[:, :n_free], axis=1, keepdims=True)
        triangle = np.vstack([triangle, lengths[0] * rules[:, :n_free] / np.where(spans, spans, 1)])
        independent = independent_columns(triangle, precision)
    kept = np.isin(np.arange(width), independent)
    square = np.linalg.qr(triangle[:, independent], mode="r")
    basis = np.zeros((n_free, n_free))
    inverse = solve_triangular(square, math.sqrt(nobs) * np.eye(len(independent)))
    basis[np.ix_(independent, independent)] = inverse
    matrix = with_leading_rows(matrix, np.hstack([basis, np.zeros((n_free, width - n_free))]))

    overlap = np.zeros((n_free, width - n_free))
    if width > n_free:
        # A second pass removes what rounding left of a column that lies near the free ones' span.
        for _ in range(2):
            products = matrix.gram(freq, slice(n_free), ALL)
            root, _ = split_spectrum(products[:, :n_free])
            slopes = root @ (root.T @ products[:, n_free:])
            matrix = with_leading_rows(matrix, np.hstack([np.eye(n_free), -slopes]))
            overlap += slopes
        remaining = np.sqrt(matrix.column_squares(freq))[n_free:]
        inherited = errors[:n_free] ** 2 @ (basis @ overlap) ** 2
        noise = np.sqrt(errors[n_free:] ** 2 + inherited)
        kept[n_free:] = remaining > (tolerances * lengths)[n_free:] + noise
        if (emptied := entangled & ~kept).any():
            matrix = combined(matrix, sparse.diags_array(1.0 * ~emptied))
        kept[n_free:] |= rules[:, n_free:].any(axis=0) | entangled[n_free:]
    return matrix, np.hstack([basis, -basis @ overlap])[independent], kept
