"""The model."""

from __future__ import annotations

import copy
import functools
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from berhureg.design import caller_namespace, design_from_arrays, design_from_formula
from berhureg.design.formula.updates import updated_formula, variables_named
from berhureg.errors import InputError, warn
from berhureg.execution import Progress
from berhureg.fit.model import Model
from berhureg.fitting.steps import make_fit
from berhureg.options import checks
from berhureg.options.checks import P, T
from berhureg.options.fit_options import FitKeywords, resolve_fit_options
from berhureg.options.habits import no_member
from berhureg.options.model_options import ModelKeywords, resolve_family, row_options
from berhureg.partitioned.source import Source
from berhureg.report.ecosystem import is_anova
from berhureg.results import PenalizedHuberResults
from berhureg.results.base import Saveable, shown, wrap


class _Call(NamedTuple):
    """What a model was built from: the data or the arrays, and the caller's variables it names."""

    data: Any
    options: Mapping[str, Any]
    variables: Mapping[str, Any]


def _with_quantile_pointer(fit: Callable[P, T]) -> Callable[P, T]:
    """Warn of ``quantreg(...).fit(0.9)``: statsmodels reads that as `q`, but here it is `lam`."""

    @functools.wraps(fit)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        model: Any = args[0]
        level = args[1] if len(args) > 1 else None
        is_median = model._value.options.family.parameters.get("q") == 0.5
        if is_median and isinstance(level, float | np.floating) and 0 < level < 1 and level != 0.5:
            text = f"fit({level:g}) sets `lam`, and not the quantile, which is 0.5."
            pointer = f"For that quantile, write quantreg(..., q={level:g}).fit()."
            if not model._value.options.penalty_kind.penalizes:
                raise InputError(f"{text} {pointer}")
            warn(f"{text} {pointer} For that value of `lam`, write fit(lam={level:g}).")
        return fit(*args, **kwargs)

    return checked


class PenalizedHuber(Saveable[Model], wraps=Model):
    """A penalized regression model, which minimizes ``loss(y, Xβ) + penalty(β)``.

    The constructor takes arrays. The functions under See Also take a formula, and the same options.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like, DataFrame or sparse matrix
        The predictors. A constant column serves as the intercept.
    loss : str or statsmodels family
        ``"huber"`` for Huber's loss with concomitant scale, ``"ls"`` for least squares, or
        ``"quantile"`` for the check loss. ``"logit"``, ``"poisson"``, ``"negativebinomial"``,
        ``"gamma"`` and ``"tweedie"`` are half the deviance. All are sums, not means.
    intercept : bool
        Whether to put a column `Intercept` first when `exog` has no constant column.
    penalty : str
        ``"adaptive-berhu"``, ``"berhu"``, ``"adaptive-lasso"``, ``"lasso"``,
        ``"adaptive-elastic-net"``, ``"elastic-net"``, ``"ridge"`` or ``"none"``.
    M, L : float
        `M` is the threshold at which Huber's loss turns linear, in units of its scale. `L` is the
        threshold at which the BerHu penalty turns quadratic, in units of ``τ``.
    q : float
        Under the check loss, the quantile.
    var_power : float
        Under the Tweedie loss, the power of the mean that the variance follows, from 1 to 2.
    gamma : float
        Adaptive weights are ``|pilot|**-gamma``.
    standardize : bool
        Scale the penalized columns to unit variance and the weights to ``mean(1/w) = 1``, which
        makes the fit independent of the data's units. Coefficients are reported in the original
        units either way.
    pilot : {"auto", "unpenalized", "ridge", "elastic-net"}
        The fit from which adaptive penalties take their weights. Under ``"auto"``, a tuned fit
        that leaves out clear effects tries a second pilot, and keeps the better result.
    select : {"columns", "terms"}
        With ``"terms"`` a factor, a spline or an interaction enters or leaves as a whole, and the
        fitted values do not depend on reference levels or contrasts.
    groups : array_like or dict, optional
        For arrays: a label per column of `exog`. Columns that share one are selected as a term.
    resistant : {False, True, "cells"}
        True first sets aside casewise outliers, the rows that do not follow the majority.
        ``"cells"`` keeps the rows and imputes cellwise outliers, which suits many columns.
    penalty_weights : dict, Series or array_like, optional
        The weights, by name or one per column other than the intercept, in place of the pilot.
        A weight of 0 leaves a column unpenalized and ``inf`` leaves it out.
    unpenalized : name or list of names, optional
        Terms or columns that always stay in.
    weights, freq_weights : array_like or column name, optional
        Precision weights, as in statsmodels' ``WLS``, and the number of times each row counts.
        Under the quantile, logistic and Poisson losses, a row's weight multiplies its loss. Under
        the last two, whole numbers count rows, unless they differ by class alone or `cov_type` is
        robust. Other weights are relative, and the summary says which were assumed.
    offset : array_like or column name, optional
        A known part of the linear predictor.
    exposure : array_like or column name, optional
        Under a log link, the time or size over which each response was observed. Its logarithm is
        added to the offset.
    subset : array_like or column name, optional
        A mask, or the labels, of the rows to use.
    missing : {"raise", "drop", "impute"}
        What to do with incomplete rows. Formulas default to ``"drop"``. ``"impute"`` predicts
        missing predictors from the others; a row without a response is still dropped.
    bounds : dict, optional
        ``{name: (low, high)}`` in your units, with None for no limit.
    constraints : str or list of str, optional
        Linear equalities and inequalities, such as ``"a + b = 0"`` or ``"a >= b"``.
    engine : {"memory", "dask"}
        With ``"dask"``, the rows of a Dask frame stay on its workers, and a fit reads them in a few
        passes. See `DaskModel`. Otherwise a Dask frame is collected.

    See Also
    --------
    ols, rlm, quantreg, logit, poisson, negativebinomial, glm : The same from a formula.

    Examples
    --------
    >>> import berhureg
    >>> data = berhureg.datasets.load_prostate()
    >>> model = berhureg.PenalizedHuber(data["lpsa"], data[["lcavol", "lweight", "age"]])
    >>> print(model.fit().selected)
    ['lcavol', 'lweight']
    """

    endog: np.ndarray = shown("design.endog", "The response on the rows used. Read-only.")
    exog: np.ndarray = shown("design.exog", "The design matrix on the rows used. Read-only.")
    endog_names: str = shown("design.endog_name", "The response's name.")
    formula: str | None = shown("design.formula", "The formula, if the model came from one.")
    loss: str = shown("options.family.loss.name", "The loss's name.")
    penalty: str = shown("options.penalty", "The penalty's name.")
    M: float = shown("options.M", "The threshold at which Huber's loss turns linear.")
    q: float = shown("options.q", "Under the check loss, the quantile.")
    event: str | None = shown("design.event", "Under the logistic loss, the class coded as 1.")
    L: float = shown("options.L", "The threshold at which the BerHu penalty turns quadratic.")

    _call: _Call | None = None

    @checks.takes(ModelKeywords, missing="raise")
    def __init__(
        self,
        endog: ArrayLike,
        exog: Any,
        loss: Any = "huber",
        intercept: bool = True,
        **options: Unpack[ModelKeywords],
    ) -> None:
        if checks.resolve(ModelKeywords, options)["engine"] == "dask":
            raise InputError("engine='dask' takes a formula and a Dask frame, as in ols().")
        rows = row_options(loss, {"missing": "raise", **options})
        design = design_from_arrays(endog, exog, intercept=intercept, **rows)
        self._value = Model.of(design, loss, options)
        arrays = _as_it_is_now(endog), _as_it_is_now(exog)
        self._call = _Call(arrays, {"loss": loss, "intercept": intercept, **options}, {})

    @classmethod
    @checks.takes(ModelKeywords)
    def from_formula(
        cls,
        formula: str,
        data: Any,
        loss: str = "huber",
        **options: Unpack[ModelKeywords],
    ) -> PenalizedHuber:
        """Build a model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            A formula as in R, such as ``"y ~ . - id + log(x)"``. It is evaluated as Python code.
        data : DataFrame
            A pandas or polars data frame, an Arrow table, a dict of arrays or a record array.
        loss : str or statsmodels family
            The loss, as for `PenalizedHuber`.
        **options
            Any other options of `PenalizedHuber`, such as `penalty` or `weights`.

        Returns
        -------
        PenalizedHuber
            The model, not yet fitted. Its `fit` method chooses λ and returns the results.

        Examples
        --------
        >>> import berhureg
        >>> data = berhureg.datasets.load_prostate()
        >>> model = berhureg.PenalizedHuber.from_formula("lpsa ~ lcavol + age", data)
        >>> print(model.exog_names)
        ['Intercept', 'lcavol', 'age']
        """
        return cls._from_formula(formula, data, loss, options, caller_namespace(1))

    @classmethod
    def _from_formula(
        cls,
        formula: str,
        data: Any,
        loss: Any,
        options: Mapping[str, Any],
        namespace: Mapping[str, Any],
    ) -> Self:
        if checks.resolve(ModelKeywords, options)["engine"] == "dask":
            data = copy.copy(data)
            model = wrap(Source(formula, data, loss, options, dict(namespace)))
        else:
            given = row_options(loss, options)
            given["asymptotes"] = resolve_family(loss, options).loss.asymptotes
            design = design_from_formula(formula, data, namespace=namespace, **given)
            model = cls._of(Model.of(design, loss, options))
        variables = variables_named(formula, namespace)
        model._call = _Call(_as_it_is_now(data), {"loss": loss, **options}, variables)
        return model

    @checks.takes(ModelKeywords)
    def update(
        self,
        formula: str | None = None,
        data: Any = None,
        *,
        loss: Any = None,
        **options: Unpack[ModelKeywords],
    ) -> PenalizedHuber:
        """Return a new model that differs from this one only in what you give.

        Parameters
        ----------
        formula : str, optional
            As in R, a dot stands for that side of the present formula: ``". ~ . - x"``.
        data : DataFrame, optional
            Another table. By default the model's own is read again.
        loss : str or statsmodels family, optional
            Another loss, as for `PenalizedHuber`.
        **options
            Any other options of `PenalizedHuber`, such as `penalty` or `weights`.

        Returns
        -------
        PenalizedHuber
            The new model. Options that are not given keep this model's values.

        Examples
        --------
        >>> import berhureg
        >>> data = berhureg.datasets.load_prostate()
        >>> model = berhureg.rlm("lpsa ~ lcavol + age", data)
        >>> print(model.update(". ~ . - age + svi", penalty="lasso").exog_names)
        ['Intercept', 'lcavol', 'svi']
        """
        if self._call is None:
            raise InputError(
                "update() needs the data and the options as you gave them, and a model that was "
                "loaded, or that came from at(), refit() or double_selection(), has only their "
                "coded form. Update the first model, or build a new one."
            )
        given = {**self._call.options, **options} | ({} if loss is None else {"loss": loss})
        if self.formula is None:
            if formula is not None or data is not None:
                raise InputError(
                    "This model was built from arrays, so only its options can be updated. For "
                    "other columns or rows, call PenalizedHuber(endog, exog)."
                )
            return type(self)(*self._call.data, **given)
        if formula is not None:
            formula = updated_formula(self.formula, formula, self._value.design.spare or ())
        data = self._call.data if data is None else data
        namespace = ChainMap(dict(self._call.variables), dict(caller_namespace(1)))
        loss = given.pop("loss")
        return self._from_formula(formula or self.formula, data, loss, given, namespace)

    def __copy__(self) -> Self:
        twin = super().__copy__()
        twin._call = self._call
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    if not TYPE_CHECKING:  # or a type checker would accept any member

        def __getattr__(self, name: str) -> Any:
            if is_anova(sys._getframe(1)):
                raise InputError(
                    "anova_lm of a single fit needs statsmodels' own model. Use term_table() for "
                    "type II tests, or wald_test_terms() for type III."
                )
            raise no_member(self, name)

    @_with_quantile_pointer
    @checks.takes(FitKeywords)
    def fit(
        self,
        lam: ArrayLike | None = None,
        **options: Unpack[FitKeywords],
    ) -> PenalizedHuberResults:
        """Choose the penalty parameter λ, fit, and estimate the standard errors.

        Parameters
        ----------
        lam, lam2 : float or sequence, optional
            The penalty parameter λ, and the elastic net's ridge parameter. Each is None for the
            automatic grid, a number to fix it, or your own grid.
        criterion : {"bic", "robust-bic", "aic", "ebic", "cv"}, optional
            By default BIC, made robust under Huber's loss; cross-validation for ridge and the
            elastic net, or when `cv`, `groups` or `rule` is changed.
        df : {"count", "effective"}, optional
            The criterion's degrees of freedom: by default the number of non-zero coefficients, and
            for ridge the effective degrees of freedom.
        cv : int, array_like, column name, splitter or list of pairs
            The number of folds; a fold label per row; one of scikit-learn's splitters; or pairs of
            the positions in the data of the rows to train on and to test on.
        groups : array_like or column name, optional
            A label per row, for a splitter, or to keep groups together in a number of folds.
        rule : {"min", "1se"}
            Take the best cross-validated `lam`, or the largest within one standard error of it.
        scoring : str or callable, optional
            What cross-validation maximises, in place of minimising the held-out loss: ``"auc"``,
            ``"class"``, ``"mse"``, ``"mae"``, or any scorer of scikit-learn or its name.
        max_selected : int, optional
            The most penalized columns to select, or terms under ``select="terms"``. If more are
            selected, the model is refitted on those of them that together fit best. `relax`
            respects the same limit.
        cov_type : {"oracle", "HC0", "HC1", "HC2", "HC3", "HAC", "cluster", "CR3"}
            ``"oracle"`` is the model-based covariance of the BerHu paper. The others are robust to
            heteroskedasticity, to serial correlation or to clustering.
            ``"CR3"`` is the cluster jackknife, for fewer than about 50 clusters.
        cov_kwds : dict, optional
            For clusters: ``groups``, a label per row or a column's name; or two, for two-way
            clusters. For HAC: ``maxlags``. For both, optionally ``use_correction``. With
            ``"cluster"`` and absorbed effects, ``k_fixef`` says which levels count as parameters:
            ``"full"`` (the default), ``"nonnested"`` or ``"none"``.
        shrinkage : bool, optional
            Whether the covariance accounts for the penalty's curvature. By default only for
            ridge, or when the model has at least as many columns as rows. It ignores the
            penalty's bias and the pilot's variation, so its intervals can be far too narrow.
        use_t : bool, optional
            Student's t or the normal distribution. By default t for ``"CR3"``, and for ``"oracle"``
            except for binary responses and counts.
        solver : {"auto", "newton", "cvxpy"}
            ``"auto"`` takes cvxpy for small jobs and for constraints. The answer is the same.
        seed : int
            The random seed for the folds.
        n_jobs : int, optional
            joblib's number of workers for the folds. The result does not depend on it.
        progress : {"auto", True, False}
            ``"auto"`` shows a bar after two seconds, in a terminal or a notebook.
        disp : bool, optional
            Accepted as in statsmodels, and without effect: a fit prints nothing.

        Returns
        -------
        PenalizedHuberResults
            The coefficients, with their standard errors, tests, diagnostics and plots.

        Examples
        --------
        >>> import berhureg
        >>> data = berhureg.datasets.load_prostate()
        >>> res = berhureg.rlm("lpsa ~ .", data).fit(criterion="aic", cov_type="HC3")
        >>> print(res.selected)
        ['lcavol', 'lweight', 'age', 'lbph', 'svi', 'lcp', 'pgg45']
        """
        model = self._value
        given = checks.resolve(FitKeywords, options)
        resolved = resolve_fit_options(model.design, model.options, lam, given)
        checks.execution_options(given["n_jobs"], given["progress"])
        with Progress(given["progress"], "Fitting") as bar:
            return PenalizedHuberResults._of(make_fit(model, resolved, given["n_jobs"], bar), self)

    @property
    def exog_names(self) -> list[str]:
        """The coefficients' names."""
        return list(self._value.design.exog_names)

    def __repr__(self) -> str:
        rows, columns = self._value.design.matrix.shape
        return (
            f"<PenalizedHuber: {self.formula or self.endog_names}, loss={self.loss!r}, "
            f"penalty={self.penalty!r}, {rows:,} rows, {columns:,} columns; call .fit()>"
        )


def _as_it_is_now(data: Any) -> Any:
    """Shield pandas' objects from later assignments, at no cost in memory."""
    return data.copy(deep=False) if isinstance(data, pd.DataFrame | pd.Series) else data
