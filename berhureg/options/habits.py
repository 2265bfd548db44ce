"""What to write in place of the options and members that other libraries have."""

from __future__ import annotations

from collections.abc import Collection

from berhureg.errors import suggest

_PENALTY_LEVEL = (
    "The penalty parameter is lam, an option of fit() and of the estimators. The loss is a sum "
    "over rows, not a mean, so the lasso's alpha in scikit-learn and statsmodels, or lambda in "
    "glmnet, is lam/(2n) under least squares and lam/n under the other likelihoods."
)
_MIXING = "To mix the lasso and ridge, use penalty='elastic-net', with parameters lam and lam2."
_RENAMED = {"random_state": "seed", "nfolds": "cv", "foldid": "cv", "newdata": "data"}
_OPTIONS = {
    **dict.fromkeys(("lambda_", "lambda", "C"), _PENALTY_LEVEL),
    **dict.fromkeys(("L1_wt", "l1_ratio"), _MIXING),
    **dict.fromkeys(
        ("q", "tau", "quantile"),
        "The quantile is an option of the model, as in quantreg(..., q=0.9).",
    ),
    **dict.fromkeys(
        ("maxiter", "max_iter", "tol", "start_params"),
        "The solver needs no settings: it runs until the duality gap closes, and warns if not.",
    ),
    "alpha": f"{_PENALTY_LEVEL} As for glmnet's alpha: t{_MIXING[1:]}",
    "family": "Give the family to glm(), as in glm(formula, data, family='gamma').",
}
_OF_PREDICTIONS = dict.fromkeys(
    ("alpha", "interval"), "For intervals, use get_prediction(data).summary_frame(alpha)."
)
_MEMBERS = {
    "fit_regularized": f"fit() applies the model's penalty. {_PENALTY_LEVEL}",
    "get_influence": "Use leverage, cooks_distance, resid_pearson and outliers().",
    "get_robustcov_results": "Pass cov_type and cov_kwds to fit() or to refit().",
    "summary2": "Use summary(), or tidy() for a data frame.",
    "coef_": "Use params.",
}


def option_hint(name: str, known: Collection[str]) -> str:
    """Return a sentence, after a space, on an option that is not among the `known` ones."""
    pointers = _OPTIONS | (_OF_PREDICTIONS if "exog" in known and "data" in known else {})
    if name in pointers:
        return f" {pointers[name]}"
    return suggest(_RENAMED.get(name, name), known)


def no_member(owner: object, name: str) -> AttributeError:
    """Return the error for a member that does not exist, with a pointer if there is one."""
    pointer = f". {_MEMBERS[name]}" if name in _MEMBERS else ""
    text = f"{type(owner).__name__!r} object has no attribute {name!r}{pointer}"
    return AttributeError(text, name=name, obj=owner)
