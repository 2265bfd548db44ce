"""The model, and the functions that build one from a formula."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from berhureg.design import Design, caller_namespace, design_from_arrays, design_from_formula
from berhureg.execution import Progress, single_threaded
from berhureg.fit import checks
from berhureg.fit.fit_options import resolve_fit_options
from berhureg.fit.model_options import ModelOptions, resolve_model_options
from berhureg.fit.steps import fit_record
from berhureg.results.base import Saveable, as_plain
from berhureg.results.fitted import PenalizedHuberResults

Names = Hashable | Sequence[Hashable] | None
PerRow = ArrayLike | str | None
PenaltyWeights = Mapping[Any, float] | ArrayLike | None
Bounds = Mapping[Any, tuple[float | None, float | None]] | None
_ROW_OPTIONS = ("weights", "freq_weights", "offset", "subset", "missing")


class PenalizedHuber(Saveable):
    """Linear regression that minimises ``loss(y - Xβ) + penalty(β)``.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like or DataFrame
        The predictors. A constant column serves as the intercept.
    loss : {"huber", "ls"}
        Huber's loss with concomitant scale, or least squares. Both are sums, not means.
    intercept : bool
        Whether to put a column `Intercept` first when `exog` has no constant column.
    penalty : str
        ``"adaptive-berhu"``, ``"berhu"``, ``"adaptive-lasso"``, ``"lasso"``,
        ``"adaptive-elastic-net"``, ``"elastic-net"``, ``"ridge"`` or ``"none"``.
    M, L : float
        Where Huber's loss turns linear, in units of its scale, and where BerHu turns quadratic,
        in units of ``τ``.
    gamma : float
        Adaptive weights are ``|pilot|**-gamma``.
    standardize : bool
        Scale the penalized columns to unit deviation and the weights to ``mean(1/w) = 1``, which
        frees the fit from the data's units. Coefficients are reported in your units either way.
    pilot : {"auto", "unpenalized", "ridge", "elastic-net"}
        The fit from which adaptive penalties take their weights.
    penalty_weights : dict, Series or array_like, optional
        The weights, by name or one per column other than the intercept, in place of the pilot.
        A weight of 0 leaves a column unpenalized and ``inf`` leaves it out.
    unpenalized : name or list of names, optional
        Terms or columns that always stay in.
    weights, freq_weights : array_like or column name, optional
        Precision weights, as in statsmodels' ``WLS``, and the number of times each row counts.
    offset : array_like or column name, optional
        A known part of the response.
    subset : array_like or column name, optional
        A mask, or the labels, of the rows to use.
    missing : {"raise", "drop"}
        What to do with incomplete rows. Formulas default to ``"drop"``.
    bounds : dict, optional
        ``{name: (low, high)}`` in your units, with None for no limit.
    constraints : str or list of str, optional
        Linear equalities and inequalities, such as ``"a + b = 0"`` or ``"a >= b"``.

    See Also
    --------
    ols, rlm : The same from a formula.
    """

    _kind = "model"
    _design: Design
    _options: ModelOptions

    @checks.known_keywords
    def __init__(
        self,
        endog: ArrayLike,
        exog: Any,
        loss: str = "huber",
        intercept: bool = True,
        *,
        penalty: str = "adaptive-berhu",
        M: float = 1.345,
        L: float = 1.345,
        gamma: float = 1.0,
        standardize: bool = True,
        pilot: str = "auto",
        penalty_weights: PenaltyWeights = None,
        unpenalized: Names = None,
        weights: PerRow = None,
        freq_weights: PerRow = None,
        offset: PerRow = None,
        subset: PerRow = None,
        missing: str = "raise",
        bounds: Bounds = None,
        constraints: str | Sequence[str] | None = None,
    ) -> None:
        given = dict(locals())
        rows = {name: given[name] for name in _ROW_OPTIONS}
        intercept = checks.flag("intercept", intercept)
        self._design = design_from_arrays(endog, exog, intercept=intercept, **rows)
        self._options = resolve_model_options(self._design, given)

    @classmethod
    @checks.known_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        loss: str = "huber",
        *,
        penalty: str = "adaptive-berhu",
        M: float = 1.345,
        L: float = 1.345,
        gamma: float = 1.0,
        standardize: bool = True,
        pilot: str = "auto",
        penalty_weights: PenaltyWeights = None,
        unpenalized: Names = None,
        weights: PerRow = None,
        freq_weights: PerRow = None,
        offset: PerRow = None,
        subset: PerRow = None,
        missing: str = "drop",
        bounds: Bounds = None,
        constraints: str | Sequence[str] | None = None,
    ) -> PenalizedHuber:
        """Build a model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            As in R or statsmodels, such as ``"y ~ . - id + log(x)"``. It runs Python code.
        data : DataFrame
            pandas or polars; also an Arrow table, a dict of arrays or a record array.

        Returns
        -------
        PenalizedHuber
            The class describes the other parameters.
        """
        return _from_formula(cls, dict(locals()))

    @classmethod
    def _assemble(cls, design: Design, options: ModelOptions) -> PenalizedHuber:
        model = cls.__new__(cls)
        model._design, model._options = design, options
        return model

    @checks.known_keywords
    def fit(
        self,
        lam: ArrayLike | None = None,
        *,
        lam2: ArrayLike | None = None,
        criterion: str | None = None,
        df: str | None = None,
        cv: int | ArrayLike = 5,
        rule: str = "min",
        cov_type: str = "oracle",
        cov_kwds: Mapping[str, Any] | None = None,
        shrinkage: bool | None = None,
        use_t: bool | None = None,
        solver: str = "auto",
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | Literal["auto"] = "auto",
    ) -> PenalizedHuberResults:
        """Choose the penalty level, fit, and estimate the standard errors.

        Parameters
        ----------
        lam, lam2 : float or sequence, optional
            The penalty level, and the elastic net's ridge level: None for the automatic grid, a
            number to fix it, or your own grid.
        criterion : {"bic", "robust-bic", "aic", "ebic", "cv"}, optional
            By default BIC, made robust under Huber's loss; cross-validation for ridge and the
            elastic net, or when `cv` or `rule` is changed.
        df : {"count", "effective"}, optional
            The criterion's degrees of freedom. By default the count, and effective for ridge.
        cv : int or array_like
            The number of folds, or a fold label per row.
        rule : {"min", "1se"}
            Take the best cross-validated `lam`, or the largest within one standard error of it.
        cov_type : {"oracle", "HC0", "HC1", "HC2", "HC3", "cluster"}
            The paper's covariance, or one robust to unequal variances or to clusters.
        cov_kwds : dict, optional
            For clusters: ``groups``, a label per row, and optionally ``use_correction``.
        shrinkage : bool, optional
            Whether the covariance accounts for the penalty's curvature. By default only for
            ridge, or when the model has at least as many columns as rows. It ignores the
            penalty's bias and the pilot's variation, so its intervals can be far too narrow.
        use_t : bool, optional
            Student's t or the normal law. By default t for ``"oracle"`` only.
        solver : {"auto", "newton", "cvxpy"}
            ``"auto"`` takes cvxpy for small jobs and for constraints. The answer is the same.
        seed : int
            Decides the folds.
        n_jobs : int, optional
            joblib's number of workers for the folds. The result does not depend on it.
        progress : {"auto", True, False}
            ``"auto"`` shows a bar after two seconds, in a terminal or a notebook.

        Returns
        -------
        PenalizedHuberResults
        """
        options = resolve_fit_options(self._design, self._options, dict(locals()))
        checks.execution_options(n_jobs, progress)
        with single_threaded(), Progress(progress, "Fitting") as bar:
            record = fit_record(self._design, self._options, options, n_jobs, bar)
        return PenalizedHuberResults(self, options, record)

    @property
    def endog(self) -> np.ndarray:
        """The response on the rows used. Read-only."""
        return self._design.endog

    @property
    def exog(self) -> np.ndarray:
        """The design matrix on the rows used. Read-only."""
        return self._design.exog

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._design.endog_name

    @property
    def exog_names(self) -> list[str]:
        """The coefficients' names."""
        return list(self._design.exog_names)

    @property
    def formula(self) -> str | None:
        """The formula, if the model came from one."""
        return self._design.formula

    @property
    def loss(self) -> str:
        """``"ls"`` or ``"huber"``."""
        return self._options.loss

    @property
    def penalty(self) -> str:
        """The penalty's name."""
        return self._options.penalty

    @property
    def M(self) -> float:
        """Huber's threshold."""
        return self._options.M

    @property
    def L(self) -> float:
        """BerHu's threshold."""
        return self._options.L

    def _to_state(self, portable: bool) -> dict[str, Any]:
        return {"design": self._design.to_state(portable), "model": as_plain(self._options)}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> PenalizedHuber:
        return cls._assemble(Design.from_state(state["design"]), ModelOptions(**state["model"]))

    def __repr__(self) -> str:
        rows, columns = self.exog.shape
        return (
            f"<PenalizedHuber: {self.formula or self.endog_names}, loss={self.loss!r}, "
            f"penalty={self.penalty!r}, {rows:,} rows, {columns:,} columns; call .fit()>"
        )


def _from_formula(cls: type[PenalizedHuber], given: dict[str, Any]) -> PenalizedHuber:
    # Above this frame are the public function, its keyword check, and then the user.
    namespace = caller_namespace(2)
    rows = {name: given[name] for name in _ROW_OPTIONS}
    design = design_from_formula(given["formula"], given["data"], namespace=namespace, **rows)
    return cls._assemble(design, resolve_model_options(design, given))


@checks.known_keywords
def ols(
    formula: str,
    data: Any,
    *,
    penalty: str = "adaptive-berhu",
    M: float = 1.345,
    L: float = 1.345,
    gamma: float = 1.0,
    standardize: bool = True,
    pilot: str = "auto",
    penalty_weights: PenaltyWeights = None,
    unpenalized: Names = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    offset: PerRow = None,
    subset: PerRow = None,
    missing: str = "drop",
    bounds: Bounds = None,
    constraints: str | Sequence[str] | None = None,
) -> PenalizedHuber:
    """Build a penalized model under least squares.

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
    return _from_formula(PenalizedHuber, dict(locals(), loss="ls"))


@checks.known_keywords
def rlm(
    formula: str,
    data: Any,
    *,
    penalty: str = "adaptive-berhu",
    M: float = 1.345,
    L: float = 1.345,
    gamma: float = 1.0,
    standardize: bool = True,
    pilot: str = "auto",
    penalty_weights: PenaltyWeights = None,
    unpenalized: Names = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    offset: PerRow = None,
    subset: PerRow = None,
    missing: str = "drop",
    bounds: Bounds = None,
    constraints: str | Sequence[str] | None = None,
) -> PenalizedHuber:
    """Build a penalized model under Huber's loss with concomitant scale.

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
    return _from_formula(PenalizedHuber, dict(locals(), loss="huber"))
