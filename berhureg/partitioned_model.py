"""The model of a Dask frame whose rows stay on the workers."""

from __future__ import annotations

from typing import Any, NoReturn, Unpack

from numpy.typing import ArrayLike

from berhureg.errors import StorageError
from berhureg.execution import Progress
from berhureg.model import PenalizedHuber
from berhureg.options import checks
from berhureg.options.fit_options import FitKeywords
from berhureg.partitioned.source import Source
from berhureg.partitioned.steps import make_fit
from berhureg.results.partitioned import DaskResults, refusal


class DaskModel(PenalizedHuber, wraps=Source):
    """A model whose rows stay in a Dask frame.

    `ols` and the other formula functions return it when given ``engine="dask"``. Building it reads
    no row. The first `fit` learns the factors' levels and the columns' moments, and later fits
    reuse them.

    Examples
    --------
    >>> import berhureg
    >>> import dask.dataframe as dd
    >>> data = berhureg.datasets.load_prostate()
    >>> frame = dd.from_pandas(data, npartitions=1)
    >>> model = berhureg.ols("lpsa ~ lcavol + age", frame, engine="dask")
    >>> print(model.formula)
    lpsa ~ lcavol + age
    """

    _value: Any

    endog = refusal("endog", False)
    exog = refusal("exog", False)

    @property
    def formula(self) -> str:  # type: ignore[override]
        """The formula."""
        return str(self._value.formula)

    @checks.takes(FitKeywords)
    def fit(self, lam: ArrayLike | None = None, **options: Unpack[FitKeywords]) -> DaskResults:
        """Choose λ, fit, and estimate the standard errors, in a few passes over the rows.

        Parameters
        ----------
        lam : float or sequence, optional
            The penalty parameter λ: None for the automatic grid, a number, or your own grid.
        **options
            The options of `PenalizedHuber.fit`. An information criterion chooses λ under every
            penalty, and clusters are given by the names of their columns.

        Returns
        -------
        DaskResults
            The fitted model.

        Examples
        --------
        >>> import berhureg
        >>> import dask.dataframe as dd
        >>> data = berhureg.datasets.load_prostate()
        >>> frame = dd.from_pandas(data, npartitions=1)
        >>> model = berhureg.ols("lpsa ~ lcavol + age", frame, engine="dask")
        >>> print(model.fit().selected)
        ['lcavol']
        """
        source = self._value
        given = checks.resolve(FitKeywords, options)
        checks.execution_options(given["n_jobs"], given["progress"])
        with Progress(given["progress"], "Fitting", "pass") as bar:
            fit = make_fit(source, lam, given, bar)
        return DaskResults._of(fit, self, source.clusters(given))

    @classmethod
    def _from_formula(cls, *arguments: Any) -> Any:  # type: ignore[override]
        return PenalizedHuber._from_formula(*arguments)  # an update may change the engine

    def save(self, path: Any) -> NoReturn:
        """Not available with ``engine='dask'``, as the model holds no data.

        Save the result of `fit` instead.

        Parameters
        ----------
        path : str or path
            Not used.
        """
        self.__reduce__()

    def __reduce__(self) -> NoReturn:
        raise StorageError("A model with engine='dask' holds no data. Save the result of its fit.")

    def __repr__(self) -> str:
        return f"<DaskModel: {self.formula}; call .fit()>"
