"""A few pseudo-observations that replace a large data set in the neighbourhood of one fit.

They are built from sums over the data to have the same number of observations, Gram matrix, loss,
score and Hessian. Any step that needs only those then runs on them unchanged. Approximating a loss
by its quadratic expansion is due to Wang and Leng (2007). Writing that as rows is ours.

Under least squares and Huber's loss they keep that loss: the inliers share one absolute residual,
and the outliers have others. Under a link, each row has a quadratic loss of its own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import dct

from berhureg.families.display import Display
from berhureg.families.estimation import Estimation
from berhureg.families.glm import GLM
from berhureg.families.protocol import Family
from berhureg.matrices import DenseMatrix, arrays
from berhureg.matrices.arrays import counted, take, total
from berhureg.matrices.rank import new_directions, split_spectrum
from berhureg.objective.losses.protocol import Expansion, Frequencies, Information, Loss, Predictor
from berhureg.objective.problem import Problem

Sums = dict[str, Any]
"""Numbers and arrays that add up over any parts of the rows."""

_OUTLIERS = "above", "below", "far"
"""Huber's outliers are summed in three groups. Tests of omitted columns winsorize the far ones."""
_LEAST_CURVATURE = 1e-12
"""Relative to the largest curvature. It keeps the quadratic from being flat under separation."""
_MOST_PEARSON = 1e3
"""A multiple of the loss. One very badly fitted row would otherwise dominate the sum of squares."""


class Gross(NamedTuple):
    """Responses are winsorized at the distance `far` from the fit with these `coefs`."""

    coefs: np.ndarray
    far: float


def expansion_sums(
    rows: Estimation,
    coefs: np.ndarray,
    scale: float,
    gross: Gross | None = None,
    expected: bool = False,
) -> Sums:
    """Sum the loss and its derivatives at a fit; under a link, perhaps the `expected` Hessian."""
    family = rows.family
    predictor = rows.predictor(coefs)
    if not isinstance(family, GLM):
        return _residual_sums(rows, predictor, scale, gross)
    loss = family.loss
    eta = loss.eta(predictor)
    values, errors, curvature = loss.derivatives(rows.response, eta)
    score = counted(errors, loss.roots)
    working = family.working_weights(eta)
    curvature = working if expected else curvature
    return {
        "loss": total(counted(values, loss.weights), rows.freq),
        "score": counted(score, rows.freq) @ rows.matrix,
        "hessian": rows.matrix.gram(counted(curvature, rows.freq)),
        "curvature": total(curvature, rows.freq),
        "weights": total(counted(np.ones(rows.n_rows), loss.weights), rows.freq),
        "pearson": total(score**2 / curvature, rows.freq),
        "moments": family.moments(rows, score, working),
    }


def _residual_sums(
    rows: Estimation, predictor: np.ndarray, scale: float, gross: Gross | None
) -> Sums:
    """Sum the inliers, and each group of outliers."""
    resid = rows.response - predictor
    sizes = np.abs(resid)
    is_inside = sizes <= rows.loss.linear_beyond(scale)
    is_far = sizes > _far_limit(rows, scale)
    inner = np.where(is_inside, resid, 0.0)
    sums: Sums = {
        "squares": total(inner * inner, rows.freq),
        "inner": counted(inner, rows.freq) @ rows.matrix,
    }
    is_near = ~is_inside & ~is_far
    groups = is_near & (resid > 0), is_near & (resid < 0), ~is_inside & is_far
    for name, marked in zip(_OUTLIERS, groups, strict=True):
        if not len(at := np.flatnonzero(marked)):
            continue
        matrix = rows.matrix.take(at)
        freq = counted(np.ones(len(at)), take(rows.freq, at))
        signs = np.sign(resid[at])
        response = near = rows.response[at]
        if gross is not None:
            reference = matrix @ gross.coefs
            near = response.clip(reference - gross.far, reference + gross.far)
        own = near - predictor[at]
        sums[name] = {
            "nobs": freq.sum(),
            "gram": matrix.gram(take(rows.freq, at)),
            "signs": (signs * freq) @ matrix,
            "products": (own * freq) @ matrix,
            "sizes": freq @ (signs * own),
            "squares": freq @ own**2,
            "beyond": freq @ (signs * (response - near)),
        }
    return sums


def _far_limit(rows: Estimation, scale: float) -> float:
    return rows.outlier_limit(scale / rows.family.typical_scale(1.0))


class Bulk(NamedTuple):
    """The number of observations that are to be condensed, and their Gram matrix."""

    nobs: float
    gram: np.ndarray


def condensed(
    held: Estimation, bulk: Bulk, sums: Sums | None, coefs: np.ndarray, scale: float
) -> Estimation:
    """Return the `held` rows, followed by some that stand for the `sums` at these coefficients."""
    if sums is None:
        return held
    inverse_root = split_spectrum(bulk.gram)[0]
    whitened = _Whitened(inverse_root, inverse_root.T @ bulk.gram)
    if isinstance(held.family, GLM):
        return _with_quadratics(held, held.family, bulk.nobs, whitened, sums, coefs)
    parts = []
    inner = np.eye(inverse_root.shape[1])
    n_inliers = bulk.nobs
    edge = held.loss.linear_beyond(scale)
    for name in filter(sums.__contains__, _OUTLIERS):
        group = sums[name]
        gram = inverse_root.T @ group["gram"] @ inverse_root
        inner = inner - gram
        n_inliers -= group["nobs"]
        cells, signs, freq = whitened.signed(gram, group["nobs"], group["signs"])
        parts.append(_outliers(cells, signs, freq, group, edge, _far_limit(held, scale)))
    if n_inliers > 1e-12 * bulk.nobs:
        size = math.sqrt(sums["squares"] / n_inliers)
        cells, signs, freq = whitened.signed(inner, n_inliers, sums["inner"] / (size or 1.0))
        parts.append((cells, size * signs, freq))
    cells, resid, freq = map(np.concatenate, zip(*parts, strict=True))
    return _appended(held, held.family, cells, cells @ coefs + resid, freq)


def _outliers(
    cells: np.ndarray,
    signs: np.ndarray,
    freq: np.ndarray,
    sums: Sums,
    edge: float,
    limit: float,
) -> tuple[np.ndarray, ...]:
    """Give outliers residuals that have the right sum of sizes, and stay beyond the `edge`.

    Tests of omitted columns also read the residuals' products with the columns, and their squares.
    Those are matched as far as there is room below the `limit`, from which the tests winsorize.
    """
    size = max(sums["sizes"] / sums["nobs"], edge * (1 + 1e-9))
    if size > limit:
        return cells, signs * size, freq
    room = (size - edge) / 3
    root = split_spectrum(arrays.gram(cells, freq))[0]
    lacking = sums["products"] - size * sums["signs"]
    moves = signs * (cells @ (root @ (lacking @ root)))
    moves = moves.clip(-2 * room, limit - size)
    moves -= np.average(moves, weights=freq)
    moves *= 2 * room / max(-moves.min(), 2 * room)
    sizes = size + moves
    spread = max((sums["squares"] - freq @ sizes**2) / sums["nobs"], room**2 / 100)
    # Each row becomes two, of which the nearer takes what room is left before the edge.
    lower = min((sizes.min() - edge) * 0.7, math.sqrt(spread))
    higher = np.clip(limit - sizes, lower, spread / lower)
    share = lower / (lower + higher)
    sizes = np.append(sizes - lower, sizes + higher)
    freq = np.append((1 - share) * freq, share * freq)
    return np.tile(cells, (2, 1)), np.tile(signs, 2) * sizes, freq


def loss_left_out(problem: Estimation, sums: Sums | None) -> float:
    """Return the part of the loss that `Gross` took off."""
    beyond = sum((sums or {}).get(name, {}).get("beyond", 0.0) for name in _OUTLIERS)
    return float(problem.loss.row_values(np.array(beyond), 0.0, 0.0)) if beyond else 0.0


class _Whitened(NamedTuple):
    """Coordinates in which the Gram matrix is the identity: ``A·inverse_root``, and back."""

    inverse_root: np.ndarray
    root: np.ndarray

    def signed(self, gram: np.ndarray, nobs: float, products: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return rows with this whitened `gram`, their residuals' signs, and frequencies.

        The signs have these `products` with the columns. A reflection spreads that
        evenly over the rows, so that no frequency is negative.
        """
        values, vectors = new_directions(gram, 1.0)
        count = max(len(values), 1)
        cells = np.zeros((count, self.root.shape[1]))
        cells[: len(values)] = (vectors * np.sqrt(values)).T @ self.root
        means = np.zeros(count)
        means[: len(values)] = products @ self.inverse_root @ vectors / np.sqrt(values)
        # Mixed like this, no one row takes the whole of a move along a single axis.
        cells, means = (dct(part, 4, axis=0, norm="ortho") for part in (cells, means))
        length = np.linalg.norm(means)
        sign = math.copysign(1.0, means.sum())
        normal = means + sign * length / math.sqrt(count)
        if length:
            cells -= np.outer(2 * normal / (normal @ normal), normal @ cells)
        share = (1 - sign * min(length / math.sqrt(nobs), 1.0)) / 2
        freq = np.repeat([share, 1 - share], count) * nobs / count
        cells = np.tile(cells * math.sqrt(count / nobs), (2, 1))
        return cells[freq > 0], np.repeat([1.0, -1.0], count)[freq > 0], freq[freq > 0]


def _appended(
    held: Estimation, family: Family, cells: np.ndarray, response: np.ndarray, freq: np.ndarray
) -> Estimation:
    return held.under(
        family,
        response=np.append(held.response, response),
        matrix=DenseMatrix(np.asfortranarray(np.vstack([held.matrix.block(), cells]))),
        freq=np.append(counted(np.ones(held.n_rows), held.freq), freq),
    )


def _with_quadratics(
    held: Estimation, family: GLM, nobs: float, whitened: _Whitened, sums: Sums, coefs: np.ndarray
) -> Estimation:
    """Take rows along the axes that make both the Gram matrix and the Hessian diagonal."""
    inverse_root, root = whitened
    curvature, axes = np.linalg.eigh(inverse_root.T @ sums["hessian"] @ inverse_root)
    curvature = np.maximum(curvature, _LEAST_CURVATURE * curvature.max(initial=1e-200))
    size = math.sqrt(len(curvature) / nobs)
    cells = np.tile(size * axes.T @ root, (2, 1))
    score = size * (sums["score"] @ inverse_root @ axes)
    pearson = min(sums["pearson"], _MOST_PEARSON * max(sums["loss"], nobs)) / nobs
    spread = np.sqrt(curvature * max(pearson - np.mean(score**2 / curvature), 0.0))
    score = np.append(score + spread, score - spread)
    curvature = np.tile(curvature, 2)
    least = sums["loss"] / nobs - score**2 / (2 * curvature)
    sizes = math.sqrt(sums["weights"] / nobs), max(sums["loss"], sums["weights"]) / nobs
    loss = _Quadratics(family.loss, held.n_rows, curvature, least, sizes)
    moments = sums["moments"]
    total_curvature = sums["curvature"]
    if held.n_rows:
        own = expansion_sums(held, coefs, 1.0)
        moments = {name: value + own["moments"][name] for name, value in moments.items()}
        total_curvature += own["curvature"]
    stand_in = _Condensed(loss, family, moments, total_curvature / moments["nobs"])
    freq = np.full(len(score), nobs / len(score))
    return _appended(held, stand_in, cells, cells @ coefs + score / curvature, freq)


@dataclass(frozen=True, eq=False)
class _Quadratics(Loss):
    """The `own` loss in the first `n_held` rows, and ``least + bend·(y - η)²/2`` in the others."""

    own: Loss
    n_held: int
    bend: np.ndarray
    least: np.ndarray
    sizes: tuple[float, float]

    name = "condensed"

    def _both(self, method: str, response: np.ndarray, other: Any, *more: float) -> Any:
        """Return the own loss's answer for the held rows, and the others' two arguments."""
        other = np.broadcast_to(other, response.shape)
        held = slice(self.n_held)
        rest = slice(self.n_held, None)
        own = getattr(self.own, method)(response[held], other[held], *more) if self.n_held else ()
        return own, response[rest], other[rest]

    def row_values(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        own, response, predictor = self._both("row_values", response, predictor, scale)
        return np.append(own, self.least + self.bend * (response - predictor) ** 2 / 2)

    def score(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        own, response, predictor = self._both("score", response, predictor, scale)
        return np.append(own, self.bend * (response - predictor))

    def curvature(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        return np.append(self._both("curvature", response, predictor, scale)[0], self.bend)

    def conjugate(self, response: np.ndarray, score: np.ndarray) -> np.ndarray:
        own, response, score = self._both("conjugate", response, score)
        return np.append(own, score * (score / (2 * self.bend) - response) - self.least)

    def asymptotes(self, response: np.ndarray) -> np.ndarray | None:
        own = self.own.asymptotes(response[: self.n_held])
        return None if own is None else np.append(own, np.zeros(len(self.bend)))

    def units(self, response: np.ndarray, freq: Frequencies) -> tuple[float, float]:
        return self.sizes


@dataclass(frozen=True, eq=False)
class _Condensed(Family[_Quadratics]):
    """The statistics of the `own` family, from the `moments` of all the rows at one fit."""

    own: GLM
    moments: dict[str, float] = field(repr=False)
    mean_curvature: float

    is_location = False

    @property
    def display(self) -> Display:
        return self.own.display

    @property
    def dispersion(self) -> float | None:
        return self.own.dispersion

    @property
    def alpha(self) -> float | None:
        return self.own.alpha

    def _working_weights(self, predictor: np.ndarray) -> np.ndarray:
        eta = self.own.loss.eta(predictor[: self.loss.n_held])
        return np.append(self.own.working_weights(eta), self.loss.bend)

    def expansion(self, problem: Problem, predictor: np.ndarray, df: float) -> Expansion:
        score = self.loss.score(problem.response, predictor, 1.0)
        dispersion = self.own.dispersion_of(self.moments, df)
        return Expansion(score, self._working_weights(predictor), dispersion)

    def residuals(self, response: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        return self.loss.score(response, predictor, 1.0) / np.sqrt(self._working_weights(predictor))

    def spread(
        self, resid: np.ndarray, freq: Frequencies, zero: float = 0.0, df: float = 0.0
    ) -> float:
        return math.sqrt(self.dispersion or self.own.dispersion_of(self.moments, df))

    def typical_curvature(self, problem: Problem, predictor: np.ndarray, spread: float) -> float:
        return self.mean_curvature / 2

    def information(
        self, problem: Problem, columns: np.ndarray, predictor: np.ndarray, scale: float
    ) -> Information:
        """The expected information is right only if the sums were of the expected Hessian."""
        score = self.loss.score(problem.response, predictor, scale)
        observed = self.loss.curvature(problem.response, predictor, scale)
        expected = self._working_weights(predictor)
        return Information(
            score, observed, expected, lambda df: expected * self.spread(score, None, 0.0, df) ** 2
        )


def without_rows(rows: Estimation) -> Estimation:
    """Return a problem of the same family and columns, with no rows."""
    none = np.zeros(0, dtype=int)
    family = replace(rows.family, loss=rows.loss.on_rows(none))
    return rows.under(family, response=np.zeros(0), matrix=rows.matrix.take(none), freq=None)
