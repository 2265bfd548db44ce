"""Judge held-out predictions by a scorer of scikit-learn, which is imported when first used."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np

from berhureg.errors import InputError, MissingDependencyError, suggest
from berhureg.families import Family
from berhureg.families.held_out import as_scored
from berhureg.preprocessing.inputs import Sample

_AS_IN_GLMNET = {
    "auc": "roc_auc",
    "class": "accuracy",
    "mae": "neg_mean_absolute_error",
    "mse": "neg_mean_squared_error",
}

_OF_MEANS = re.compile(r"mae|mse|r2|explained_variance|d2_absolute.*|neg_(mean|median|root|max)_.*")
"""These score the fitted means, which for two classes are the probabilities and not the labels."""

UNSAVED = "a scorer of your own"
"""What a saved result has in place of a callable."""


def scoring_name(scoring: Any) -> str:
    """Name a scorer for a report."""
    return "own score" if callable(scoring) or scoring == UNSAVED else str(scoring)


def scorer_for(scoring: Any) -> Any:
    """Return the scorer that a name or a callable stands for."""
    try:
        from sklearn import metrics
    except ImportError as error:
        raise MissingDependencyError("`scoring` needs scikit-learn. Install it.") from error
    if callable(scoring):
        try:
            return metrics.check_scoring(None, scoring)
        except ValueError as error:
            raise InputError(f"{error} Wrap it in sklearn.metrics.make_scorer().") from error
    if scoring == UNSAVED:
        raise InputError("This result was tuned by a scorer that was not saved. Fit it again.")
    names = [*_AS_IN_GLMNET, *metrics.get_scorer_names()]
    if not isinstance(scoring, str) or scoring not in names:
        raise InputError(
            f"scoring must be a scorer of scikit-learn, or its name, such as 'auc', and it is "
            f"{scoring!r}.{suggest(str(scoring), names)}"
        )
    return metrics.get_scorer(_AS_IN_GLMNET.get(scoring, scoring))


def negated_scores(scoring: Any, family: Family, tested: Sample, fits: np.ndarray) -> np.ndarray:
    """Return minus the score of each of the (m × n) linear predictors, which lack the offset."""
    scorer = scorer_for(scoring)
    fits = fits if tested.offset is None else fits + tested.offset
    rows, response, weights, classes = as_scored(family, tested.response, tested.shares)
    keywords = {"sample_weight": weights / weights.mean()} if np.ptp(weights) else {}
    predictor = _predictor(family, None if _OF_MEANS.fullmatch(str(scoring)) else classes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # as on the precision of a fit that predicts no event
        try:
            scores = np.array(
                [scorer(predictor, f[rows, None], response, **keywords) for f in fits]
            )
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"scoring={scoring!r} cannot score this model: {error}") from error
    if not np.isfinite(scores).any():
        raise InputError(
            f"scoring={scoring!r} is undefined in a fold, as when that has one class. Use fewer "
            "folds."
        )
    return np.where(np.isfinite(scores), -scores, np.finfo(np.float32).max)


def _predictor(family: Family, classes: np.ndarray | None) -> Any:
    """Return an estimator whose one feature is the linear predictor."""
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

    class Regressor(RegressorMixin, BaseEstimator):
        def predict(self, X: np.ndarray) -> np.ndarray:
            return family.mean(X[:, 0])

    class Classifier(ClassifierMixin, BaseEstimator):
        classes_ = classes

        def decision_function(self, X: np.ndarray) -> np.ndarray:
            return X[:, 0]

        def predict_proba(self, X: np.ndarray) -> np.ndarray:
            return family.mean(np.hstack([-X, X]))

        def predict(self, X: np.ndarray) -> np.ndarray:
            return 1 * (X[:, 0] > 0)

    return Regressor() if classes is None else Classifier()
