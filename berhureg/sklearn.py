"""The model as scikit-learn's estimators."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from berhureg.counts import are_counts
from berhureg.design.data.columns import dense
from berhureg.design.encoding.from_sparse import checked_cells, stays_sparse
from berhureg.design.formula.levels import level_label
from berhureg.errors import InputError, MissingDependencyError, check_choice
from berhureg.families import FAMILIES
from berhureg.families.weighting import count_rows
from berhureg.fit.model import Model
from berhureg.model import PenalizedHuber
from berhureg.notes.advice import passes
from berhureg.objective.problem import Constraints
from berhureg.options import checks
from berhureg.options.fit_options import FitKeywords
from berhureg.options.model_options import ModelKeywords
from berhureg.tuning.preparation import check_feasible

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
    from sklearn.metrics import r2_score
    from sklearn.utils.metadata_routing import get_routing_for_object
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise MissingDependencyError(
        "berhureg.sklearn needs scikit-learn 1.6 or later, which comes with the 'sklearn' extra: "
        "pip install 'berhureg[sklearn]'."
    ) from error

__all__ = ["PenalizedHuberRegressor", "PenalizedLogisticClassifier"]


def _among(given: dict[str, Any], keywords: type) -> dict[str, Any]:
    return {name: value for name, value in given.items() if name in checks.declared(keywords)}


def _defaults(estimator: type) -> dict[str, Any]:
    parameters = inspect.signature(estimator).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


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


class _Penalized(BaseEstimator):
    """What the regressor and the classifier share."""

    def _keep(self, arguments: dict[str, Any]) -> None:
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def _options(self) -> dict[str, Any]:
        return dict(self.get_params())

    def _coded(self, response: np.ndarray) -> np.ndarray:
        return response

    def _shaped(self, slopes: np.ndarray, intercept: float) -> tuple[np.ndarray, Any]:
        return slopes, intercept

    @property
    def _missing(self) -> str:
        return getattr(self, "missing", "raise")

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Choose the penalty parameter λ and fit the model.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix
            The predictors, with a row per observation.
        y : array_like
            The response.
        sample_weight : array_like, optional
            A weight for each row. See the notes of the class.
        groups : array_like, optional
            A label for each row, for `cv`. The constructor's `groups` labels the columns instead.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> import berhureg
        >>> from berhureg.sklearn import PenalizedLogisticClassifier
        >>> data = berhureg.datasets.load_prostate()
        >>> X, y = data[["lcavol", "lpsa"]], data["svi"]
        >>> classifier = PenalizedLogisticClassifier().fit(X, y)
        >>> print(classifier.coef_.round(1).tolist())
        [[1.2, 1.5]]
        """
        return self._fit(X, y, sample_weight, groups)

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any, **by_row: Any) -> Self:
        for name in ("results_", "coef_", "intercept_", "lam_", "scale_"):
            self.__dict__.pop(name, None)  # a fit that fails must not leave an older one behind
        matrix, response = validate_data(
            self,
            self._readable(X),
            y,
            dtype=np.float64,
            y_numeric=not is_classifier(self),
            ensure_min_samples=2,
            **self._checks,
        )
        response = self._coded(response)
        given = self._options()
        labels = next((d.index for d in (X, y) if isinstance(d, pd.DataFrame | pd.Series)), None)
        endog = response if labels is None else pd.Series(response, labels)
        model = self._model(matrix, endog, _row_weights(sample_weight, len(response)), by_row)
        given["groups"] = None if groups is None else np.asarray(groups)
        if given["solver"] == "newton" and model._value.options.constraints is not None:
            given["solver"] = "auto"
        relax = checks.flag("relax", given["relax"])
        results = model.fit(lam=given["lam"], progress=False, **_among(given, FitKeywords))
        self.results_ = results.relax() if relax else results
        params = self.results_.params.to_numpy(copy=True)
        column = model._value.design.intercept
        first = min(model._value.design.recipe.copied.values())
        intercept = 0.0
        if given["fit_intercept"] and column is not None:
            # A constant column of X may serve as the intercept; scikit-learn keeps the two apart.
            intercept = float(params[column] * self.results_._value.given_sample.constant)
            params[column] = 0.0
        self.coef_, self.intercept_ = self._shaped(
            params[first : first + matrix.shape[1]], intercept
        )
        self.lam_ = self.results_.lam
        self.scale_ = self.results_.scale
        return self

    @property
    def _checks(self) -> dict[str, Any]:
        imputes = check_choice("missing", self._missing, ("raise", "impute")) == "impute"
        return {"ensure_all_finite": "allow-nan" if imputes else True, "accept_sparse": "csr"}

    def _readable(self, X: Any) -> Any:
        if isinstance(X, pd.DataFrame):
            # scikit-learn would make a bare matrix of sparse columns, and read any fill value as 0.
            types = {
                name: t.subtype for name, t in X.dtypes.items() if isinstance(t, pd.SparseDtype)
            }
            return X.astype(types) if types else X
        return checked_cells(X) if stays_sparse(X) and self._missing != "impute" else dense(X)

    def _model(
        self, X: Any, y: Any, weights: np.ndarray | None, by_row: dict[str, Any]
    ) -> PenalizedHuber:
        given = self._options()
        names = getattr(self, "feature_names_in_", None)
        exog = X if names is None else pd.DataFrame(X, getattr(y, "index", None), names, copy=False)
        options = _among(given, ModelKeywords)
        built = PenalizedHuber(
            y, exog, given["loss"], given["fit_intercept"], weights=weights, **options, **by_row
        )
        model = built._value
        given_weights = model.design.weights
        # Sample weights multiply each row's loss, which a precision does not do under Huber's.
        if given_weights is not None and count_rows(
            model.options.family, model.design.endog, given_weights
        ):
            design = replace(model.design, weights=None, freq_weights=given_weights)
            model = replace(model, design=design, projection=None)
        if checks.flag("positive", given["positive"]):
            model = _with_positive_slopes(model, given["fit_intercept"])
        return built._of(model)

    def get_metadata_routing(self) -> Any:
        """Return the metadata that this estimator requests from scikit-learn's routing.

        `groups` is requested only if `cv` needs it, or if ``set_fit_request`` asked for it.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest
            The requests of each method.

        Examples
        --------
        >>> import berhureg
        >>> from berhureg.sklearn import PenalizedHuberRegressor
        >>> routing = PenalizedHuberRegressor().get_metadata_routing()
        >>> print(routing.fit.requests["groups"])
        False
        """
        request = super().get_metadata_routing()
        if request.fit.requests.get("groups") is None:
            request = copy.deepcopy(request)
            needed = bool(get_routing_for_object(self.cv).consumes("split", ["groups"]))
            request.fit.add_request(param="groups", alias=needed)
        return request

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._missing == "impute"
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks the options that came later.
        super().__setstate__({**_defaults(type(self)), **state})

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _linear(self, X: ArrayLike, exposure: ArrayLike | None = None) -> np.ndarray:
        check_is_fitted(self)
        matrix = validate_data(
            self, self._readable(X), dtype=np.float64, reset=False, **self._checks
        )
        if exposure is None and self.results_._value.design.offset is not None:
            raise InputError("The fit had an exposure, so pass exposure= here too: 1 gives rates.")
        if self._missing == "impute" or exposure is not None:
            values = None if exposure is None else np.broadcast_to(exposure, matrix.shape[0])
            return np.array(self.results_.predict(matrix, exposure=values, which="linear"))
        return np.ravel(matrix @ self.coef_.T + self.intercept_)


class PenalizedHuberRegressor(RegressorMixin, _Penalized):
    """Robust, sparse linear regression that tunes its own penalty.

    Parameters
    ----------
    loss, penalty, M, L, q, var_power, gamma, standardize, pilot, penalty_weights, groups, resistant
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
        With ``"impute"``, `fit` and `predict` impute NaN in `X`. Then `coef_` alone predicts only
        the complete rows.
    fit_intercept : bool
        Whether to fit an intercept.
    lam, lam2, criterion, df, cv, rule, scoring, max_selected, solver, seed, n_jobs
        As for `berhureg.PenalizedHuber.fit`.

    Attributes
    ----------
    coef_ : numpy.ndarray
        The coefficients, exactly 0 where not selected.
    intercept_, lam_, scale_ : float
        The intercept, the penalty parameter λ and the scale.
    results_ : berhureg.PenalizedHuberResults
        The whole result, with its summary and plots.

    Notes
    -----
    Whole numbers in `sample_weight` are frequency weights, as usual in scikit-learn. Other
    weights are relative: they are scaled to a mean of 1, so that their scale does not matter.
    Under Poisson's loss, the weights of a non-integer response are never frequency weights.
    Under the Gamma loss they are always precision weights, like the group sizes behind means.

    Examples
    --------
    >>> import berhureg
    >>> from berhureg.sklearn import PenalizedHuberRegressor
    >>> data = berhureg.datasets.load_prostate()
    >>> X, y = data[["lcavol", "lweight", "age"]], data["lpsa"]
    >>> regressor = PenalizedHuberRegressor().fit(X, y)
    >>> print(regressor.results_.selected)
    ['lcavol', 'lweight']
    """

    @checks.known_keywords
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
        q: float = 0.5,
        var_power: float | None = None,
        scoring: Any = None,
    ) -> None:
        self._keep(locals())

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Self:
        """Choose the penalty parameter λ and fit the model.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix
            The predictors, with a row per observation.
        y : array_like
            The response.
        sample_weight : array_like, optional
            A weight for each row. See the notes of the class.
        groups : array_like, optional
            A label for each row, for `cv`. The constructor's `groups` labels the columns instead.
        exposure : array_like, optional
            Under a log link, the time or size over which each response was observed.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> import berhureg
        >>> from berhureg.sklearn import PenalizedHuberRegressor
        >>> data = berhureg.datasets.load_prostate()
        >>> X, y = data[["lcavol", "lweight", "age"]], data["lpsa"]
        >>> regressor = PenalizedHuberRegressor().fit(X, y)
        >>> print(regressor.coef_.round(2).tolist())
        [0.57, 0.58, 0.0]
        """
        values = None if exposure is None else np.asarray(exposure)
        return self._fit(X, y, sample_weight, groups, exposure=values)

    def _model(
        self, X: Any, y: Any, weights: np.ndarray | None, by_row: dict[str, Any]
    ) -> PenalizedHuber:
        model = super()._model(X, y, weights, by_row)
        if model.event is not None and not np.isin(y, (0, 1)).all():
            raise InputError(
                "Under loss='logit' the regressor predicts a probability, so y must be 0 or 1. For "
                "other labels, use PenalizedLogisticClassifier."
            )
        return model

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        name = getattr(self, "loss", None)
        if isinstance(name, str) and name in FAMILIES:
            check = FAMILIES[name](M=1.345, q=0.5, var_power=1.5).check_response
            tags.target_tags.positive_only = not passes(check, np.array([-1.0, 1.0]), "y")
        return tags

    def predict(self, X: ArrayLike, exposure: ArrayLike | None = None) -> np.ndarray:
        """Predict the response.

        A model that was fitted with an `exposure` needs one here too.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix
            The predictors, with a row per observation.
        exposure : array_like, optional
            Under a log link, the time or size over which each response was observed.

        Returns
        -------
        numpy.ndarray
            A prediction for each row.

        Examples
        --------
        >>> import berhureg
        >>> from berhureg.sklearn import PenalizedHuberRegressor
        >>> data = berhureg.datasets.load_prostate()
        >>> X, y = data[["lcavol", "lweight", "age"]], data["lpsa"]
        >>> regressor = PenalizedHuberRegressor().fit(X, y)
        >>> print(regressor.predict(X.head(2)).round(2).tolist())
        [0.89, 0.98]
        """
        linear = self._linear(X, exposure)
        return self.results_._value.family.mean(linear)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> float:
        """Return the R² of the predictions for the rows `X`.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix
            The predictors, with a row per observation.
        y : array_like
            The response.
        sample_weight : array_like, optional
            A weight for each row.
        exposure : array_like, optional
            Under a log link, the time or size over which each response was observed.

        Returns
        -------
        float
            The coefficient of determination.

        Examples
        --------
        >>> import berhureg
        >>> from berhureg.sklearn import PenalizedHuberRegressor
        >>> data = berhureg.datasets.load_prostate()
        >>> X, y = data[["lcavol", "lweight", "age"]], data["lpsa"]
        >>> regressor = PenalizedHuberRegressor().fit(X, y)
        >>> print(f"{regressor.score(X, y):.2f}")
        0.59
        """
        return float(r2_score(y, self.predict(X, exposure), sample_weight=sample_weight))


class PenalizedLogisticClassifier(ClassifierMixin, _Penalized):
    """Sparse logistic regression for two classes, which tunes its own penalty.

    Parameters
    ----------
    penalty, lam, lam2, L, gamma, standardize, pilot, penalty_weights, unpenalized, groups
        As for `PenalizedHuberRegressor`.
    fit_intercept, criterion, df, cv, rule, solver, seed, n_jobs, relax, bounds, positive
        As for `PenalizedHuberRegressor`.
    max_selected : int, optional
        The most columns to select.
    class_weight : dict or "balanced", optional
        A weight for each class, or weights that give the two classes the same total. They are
        scaled to a mean of 1, and the probabilities are those of the reweighted classes.
    scoring, resistant, missing
        As for `PenalizedHuberRegressor`.

    Attributes
    ----------
    classes_ : numpy.ndarray
        The two labels, of which the second is the event.
    coef_, intercept_ : numpy.ndarray
        The (1 × p) coefficients and the (1) intercept of the log-odds.
    lam_ : float
        The penalty parameter λ.
    results_ : berhureg.PenalizedHuberResults
        The whole result, with its summary and plots.

    Notes
    -----
    Whole numbers in `sample_weight` are frequency weights, unless they differ by class alone. Other
    weights are relative, and the standard errors are then HC1.

    Examples
    --------
    >>> import berhureg
    >>> from berhureg.sklearn import PenalizedLogisticClassifier
    >>> data = berhureg.datasets.load_prostate()
    >>> X, y = data[["lcavol", "lpsa"]], data["svi"]
    >>> classifier = PenalizedLogisticClassifier().fit(X, y)
    >>> print(classifier.results_.selected)
    ['lcavol', 'lpsa']
    """

    @checks.known_keywords
    def __init__(
        self,
        *,
        penalty: str = "adaptive-berhu",
        lam: ArrayLike | None = None,
        lam2: ArrayLike | None = None,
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
        relax: bool = False,
        bounds: Any = None,
        positive: bool = False,
        max_selected: int | None = None,
        class_weight: Any = None,
        scoring: Any = None,
        resistant: bool = False,
        missing: str = "raise",
    ) -> None:
        self._keep(locals())

    def _options(self) -> dict[str, Any]:
        return {**self.get_params(), "loss": "logit"}

    def _coded(self, response: np.ndarray) -> np.ndarray:
        check_classification_targets(response)
        self.classes_, codes = np.unique(response, return_inverse=True)
        if len(self.classes_) > 2:
            raise InputError(
                f"Only binary classification is supported, and y has {len(self.classes_)} classes. "
                "Wrap the estimator in OneVsRestClassifier."
            )
        return np.asarray(codes)

    def _model(
        self, X: Any, y: Any, weights: np.ndarray | None, by_row: dict[str, Any]
    ) -> PenalizedHuber:
        factors = self._class_factors(np.asarray(y), weights)
        if factors is not None and weights is not None and are_counts(weights):
            by_row = {"freq_weights": weights}
            weights = None
        if factors is not None:
            weights = factors if weights is None else factors * weights
        built = super()._model(X, y, weights, by_row)
        event = level_label(self.classes_.tolist()[-1]).removesuffix(".0")
        return built._of(replace(built._value, design=replace(built._value.design, event=event)))

    def _class_factors(self, codes: np.ndarray, weights: np.ndarray | None) -> np.ndarray | None:
        """Return each row's `class_weight`, at a mean of 1, unless the classes weigh the same."""
        totals = np.bincount(codes, weights, len(self.classes_))
        given = self.class_weight
        if given is None or not totals.all():
            return None
        if isinstance(given, Mapping) and set(given) <= set(self.classes_.tolist()):
            values = [given.get(label, 1.0) for label in self.classes_.tolist()]
            factors = np.array([checks.positive_number("class_weight", v) for v in values])
        elif isinstance(given, str) and given == "balanced":
            factors = 1 / totals
        else:
            raise InputError(
                f"class_weight must be 'balanced', or a dict on the classes "
                f"{self.classes_.tolist()}, and it is {given!r}."
            )
        return (factors * totals.sum() / (factors @ totals))[codes] if np.ptp(factors) else None

    def _shaped(self, slopes: np.ndarray, intercept: float) -> tuple[np.ndarray, Any]:
        return slopes[None], np.array([intercept])

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """Return the log-odds of the second class for the rows `X`.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix
            The predictors, with a row per observation.

        Returns
        -------
        numpy.ndarray
            The log-odds of each row.

        Examples
        --------
        >>> import berhureg
        >>> from berhureg.sklearn import PenalizedLogisticClassifier
        >>> data = berhureg.datasets.load_prostate()
        >>> X, y = data[["lcavol", "lpsa"]], data["svi"]
        >>> classifier = PenalizedLogisticClassifier().fit(X, y)
        >>> print(classifier.decision_function(X.tail(1)).round(2).tolist())
        [4.54]
        """
        return self._linear(X)

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Return each class's probability for the rows `X`.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix
            The predictors, with a row per observation.

        Returns
        -------
        numpy.ndarray
            A row per observation, and a column for each of `classes_`.

        Examples
        --------
        >>> import berhureg
        >>> from berhureg.sklearn import PenalizedLogisticClassifier
        >>> data = berhureg.datasets.load_prostate()
        >>> X, y = data[["lcavol", "lpsa"]], data["svi"]
        >>> classifier = PenalizedLogisticClassifier().fit(X, y)
        >>> print(classifier.predict_proba(X.tail(1)).round(2).tolist())
        [[0.01, 0.99]]
        """
        return np.asarray(special.expit(np.outer(self._linear(X), [-1, 1])))

    def predict_log_proba(self, X: ArrayLike) -> np.ndarray:
        """Return the log of each class's probability, which stays finite far from the boundary.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix
            The predictors, with a row per observation.

        Returns
        -------
        numpy.ndarray
            A row per observation, and a column for each of `classes_`.

        Examples
        --------
        >>> import berhureg
        >>> from berhureg.sklearn import PenalizedLogisticClassifier
        >>> data = berhureg.datasets.load_prostate()
        >>> X, y = data[["lcavol", "lpsa"]], data["svi"]
        >>> classifier = PenalizedLogisticClassifier().fit(X, y)
        >>> print(classifier.predict_log_proba(X.tail(1)).round(2).tolist())
        [[-4.55, -0.01]]
        """
        return np.asarray(special.log_expit(np.outer(self._linear(X), [-1, 1])))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the likelier class for the rows `X`.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix
            The predictors, with a row per observation.

        Returns
        -------
        numpy.ndarray
            One of `classes_` for each row.

        Examples
        --------
        >>> import berhureg
        >>> from berhureg.sklearn import PenalizedLogisticClassifier
        >>> data = berhureg.datasets.load_prostate()
        >>> X, y = data[["lcavol", "lpsa"]], data["svi"]
        >>> classifier = PenalizedLogisticClassifier().fit(X, y)
        >>> print(classifier.predict(X.tail(1)).tolist())
        [1]
        """
        is_event = self._linear(X) > 0
        return np.asarray(self.classes_[is_event.astype(int)])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
