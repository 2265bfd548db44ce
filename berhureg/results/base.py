"""What public objects share: a frozen value inside, saving, and a table of coefficients."""

from __future__ import annotations

import os
import pkgutil
from collections.abc import Callable
from operator import attrgetter
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import pandas as pd

from berhureg.options import checks
from berhureg.options.habits import no_member
from berhureg.storage import archive, schema

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

V = TypeVar("V")
_WRAPPERS: dict[type, type[Saveable]] = {}


def shown(field: str, description: str) -> Any:
    """Return a read-only member that shows a field of the wrapped value."""
    return property(attrgetter(f"_value.{field}"), doc=description)


def wrap(value: Any) -> Any:
    """Return the public object for a value."""
    return _WRAPPERS[type(value)]._of(value)


class Saveable(Generic[V]):
    """A public object around a frozen value. Subclasses name the value's class as `wraps`."""

    _value: V

    def __init_subclass__(cls, wraps: type | None = None) -> None:
        super().__init_subclass__()
        if wraps is not None:
            _WRAPPERS[wraps] = cls

    @classmethod
    def _of(cls, value: V) -> Self:
        wrapper = cls.__new__(cls)
        wrapper._value = value
        return wrapper

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this object to a file that `berhureg.load` opens, in this or any later release.

        Parameters
        ----------
        path : str or path
            The file to write. An existing file is replaced only once the new one is complete.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> res.save("fit.berhureg")
        >>> print(berhureg.load("fit.berhureg").selected)
        ['lcavol', 'lweight', 'age', 'lbph', 'svi', 'lcp', 'pgg45']
        """
        archive.write_state(schema.to_state(self._value), path)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (schema.to_state(self._value),)

    def __copy__(self) -> Self:
        return self._of(self._value)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self._of(self._value)  # the value never changes, so a copy may share it


class Result(Saveable[V]):
    """A result with a table of coefficients.

    A subclass gives `_table`, the function of its value and ``alpha`` that makes the table, and
    `_layout`, the module and the name of its report in `berhureg.report`.
    """

    _table: ClassVar[Callable[[Any, float], pd.DataFrame]]
    _layout: ClassVar[str]

    def _column(self, name: str) -> pd.Series:
        return self.tidy()[name].rename(None).rename_axis(None)

    @property
    def params(self) -> pd.Series:
        """The coefficients, in the original units of the data."""
        return self._column("coef")

    @checks.known_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the estimates.

        Parameters
        ----------
        alpha : float
            The significance level: intervals have coverage ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            The lower and the upper limits, in columns 0 and 1.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> print(res.conf_int().loc["lcavol"].round(2).tolist())
        [0.38, 0.68]
        """
        return self.tidy(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1).rename_axis(None)

    @checks.known_keywords
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of estimates as a data frame.

        Parameters
        ----------
        alpha : float
            The significance level: intervals have coverage ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            A row for each estimate, with its standard error and confidence interval.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> print(res.tidy().loc["lcavol", ["coef", "std_err"]].astype(float).round(2).to_dict())
        {'coef': 0.53, 'std_err': 0.08}
        """
        return type(self)._table(self._value, checks.significance(alpha))

    @checks.known_keywords
    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """Return a printable summary of the results.

        Parameters
        ----------
        alpha : float
            The significance level: intervals have coverage ``1 - alpha``.
        title : str, optional
            A title in place of the default one.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or export it with ``as_html``, ``as_latex`` or ``as_csv``.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> text = res.summary(title="Prostate cancer").as_text()
        >>> "lcavol" in text
        True
        """
        layout = pkgutil.resolve_name(f"berhureg.report.{self._layout}")  # slow to import
        title = None if title is None else checks.text("title", title)
        return layout(self._value, checks.significance(alpha), title)

    if not TYPE_CHECKING:  # or a type checker would accept any member

        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), name):  # a property failed, and its own error says why
                return object.__getattribute__(self, name)
            raise no_member(self, name)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _restore(state: dict[str, Any]) -> Any:
    return wrap(schema.from_state(state))


# Pickles name this function by its place at the package's top, which never moves.
_restore.__module__ = "berhureg"


def load(path: str | os.PathLike[str]) -> Any:
    """Open a model or a result that `save` wrote.

    Loading evaluates the saved formula, which is Python code: open only files that you trust.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    PenalizedHuber, PenalizedHuberResults, BootstrapResults or SelectiveResults
        Whichever was saved.

    Examples
    --------
    >>> import berhureg
    >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
    >>> res.save("fit.berhureg")
    >>> print(berhureg.load("fit.berhureg").selected)
    ['lcavol', 'lweight', 'age', 'lbph', 'svi', 'lcp', 'pgg45']
    """
    return _restore(archive.read_state(path))
