"""Transforms that learn from the rows of the fit, and apply the same numbers to new rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy

from berhureg.design.data import limits
from berhureg.errors import DataWarning, warn
from berhureg.matrices.arrays import counted, n_observations

Learnt = dict[str, np.ndarray]
Counts = np.ndarray | None


class Memory:
    """What the transforms in one expression have learnt, in the order in which they are called.

    `rows` marks the rows to learn from and to transform. If `learnt` is given, it is reused.
    """

    def __init__(self, rows: np.ndarray, learnt: list[Learnt] | None = None) -> None:
        self.rows = rows
        self.learnt = [] if learnt is None else learnt
        self._replay = None if learnt is None else iter(learnt)

    def recall(self, learn: Callable[..., dict[str, Any]], x: np.ndarray, order: int = 0) -> Learnt:
        """Return the next transform's numbers, learning them from `x` if this is the fit.

        A transform passes `order` if it needs only the moments of degree less than ``2 * order``.
        Its `learn` then also takes `counts`, so that a few weighted values can stand for a table
        that is not in memory.
        """
        if self._replay is not None:
            return next(self._replay)
        usable = self.usable(x)
        if not usable.any():
            raise ValueError("its argument is missing or infinite in every row")
        self.learnt.append({k: np.array(v, dtype=float) for k, v in learn(x[usable]).items()})
        return self.learnt[-1]

    def usable(self, x: np.ndarray) -> np.ndarray:
        """Return which rows of `x` are in use and finite."""
        if x.shape[:1] != self.rows.shape:
            raise ValueError("its argument must have one value per row")
        return self.rows & np.isfinite(x).reshape(len(x), -1).all(axis=1)

    def spread(self, basis: Callable[[np.ndarray], Any], x: np.ndarray, width: int) -> np.ndarray:
        """Evaluate a basis on the usable rows. An infinite value stays so, to be reported."""
        usable = self.usable(x)
        out = np.full((len(x), width), np.nan)
        if usable.any():
            out[usable] = basis(x[usable])
        out[np.isinf(x).reshape(len(x), -1).any(axis=1)] = np.inf
        return out


def _numbers(x: Any) -> np.ndarray:
    if isinstance(x, pd.Series):
        if x.dtype.kind not in "fiub":
            raise ValueError("its argument must be numeric")
        return x.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(x, dtype=float)


def _vector(x: Any) -> np.ndarray:
    values = _numbers(x)
    if values.ndim == 2 and values.shape[1] == 1:
        return values[:, 0]
    if values.ndim != 1:
        raise ValueError("it takes one column")
    return values


def _whole(value: Any, option: str, least: int, memory: Memory) -> int:
    if np.ndim(value) != 0 or value != int(value) or value < least:
        raise ValueError(f"{option} must be one whole number, at least {least}")
    limits.check_size(len(memory.rows), int(value))
    return int(value)


def summary(statistic: Callable[..., Any], order: int = 0) -> Callable[..., float]:
    """Make a function such as ``mean`` whose value stays that of the fit."""

    def learn(*seen: np.ndarray) -> dict[str, Any]:
        return {"value": statistic(*seen)}

    def remembered(memory: Memory, x: Any, *others: Any, na_rm: bool = True) -> float:
        if others:
            raise ValueError("it summarises one column; pmin() and pmax() compare row by row")
        if isinstance(x, list | tuple):
            return float(statistic(_vector(x)))
        return float(memory.recall(learn, _vector(x), order)["value"])

    return remembered


def standardize(
    memory: Memory, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Any:
    """Subtract the mean and divide by the standard deviation, as patsy does."""

    def learn(seen: np.ndarray, counts: Counts = None) -> dict[str, Any]:
        middle = mean(seen, counts)
        spread = _spread(seen - middle, counts, ddof)
        return {"center": middle if center else 0, "scale": _divisor(seen, spread, rescale)}

    learnt = memory.recall(learn, _numbers(x), 2)
    return (x - learnt["center"]) / learnt["scale"]


def center(memory: Memory, x: Any) -> Any:
    """Subtract the mean."""
    return standardize(memory, x, rescale=False)


def scale(
    memory: Memory,
    x: Any,
    center: Any = True,
    scale: Any = True,
    *,
    rescale: bool = True,
    ddof: int = 1,
) -> Any:
    """R's ``scale``: `center` and `scale` are flags or numbers, and the divisor uses n - 1."""

    def learn(seen: np.ndarray, counts: Counts = None) -> dict[str, Any]:
        shift = (mean(seen, counts) if center else 0) if isinstance(center, bool) else center
        if not isinstance(scale, bool):
            return {"center": shift, "scale": scale}
        spread = _spread(seen - shift, counts, ddof)
        return {"center": shift, "scale": np.where((scale and rescale) & (spread > 0), spread, 1)}

    learnt = memory.recall(learn, _numbers(x), 2)
    return (x - learnt["center"]) / learnt["scale"]


def mean(seen: np.ndarray, counts: Counts = None) -> np.ndarray:
    """Average so that a constant column centres to exactly 0."""
    return np.where(np.ptp(seen, axis=0) > 0, np.average(seen, 0, counts), seen[0])


def standard_deviation(seen: np.ndarray, counts: Counts = None) -> Any:
    """R's ``sd``, whose divisor is n - 1."""
    return np.std(seen, ddof=1) if counts is None else _spread(seen - mean(seen, counts), counts, 1)


def _spread(deviations: np.ndarray, counts: Counts, ddof: int) -> np.ndarray:
    nobs = n_observations(deviations.T, counts)
    return np.asarray(np.sqrt(np.average(deviations**2, 0, counts) * nobs / max(1, nobs - ddof)))


def _divisor(seen: np.ndarray, spread: np.ndarray, rescale: bool) -> np.ndarray:
    return np.where(bool(rescale) & (np.ptp(seen, axis=0) > 0), spread, 1)


def recurrence(values: np.ndarray, counts: Counts, degree: int) -> tuple[list[float], list[float]]:
    """Return the three-term recurrence of the polynomials that are orthonormal on some values."""
    shifts = []
    norms = [np.sqrt(n_observations(values, counts))]
    before = np.zeros(len(values))
    current = np.full(len(values), 1 / norms[0])
    for _ in range(degree):
        shifts.append(counted(values, counts) @ current**2)
        following = (values - shifts[-1]) * current - norms[-1] * before
        norms.append(np.sqrt(counted(following, counts) @ following))
        before = current
        current = following / (norms[-1] or 1.0)
    return shifts, norms


def poly(memory: Memory, x: Any, degree: int = 1, *, raw: bool = False) -> np.ndarray:
    """R's ``poly``: orthonormal polynomials by their three-term recurrence, or raw powers."""
    values = _vector(x)
    degree = _whole(degree, "the degree", 1, memory)
    if raw:
        return values[:, None] ** np.arange(1, degree + 1)

    def learn(seen: np.ndarray, counts: Counts = None) -> dict[str, Any]:
        if degree >= (distinct := len(np.unique(seen))):
            raise ValueError(f"the degree must be less than the {distinct} distinct values")
        middle = np.average(seen, weights=counts)
        shifts, norms = recurrence(seen - middle, counts, degree)
        return {"center": middle, "shifts": shifts, "norms": norms}

    learnt = memory.recall(learn, values, degree + 1)

    def basis(seen: np.ndarray) -> np.ndarray:
        norms = learnt["norms"]
        columns = [np.zeros(len(seen)), np.full(len(seen), 1 / norms[0])]
        for order, shift in enumerate(learnt["shifts"]):
            following = (seen - learnt["center"] - shift) * columns[-1] - norms[order] * columns[-2]
            columns.append(following / norms[order + 1])
        return np.column_stack(columns[2:])

    return memory.spread(basis, values, degree)


def _knots(seen: np.ndarray, count: int | None, inner: Any, low: Any, high: Any) -> dict[str, Any]:
    """Place `count` inner knots at quantiles, unless they are given."""
    low = seen.min() if low is None else low
    high = seen.max() if high is None else high
    if inner is None:
        inside = seen[(seen >= low) & (seen <= high)]
        inner = np.quantile(inside, np.linspace(0, 1, (count or 0) + 2)[1:-1])
    inner = np.sort(np.atleast_1d(np.asarray(inner, dtype=float)))
    if count is not None and len(inner) != count:
        raise ValueError(f"df asks for {count} knots, but {len(inner)} are given")
    if not low < high or (inner < low).any() or (inner > high).any():
        raise ValueError(f"the knots must lie in a range of values, which here is {low} to {high}")
    return {"knots": inner, "bounds": [low, high]}


def _b_splines(learnt: Learnt, degree: int) -> Any:
    from scipy.interpolate import BSpline

    low, high = learnt["bounds"]
    # scipy evaluates the upper bound in the last interval, which must therefore not be empty.
    inner = learnt["knots"][learnt["knots"] < high]
    knots = np.concatenate([[low] * (degree + 1), inner, [high] * (degree + 1)])
    return BSpline(
        knots, np.eye(len(inner) + degree + 1, len(learnt["knots"]) + degree + 1), degree
    )


def bs(
    memory: Memory,
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> np.ndarray:
    """B-splines, with patsy's arguments or R's."""
    values = _vector(x)
    degree = _whole(degree, "degree", 0, memory)
    skipped = 0 if include_intercept or intercept else 1
    fewest = degree + 1 - skipped
    count = None if df is None else _whole(df, "df", fewest, memory) - fewest
    limits.check_size(fewest + (count or 0), fewest + (count or 0))
    low, high = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
    learnt = memory.recall(lambda seen: _knots(seen, count, knots, low, high), values)
    low, high = learnt["bounds"]
    if (outside := memory.usable(values) & ((values < low) | (values > high))).any():
        warn(
            f"bs() extrapolates to {values[outside][0]:g}, outside its boundary knots {low:g} and "
            f"{high:g}, where it is unreliable. Set wider bounds, or use ns().",
            DataWarning,
        )
    splines = _b_splines(learnt, degree)
    return memory.spread(splines, values, splines.c.shape[1])[:, skipped:]


def ns(
    memory: Memory,
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = (None, None),
) -> np.ndarray:
    """R's natural cubic splines, which are linear beyond the boundary knots."""
    values = _vector(x)
    skipped = 0 if intercept else 1
    count = None if df is None else _whole(df, "df", 2 - skipped, memory) - 2 + skipped
    limits.check_size(count or 0, count or 0)
    learnt = memory.recall(lambda seen: _knots(seen, count, knots, *Boundary_knots), values)
    if np.isin(learnt["knots"], learnt["bounds"]).any():
        raise ValueError("a knot falls on the boundary, as many values are tied; lower df")
    splines = _b_splines(learnt, 3)
    curvature = splines(learnt["bounds"], nu=2)[:, skipped:]
    natural = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]

    def basis(seen: np.ndarray) -> np.ndarray:
        nearest = np.clip(seen, *learnt["bounds"])
        extended = splines(nearest) + (seen - nearest)[:, None] * splines(nearest, nu=1)
        return extended[:, skipped:] @ natural

    return memory.spread(basis, values, natural.shape[1])


def regression_spline(spline: Any, cyclic: bool) -> Callable[..., np.ndarray]:
    """Wrap patsy's ``cr`` or ``cc``, so that its knots and constraints are plain numbers."""

    def remembered(memory: Memory, x: Any, df: Any = None, *args: Any, **kwargs: Any) -> np.ndarray:
        values = _vector(x)
        if df is not None:
            df = _whole(df, "df", 1, memory)
            limits.check_size(df, df)

        def learn(seen: np.ndarray) -> dict[str, Any]:
            fitted = _memorized(spline, seen, df, *args, **kwargs)
            return {"knots": fitted._all_knots, "constraints": _constraints(fitted)}

        learnt = memory.recall(learn, values)
        low, *inner, high = learnt["knots"]
        constraints = learnt["constraints"] if len(learnt["constraints"]) else None
        width = len(learnt["knots"]) - cyclic - len(learnt["constraints"])
        return memory.spread(
            lambda seen: spline(seen, None, inner, low, high, constraints), values, width
        )

    return remembered


def te(memory: Memory, *bases: Any, constraints: Any = None) -> np.ndarray:
    """Patsy's tensor product of spline bases."""
    matrices = [_numbers(basis).reshape(len(memory.rows), -1) for basis in bases]
    width = int(np.prod([matrix.shape[1] for matrix in matrices], dtype=object))
    limits.check_size(len(memory.rows), width)
    product = patsy.te(*matrices)

    def learn(seen: np.ndarray) -> dict[str, Any]:
        return {"constraints": _constraints(_memorized(patsy.te, seen, constraints=constraints))}

    fixed = memory.recall(learn, product)["constraints"]
    return patsy.te(product, constraints=fixed) if len(fixed) else product


def _memorized(transform: Any, *args: Any, **kwargs: Any) -> Any:
    fitted = transform.__patsy_stateful_transform__()
    fitted.memorize_chunk(*args, **kwargs)
    fitted.memorize_finish()
    return fitted


def _constraints(fitted: Any) -> Any:
    return [] if fitted._constraints is None else fitted._constraints
