"""A fit by terms: type II tests and sums of squares, and shares of the explained variation.

A type II test takes a term after all the others that do not contain it. With ``b`` the coefficients
of the term ``T`` and of the interactions ``H`` that contain it, and ``V`` their covariance, it is
Wald's test of ``b_T - V_TH·V_HH⁻¹·b_H`` (Fox, Applied Regression Analysis, chapter 8). The sum of
squares is that statistic with ``(X'X)⁻¹`` for ``V``. Among collinear columns, ``b`` holds only the
estimable combinations.

The shares are squared CAR scores (Zuber and Strimmer, 2011, High-dimensional regression and
variable selection using CAR scores): ``R^(-1/2)·c``, for columns with correlations ``R`` among
themselves and ``c`` with the fitted values. Giving each term an orthonormal basis first, net of its
lower terms, is ours. It frees the shares from contrasts and origins.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from berhureg.design import lower_columns
from berhureg.fit.bundles import bundle_name, ties_of, total_rows
from berhureg.fit.value import Fit
from berhureg.inference.estimable import Estimable, Hypothesis
from berhureg.inference.hypotheses import Distribution, joint_test
from berhureg.inference.term_structure import higher_terms
from berhureg.matrices import ALL, arrays
from berhureg.matrices.protocol import WIDEST_SQUARE
from berhureg.matrices.rank import BY_PRODUCTS, new_directions, split_spectrum


def term_table(fit: Fit) -> pd.DataFrame:
    """Return a row for each term but the intercept, and then one for each bundle."""
    design = fit.design
    terms = [name for name, at in design.terms.items() if at != (design.intercept,)]
    hypotheses = _hypotheses(fit)
    names = list(hypotheses)
    table = pd.DataFrame(
        {"selected": False, "df": 0, "sum_sq": np.nan, "F": np.nan, "p_value": np.nan},
        pd.Index(dict.fromkeys([*terms, *names]), name="term"),
    ).assign(share=0.0)
    if not names:
        return table
    tests = np.array([_test(fit, *rows) for rows in hypotheses.values()])
    table.loc[names, "selected"] = True
    table.loc[names, "df"] = tests[:, 0].astype(int)
    table.loc[names, ["F", "p_value"]] = tests[:, 1:]
    table.loc[names, "share"] = np.nan
    if fit.in_model.sum() <= WIDEST_SQUARE:
        geometry = _Geometry(fit)
        if fit.family.is_additive:
            table.loc[names, "sum_sq"] = [geometry.squares(*rows) for rows in hypotheses.values()]
        table.loc[list(_in_model(fit)), "share"] = geometry.shares()
    return table


def term_shares(fit: Fit) -> dict[str, float]:
    """Return the `share` of each term in the model, or nothing if the model is too large."""
    terms = _in_model(fit)
    if not terms or fit.in_model.sum() > WIDEST_SQUARE:
        return {}
    return dict(zip(terms, _Geometry(fit).shares(), strict=True))


def _in_model(fit: Fit) -> dict[str, list[int]]:
    """Return the terms in the model, but for the intercept, with their columns that are in it."""
    inside = fit.in_model & fit.design.slopes
    terms = {name: [j for j in at if inside[j]] for name, at in fit.design.terms.items()}
    return {name: at for name, at in terms.items() if at}


def _hypotheses(fit: Fit) -> dict[str, Hypothesis]:
    """Return the rows of ``b_T`` and of ``b_H`` for each term in the model, and for each bundle."""
    estimable = Estimable(fit)
    terms = fit.design.terms
    higher = higher_terms(fit.design)
    found = {}
    for name in _in_model(fit):
        above = [column for other in higher[name] for column in terms[other]]
        found[name] = estimable.hypothesis(terms[name], above)
    for members, row in zip(fit.bundle_members, total_rows(fit.params, fit.bundles), strict=True):
        found[bundle_name(members)] = Hypothesis(row[None], np.zeros((0, len(row))))
    return found


def _net_of(own: np.ndarray, above: np.ndarray, signs: np.ndarray | None = None) -> np.ndarray:
    """Return ``V_TH·V_HH⁻¹``, given the rows for ``T`` and for ``H`` of a root of ``V``."""
    root, _ = split_spectrum(arrays.counted(above, signs) @ above.T)
    return arrays.counted(own, signs) @ above.T @ root @ root.T


def _test(fit: Fit, own: np.ndarray, above: np.ndarray) -> tuple[int, float, float]:
    """Return the degrees of freedom, F and the p-value."""
    if len(above):
        covariance = fit.covariance
        loadings = [covariance.loadings(rows[:, covariance.columns]) for rows in (own, above)]
        if any(np.isnan(part).any() for part in loadings):
            return len(own), np.nan, np.nan
        # What a bound holds fixed has no variance to adjust for.
        varies = ~covariance.is_constant(loadings[1], above[:, covariance.columns])
        own = own - _net_of(loadings[0], loadings[1][varies], covariance.signs) @ above[varies]
    reference = Distribution.of(fit)
    statistic, rank, pvalue = joint_test(fit, own, reference)
    return rank, statistic if reference.use_t or not rank else statistic / rank, pvalue


class _Geometry:
    """The model's columns, centred and scaled: their `gram` matrix, and their `coefs`."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        sample = fit.sample
        standardized = fit.scaled_columns(fit.in_model)
        problem = standardized.problem
        varying = np.arange(problem.n_free, problem.width)
        columns = standardized.coordinates.columns[varying]
        self.places = {int(column): place for place, column in enumerate(columns)}
        self.columns = columns
        self.sizes = standardized.coordinates.sizes[varying]
        self.coefs = fit.params[columns] * self.sizes
        self.gram = problem.gram_on(varying)
        self.ties = ties_of(fit.params, fit.bundles, columns, 1 / self.sizes)
        root, null = split_spectrum(self.ties.T @ self.gram @ self.ties)
        self.root = self.ties @ root
        self.null = self.ties @ null
        self.centred = self.gram
        if fit.has_constant and sample.intercept is None:
            ones = np.ones(problem.n_rows) if sample.weights is None else np.sqrt(sample.weights)
            sums = arrays.counted(ones, sample.freq) @ problem.matrix.take(ALL, varying)
            self.centred = self.gram - np.outer(sums, sums) / sample.total_importance

    def _at(self, columns: list[int]) -> list[int]:
        return [self.places[column] for column in columns if column in self.places]

    def squares(self, own: np.ndarray, above: np.ndarray) -> float:
        """Return the type II sum of squares of some combinations, or NaN if none is estimable."""
        own = own[:, self.columns] / self.sizes
        above = above[:, self.columns] / self.sizes
        involved = np.vstack([own, above])
        # A bundle is one column, so its members have no sums of squares of their own.
        if not np.allclose(involved @ self.ties @ self.ties.T, involved, rtol=1e-6, atol=0.0):
            return np.nan
        lengths = np.linalg.norm(involved / np.sqrt(self.gram.diagonal()), axis=1, keepdims=True)
        if not len(own) or (np.abs(involved @ self.null) > BY_PRODUCTS * lengths).any():
            return np.nan
        own = own - _net_of(own @ self.root, above @ self.root) @ above
        rows = own @ self.root
        return float(np.sum((own @ self.coefs @ split_spectrum(rows @ rows.T)[0]) ** 2))

    def shares(self) -> np.ndarray:
        """Divide the variation of the fitted values among the terms in the model."""
        terms = list(_in_model(self.fit).values())
        lower = lower_columns(self.fit.design)
        below = [set().union(*(lower.get(j, ()) for j in at)).difference(at) for at in terms]
        bases = [
            self._basis(self._at(at), self._at(sorted(its)))
            for at, its in zip(terms, below, strict=True)
        ]
        basis = np.hstack(bases)
        products = basis.T @ self.centred
        values, vectors = new_directions(products @ basis, 1.0)
        scores = vectors @ (products @ self.coefs @ vectors / np.sqrt(values))
        owners = np.repeat(np.arange(len(terms)), [part.shape[1] for part in bases])
        parts = np.bincount(owners, scores**2, len(terms))
        return parts / (parts.sum() or np.nan)

    def _basis(self, own: list[int], below: list[int]) -> np.ndarray:
        """Return the combinations of all columns that span, orthonormally, what a term adds."""
        gram = self.centred
        root, _ = split_spectrum(gram[np.ix_(below, below)])
        loadings = root.T @ gram[np.ix_(below, own)]
        net = gram[np.ix_(own, own)] - loadings.T @ loadings
        values, vectors = new_directions(net, self.gram.diagonal()[own].max(initial=0.0))
        whitening = vectors / np.sqrt(values)
        basis = np.zeros((len(gram), len(values)))
        basis[own] = whitening
        basis[below] = -root @ loadings @ whitening
        return basis
