"""Tests of hypotheses on a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from berhureg.errors import InputError
from berhureg.fit.value import Fit
from berhureg.inference import hypotheses
from berhureg.inference.hypotheses import Distribution
from berhureg.inference.term_table import term_table
from berhureg.options import checks

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


class FitTests:
    """Tests of hypotheses on a fit, as members of `berhureg.PenalizedHuberResults`."""

    _value: Fit

    @property
    def fvalue(self) -> float:
        """The Wald F statistic of the selected columns, beyond a constant or absorbed effects."""
        return hypotheses.overall_test(self._value)[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`. After a selection it is too small."""
        return hypotheses.overall_test(self._value)[2]

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> ContrastResults:
        """Test linear hypotheses on selected coefficients, one by one.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            Text such as ``"a = b"``, a matrix ``R`` with a column per coefficient for
            ``R @ params = 0``, or a pair ``(R, q)``.
        use_t : bool, optional
            Overrides the fit's choice between Student's t and the normal distribution.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The estimate, standard error, statistic and p-value of each hypothesis.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> test = res.t_test("lcavol = 0.5")
        >>> print(f"{float(test.pvalue):.2f}")
        0.66
        """
        return hypotheses.t_test(self._value, r_matrix, Distribution.of(self._value, use_t))

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses on selected coefficients, jointly.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As for `t_test`.
        use_f : bool, optional
            F or chi-squared. By default F if the fit uses Student's t.
        scalar : bool
            Accepted as in statsmodels. The statistic is always a scalar.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The test statistic and its p-value.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> test = res.wald_test("lcavol = 0.5, lweight = 0.5")
        >>> print(f"{float(test.pvalue):.2f}")
        0.50
        """
        return hypotheses.wald_test(self._value, r_matrix, Distribution.of(self._value, use_f))

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses jointly, as `wald_test` does with the F distribution.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            The hypotheses, as for `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The test statistic and its p-value.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> test = res.f_test("lcavol = 0.5, lweight = 0.5")
        >>> print(f"{float(test.pvalue):.2f}")
        0.50
        """
        return self.wald_test(r_matrix, use_f=True)

    @checks.known_keywords
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term in the model, on its selected columns, taking the selection as given.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms of one column.
        extra_constraints : list of (str, array_like), optional
            Further hypotheses, each with its name.
        combine_terms : list of str, optional
            Each adds a joint test of the terms whose names contain it.
        scalar : bool
            Accepted as in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its `table` has a row per test.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> table = res.wald_test_terms().table
        >>> print(table.loc["lcavol", "pvalue"] < 0.001)
        True
        """
        extra = checks.listed("extra_constraints", extra_constraints)
        if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in extra):
            raise InputError("extra_constraints must list pairs of a name and a hypothesis.")
        parts = checks.listed("combine_terms", combine_terms)
        combined = [checks.text("Each of combine_terms", part) for part in parts]
        return hypotheses.term_tests(self._value, skip_single, extra, combined)

    def term_table(self) -> pd.DataFrame:
        """Return a table of the terms, with their tests and shares of the explained variation.

        Returns
        -------
        pandas.DataFrame
            `selected` and `df` describe the term's columns in the model. `sum_sq`, `F` and
            `p_value` are of type II: they take the term after all others that do not contain it.
            The test uses the fit's covariance, and takes the selection as given. `share` divides
            the variation of the fitted values among the terms, and adds up to 1. Among collinear
            columns, a term is tested on what it adds to the others. After `relax`, each bundle
            has a further row with its test and `sum_sq`, and its members have the shares.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> print(f"{res.term_table().loc['lcavol', 'share']:.2f}")
        0.47
        """
        return term_table(self._value)
