"""The design effects that the second stage needs, from a sandwich's meat summed in one pass.

They are the ratios of `Dependence.design_effect`, with two approximations. The residuals are those
of the fit of every column, and the clusters are taken to be of like sizes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from berhureg.matrices.arrays import gram, total
from berhureg.matrices.rank import inverse_root, least_squares
from berhureg.partitioned.expansions import Expander
from berhureg.partitioned.meats import Scores, meat_pass
from berhureg.partitioned.newton import Track
from berhureg.preprocessing.dependence import DesignEffect

_LEAST_VISIBLE = 0.01
"""A direction that is spread less over the clusters depends on one only, and gets no design
effect."""


class SummedDependence:
    """Measures design effects among the rows that are condensed at an `anchor`."""

    def __init__(self, expander: Expander, anchor: Track, clusters: Sequence[str]) -> None:
        problem = anchor.base
        coefs, scale = anchor.around[:2]
        self._meat, self._sets, _ = meat_pass(expander, Scores(coefs, scale), clusters)
        predictor = problem.predictor(coefs)
        weights = problem.family.expansion(problem, predictor, problem.width).curvature
        score = problem.loss.score(problem.response, predictor, scale)
        self._variance = total(score**2 / weights, problem.freq) / problem.nobs
        self._gram = problem.gram
        cells = problem.matrix.block() * np.sqrt(weights)[:, None]
        self._information = gram(cells, problem.freq)
        lengths = np.linalg.norm(cells, axis=0)
        lengths[lengths == 0] = 1.0
        self._cells = cells / lengths
        self._lengths = lengths

    def design_effect(
        self, added: np.ndarray, resid: np.ndarray, freq: np.ndarray | None
    ) -> DesignEffect:
        """Measure it for the (n × q) columns `added`, which are net of the rest of the model."""
        basis = least_squares(self._cells, added) / self._lengths[:, None]
        basis = basis @ inverse_root(basis.T @ self._information @ basis)
        if not basis.size or not self._variance > 0:
            return DesignEffect()

        def ratio(meat: np.ndarray) -> float:
            return max(float(np.mean((meat @ basis * basis).sum(axis=0))) / self._variance, 1e-8)

        if self._meat is not None:
            return DesignEffect(ratio(self._meat), math.inf)
        effects = []
        for own in self._sets:
            is_visible = (
                own.visibility(basis.T @ self._gram @ basis, basis)[0].mean() > _LEAST_VISIBLE
            )
            effect = DesignEffect(
                ratio(own.meat) * own.n_clusters / (own.n_clusters - 1), own.n_clusters - 1.0
            )
            effects.append(effect if is_visible else DesignEffect())
        return effects[0] if len(effects) == 1 else DesignEffect.of_two_ways(*effects)
