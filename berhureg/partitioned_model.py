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
    """What ``ols(formula, frame, engine="dask")`` and the other calls return.

    Building it reads no row. The first `fit` learns the levels and the columns' moments, and later
    fits use them again.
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
        """Choose the penalty level, fit, and estimate the standard errors, in a few passes.

        The options are those of `PenalizedHuber.fit`. An information criterion chooses the level
        under every penalty, and clusters are given by the names of their columns.

        Returns
        -------
        DaskResults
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
        """Refuse, as this model holds no data. Its results can be saved."""
        self.__reduce__()

    def __reduce__(self) -> NoReturn:
        raise StorageError("A model with engine='dask' holds no data. Save the result of its fit.")

    def __repr__(self) -> str:
        return f"<DaskModel: {self.formula}; call .fit()>"
