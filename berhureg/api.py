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
    """Build a penalized linear regression, fitted by least squares.

    This is the penalized counterpart of R's ``lm``. If the response may have outliers, use `rlm`.
    By default, the adaptive BerHu penalty selects the predictors and shrinks their coefficients.

    Parameters
    ----------
    formula : str
        A formula as in R, such as ``"y ~ . - id + log(x)"``. It is evaluated as Python code.
        Factors after a bar, as in ``"y ~ x | firm + year"``, are absorbed as fixed effects.
    data : DataFrame
        A pandas or polars data frame, an Arrow table, a dict of arrays or a record array.
    **options
        The main options are `penalty` (by default ``"adaptive-berhu"``; ``"none"`` gives the
        unpenalized fit), `unpenalized`, `select`, `weights`, `missing` and `resistant`.
        `PenalizedHuber` describes these and all the others.

    Returns
    -------
    PenalizedHuber
        The model, not yet fitted. Its `fit` method chooses λ and returns the results.

    Examples
    --------
    >>> import berhureg
    >>> data = berhureg.datasets.load_prostate()
    >>> res = berhureg.ols("lpsa ~ lcavol + lweight + age", data).fit()
    >>> print(res.selected)
    ['lcavol', 'lweight']
    """
    return PenalizedHuber._from_formula(formula, data, "ls", options, caller_namespace(1))


@checks.takes(SharedKeywords)
def rlm(formula: str, data: Any, **options: Unpack[SharedKeywords]) -> PenalizedHuber:
    """Build a penalized linear regression that is robust to outliers in the response.

    It minimizes Huber's loss, whose scale is estimated together with the coefficients. To resist
    bad leverage points as well, give ``resistant=True``. By default, the adaptive BerHu penalty
    selects the predictors and shrinks their coefficients.

    Parameters
    ----------
    formula : str
        A formula as in R, such as ``"y ~ . - id + log(x)"``. It is evaluated as Python code.
        Factors after a bar, as in ``"y ~ x | firm + year"``, are absorbed as fixed effects.
    data : DataFrame
        A pandas or polars data frame, an Arrow table, a dict of arrays or a record array.
    **options
        The main options are `penalty` (by default ``"adaptive-berhu"``; ``"none"`` gives the
        unpenalized fit), `unpenalized`, `select`, `weights`, Huber's threshold `M`, `missing` and
        `resistant`. `PenalizedHuber` describes these and all the others.

    Returns
    -------
    PenalizedHuber
        The model, not yet fitted. Its `fit` method chooses λ and returns the results.

    Examples
    --------
    >>> import berhureg
    >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
    >>> print(res.selected)
    ['lcavol', 'lweight', 'age', 'lbph', 'svi', 'lcp', 'pgg45']
    """
    return PenalizedHuber._from_formula(formula, data, "huber", options, caller_namespace(1))


@checks.takes(SharedKeywords)
def quantreg(
    formula: str, data: Any, q: float = 0.5, **options: Unpack[SharedKeywords]
) -> PenalizedHuber:
    """Build a penalized quantile regression.

    It models a quantile of the response by minimizing the check loss. Unlike in statsmodels, the
    quantile is given here, and not to `fit`. By default, the adaptive BerHu penalty selects the
    predictors and shrinks their coefficients.

    Parameters
    ----------
    formula : str
        A formula as in R, such as ``"y ~ . - id + log(x)"``. It is evaluated as Python code.
    data : DataFrame
        A pandas or polars data frame, an Arrow table, a dict of arrays or a record array.
    q : float
        The quantile, by default the median.
    **options
        The main options are `penalty` (by default ``"adaptive-berhu"``; ``"none"`` gives the
        unpenalized fit), `unpenalized`, `select`, `weights`, `missing` and `resistant`.
        `PenalizedHuber` describes these and all the others.

    Returns
    -------
    PenalizedHuber
        The model, not yet fitted. Its `fit` method chooses λ and returns the results.

    Examples
    --------
    >>> import berhureg
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> res = berhureg.quantreg("foodexp ~ income", data, q=0.9, penalty="none").fit()
    >>> print(res.params.round(2).to_dict())
    {'Intercept': 67.35, 'income': 0.69}
    """
    return PenalizedHuber._from_formula(
        formula, data, "quantile", {**options, "q": q}, caller_namespace(1)
    )


@checks.takes(SharedKeywords)
def logit(formula: str, data: Any, **options: Unpack[SharedKeywords]) -> PenalizedHuber:
    """Build a penalized logistic regression.

    It models the log-odds of an event, from a binary response or from successes out of trials. By
    default, the adaptive BerHu penalty selects the predictors and shrinks their coefficients.

    Parameters
    ----------
    formula : str
        A formula as in R, such as ``"y ~ . - id + log(x)"``. It is evaluated as Python code.
        The response has two classes: numbers, booleans or labels. The second is the event.
        For successes out of trials, write ``cbind(successes, failures)`` or
        ``successes + failures``, or give the share of successes with the trials as `weights`.
    data : DataFrame
        A pandas or polars data frame, an Arrow table, a dict of arrays or a record array.
    **options
        The main options are `penalty` (by default ``"adaptive-berhu"``; ``"none"`` gives the
        unpenalized fit), `unpenalized`, `select`, `weights`, `missing` and `resistant`.
        `PenalizedHuber` describes these and all the others.

    Returns
    -------
    PenalizedHuber
        The model, not yet fitted. Its `fit` method chooses λ and returns the results.

    Examples
    --------
    >>> import berhureg
    >>> from statsmodels.datasets import anes96
    >>> data = anes96.load_pandas().data
    >>> res = berhureg.logit("vote ~ PID + selfLR", data).fit()
    >>> print(res.params.round(2).to_dict())
    {'Intercept': -6.4, 'PID': 1.06, 'selfLR': 0.58}
    """
    return PenalizedHuber._from_formula(formula, data, "logit", options, caller_namespace(1))


@checks.takes(SharedKeywords)
def poisson(formula: str, data: Any, **options: Unpack[SharedKeywords]) -> PenalizedHuber:
    """Build a penalized Poisson regression for counts.

    It models the logarithm of the mean count. For overdispersed counts, see `negativebinomial`. By
    default, the adaptive BerHu penalty selects the predictors and shrinks their coefficients.

    Parameters
    ----------
    formula : str
        A formula as in R, such as ``"y ~ . - id + log(x)"``. It is evaluated as Python code.
    data : DataFrame
        A pandas or polars data frame, an Arrow table, a dict of arrays or a record array.
    **options
        The main options are `penalty` (by default ``"adaptive-berhu"``; ``"none"`` gives the
        unpenalized fit), `unpenalized`, `select`, `weights`, `offset`, `exposure`, `missing` and
        `resistant`. `PenalizedHuber` describes these and all the others.

    Returns
    -------
    PenalizedHuber
        The model, not yet fitted. Its `fit` method chooses λ and returns the results.

    Examples
    --------
    >>> import berhureg
    >>> from statsmodels.datasets import anes96
    >>> data = anes96.load_pandas().data
    >>> res = berhureg.poisson("TVnews ~ age", data, penalty="none").fit()
    >>> print(res.params.round(2).to_dict())
    {'Intercept': 0.49, 'age': 0.02}
    """
    return PenalizedHuber._from_formula(formula, data, "poisson", options, caller_namespace(1))


@checks.takes(SharedKeywords)
def negativebinomial(
    formula: str, data: Any, alpha: float | None = None, **options: Unpack[SharedKeywords]
) -> PenalizedHuber:
    """Build a penalized negative binomial regression, for overdispersed counts.

    It models the logarithm of the mean count, with a variance that may exceed the mean. By default,
    the adaptive BerHu penalty selects the predictors and shrinks their coefficients.

    Parameters
    ----------
    formula : str
        A formula as in R, such as ``"y ~ . - id + log(x)"``. It is evaluated as Python code.
    data : DataFrame
        A pandas or polars data frame, an Arrow table, a dict of arrays or a record array.
    alpha : float, optional
        The variance is ``μ + alpha·μ²``, so R's ``theta`` is ``1/alpha``. By default it is
        estimated. It is not the penalty parameter, which is `lam` in `fit`.
    **options
        The main options are `penalty` (by default ``"adaptive-berhu"``; ``"none"`` gives the
        unpenalized fit), `unpenalized`, `select`, `weights`, `offset`, `exposure`, `missing` and
        `resistant`. `PenalizedHuber` describes these and all the others.

    Returns
    -------
    PenalizedHuber
        The model, not yet fitted. Its `fit` method chooses λ and returns the results.

    Examples
    --------
    >>> import berhureg
    >>> from statsmodels.datasets import anes96
    >>> data = anes96.load_pandas().data
    >>> res = berhureg.negativebinomial("TVnews ~ age", data, penalty="none").fit()
    >>> print(f"{res.alpha:.2f}")
    0.30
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

    It minimizes half the deviance of the family plus a penalty. By default, the adaptive BerHu
    penalty selects the predictors and shrinks their coefficients.

    Parameters
    ----------
    formula : str
        A formula as in R, such as ``"y ~ . - id + log(x)"``. It is evaluated as Python code.
    data : DataFrame
        A pandas or polars data frame, an Arrow table, a dict of arrays or a record array.
    family : str or statsmodels family
        ``"gaussian"`` has the identity link, and ``"binomial"`` the logit. ``"poisson"``,
        ``"negativebinomial"``, ``"gamma"`` and ``"tweedie"`` have the log link. A family object of
        statsmodels must have the same link.
    var_power : float, optional
        Under ``"tweedie"``, the variance is proportional to the mean to this power, from 1 to 2.
        At 1 that is the quasi-Poisson model.
    **options
        The main options are `penalty` (by default ``"adaptive-berhu"``; ``"none"`` gives the
        unpenalized fit), `unpenalized`, `select`, `weights`, `offset`, `exposure`, `missing` and
        `resistant`. `PenalizedHuber` describes these and all the others.

    Returns
    -------
    PenalizedHuber
        The model, not yet fitted. Its `fit` method chooses λ and returns the results.

    Examples
    --------
    >>> import berhureg
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> res = berhureg.glm("foodexp ~ log(income)", data, "gamma", penalty="none").fit()
    >>> print(res.params.round(2).to_dict())
    {'Intercept': 0.51, 'log(income)': 0.86}
    """
    if isinstance(family, str) or family is None:
        family = LOSS_NAMES[check_choice("family", (family or "gaussian").lower(), LOSS_NAMES)]
    given = {**options, "var_power": var_power}
    return PenalizedHuber._from_formula(formula, data, family, given, caller_namespace(1))
