"""What the data can estimate when columns in the model are collinear.

A combination ``l'β`` is estimable if ``l`` is orthogonal to the null space of the model's columns
(Searle, 1971, Linear Models, chapter 5). Where two factors share a level, a term's estimable
combinations are what it adds to the other terms, which is what R's ``drop1`` tests.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from berhureg.fit.value import Fit
from berhureg.matrices.rank import BY_PRODUCTS, new_directions, null_space


class Hypothesis(NamedTuple):
    """Estimable combinations, as rows over the coefficients.

    Those `above` involve only the interactions that contain a term. The term's `own` are the
    further ones that its columns bring.
    """

    own: np.ndarray
    above: np.ndarray


class Estimable:
    """The estimable combinations of a fit's coefficients.

    Attributes
    ----------
    aliased
        The columns that were dropped as collinear from terms that are in the model. They count as
        present, so that no result depends on the order of the terms.
    """

    def __init__(self, fit: Fit) -> None:
        self.inside = inside = fit.in_model
        self.aliased = self._dropped = np.zeros(0, dtype=int)
        self._units = np.ones(len(inside))
        self._null = self._wider_null = np.zeros((len(inside), 0))
        self._terms = list(map(list, fit.selected_terms.values()))
        # A ridge or a constraint identifies what the data alone do not.
        if fit.shrinkage or fit.model.options.constraints is not None:
            return
        present = inside | (fit.model.options.weights == 0)
        if not fit.covariance.null.size and np.array_equal(present, inside):
            return
        scaled = fit.scaled_columns(present)
        problem = scaled.problem
        varying = np.arange(problem.n_free, problem.width)
        columns = scaled.coordinates.columns[varying]
        lengths = np.sqrt(problem.column_squares[varying])
        _, null = problem.matrix.split(problem.freq, varying, lengths)
        in_terms = np.isin(columns, [column for term in self._terms for column in term])
        self.aliased = columns[in_terms & ~inside[columns]]
        self._dropped = columns[~inside[columns]]
        self._units[columns] = scaled.coordinates.sizes[varying] * lengths
        self._wider_null = np.zeros((len(inside), null.shape[1]))
        self._wider_null[columns] = null
        self._null = self._wider_null @ null_space(null[~in_terms], BY_PRODUCTS)
        self._columns = columns
        self._correlations = problem.gram_on(varying) / np.outer(lengths, lengths)

    def hypothesis(self, columns: Sequence[int], above: Sequence[int] = ()) -> Hypothesis:
        """Return what can be estimated of some columns, beside the columns `above` them.

        Terms that were dropped whole count as present, unless that leaves nothing to test.
        """
        found = self._hypothesis(columns, above, self._wider_null, self._dropped)
        if len(found.own) or len(self._dropped) == len(self.aliased):
            return found
        return self._hypothesis(columns, above, self._null, self.aliased)

    def _hypothesis(
        self, columns: Sequence[int], above: Sequence[int], null: np.ndarray, dropped: np.ndarray
    ) -> Hypothesis:
        columns, above = (
            [j for j in at if self.inside[j] or j in dropped] for at in (columns, above)
        )
        return Hypothesis(self._rows(columns, above, null), self._rows(above, [], null))

    def _rows(self, columns: list[int], beside: list[int], null: np.ndarray) -> np.ndarray:
        """Return a basis of the estimable combinations, less those of the columns `beside`."""
        involved = [*columns, *beside]
        basis = np.eye(len(involved), len(columns))
        if np.abs(null[columns]).max(initial=0.0) > BY_PRODUCTS:
            free = null_space(null[involved].T, BY_PRODUCTS)
            _, sizes, mixes = np.linalg.svd(free[: len(columns)], full_matrices=False)
            basis = free @ mixes[sizes > BY_PRODUCTS].T * self._units[involved, None]
        rows = np.zeros((basis.shape[1], len(self.inside)))
        rows[:, involved] = basis.T
        return rows * self.inside

    def following(self, changes: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """Return how all the columns follow (m × k) `changes` in the `moved` ones.

        A term that is collinear with those moves by its regression on what it shares with them.
        So a continent takes its own countries along, and "no line" takes "no backup". That is ours.
        """
        result = np.zeros((len(changes), len(self.inside)))
        is_linked = (np.abs(self._null @ self._null[moved].T) > BY_PRODUCTS).any(axis=1)
        is_linked[moved] = False
        if not is_linked.any():
            return result
        linked = [column for term in self._terms if is_linked[term].any() for column in term]
        follows = np.isin(self._columns, linked) & ~np.isin(self._columns, moved)
        others = self._columns[follows]
        shared = (self._null * np.isin(np.arange(len(self.inside)), moved)[:, None])[self._columns]
        products = shared.T @ self._correlations
        values, axes = new_directions(products @ shared, 1.0)
        slopes = axes / values @ (axes.T @ products[:, follows])
        scaled = changes / self._units[moved]
        result[:, others] = scaled @ self._null[moved] @ slopes * self._units[others]
        return result
