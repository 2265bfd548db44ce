"""An analysis, and the ways in which it can be handed to the package.

A route takes an `Analysis` and the options of `fit`. It returns the result, and a function that
turns rows of the table into what that result predicts from.
"""

import pickle
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from unittest import mock

import pandas as pd
from scipy import sparse
from sklearn.base import clone, is_classifier

import berhureg
from berhureg.design.data import limits
from berhureg.sklearn import PenalizedHuberRegressor, PenalizedLogisticClassifier

# These are the names that the columns of a bare matrix get too.
SLOPES = ("x1", "x2", "x3", "x4", "x5")


def unchanged(value):
    return value


def by_formula(analysis, settings):
    formula = f"y ~ {analysis.right}"
    data = analysis.container(analysis.data)
    model = berhureg.PenalizedHuber.from_formula(formula, data, analysis.loss, **analysis.options)
    return model.fit(solver=analysis.solver, **settings), analysis.container


@dataclass(frozen=True)
class Analysis:
    """One way to put an analysis. The sites' effects are always in the model, unpenalized."""

    loss: str
    data: pd.DataFrame
    right: str = " + ".join([*SLOPES, "C(site)"])
    options: dict = field(default_factory=lambda: {"unpenalized": "C(site)"})
    solver: str = "newton"
    route: Callable = by_formula
    container: Callable = unchanged
    stored: Callable = unchanged  # each result passes through this before it is used
    units: tuple = (1.0,) * len(SLOPES)  # what each column of the table has been multiplied by

    def but(self, **changes):
        return replace(self, **changes)

    def given(self, **options):
        return self.but(options=self.options | options)

    def assign(self, **columns):
        return self.but(data=self.data.assign(**columns))


def _as_matrix(analysis):
    """Return a function that codes rows as numbers, and the options that suit its columns."""
    sites = sorted(set(analysis.data["site"]))[1:]

    def coded(rows):
        dummies = {f"site {site}": 1.0 * (rows["site"] == site) for site in sites}
        return rows[list(SLOPES)].assign(**dummies)

    options = {
        name: analysis.data[value].to_numpy() if name.endswith("weights") else value
        for name, value in analysis.options.items()
    }
    return coded, options | {"unpenalized": [len(SLOPES) + at for at in range(len(sites))]}


def by_arrays(analysis, settings):
    coded, options = _as_matrix(analysis)

    def held(rows):
        return analysis.container(coded(rows).to_numpy())

    response = analysis.data["y"].to_numpy()
    model = berhureg.PenalizedHuber(response, held(analysis.data), analysis.loss, **options)
    return model.fit(solver=analysis.solver, **settings), held


def kept_sparse(route):
    """Return a route on which the design stays sparse, small though it is."""

    def sparse_route(analysis, settings):
        with mock.patch.object(limits, "is_better_sparse", return_value=True):
            result, held = route(analysis, settings)
        assert result.model._value.design.matrix.is_sparse
        return result, held

    return sparse_route


def by_sparse_matrix(analysis, settings):
    return kept_sparse(by_arrays)(analysis.but(container=sparse.csc_array), settings)


class _Estimated:
    """A fitted estimator that answers as a result does, from its own attributes where it can."""

    def __init__(self, estimator, arguments):
        self._estimator = estimator.fit(*arguments)
        self._arguments = arguments
        self.params = pd.Series(estimator.coef_.ravel(), estimator.feature_names_in_)

    def __getattr__(self, name):
        return getattr(self._estimator.results_, name)

    def relax(self):
        return _Estimated(clone(self._estimator).set_params(relax=True), self._arguments)

    def predict(self, rows):
        if is_classifier(self._estimator):
            return self._estimator.predict_proba(rows)[:, 1]
        return self._estimator.predict(rows)


def by_estimator(analysis, settings):
    coded, options = _as_matrix(analysis)
    sample_weight = options.pop("freq_weights", options.pop("weights", None))
    if analysis.loss == "logit":
        estimator = PenalizedLogisticClassifier()
    else:
        estimator = PenalizedHuberRegressor(loss=analysis.loss)
    estimator.set_params(solver=analysis.solver, **options, **settings)
    return _Estimated(estimator, (coded(analysis.data), analysis.data["y"], sample_weight)), coded


def through_a_file(result):
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder) / "result")
        return berhureg.load(Path(folder) / "result")


def through_pickle(result):
    return pickle.loads(pickle.dumps(result))
