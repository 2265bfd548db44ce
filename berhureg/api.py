"""The functions that build a model from a formula, one for each kind of response."""

from __future__ import annotations

from typing import Any, Unpack

from berhureg.design import caller_namespace
from berhureg.errors import check_choice
from berhureg.families.foreign import LOSS_NAMES
from berhureg.families.negative_binomial import NegativeBinomial
from berhureg.model import PenalizedHuber
from berhureg.options import checks
from berhureg.options.model_options import SharedKeywords


@checks.takes(SharedKeywords)
def ols(formula: str, data: Any, **options: Unpack[SharedKeywords]) -> PenalizedHuber:
    """Build a penalized model under least squares.

    Parameters
    ----------
    formula : str
        As in R or statsmodels, such as ``"y ~ . - id + log(x)"``. It runs Python code.
        Factors after a bar, as in ``"y ~ x | firm + year"``, are absorbed.
    data : DataFrame
        pandas or polars; also an Arrow table, a dict of arrays or a record array.

    Returns
    -------
    PenalizedHuber
        Call its `fit`. The class describes the other parameters.
    """
    return PenalizedHuber._from_formula(formula, data, "ls", options, caller_namespace(1))


@checks.takes(SharedKeywords)
def rlm(formula: str, data: Any, **options: Unpack[SharedKeywords]) -> PenalizedHuber:
    """Build a penalized model under Huber's loss with concomitant scale.

    Parameters
    ----------
    formula : str
        As in R or statsmodels, such as ``"y ~ . - id + log(x)"``. It runs Python code.
        Factors after a bar, as in ``"y ~ x | firm + year"``, are absorbed.
    data : DataFrame
        pandas or polars; also an Arrow table, a dict of arrays or a record array.

    Returns
    -------
    PenalizedHuber
        Call its `fit`. The class describes the other parameters.
    """
    return PenalizedHuber._from_formula(formula, data, "huber", options, caller_namespace(1))


@checks.takes(SharedKeywords)
def quantreg(
    formula: str, data: Any, q: float = 0.5, **options: Unpack[SharedKeywords]
) -> PenalizedHuber:
    """Build a penalized model of a quantile of the response.

    Parameters
    ----------
    formula : str
        As in R or statsmodels, such as ``"y ~ . - id + log(x)"``. It runs Python code.
    data : DataFrame
        pandas or polars; also an Arrow table, a dict of arrays or a record array.
    q : float
        The quantile, by default the median.

    Returns
    -------
    PenalizedHuber
        Call its `fit`. The class describes the other parameters.
    """
    return PenalizedHuber._from_formula(
        formula, data, "quantile", {**options, "q": q}, caller_namespace(1)
    )


@checks.takes(SharedKeywords)
def logit(formula: str, data: Any, **options: Unpack[SharedKeywords]) -> PenalizedHuber:
    """Build a penalized logistic regression.

    Parameters
    ----------
    formula : str
        As in R or statsmodels, such as ``"y ~ . - id + log(x)"``. It runs Python code.
        The response has two classes: numbers, booleans or labels. The second is the event.
        For successes out of trials, write ``cbind(successes, failures)`` or
        ``successes + failures``, or give the share of successes with the trials as `weights`.
    data : DataFrame
        pandas or polars; also an Arrow table, a dict of arrays or a record array.

    Returns
    -------
    PenalizedHuber
        Call its `fit`. The class describes the other parameters.
    """
    return PenalizedHuber._from_formula(formula, data, "logit", options, caller_namespace(1))


@checks.takes(SharedKeywords)
def poisson(formula: str, data: Any, **options: Unpack[SharedKeywords]) -> PenalizedHuber:
    """Build a penalized Poisson regression for counts.

    Parameters
    ----------
    formula : str
        As in R or statsmodels, such as ``"y ~ . - id + log(x)"``. It runs Python code.
    data : DataFrame
        pandas or polars; also an Arrow table, a dict of arrays or a record array.

    Returns
    -------
    PenalizedHuber
        Call its `fit`. The class describes the other parameters.
    """
    return PenalizedHuber._from_formula(formula, data, "poisson", options, caller_namespace(1))


@checks.takes(SharedKeywords)
def negativebinomial(
    formula: str, data: Any, alpha: float | None = None, **options: Unpack[SharedKeywords]
) -> PenalizedHuber:
    """Build a penalized negative binomial regression, for overdispersed counts.

    Parameters
    ----------
    formula : str
        As in R or statsmodels, such as ``"y ~ . - id + log(x)"``. It runs Python code.
    data : DataFrame
        pandas or polars; also an Arrow table, a dict of arrays or a record array.
    alpha : float, optional
        The variance is ``μ + alpha·μ²``, so R's ``theta`` is ``1/alpha``. By default it is
        estimated. It is not the penalty level, which is `lam` in `fit`.

    Returns
    -------
    PenalizedHuber
        Call its `fit`. The class describes the other parameters.
    """
    family = NegativeBinomial.of(checks.optional(checks.positive_number)("alpha", alpha))
    return PenalizedHuber._from_formula(formula, data, family, options, caller_namespace(1))


@checks.takes(SharedKeywords)
def glm(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    var_power: float | None = None,
    **options: Unpack[SharedKeywords],
) -> PenalizedHuber:
    """Build a penalized generalized linear model.

    Parameters
    ----------
    formula : str
        As in R or statsmodels, such as ``"y ~ . - id + log(x)"``. It runs Python code.
    data : DataFrame
        pandas or polars; also an Arrow table, a dict of arrays or a record array.
    family : str or statsmodels family
        ``"gaussian"`` has the identity link, and ``"binomial"`` the logit. ``"poisson"``,
        ``"negativebinomial"``, ``"gamma"`` and ``"tweedie"`` have the log link. A family object of
        statsmodels must have the same link.
    var_power : float, optional
        Under ``"tweedie"``, the variance is in proportion to the mean to this power, from 1 to 2.
        At 1 that is the quasi-Poisson model.

    Returns
    -------
    PenalizedHuber
        Call its `fit`. The class describes the other parameters.
    """
    if isinstance(family, str) or family is None:
        family = LOSS_NAMES[check_choice("family", (family or "gaussian").lower(), LOSS_NAMES)]
    given = {**options, "var_power": var_power}
    return PenalizedHuber._from_formula(formula, data, family, given, caller_namespace(1))
