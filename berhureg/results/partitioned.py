"""The result of a fit whose rows stayed in a Dask frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from numpy.typing import ArrayLike

from berhureg.design.data.lazy import is_dask_frame
from berhureg.errors import InputError, check_choice
from berhureg.execution import Progress
from berhureg.fit.value import NEEDS_ROWS, Fit
from berhureg.options import checks
from berhureg.partitioned import lazy, steps
from berhureg.partitioned.source import Source
from berhureg.results.base import wrap
from berhureg.results.fitted import PenalizedHuberResults
from berhureg.results.new_rows import new_data
from berhureg.results.prediction import PredictionResults

_FROM_SUMS = """
    aic alpha alpha_se bic bse bundles conf_int converged cov_params cov_type criterion df_model
    df_resid duality_gap f_pvalue f_test fvalue lam lam2 large_group nobs notes objective
    odds_ratios params path penalty_weights pilot plot_criterion plot_path pvalues rate_ratios
    rsquared rsquared_adj save scale scale_se selected selected_terms shrinkage sigma solver summary
    t_test tau tidy tidy_bundles tvalues use_t wald_test wald_test_terms
"""
"""The members that work without the rows. All others are refused, including any added later."""


class NeedsRowsError(InputError, AttributeError):
    """An attribute is refused. Tools that list attributes take it as absent."""


def refusal(name: str, is_method: bool) -> Any:
    """Return a member that says why a model of a Dask frame lacks it."""

    def refuse(*_: Any, **__: Any) -> None:
        if is_method:
            raise InputError(NEEDS_ROWS.format(f"{name}()"))
        raise NeedsRowsError(NEEDS_ROWS.format(f"`{name}`"))

    refuse.__doc__ = "Not available with ``engine='dask'``."
    return refuse if is_method else property(refuse)


class DaskResults(PenalizedHuberResults):
    """The result of a fit with ``engine="dask"``.

    It has the members of `PenalizedHuberResults` that need only sums over the rows. The fitted
    values, the residuals and the predictions for a Dask frame are lazy Dask Series.

    Examples
    --------
    >>> import berhureg
    >>> import dask.dataframe as dd
    >>> data = berhureg.datasets.load_prostate()
    >>> frame = dd.from_pandas(data, npartitions=1)
    >>> model = berhureg.ols("lpsa ~ lcavol + age", frame, engine="dask")
    >>> res = model.fit()
    >>> print(res.params.round(2).to_dict())
    {'Intercept': 1.51, 'lcavol': 0.72, 'age': 0.0}
    """

    _clusters: Sequence[str] = ()

    @classmethod
    def _of(cls, value: Fit, model: Any = None, clusters: Sequence[str] = ()) -> Self:
        results = super()._of(value, model or wrap(Source.without_frame(value.model)))
        results._clusters = clusters
        return results

    def __copy__(self) -> Self:
        return self._of(self._value, self.model, self._clusters)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    @property
    def n_passes(self) -> int:
        """The number of passes over the Dask frame that this result took."""
        assert self._value.totals is not None
        return self._value.totals.n_passes

    @property
    def llf(self) -> float:
        """The log-likelihood at `params`. Under Huber's loss it needs the rows in memory."""
        assert self._value.totals is not None
        if (value := self._value.totals.log_likelihood) is None:
            raise NeedsRowsError(NEEDS_ROWS.format("Huber's log-likelihood"))
        return value

    @property
    def fittedvalues(self) -> Any:
        """The fitted means of the rows used, offset included, as a lazy Dask Series."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The response minus the fitted values, as a lazy Dask Series."""
        return lazy.of_own_rows(self._value, self.model._value, "resid")

    resid_response = resid

    @checks.known_keywords
    def predict(
        self,
        data: Any = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        lam: ArrayLike | None = None,
        which: str = "mean",
        exog: Any = None,
    ) -> Any:
        """Predict the response, as `PenalizedHuberResults.predict` does.

        Parameters
        ----------
        data : DataFrame or array_like, optional
            New rows, with the variables of the model.
        offset : array_like, optional
            The offset of the new rows, if the model's was given as an array.
        exposure : array_like, optional
            Under a log link, the time or size over which each response was observed.
        lam : None
            Not available with ``engine='dask'``. Call ``fit(lam)`` instead.
        which : {"mean", "linear"}
            Whether to predict the mean response or the linear predictor.
        exog : DataFrame or array_like, optional
            The name that statsmodels has for `data`.

        Returns
        -------
        Series
            A lazy Dask Series for the rows of the fit, or for a Dask frame. That frame must have
            any offset or exposure in the column that the model named.

        Examples
        --------
        >>> import berhureg
        >>> import dask.dataframe as dd
        >>> data = berhureg.datasets.load_prostate()
        >>> frame = dd.from_pandas(data, npartitions=1)
        >>> model = berhureg.ols("lpsa ~ lcavol + age", frame, engine="dask")
        >>> print(model.fit().predict(frame).compute().head(2).round(2).tolist())
        [1.09, 0.79]
        """
        if lam is not None:
            raise InputError("With engine='dask', predict() takes no `lam`. Call fit(lam) instead.")
        check_choice("which", which, ("mean", "linear"))
        given = new_data(data, exog)
        if given is not None and not is_dask_frame(given):
            return super().predict(given, offset=offset, exposure=exposure, which=which)
        if offset is not None or exposure is not None:
            raise InputError("A Dask frame holds its offset or its exposure in a column.")
        if given is None:
            return lazy.of_own_rows(self._value, self.model._value, which)
        return lazy.of_new_rows(self._value, given, which)

    @checks.known_keywords
    def get_prediction(
        self,
        data: Any = None,
        *,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        exog: Any = None,
    ) -> PredictionResults:
        """Predict new rows, with intervals.

        Parameters
        ----------
        data : DataFrame
            The new rows, which are required. A Dask frame is collected into memory first.
        weights : float or array_like, optional
            The rows' precision weights, for the intervals of new observations.
        offset : array_like, optional
            The offset of the new rows, if the model's was given as an array.
        exposure : array_like, optional
            Under a log link, the time or size over which each response was observed.
        exog : DataFrame or array_like, optional
            The name that statsmodels has for `data`.

        Returns
        -------
        PredictionResults
            The predictions, with their standard errors and intervals.

        Examples
        --------
        >>> import berhureg
        >>> import dask.dataframe as dd
        >>> data = berhureg.datasets.load_prostate()
        >>> frame = dd.from_pandas(data, npartitions=1)
        >>> model = berhureg.ols("lpsa ~ lcavol + age", frame, engine="dask")
        >>> prediction = model.fit().get_prediction(data.head(2))
        >>> print(prediction.predicted_mean.round(2).tolist())
        [1.09, 0.79]
        """
        if (given := new_data(data, exog)) is None:
            raise InputError(NEEDS_ROWS.format("get_prediction() without new data"))
        return super().get_prediction(given, weights=weights, offset=offset, exposure=exposure)

    def relax(self) -> Self:
        """Select again, as `PenalizedHuberResults.relax` does, in a few more passes.

        Returns
        -------
        DaskResults
            The second-stage fit.

        Examples
        --------
        >>> import berhureg
        >>> import dask.dataframe as dd
        >>> data = berhureg.datasets.load_prostate()
        >>> frame = dd.from_pandas(data, npartitions=1)
        >>> model = berhureg.ols("lpsa ~ lcavol + age", frame, engine="dask")
        >>> print(model.fit().relax().selected)
        ['lcavol']
        """
        with Progress("auto", "Relaxing", "pass") as bar:
            relaxed = steps.relax(self._value, self.model._value, self._clusters, bar)
        return self._of(relaxed, self.model, self._clusters)


for _name in dir(PenalizedHuberResults):
    if not (_name.startswith("_") or _name in _FROM_SUMS.split() or _name in vars(DaskResults)):
        setattr(DaskResults, _name, refusal(_name, callable(getattr(PenalizedHuberResults, _name))))

PenalizedHuberResults._without_rows = DaskResults
