"""The calls that fit again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from berhureg.errors import check_choice
from berhureg.execution import Progress
from berhureg.fit.value import Fit
from berhureg.fitting import steps
from berhureg.inference import resampling
from berhureg.inference.double_selection import controls_table, double_selection
from berhureg.inference.selective import METHODS, selective
from berhureg.notes.confounding import with_confounding_of
from berhureg.options import checks
from berhureg.options.fit_options import revised_covariance
from berhureg.options.folds import group_codes
from berhureg.results.bootstrap import BootstrapResults
from berhureg.results.selective import SelectiveResults


class Refits:
    """The calls that fit again, as members of `berhureg.PenalizedHuberResults`."""

    _value: Fit
    _of: Callable[..., Any]
    model: Any

    def at(self, lam: float) -> Self:
        """Return the fit at another value of λ, solved exactly, with the same pilot and `lam2`.

        Parameters
        ----------
        lam : float
            The value of λ, which need not lie on the grid. A relaxed result is relaxed again.

        Returns
        -------
        PenalizedHuberResults
            The fit at `lam`.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> print(res.at(2 * res.lam).selected)
        ['lcavol', 'lweight', 'age', 'lbph', 'svi', 'lcp', 'pgg45']
        """
        level = 0.0 if not np.iterable(lam) and lam == 0 else checks.positive_number("lam", lam)
        return self._of(steps.at_level(self._value, level))

    def relax(self) -> Self:
        """Select the columns again in a second stage, which shrinks the coefficients less.

        Columns are added and dropped while the model's posterior probability rises. Near-duplicates
        that the data cannot tell apart form a bundle, and a power or an interaction brings its
        lower terms. Only weak effects are shrunk. Clusters and serial correlation count as they do
        in the covariance.

        Returns
        -------
        PenalizedHuberResults
            The second-stage fit, with its `bundles`. Its `lam` and `path` are the first stage's.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> print(res.relax().selected)
        ['lcavol', 'lweight', 'svi']
        """
        return self._of(steps.relax(self._value), self.model)

    @checks.known_keywords
    def refit(
        self,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> Self:
        """Fit the selected columns again, without a penalty.

        The loss, the rows and the constraints are unchanged. Columns that were dropped stay at 0.

        Parameters
        ----------
        cov_type, cov_kwds, use_t
            As for `PenalizedHuber.fit`. By default, those of this fit.

        Returns
        -------
        PenalizedHuberResults
            The unpenalized fit of the selected columns.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> print(f"{res.refit().params['lcavol']:.2f}")
        0.55
        """
        fit = self._value
        changes = (cov_type, cov_kwds, use_t)
        covariance = revised_covariance(fit.design, fit.family, fit.options.covariance, *changes)
        return self._of(with_confounding_of(fit, steps.refit(fit, covariance)))

    @checks.known_keywords
    def double_selection(
        self,
        treatment: Any,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> Self:
        """Estimate a treatment's effect, with controls chosen for both it and the response.

        All the other terms are candidates, whatever this fit selected, and `unpenalized` ones stay
        in. The treatment's p-value and interval allow for the selection. The controls' do not.

        Parameters
        ----------
        treatment : name or list of names
            Terms of the model: numeric, binary or factors.
        cov_type, cov_kwds, use_t
            As for `PenalizedHuber.fit`. By default, those of this fit.

        Returns
        -------
        PenalizedHuberResults
            The fit of the treatment and its `controls` without a penalty.

        Examples
        --------
        >>> import berhureg
        >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
        >>> effect = res.double_selection("svi")
        >>> print(f"{effect.params['svi']:.2f}")
        0.74
        """
        fit = self._value
        changes = (cov_type, cov_kwds, use_t)
        covariance = revised_covariance(fit.design, fit.family, fit.options.covariance, *changes)
        return self._of(double_selection(fit, treatment, covariance))

    @property
    def controls(self) -> pd.DataFrame:
        """After `double_selection`, whether each control was chosen for treatment or response."""
        return controls_table(self._value)

    @checks.known_keywords
    def bootstrap(
        self,
        n: int = 500,
        *,
        seed: int = 0,
        groups: ArrayLike | str | None = None,
        n_jobs: int | None = None,
        progress: bool | Literal["auto"] = "auto",
    ) -> BootstrapResults:
        """Repeat the whole procedure, pilot and tuning included, on resampled data.

        Parameters
        ----------
        n : int
            The number of resamples.
        seed : int
            The random seed for the resamples.
        groups : array_like or column name, optional
            A label per row, to resample whole clusters. By default those of
            ``cov_type="cluster"``, if the fit used it; else single rows.
        n_jobs, progress
            As for `PenalizedHuber.fit`. The result does not depend on them.

        Returns
        -------
        BootstrapResults
            The resampled coefficients, with selection frequencies and percentile intervals.

        Examples
        --------
        >>> import berhureg
        >>> data = berhureg.datasets.load_prostate()
        >>> draws = berhureg.rlm("lpsa ~ lcavol + age", data).fit().bootstrap(n=20)
        >>> print(draws.selection_frequency["lcavol"])
        1.0
        """
        n = checks.whole_number("n", n, 2)
        seed = checks.whole_number("seed", seed, 0)
        checks.execution_options(n_jobs, progress)
        fit = self._value
        codes = self._value.options.covariance.groups
        codes = codes if groups is None else group_codes(fit.design, groups, "groups")
        with Progress(progress, "Bootstrap", "resample") as bar:
            return BootstrapResults._of(resampling.bootstrap(fit, n, seed, codes, n_jobs, bar))

    @checks.known_keywords
    def selective(
        self,
        method: str = "auto",
        *,
        n_splits: int = 25,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | Literal["auto"] = "auto",
    ) -> SelectiveResults:
        """Return p-values and intervals that allow for the selection.

        The target is each selected column's coefficient in the model with every column. The whole
        procedure is repeated, with its pilot, its tuning and any `relax`.

        Parameters
        ----------
        method : {"auto", "conditional", "split"}
            ``"conditional"`` finds the responses that would have selected each column, and needs
            the model with every column to be identified. Where it is not, ``"auto"`` takes
            ``"split"``, which selects on one half of the rows and tests on the other.
        n_splits, seed : int
            The number of splits, and their random seed.
        n_jobs, progress
            As for `PenalizedHuber.fit`. The result does not depend on them.

        Returns
        -------
        SelectiveResults
            The estimates, p-values and confidence intervals of the selected columns.

        Examples
        --------
        >>> import berhureg
        >>> data = berhureg.datasets.load_prostate()
        >>> selective = berhureg.rlm("lpsa ~ lcavol + age", data).fit().selective()
        >>> print(selective.pvalues["lcavol"] < 0.01)
        True
        """
        method = check_choice("method", method, METHODS)
        splits = checks.whole_number("n_splits", n_splits, 1), checks.whole_number("seed", seed)
        checks.execution_options(n_jobs, progress)
        with Progress(progress, "Selective inference", "step") as bar:
            return SelectiveResults._of(selective(self._value, method, *splits, n_jobs, bar))
