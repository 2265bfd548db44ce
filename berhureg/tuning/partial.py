"""Least squares on a model's columns from cross-products, with those partialled out of the rest."""

from __future__ import annotations

import numpy as np

from berhureg.families.estimation import Estimation
from berhureg.matrices import arrays
from berhureg.matrices.rank import inverse_root


class Partialled:
    """The columns of a problem, less their regressions on those marked `inside`.

    Attributes
    ----------
    root
        A root of the inverse of the inside columns' Gram matrix. It makes them orthonormal.
    loadings
        Every column's products with that orthonormal basis.
    squares
        Every column's residual sum of squares.
    df
        The residual degrees of freedom.
    """

    def __init__(self, problem: Estimation, inside: np.ndarray) -> None:
        self.inside = inside
        products = problem.products(np.flatnonzero(inside))
        self.root = inverse_root(products[:, inside])
        self.loadings = self.root.T @ products
        self.squares = problem.column_squares - arrays.column_squares(self.loadings, None)
        self.df = problem.nobs - problem.absorbed.rank - self.root.shape[1]


class Regressed(Partialled):
    """The same for a response with cross-products `scores` and the sum of squares `total`.

    `explained` holds its coordinates in the orthonormal basis. The stored `scores` are net of that
    part, and `rss` is the residual sum of squares.
    """

    def __init__(
        self, problem: Estimation, inside: np.ndarray, scores: np.ndarray, total: float
    ) -> None:
        super().__init__(problem, inside)
        self.explained = scores[inside] @ self.root
        self.scores = scores - self.explained @ self.loadings
        self.rss = problem.noise_squares(total - float(self.explained @ self.explained), self.df)
