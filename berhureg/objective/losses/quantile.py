"""The check loss, ``ρ(r) = r·(q - [r < 0])``, whose minimiser is the conditional ``q``-quantile.

Its dual is the greatest ``u'y`` with ``q - 1 ≤ u ≤ q``. The solvers round its kink off over a width
that they take for a scale, and bring that to 0. Its expected curvature is the noise's density at
the quantile, which tuning and the standard errors estimate.

References
----------
Koenker and Bassett (1978), Regression quantiles, Econometrica 46.
Koenker (2005), Quantile Regression, sections 3.4 and 3.7.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from berhureg.families.quantile_spreads import relative_spreads
from berhureg.matrices import ALL
from berhureg.matrices.arrays import counted, median_spread, total
from berhureg.objective.losses.duals import DualPoints
from berhureg.objective.losses.protocol import (
    ConicForm,
    Expansion,
    Frequencies,
    Information,
    Predictor,
)
from berhureg.objective.losses.quasi import QuasiLikelihood

if TYPE_CHECKING:
    from berhureg.objective.problem import Problem, Solution

_ROUNDING_WIDTH = 10.0
"""The kink is rounded off over this many scales. The solvers' first scale then holds a few percent
of the rows: fewer would make their steps crawl, and more would cost another round."""
_KERNEL_WIDTH = 0.58
"""The Gaussian kernel's deviation over the bandwidth, at which it spreads as the uniform one."""
_BORROWED_ROWS = 20.0
"""Under unequal spreads, the common density counts as this many of a group's rows in the window."""
_EXACT = 1e-9
"""A residual below this share of the problem's unit is that of a row which the fit passes
through."""
_MANY_TIES = 0.1
"""With this share of the rows on the fit, beyond its own, the response is too coarse for a
density."""
_FEWEST_BEYOND = 2.0
"""With fewer rows per coefficient beyond the quantile, its estimate is far from normal."""


@dataclass(frozen=True, kw_only=True)
class Quantile(QuasiLikelihood):
    """The check loss of the quantile `q`."""

    q: float
    name = "quantile"
    title = "Quantile"
    degree = 1
    is_homogeneous = True
    explained_name = "Pseudo R-squared"

    @property
    def label(self) -> str:
        """Its name for a summary."""
        return f"quantile, q={self.q:g}"

    @property
    def error_name(self) -> str:
        """What its mean over held-out rows is called."""
        return "check loss"

    @property
    def outer_share(self) -> float:
        """The share of the rows on the quantile's thinner side."""
        return min(self.q, 1 - self.q)

    def row_values(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return ``ρ(r)``, rounded off at a `scale` above 0."""
        resid = response - predictor
        slopes = self._slopes(resid, scale)
        return counted(slopes * (resid - _ROUNDING_WIDTH * scale * slopes / 2), self.roots)

    def _slopes(self, resid: np.ndarray, scale: float) -> np.ndarray:
        if scale == 0:
            return self.q - (resid < 0)
        return (resid / (_ROUNDING_WIDTH * scale)).clip(self.q - 1, self.q)

    def score(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return ``q`` above the fit and ``q - 1`` below it."""
        return counted(self._slopes(response - predictor, scale), self.roots)

    def curvature(self, response: np.ndarray, predictor: Predictor, scale: float) -> np.ndarray:
        """Return that of the rounded part, at a `scale` above 0."""
        slopes = self._slopes(response - predictor, scale)
        inside = (slopes > self.q - 1) & (slopes < self.q)
        return counted(inside / (_ROUNDING_WIDTH * scale), self.roots)

    def conjugate(self, response: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return ``-u·y`` where ``q - 1 ≤ u ≤ q``."""
        return np.where(self.reach(score) <= 1, -score * response, np.inf)

    def reach(self, score: np.ndarray) -> np.ndarray:
        """Return each score over its limit on that side."""
        score = self.unweighted(score)
        return np.maximum(score / self.q, score / (self.q - 1))

    def scale(self, response: np.ndarray, predictor: Predictor, freq: Frequencies) -> float:
        """Return 0, at which the loss is exact."""
        return 0.0

    def typical_scale(self, spread: float) -> float:
        """Return 0."""
        return 0.0

    def has_errors(self, scale: float) -> bool:
        """Return True, as the density stands in for the curvature."""
        return True

    def linear_beyond(self, scale: float) -> float:
        """Return 0."""
        return 0.0

    def level(self, response: np.ndarray, offset: np.ndarray | None, freq: Frequencies) -> float:
        """Return the response's quantile."""
        return float(_quantiles(response, counted(np.ones(len(response)), freq), [self.q])[0])

    def constant_fit(self, problem: Problem) -> np.ndarray:
        """Return the predictor that is the response's quantile: its middle, if it is a range."""
        ones = np.ones(problem.n_rows)
        values = self.unweighted(problem.response)
        counts = counted(counted(ones, self.weights), problem.freq)
        low = _quantiles(values, counts, self.q)
        high = -_quantiles(-values, counts, 1 - self.q)
        return counted(ones * (low + high) / 2, self.roots)

    def units(self, response: np.ndarray, freq: Frequencies) -> tuple[float, float]:
        """Return the median size of the response, and that times the score's."""
        unit = median_spread(response, freq) or 1.0
        return unit, unit * min(self.q, 1 - self.q) * float(counted(np.ones(1), self.roots).mean())

    def spread(
        self, resid: np.ndarray, freq: Frequencies, zero: float = 0.0, df: float = 0.0
    ) -> float:
        """Return the normalized median of the residuals that are not fitted exactly."""
        return median_spread(resid, freq, zero, skip=round(df))

    def dual_points(
        self, problem: Problem, coefs: np.ndarray, solutions: Sequence[Solution]
    ) -> DualPoints:
        """Take the scores that the solvers bring, as the residuals cannot give them."""
        return _Duals(self, problem, coefs, solutions)

    def conic(
        self, cp: Any, response: np.ndarray, matrix: np.ndarray, coefs: Any, shares: np.ndarray
    ) -> ConicForm:
        """Split each residual into its positive and its negative part."""
        above = cp.Variable(len(response), nonneg=True)
        below = cp.Variable(len(response), nonneg=True)
        split = response - matrix @ coefs == above - below
        value = counted(shares, self.roots) @ (self.q * above + (1 - self.q) * below)
        return ConicForm(value, [split], lambda: (0.0, split.dual_value / shares))

    def _bandwidth(self, nobs: float) -> float:
        """Return Hall and Sheather's bandwidth, as a share of the rows."""
        z = special.ndtri(self.q)
        shape = 1.5 * math.exp(-z * z) / (2 * math.pi) / (2 * z * z + 1)
        return float((1.96**2 * shape / nobs) ** (1 / 3))

    def _window(self, problem: Problem, resid: np.ndarray, df: float) -> tuple[float, float]:
        """Return half the distance between the quantiles around ``q``, and the density there.

        They lie Hall and Sheather's bandwidth away, or further if those are tied. The rows that a
        fit of `df` degrees of freedom must pass through are left out.
        """
        counts = counted(np.ones(len(resid)), problem.freq)
        exact = np.abs(resid) <= _EXACT * problem.unit
        if exact.all():
            return _EXACT * problem.unit, 1 / (_EXACT * problem.unit)
        counts = np.where(exact, counts * max(1 - df / max(counts @ exact, 1), 0.0), counts)
        bandwidth = self._bandwidth(counts.sum())
        counts = counted(counts, self.weights)
        smallest = _EXACT * problem.unit / self.mean_weight(problem) ** 0.5
        while True:
            levels = np.clip([self.q - bandwidth, self.q + bandwidth], 0.0, 1.0)
            low, high = _quantiles(self.unweighted(resid), counts, levels)
            if high - low > smallest or bandwidth > 1:
                width = max(high - low, smallest)
                return width / 2, float(np.ptp(levels) / width)
            bandwidth *= 2

    def _subgradient(self, problem: Problem, resid: np.ndarray) -> np.ndarray:
        """Return the scores, with the one value on the fit that balances the others."""
        exact = np.abs(resid) <= _EXACT * problem.unit
        slopes = self._slopes(resid, 0.0) * ~exact
        if exact.any():
            others = total(counted(slopes, self.weights), problem.freq)
            own = total(counted(1.0 * exact, self.weights), problem.freq)
            slopes[exact] = np.clip(-others / own, self.q - 1, self.q)
        return counted(slopes, self.roots)

    def expansion(self, problem: Problem, predictor: np.ndarray, df: float) -> Expansion:
        """Give all rows one density ``f``. The dispersion is then ``q(1 - q)/f``."""
        resid = problem.response - predictor
        _, density = self._window(problem, resid, df)
        weights = counted(np.ones(len(resid)), self.weights)
        design_effect = total(weights**2, problem.freq) / total(weights, problem.freq)
        dispersion = design_effect * self.q * (1 - self.q) / density
        curvature = np.full(len(resid), density)
        return Expansion(self._subgradient(problem, resid), curvature, dispersion)

    def typical_curvature(self, problem: Problem, predictor: np.ndarray, spread: float) -> float:
        """Return half the density."""
        return self._window(problem, problem.response - predictor, problem.n_given)[1] / 2

    def information_on(
        self, problem: Problem, columns: np.ndarray, predictor: np.ndarray, scale: float
    ) -> Information:
        """Estimate each row's density by Powell's (1991) kernel, ``K(r/h)/h``.

        Where the spread changes with the model's `columns`, each row's ``h`` follows its scale
        ``s``. A small group's kernel is then drawn toward ``f/s``, for the density ``f`` of all the
        ``r/s``. That is ours, and fades as the group grows.
        """
        resid = problem.response - predictor
        exact = np.abs(resid) <= _EXACT * problem.unit
        resid = resid * ~exact
        spreads = relative_spreads(problem, columns, self.unweighted(resid), self.q, self.weights)
        even = resid if spreads is None else resid / spreads.scales
        width, density = self._window(problem, even, min(total(exact, problem.freq), problem.width))
        width *= _KERNEL_WIDTH
        distances = np.minimum(np.abs(self.unweighted(even)) / width, 30.0)
        kernel = np.exp(-(distances**2) / 2) / (width * math.sqrt(2 * math.pi))
        # The fit passes through some rows because it must, which says nothing of their density.
        kernel[exact] = density
        if spreads is not None:
            # The window holds this share of the rows, and a leverage is one over a group's size.
            near = 2 * width / _KERNEL_WIDTH * density
            own = near / (near + _BORROWED_ROWS * spreads.leverages)
            kernel = (own * kernel + (1 - own) * density) / spreads.scales
        variance = counted(np.full(len(resid), self.q * (1 - self.q)), self.weights)
        return Information(self._subgradient(problem, resid), kernel, kernel, lambda _: variance)

    def information(self, problem: Problem, predictor: np.ndarray, scale: float) -> Information:
        """Do the same for a model of all the columns."""
        return self.information_on(problem, np.arange(problem.width), predictor, scale)

    def log_likelihood(self, response: np.ndarray, predictor: Predictor, freq: np.ndarray) -> float:
        """Return that of the asymmetric Laplace law at its best scale, as R's ``rq`` does."""
        nobs = freq.sum()
        mean = self.value(response, predictor, freq) / nobs
        return float(nobs * (math.log(self.q * (1 - self.q) / mean) - 1)) if mean else math.inf

    def figures(
        self, response: np.ndarray, predictor: np.ndarray, freq: np.ndarray, df_resid: float
    ) -> dict[str, float]:
        """Return the loss per row."""
        return {"Mean check loss": self.value(response, predictor, freq) / freq.sum()}

    def remarks(
        self, problem: Problem, predictor: np.ndarray, scale: float, df: float
    ) -> list[str]:
        """Say when the standard errors lack the density, or the rows, that they rest on."""
        exact = np.abs(problem.response - predictor) <= _EXACT * problem.unit
        share = total(exact, problem.freq) / problem.nobs
        # Among many rows the density's window is narrow, and fewer ties fill it.
        many = min(_MANY_TIES, self._bandwidth(problem.nobs))
        if share * problem.nobs > df + max(many * problem.nobs, 2) and not exact.all():
            return [
                f"The fit passes through {share:.0%} of the rows, as the response has many "
                "ties. Standard errors assume a continuous response: see bootstrap()."
            ]
        beyond = problem.nobs * self.outer_share
        if beyond < _FEWEST_BEYOND * df:
            return [
                f"Only about {beyond:.0f} rows lie beyond this quantile, for {df:.0f} "
                "coefficients, so the standard errors cannot be trusted."
            ]
        return []


def _quantiles(values: np.ndarray, counts: np.ndarray, levels: Any) -> np.ndarray:
    """Return the least values that reach these shares of the `counts`."""
    order = np.flatnonzero(counts)
    order = order[np.argsort(values[order])]
    reached = np.cumsum(counts[order])
    places = np.searchsorted(reached, np.multiply(levels, reached[-1] * (1 - 1e-12)))
    return np.asarray(values[order[places]])


class _Duals(DualPoints):
    """Far responses are winsorized, as under Huber's loss, so that none inflates the objective."""

    def __init__(
        self, loss: Quantile, problem: Problem, coefs: np.ndarray, solutions: Sequence[Solution]
    ) -> None:
        self.problem = problem
        self.coefs = coefs
        self._reach = loss.reach
        resid = problem.response - problem.predictor(coefs)
        self._resid = resid.clip(-problem.far(0.0), problem.far(0.0))
        self.loss, self.primal = (
            counted(loss.row_values(part, 0.0, 0.0), problem.freq).sum(axis=1)
            for part in (resid, self._resid)
        )
        self._rows = np.array([problem.row_scores(solution) for solution in solutions])
        self.score = counted(self._rows, problem.freq) @ problem.matrix

    def project(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem = self.problem
        slopes, removed = problem.free_slopes((self.score - forces)[:, : problem.n_free])
        rows = self._rows - (problem.matrix.take(ALL, slice(problem.n_free)) @ slopes.T).T
        score = self.score - removed
        self._linear = np.einsum("ij,ij->i", counted(rows, problem.freq), self._resid)
        self._linear += np.einsum("ij,ij->i", score, self.coefs)
        return score, 1 / np.maximum(self._reach(rows).max(axis=1), 1.0)

    def value(self, factors: np.ndarray) -> np.ndarray:
        return factors * self._linear
