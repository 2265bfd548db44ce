"""A fit by terms: type II tests and sums of squares, and shares of the explained variation.

A type II test takes a term after all the others that do not contain it. With ``b`` the coefficients
of the term ``T`` and of the interactions ``H`` that contain it, and ``V`` their covariance, it is
Wald's test of ``b_T - V_TH·V_HH⁻¹·b_H`` (Fox, Applied Regression Analysis, chapter 8). The sum of
squares is that statistic with ``(X'X)⁻¹`` for ``V``.

The shares are squared CAR scores (Zuber and Strimmer, 2011, High-dimensional regression and
variable selection using CAR scores): ``R^(-1/2)·c``, for columns with correlations ``R`` among
themselves and ``c`` with the fitted values. Giving each term an orthonormal basis first, net of its
lower terms, is ours. It frees the shares from contrasts and origins.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from berhureg.design import lower_columns
from berhureg.fit.value import Fit
from berhureg.inference.hypotheses import Law, joint_test
from berhureg.inference.term_structure import higher_terms
from berhureg.matrices import ALL, arrays
from berhureg.preprocessing.standardize import standardize

_MOST_COLUMNS = 5000
"""A larger model gets no sums of squares or shares, whose cost grows with the cube of its size."""


def term_table(fit: Fit) -> pd.DataFrame:
    """Return a row for each term but the intercept."""
    design = fit.design
    inside = fit.in_model
    terms = {
        name: [column for column in at if inside[column]]
        for name, at in design.terms.items()
        if at != (design.intercept,)
    }
    present = {name: at for name, at in terms.items() if at}
    higher = higher_terms(design)
    above = {name: [j for other in higher[name] for j in terms[other]] for name in present}
    table = pd.DataFrame(
        {"selected": False, "df": 0, "sum_sq": np.nan, "F": np.nan, "p_value": np.nan},
        pd.Index(terms, name="term"),
    ).assign(share=0.0)
    if not present:
        return table
    names = list(present)
    loadings = np.zeros((len(inside), fit.covariance.factor.shape[1]))
    loadings[fit.covariance.columns] = fit.covariance.coefficient_loadings()
    tests = np.array([_test(fit, loadings, present[name], above[name]) for name in names])
    table.loc[names, "selected"] = True
    table.loc[names, "df"] = tests[:, 0].astype(int)
    table.loc[names, ["F", "p_value"]] = tests[:, 1:]
    table.loc[names, "share"] = np.nan
    if inside.sum() <= _MOST_COLUMNS:
        geometry = _Geometry(fit)
        if fit.loss.is_additive:
            table.loc[names, "sum_sq"] = [geometry.squares(present[n], above[n]) for n in names]
        table.loc[names, "share"] = geometry.shares(list(present.values()))
    return table


def _net_of(own: np.ndarray, above: np.ndarray, signs: np.ndarray | None = None) -> np.ndarray:
    """Return ``V_TH·V_HH⁻¹``, given the rows for ``T`` and for ``H`` of a root of ``V``."""
    root, _ = arrays.split_spectrum(arrays.counted(above, signs) @ above.T)
    return arrays.counted(own, signs) @ above.T @ root @ root.T


def _test(
    fit: Fit, loadings: np.ndarray, own: list[int], above: list[int]
) -> tuple[int, float, float]:
    """Return the degrees of freedom, F and the p-value."""
    tested = [column for column in own if fit.bse[column] > 0]
    above = [column for column in above if not fit.bse[column] <= 0]
    if len(tested) < len(own) or np.isnan(loadings[above]).any():
        return len(own), np.nan, np.nan
    matrix = np.zeros((len(own), len(fit.params)))
    matrix[np.arange(len(own)), own] = 1.0
    above = [column for column in above if fit.bse[column] > 0]
    matrix[:, above] = -_net_of(loadings[own], loadings[above], fit.covariance.signs)
    law = Law.of(fit)
    statistic, rank, pvalue = joint_test(fit, matrix, law)
    return rank, statistic if law.use_t else statistic / rank, pvalue


class _Geometry:
    """The model's columns, centred and scaled: their `gram` matrix, and their `coefs`."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        sample = fit.sample
        weights = np.where(fit.in_model, 1.0, np.inf)
        plain = replace(
            fit.model.options, weights=weights, terms=None, constraints=None, standardize=True
        )
        standardized = standardize(sample, plain)
        problem = standardized.problem
        varying = np.arange(problem.n_free, problem.width)
        columns = standardized.coordinates.columns[varying]
        self.places = {int(column): place for place, column in enumerate(columns)}
        self.coefs = fit.params[columns] * standardized.coordinates.sizes[varying]
        self.gram = problem.gram_on(varying)
        self.root, self.null = arrays.split_spectrum(self.gram)
        self.centred = self.gram
        if fit.has_constant and sample.intercept is None:
            ones = np.ones(problem.n_rows) if sample.weights is None else np.sqrt(sample.weights)
            sums = arrays.counted(ones, sample.freq) @ problem.matrix.take(ALL, varying)
            self.centred = self.gram - np.outer(sums, sums) / sample.total_importance

    def _at(self, columns: list[int]) -> list[int]:
        return [self.places[column] for column in columns if column in self.places]

    def squares(self, own: list[int], above: list[int]) -> float:
        """Return a term's type II sum of squares, or NaN if it is collinear with others."""
        own = self._at(own)
        above = self._at(above)
        involved = [*own, *above]
        sizes = np.sqrt(self.gram.diagonal()[involved])
        if (np.abs(self.null[involved]) * sizes[:, None] > 1e-6).any():
            return np.nan
        slopes = _net_of(self.root[own], self.root[above])
        rows = self.root[own] - slopes @ self.root[above]
        estimates = self.coefs[own] - slopes @ self.coefs[above]
        return float(np.sum((estimates @ arrays.split_spectrum(rows @ rows.T)[0]) ** 2))

    def shares(self, terms: list[list[int]]) -> np.ndarray:
        """Divide the variation of the fitted values among some terms, given by their columns."""
        lower = lower_columns(self.fit.design)
        below = [set().union(*(lower.get(j, ()) for j in at)).difference(at) for at in terms]
        bases = [
            self._basis(self._at(at), self._at(sorted(its)))
            for at, its in zip(terms, below, strict=True)
        ]
        basis = np.hstack(bases)
        products = basis.T @ self.centred
        values, vectors = np.linalg.eigh(products @ basis)
        vectors = vectors[:, values > 1e-10]
        scores = vectors @ (products @ self.coefs @ vectors / np.sqrt(values[values > 1e-10]))
        owners = np.repeat(np.arange(len(terms)), [part.shape[1] for part in bases])
        parts = np.bincount(owners, scores**2, len(terms))
        return parts / (parts.sum() or np.nan)

    def _basis(self, own: list[int], below: list[int]) -> np.ndarray:
        """Return the combinations of all columns that span, orthonormally, what a term adds."""
        gram = self.centred
        root, _ = arrays.split_spectrum(gram[np.ix_(below, below)])
        loadings = root.T @ gram[np.ix_(below, own)]
        values, vectors = np.linalg.eigh(gram[np.ix_(own, own)] - loadings.T @ loadings)
        new = values > 1e-12 * self.gram.diagonal()[own].max(initial=0.0)
        whitening = vectors[:, new] / np.sqrt(values[new])
        basis = np.zeros((len(gram), new.sum()))
        basis[own] = whitening
        basis[below] = -root @ loadings @ whitening
        return basis
