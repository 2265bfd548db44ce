"""Find the columns or terms that a fit leaves out although they are clearly significant.

Each is tested by F as an addition to the model, with Bonferroni's correction for the number of
tests. Under Huber's loss the residuals are first winsorized at 3 sigma. As in an analysis of
variance, the noise variance is estimated from the model with every column, if that leaves enough
rows. A column that other absent ones may mask is tested in that model too. The procedure is ours.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from berhureg.families.estimation import Estimation
from berhureg.families.linearized import Linearized
from berhureg.matrices import ALL, arrays
from berhureg.matrices.protocol import CHEAP_SQUARE
from berhureg.matrices.rank import is_new, new_directions, split_spectrum
from berhureg.preprocessing.dependence import Dependence
from berhureg.preprocessing.standardize import Standardized
from berhureg.solvers.path import fit_unpenalized
from berhureg.tuning.evidence import clear_columns
from berhureg.tuning.partial import Regressed

_LEVELS = {4: 0.018, 12: 0.01}
"""The familywise significance level, by the number of tests. A small designed experiment gets the
most power that keeps false positives under 2%, as each of its terms was included for a reason."""
_MOST_NAMED = 4
"""Each reported candidate is added before the others are tested again, which costs a regression."""
_MOST_MEASURED = 20
"""Under a robust covariance only this many are tested, as each needs a pass over the rows."""
_WIDEST_TERM = 300
"""The rest of a larger factor is not tested as a whole, which would cost more than a sparse fit."""
_MASKED = 2.0
"""A column is tested twice if the other absent columns raise its variance by this factor."""


class _Test(NamedTuple):
    """The F test of some `columns`, given those marked `beside`."""

    pvalue: float
    statistic: float
    rank: int
    df: float
    columns: np.ndarray
    beside: np.ndarray


class Candidates(NamedTuple):
    """A mask of the `absent` design columns, and the columns of the `terms`.

    Where terms are selected `whole`, their columns are not tested one by one.
    """

    absent: np.ndarray
    terms: Sequence[Sequence[int]]
    whole: bool


class Noise(NamedTuple):
    """A fit's degrees of freedom, its residuals' standard deviation, and their dependence."""

    df: float
    sigma: float
    dependence: Dependence | None = None


def left_out(
    whole: Standardized,
    predictor: np.ndarray,
    in_model: np.ndarray,
    candidates: Candidates,
    noise: Noise,
    level: float | None = None,
) -> list[np.ndarray]:
    """Return the design columns of each candidate that is significant when added to the model.

    `level` overrides the usual familywise significance level.
    """
    problem = whole.problem
    columns = whole.coordinates.columns
    absent = candidates.absent[columns]
    if not absent.any():
        return []
    place = np.full(len(in_model), -1)
    place[columns[absent]] = np.flatnonzero(absent)
    wide = (place[list(term)] for term in candidates.terms if len(term) > 1)
    terms = [rest for term in wide if len(rest := np.sort(term[term >= 0])) > 1]
    if candidates.whole:
        absent[[column for term in terms for column in term]] = False
    around = Linearized(problem, predictor, noise.df)
    problem = around.problem
    resid = problem.winsorized(around.resid, noise.sigma)
    singles = np.flatnonzero(absent)
    found = _omitted(problem, resid, in_model[columns], singles, terms, noise.dependence, level)
    if found and not whole.problem.loss.linear_beyond(1.0):
        found = _confirmed(whole.problem, in_model[columns], found)
    return [columns[group] for group in found]


def _confirmed(
    problem: Estimation, inside: np.ndarray, found: list[np.ndarray]
) -> list[np.ndarray]:
    """Keep the candidates that an exact fit uses.

    Rows tied at a loss's kink have no unique score, so a score test can be wrong there.
    """
    kept = inside.copy()
    kept[np.concatenate(found)] = True
    coefs = np.zeros(problem.width)
    coefs[kept] = fit_unpenalized(problem.on_columns(kept), "newton").coefs
    is_used = np.abs(coefs) > 1e-9 * problem.coef_units
    return [group for group in found if is_used[group].any()]


def _omitted(
    problem: Estimation,
    response: np.ndarray,
    inside: np.ndarray,
    singles: np.ndarray,
    terms: list[np.ndarray],
    dependence: Dependence | None,
    level: float | None,
) -> list[np.ndarray]:
    """Return those of the absent `singles` and `terms` that explain more of `response`.

    All are given as problem columns. `inside` marks the model's.
    """
    if problem.is_huge:
        clear = singles[:0] if dependence else clear_columns(problem, response, inside, _LEVELS[12])
        return [np.array([column]) for column in clear if column in singles][:_MOST_NAMED]
    # A term is tested whole if it is small, or has no more columns than a row has stored cells.
    widest = max(_WIDEST_TERM, problem.matrix.n_stored / problem.n_rows)
    terms = [term for term in terms if len(term) <= widest]
    tester = _Tester(problem, problem.absorbed.net(response), inside, dependence)
    found: list[np.ndarray] = []
    while len(found) < _MOST_NAMED and (clearest := tester.clearest(inside, singles, terms, level)):
        found.append(clearest.columns)
        inside = inside.copy()
        inside[clearest.columns] = True
        singles = singles[~inside[singles]]
        terms = [rest for term in terms if len(rest := term[~inside[term]]) > 1]
    return found


class _Tester:
    def __init__(
        self,
        problem: Estimation,
        response: np.ndarray,
        inside: np.ndarray,
        dependence: Dependence | None,
    ) -> None:
        self.problem = problem
        self.response = response
        self.dependence = dependence
        weighted = arrays.counted(response, problem.freq)
        self.scores = weighted @ problem.matrix
        self.total = float(weighted @ response)
        self.full: Regressed | None = None
        spare = problem.n_rows - problem.absorbed.rank - problem.width
        if problem.width <= CHEAP_SQUARE and 2 * spare >= problem.n_rows - inside.sum():
            self.full = self._regression(np.ones(problem.width, dtype=bool))

    def _regression(self, inside: np.ndarray) -> Regressed:
        return Regressed(self.problem, inside, self.scores, self.total)

    def clearest(
        self, inside: np.ndarray, singles: np.ndarray, terms: list[np.ndarray], level: float | None
    ) -> _Test | None:
        """Return the test with the smallest p-value, if that is significant."""
        if inside.sum() + self.problem.absorbed.rank + 2 > self.problem.nobs or not (
            len(singles) or terms
        ):
            return None
        model = self._regression(inside)
        if not is_new(model.rss, self.total) or model.rss <= self.problem.exact_squares:
            return None
        singles = singles[is_new(model.squares, self.problem.column_squares)[singles]]
        explained = model.scores[singles] ** 2 / model.squares[singles]
        strongest = np.argsort(-explained)[: _MOST_MEASURED if self.dependence else 1]
        tests = [self._test(model, explained[at], 1, singles[[at]], inside) for at in strongest]
        tests += [self._term_test(model, term) for term in terms]
        masked = list(self._masked_tests(model, singles))
        tests = sorted([*tests, *masked], key=lambda test: test.pvalue)
        if self.dependence:
            tests = [self._corrected(test, self.dependence) for test in tests[:_MOST_MEASURED]]
        best = min(tests, key=lambda test: test.pvalue, default=None)
        count = len(singles) + len(terms) + len(masked)
        level = level or float(np.interp(count, list(_LEVELS), list(_LEVELS.values())))
        return best if best and best.pvalue * count < level else None

    def _test(
        self,
        model: Regressed,
        explained: float,
        rank: int,
        columns: np.ndarray,
        beside: np.ndarray,
    ) -> _Test:
        df = model.df - rank
        rss = self.problem.noise_squares(model.rss - explained, df)
        if self.full is not None:
            rss = self.full.rss
            df = self.full.df
        if not rank or df < 1:
            return _Test(1.0, 0.0, rank, df, columns, beside)
        statistic = explained / rank / (max(rss, 1e-14 * self.total) / df)
        pvalue = float(special.fdtrc(rank, df, statistic))
        return _Test(pvalue, statistic, rank, df, columns, beside)

    def _term_test(self, model: Regressed, term: np.ndarray) -> _Test:
        loadings = model.loadings[:, term]
        gram = self.problem.gram_on(term) - loadings.T @ loadings
        values, vectors = new_directions(gram, self.problem.column_squares[term].max())
        parts = model.scores[term] @ vectors
        return self._test(model, parts**2 @ (1 / values), len(values), term, model.inside)

    def _masked_tests(self, model: Regressed, singles: np.ndarray) -> Iterator[_Test]:
        full = self.full
        if full is None or full.root.shape[1] < self.problem.width:
            return
        variances = arrays.column_squares(full.root.T, None)
        coefs = full.root @ full.explained
        for column in singles[variances[singles] * model.squares[singles] > _MASKED]:
            others = np.arange(self.problem.width) != column
            explained = coefs[column] ** 2 / variances[column]
            yield self._test(model, explained, 1, np.array([column]), others)

    def _corrected(self, test: _Test, dependence: Dependence) -> _Test:
        """Divide a statistic by its design effect."""
        if not test.statistic:
            return test
        problem = self.problem
        model = self._regression(test.beside)
        fitted = np.zeros((problem.width, len(test.columns) + 1))
        parts = np.column_stack([model.loadings[:, test.columns], model.explained])
        fitted[test.beside] = model.root @ parts
        net = np.column_stack([problem.matrix.block(ALL, test.columns), self.response])
        net -= problem.matrix @ fitted
        added = net[:, :-1]
        resid = net[:, -1]
        effect = dependence.design_effect(added, resid, problem.freq)
        # The design effect is relative to this model's noise, and not to the full one's.
        basis = added @ split_spectrum(arrays.gram(added, problem.freq))[0]
        explained = float(np.sum((arrays.counted(resid, problem.freq) @ basis) ** 2))
        df = model.df - test.rank
        rss = max(arrays.total(resid**2, problem.freq) - explained, 1e-14 * self.total)
        statistic = explained / test.rank / (rss / df) / effect.ratio
        return test._replace(pvalue=float(special.fdtrc(test.rank, min(df, effect.df), statistic)))
