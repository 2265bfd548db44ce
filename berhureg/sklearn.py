"""The model as a scikit-learn estimator."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from berhureg.design.data.columns import dense
from berhureg.design.data.rows import are_counts
from berhureg.design.encoding.from_sparse import stays_sparse
from berhureg.errors import InputError, MissingDependencyError, check_choice
from berhureg.fit import checks
from berhureg.fit.fit_options import FitKeywords
from berhureg.fit.model_options import ModelKeywords
from berhureg.fit.value import Model
from berhureg.model import PenalizedHuber
from berhureg.objective.problem import Constraints
from berhureg.tuning.preparation import check_feasible

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.metadata_routing import get_routing_for_object
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise MissingDependencyError(
        "berhureg.sklearn needs scikit-learn 1.6 or later, which comes with the 'sklearn' extra: "
        "pip install 'berhureg[sklearn]'."
    ) from error

__all__ = ["PenalizedHuberRegressor"]


def _among(given: dict[str, Any], keywords: type) -> dict[str, Any]:
    return {name: value for name, value in given.items() if name in checks.declared(keywords)}


def _row_weights(sample_weight: ArrayLike | None, n_rows: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weights = checks.non_negative_array("sample_weight", np.asarray(sample_weight))
    if not weights.any():
        raise InputError("sample_weight is zero in every row.")
    if not are_counts(weights):
        weights /= weights.max()
        weights /= weights[weights > 0].mean()
    return np.full(n_rows, weights[0]) if len(weights) == 1 else weights


def _with_positive_slopes(model: Model, fit_intercept: bool) -> Model:
    """Add a bound of 0 on each column of `X`, unless it serves as the intercept."""
    design = model.design
    columns = [
        j for j in design.recipe.copied.values() if j != design.intercept or not fit_intercept
    ]
    if not columns:
        return model
    width = len(design.exog_names)
    rows = -1.0 * np.equal.outer(columns, np.arange(width))
    rules = Constraints(rows, np.zeros(len(rows)), np.zeros(len(rows), dtype=bool))
    if (given := model.options.constraints) is not None:
        rules = Constraints(*map(np.concatenate, zip(given, rules, strict=True)))
        check_feasible(rules, np.arange(width))
    return replace(model, options=replace(model.options, constraints=rules))


class PenalizedHuberRegressor(RegressorMixin, BaseEstimator):
    """Robust, sparse linear regression that tunes its own penalty.

    Parameters
    ----------
    loss, penalty, M, L, gamma, standardize, pilot, penalty_weights, groups, resistant
        As for `berhureg.PenalizedHuber`.
    unpenalized : list, optional
        Names or positions of the columns that always stay in.
    bounds : dict, optional
        ``{name or position: (low, high)}``, with None for no limit.
    positive : bool
        Whether to keep all of `coef_` at 0 or above. Bounds are solved by cvxpy, whatever `solver`.
    relax : bool
        Whether to run the second stage, `berhureg.PenalizedHuberResults.relax`.
    missing : {"raise", "impute"}
        With ``"impute"``, `fit` and `predict` fill NaN in `X`. Then `coef_` alone predicts only the
        rows without holes.
    fit_intercept : bool
        Whether to fit an intercept.
    lam, lam2, criterion, df, cv, rule, max_selected, solver, seed, n_jobs
        As for `berhureg.PenalizedHuber.fit`.

    Attributes
    ----------
    coef_ : numpy.ndarray
        The coefficients, exactly 0 where not selected.
    intercept_, lam_, scale_ : float
        The intercept, the penalty level and the scale.
    results_ : berhureg.PenalizedHuberResults
        The whole result, with its summary and plots.

    Notes
    -----
    Whole numbers in `sample_weight` count rows, as scikit-learn's convention has it. Other
    weights are relative: they are scaled to a mean of 1, so that their scale does not matter.
    """

    def __init__(
        self,
        *,
        loss: str = "huber",
        penalty: str = "adaptive-berhu",
        lam: ArrayLike | None = None,
        lam2: ArrayLike | None = None,
        M: float = 1.345,
        L: float = 1.345,
        gamma: float = 1.0,
        standardize: bool = True,
        pilot: str = "auto",
        penalty_weights: Any = None,
        unpenalized: Any = None,
        fit_intercept: bool = True,
        criterion: str | None = None,
        df: str | None = None,
        cv: Any = 5,
        rule: str = "min",
        solver: str = "newton",
        seed: int = 0,
        n_jobs: int | None = None,
        groups: Any = None,
        resistant: bool | str = False,
        relax: bool = False,
        missing: str = "raise",
        bounds: Any = None,
        positive: bool = False,
        max_selected: int | None = None,
    ) -> None:
        for name, value in dict(locals()).items():
            if name != "self":
                setattr(self, name, value)

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> PenalizedHuberRegressor:
        """Fit the model to the rows `X` and the response `y`, and return the estimator.

        Here `groups` labels the rows, for `cv`. The constructor's `groups` labels the columns.
        """
        for name in ("results_", "coef_", "intercept_", "lam_", "scale_"):
            self.__dict__.pop(name, None)  # a fit that fails must not leave an older one behind
        matrix, response = validate_data(
            self,
            self._readable(X),
            y,
            dtype=np.float64,
            y_numeric=True,
            ensure_min_samples=2,
            **self._checks,
        )
        given = self.get_params()
        labels = next((d.index for d in (X, y) if isinstance(d, pd.DataFrame | pd.Series)), None)
        endog = response if labels is None else pd.Series(response, labels)
        model = self._model(matrix, endog, _row_weights(sample_weight, len(response)))
        given["groups"] = None if groups is None else np.asarray(groups)
        if given["solver"] == "newton" and model._value.options.constraints is not None:
            given["solver"] = "auto"
        relax = checks.flag("relax", given["relax"])
        results = model.fit(given["lam"], progress=False, **_among(given, FitKeywords))
        self.results_ = results.relax() if relax else results
        params = self.results_.params.to_numpy(copy=True)
        column = model._value.design.intercept
        first = min(model._value.design.recipe.copied.values())
        self.coef_ = params[first : first + matrix.shape[1]]
        self.intercept_ = 0.0
        if given["fit_intercept"] and column is not None:
            # A constant column of X may serve as the intercept; scikit-learn keeps the two apart.
            self.intercept_ = float(params[column] * model._value.sample.constant)
            params[column] = 0.0
        self.lam_ = self.results_.lam
        self.scale_ = self.results_.scale
        return self

    @property
    def _checks(self) -> dict[str, Any]:
        imputes = check_choice("missing", self.missing, ("raise", "impute")) == "impute"
        return {"ensure_all_finite": "allow-nan" if imputes else True, "accept_sparse": "csr"}

    def _readable(self, X: Any) -> Any:
        return X if stays_sparse(X) and self.missing != "impute" else dense(X)

    def _model(self, X: Any, y: Any, weights: np.ndarray | None) -> PenalizedHuber:
        given = self.get_params()
        names = getattr(self, "feature_names_in_", None)
        exog = X if names is None else pd.DataFrame(X, getattr(y, "index", None), names, copy=False)
        options = _among(given, ModelKeywords)
        built = PenalizedHuber(
            y, exog, given["loss"], given["fit_intercept"], weights=weights, **options
        )
        # Sample weights multiply each row's loss, as counts do, but need not be whole numbers.
        design = replace(
            built._value.design, weights=None, freq_weights=built._value.design.weights
        )
        filled = built._value.filled if weights is None else None
        model = replace(built._value, design=design, filled=filled)
        if checks.flag("positive", self.positive):
            model = _with_positive_slopes(model, self.fit_intercept)
        return built._of(model)

    def get_metadata_routing(self) -> Any:
        """Ask for `groups` only if `cv` needs them or ``set_fit_request`` said so."""
        request = super().get_metadata_routing()
        if request.fit.requests.get("groups") is None:
            request = copy.deepcopy(request)
            needed = bool(get_routing_for_object(self.cv).consumes("split", ["groups"]))
            request.fit.add_request(param="groups", alias=needed)
        return request

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks the options that came later.
        super().__setstate__({**PenalizedHuberRegressor().get_params(), **state})

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predict the response for the rows `X`."""
        check_is_fitted(self)
        matrix = validate_data(
            self, self._readable(X), dtype=np.float64, reset=False, **self._checks
        )
        if self.missing == "impute":
            return np.array(self.results_.predict(matrix))
        return matrix @ self.coef_ + self.intercept_
