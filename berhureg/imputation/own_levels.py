"""Decide which variables' missing values form a level of their own, as when they mean "none".

Such rows have a different mean response, or their response is unrelated to the imputed values. So
two columns are made for each variable: the indicator of its missing values, and that indicator
times the imputed values' contribution to the fit. An F test decides whether the pair improves a
ridge regression on the design.

A poor imputation can also make that test significant, and a separate level would then bias the
slopes. So the values must first be shown not to be missing completely at random: the indicator must
be related to the residuals, or to some column.

Two cases need no test. One is a factor whose missingness other columns determine, as a garage's
finish is missing where ``has_garage`` is false. The other is a variable that is missing in the same
rows as one whose missing values mean "none". The rule is ours.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from berhureg.imputation.regression import Cases, Regression
from berhureg.matrices import arrays
from berhureg.matrices.rank import BY_ITERATION, is_new

_LEVEL = 0.01
"""The significance level of the F test, after Bonferroni's correction."""
_LEVEL_OF_CHANCE = 0.001
"""The same for each test that the values are missing completely at random."""
_SHARE_FOR_NUMBERS = 0.1
"""For a numeric variable, the pair must also explain this share of the residual variance. A smaller
share would admit values whose missingness merely depends on the response, and their indicators bias
the other coefficients."""
_LEAST_LEFT = 0.01
"""The ridge leaves up to this share of the length of a column that the design spans."""


class Offer(NamedTuple):
    """A variable's missing `rows`, and the design `columns` that are made from it."""

    rows: np.ndarray
    columns: np.ndarray
    is_factor: bool


def own_levels(
    offers: list[Offer], exog: np.ndarray, response: np.ndarray, cases: Cases, free: np.ndarray
) -> list[int]:
    """Return the positions of the `offers` whose missing values form a level of their own.

    `exog` is the imputed design, and `free` marks the columns that need no ridge.
    """
    counts = cases.counts
    nobs = counts.sum()
    marks = np.column_stack([offer.rows for offer in offers])
    is_factor = np.array([offer.is_factor for offer in offers])
    is_open = np.minimum(counts @ marks, counts @ ~marks) >= 2
    ridge = _Ridge(exog, cases, free)
    centre = arrays.median(response, counts)
    # The MAD is not used, since it can vanish if the response is 0 wherever there is "none".
    far = 5 * arrays.median(np.abs(response - centre), counts, skip=0.8 * nobs)
    resid = ridge.net((response - centre).clip(-far, far)[:, None])[:, 0]
    slopes = ridge.slopes(resid)
    imputed = np.column_stack([ridge.centred[:, o.columns] @ slopes[o.columns] for o in offers])
    net = ridge.net(np.hstack([marks, marks * imputed]))
    is_related = _follow_a_column(marks, ridge.centred, cases)
    found: list[int] = []
    while True:
        first, second = np.split(net, 2, axis=1)
        first = _unit_length(first)
        # Other columns tell where this factor is missing, so it does not apply there.
        implied = is_open & is_factor & ~first.any(axis=0)
        # Where one variable means "none", so does another that is missing in just the same rows.
        for other in found:
            implied |= is_open & (marks == marks[:, [other]]).all(axis=0)
        found += np.flatnonzero(implied).tolist()
        is_open &= ~implied
        second = _unit_length(second - first * np.sum(first * second, axis=0))
        fits = first * (resid @ first) + second * (resid @ second)
        explained = arrays.column_squares(fits, None)
        squares = (resid[:, None] - fits) ** 2
        rest = np.maximum(squares.sum(axis=0), 1e-300)
        # Imputed rows are noisier, so the pair is tested against the variance of those rows.
        own = np.maximum((squares * marks).sum(axis=0) * nobs / np.maximum(counts @ marks, 1), rest)
        # In a short panel that noise also reaches the other rows of their units.
        met = np.maximum(own, nobs * ((resid**2 / counts) @ first**2))
        shifts = special.fdtrc(1, ridge.df, (resid @ first) ** 2 / met * ridge.df)
        is_related |= shifts * len(offers) <= _LEVEL_OF_CHANCE
        # This is F with 2 and df degrees of freedom.
        pvalues = (1 + explained / np.where(is_factor, own, rest)) ** (-ridge.df / 2)
        is_large = is_factor | (explained >= _SHARE_FOR_NUMBERS * (resid @ resid))
        passes = is_open & is_related & is_large & (pvalues * len(offers) <= _LEVEL)
        if not passes.any():
            return sorted(found)
        best = int((explained * passes).argmax())
        found.append(best)
        is_open[best] = False
        pair = np.column_stack([first[:, best], second[:, best]])
        resid = resid - pair @ (resid @ pair)
        net = net - pair @ (pair.T @ net)


def _follow_a_column(marks: np.ndarray, centred: np.ndarray, cases: Cases) -> np.ndarray:
    """Tell for each of the (n × m) `marks` whether some column's mean differs in those rows."""
    counts = cases.counts
    marks = marks - np.average(marks, axis=0, weights=counts)
    centred = centred - np.average(centred, axis=0, weights=counts)
    # Each sum's variance comes from its own terms, which keeps the test's size for rare dummies.
    sums = (marks.T * counts) @ centred
    variances = np.maximum(
        (marks.T**2 * counts) @ centred**2,
        np.outer(counts @ marks**2, counts @ centred**2) / counts.sum(),
    )
    largest = np.max(sums**2 / np.where(variances > 0, variances, np.inf), axis=1)
    return np.asarray(special.chdtrc(1, largest) * sums.size <= _LEVEL_OF_CHANCE)


class _Ridge:
    """A ridge regression whose penalty is small, unless there are few rows per column."""

    def __init__(self, exog: np.ndarray, cases: Cases, free: np.ndarray) -> None:
        self.free = free
        self.roots = np.sqrt(cases.importance)[:, None]
        self.centred = exog - np.average(exog, axis=0, weights=cases.importance)
        self.centred[:, np.ptp(exog, axis=0) == 0] = 0.0
        self.fixed = Regression(self.centred[:, free], cases)
        self.columns = self.fixed.net(self.centred[:, ~free]) * self.roots
        lengths = np.linalg.norm(self.columns, axis=0)
        whole = np.linalg.norm(self.centred[:, ~free] * self.roots, axis=0)
        self.lengths = np.where(is_new(lengths**2, whole**2, BY_ITERATION), lengths, np.inf)
        self.columns /= self.lengths
        left = max(cases.counts.sum() - self.fixed.rank, 1.0)
        width = np.isfinite(self.lengths).sum()
        self.level = 1e-3 + (width / left) ** 3
        self.df = max(left - min(width, left / 2) - 2, 1.0)

    def net(self, targets: np.ndarray) -> np.ndarray:
        """Return the weighted residuals of columns that are first given a length of 1."""
        targets = targets - np.average(targets, axis=0, weights=self.roots[:, 0] ** 2)
        lengths = np.linalg.norm(targets * self.roots, axis=0)
        targets = self.fixed.net(targets / np.where(lengths > 0, lengths, np.inf)) * self.roots
        columns = self.columns
        if columns.shape[1] > len(columns):
            kernel = columns @ columns.T + self.level * np.eye(len(columns))
            return self.level * np.linalg.solve(kernel, targets)
        gram = columns.T @ columns + self.level * np.eye(columns.shape[1])
        return targets - columns @ np.linalg.solve(gram, columns.T @ targets)

    def slopes(self, resid: np.ndarray) -> np.ndarray:
        """Return the penalized columns' coefficients in the fit that left `resid`."""
        slopes = np.zeros(len(self.free))
        slopes[~self.free] = resid @ self.columns / self.level / self.lengths
        return slopes


def _unit_length(net: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(net, axis=0)
    return net / np.where(lengths > _LEAST_LEFT, lengths, np.inf)
