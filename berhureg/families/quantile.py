"""The statistics of a conditional quantile.

The check loss has no curvature. Its expected curvature is the noise's density at the quantile,
which tuning and the standard errors estimate. See Koenker (2005), Quantile Regression, sections 3.4
and 3.7.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from berhureg.families.display import Check, Display
from berhureg.families.protocol import Family
from berhureg.families.quantile_spreads import relative_spreads
from berhureg.matrices.arrays import counted, median_spread, quantiles, total
from berhureg.objective.losses import Quantile
from berhureg.objective.losses.protocol import Expansion, Frequencies, Information, Predictor
from berhureg.objective.problem import Problem

_KERNEL_WIDTH = 0.58
"""The Gaussian kernel's standard deviation over the bandwidth, which matches the uniform one."""

_BORROWED_ROWS = 20.0
"""Under unequal spreads, the common density counts as this many of a group's rows in the window."""

_EXACT = 1e-9
"""A residual below this share of the problem's unit is that of a row which the fit passes
through."""

_MANY_TIES = 0.1
"""If this fraction of the rows is fitted exactly, beyond those that any fit passes through, the
response is too discrete for a density to be estimated."""

_FEWEST_BEYOND = 2.0
"""With fewer rows per coefficient beyond the quantile, its estimate is far from normal."""


@dataclass(frozen=True)
class QuantileFamily(Family[Quantile]):
    """A quantile of a continuous response, of whose distribution nothing else is modelled."""

    dispersion = None
    has_scale = False
    # There is no curvature in which to take the step that measures a row's influence.
    checks = Check.BINARY_RESPONSE, Check.THIN_LEVELS, Check.EVEN_NOISE

    @property
    def parameters(self) -> dict[str, Any]:
        """The quantile."""
        return {"q": self.loss.q}

    @property
    def display(self) -> Display:
        """The labels. The residuals are not centred, so the Q-Q line joins their quartiles."""
        label = f"quantile, q={self.loss.q:g}"
        return Display("Quantile", label, "check loss", "Pseudo R-squared", qq_points=(0.25, 0.75))

    def level(self, response: np.ndarray, offset: np.ndarray | None, freq: Frequencies) -> float:
        """Return the response's quantile."""
        return float(quantiles(response, counted(np.ones(len(response)), freq), [self.loss.q])[0])

    def spread(
        self, resid: np.ndarray, freq: Frequencies, zero: float = 0.0, df: float = 0.0
    ) -> float:
        """Return the MAD of the residuals that are not fitted exactly."""
        return median_spread(resid, freq, zero, skip=round(df))

    def typical_scale(self, spread: float) -> float:
        """Return 0."""
        return 0.0

    def _bandwidth(self, nobs: float) -> float:
        """Return Hall and Sheather's bandwidth, as a share of the rows."""
        z = special.ndtri(self.loss.q)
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
        counts = counted(counts, self.loss.weights)
        weights = counted(np.ones(len(resid)), self.loss.weights)
        smallest = _EXACT * problem.unit / (total(weights, problem.freq) / problem.nobs) ** 0.5
        while True:
            shares = np.clip([self.loss.q - bandwidth, self.loss.q + bandwidth], 0.0, 1.0)
            low, high = quantiles(self.loss.unweighted(resid), counts, shares)
            if high - low > smallest or bandwidth > 1:
                width = max(high - low, smallest)
                return width / 2, float(np.ptp(shares) / width)
            bandwidth *= 2

    def _subgradient(self, problem: Problem, resid: np.ndarray) -> np.ndarray:
        """Return the scores, with the one value on the fit that balances the others."""
        exact = np.abs(resid) <= _EXACT * problem.unit
        slopes = self.loss.slopes(resid, 0.0) * ~exact
        if exact.any():
            others = total(counted(slopes, self.loss.weights), problem.freq)
            own = total(counted(1.0 * exact, self.loss.weights), problem.freq)
            slopes[exact] = np.clip(-others / own, self.loss.q - 1, self.loss.q)
        return counted(slopes, self.loss.roots)

    def expansion(self, problem: Problem, predictor: np.ndarray, df: float) -> Expansion:
        """Give all rows one density ``f``. The dispersion is then ``q(1 - q)/f``."""
        resid = problem.response - predictor
        _, density = self._window(problem, resid, df)
        weights = counted(np.ones(len(resid)), self.loss.weights)
        design_effect = total(weights**2, problem.freq) / total(weights, problem.freq)
        dispersion = design_effect * self.loss.q * (1 - self.loss.q) / density
        curvature = np.full(len(resid), density)
        return Expansion(self._subgradient(problem, resid), curvature, dispersion)

    def typical_curvature(self, problem: Problem, predictor: np.ndarray, spread: float) -> float:
        """Return half the density."""
        return self._window(problem, problem.response - predictor, problem.n_given)[1] / 2

    def information(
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
        spreads = relative_spreads(
            problem, columns, self.loss.unweighted(resid), self.loss.q, self.loss.weights
        )
        even = resid if spreads is None else resid / spreads.scales
        width, density = self._window(problem, even, min(total(exact, problem.freq), problem.width))
        width *= _KERNEL_WIDTH
        distances = np.minimum(np.abs(self.loss.unweighted(even)) / width, 30.0)
        kernel = np.exp(-(distances**2) / 2) / (width * math.sqrt(2 * math.pi))
        # The fit passes through some rows because it must, which says nothing of their density.
        kernel[exact] = density
        if spreads is not None:
            # The window holds this share of the rows, and a leverage is one over a group's size.
            near = 2 * width / _KERNEL_WIDTH * density
            own = near / (near + _BORROWED_ROWS * spreads.leverages)
            kernel = (own * kernel + (1 - own) * density) / spreads.scales
        variance = counted(np.full(len(resid), self.loss.q * (1 - self.loss.q)), self.loss.weights)
        return Information(self._subgradient(problem, resid), kernel, kernel, lambda _: variance)

    def log_likelihood(self, response: np.ndarray, predictor: Predictor, freq: np.ndarray) -> float:
        """Return that of the best asymmetric Laplace distribution, as R's ``rq`` does."""
        nobs = freq.sum()
        mean = self.loss.value(response, predictor, freq) / nobs
        return (
            float(nobs * (math.log(self.loss.q * (1 - self.loss.q) / mean) - 1))
            if mean
            else math.inf
        )

    def figures(
        self, response: np.ndarray, predictor: np.ndarray, freq: np.ndarray, df_resid: float
    ) -> dict[str, float]:
        """Return the loss per row."""
        return {"Mean check loss": self.loss.value(response, predictor, freq) / freq.sum()}

    def remarks(
        self, problem: Problem, predictor: np.ndarray, scale: float, df: float
    ) -> list[str]:
        """Warn when there are too many ties, or too few rows, for reliable standard errors."""
        exact = np.abs(problem.response - predictor) <= _EXACT * problem.unit
        share = total(exact, problem.freq) / problem.nobs
        # Among many rows the density's window is narrow, and fewer ties fill it.
        many = min(_MANY_TIES, self._bandwidth(problem.nobs))
        if share * problem.nobs > df + max(many * problem.nobs, 2) and not exact.all():
            return [
                f"The fit passes through {share:.0%} of the rows, as the response has many "
                "ties. Standard errors assume a continuous response: see bootstrap()."
            ]
        beyond = problem.nobs * min(self.loss.q, 1 - self.loss.q)
        if beyond < _FEWEST_BEYOND * df:
            return [
                f"Only about {beyond:.0f} rows lie beyond this quantile, for {df:.0f} "
                "coefficients, so the standard errors cannot be trusted."
            ]
        return []
