"""Our results in the side-by-side tables of statsmodels and stargazer."""

from __future__ import annotations

from functools import cache
from types import SimpleNamespace
from typing import Any

from berhureg.result_members import ResultMembers


class _WithoutDropped:
    """A result that has only the coefficients in the model, so that tables leave the rest blank."""

    def __init__(self, results: ResultMembers) -> None:
        self._results = results
        self._kept = ((results.params != 0) | results.bse.notna()).to_numpy()
        self.params, self.bse = results.params[self._kept], results.bse[self._kept]
        self.tvalues, self.pvalues = results.tvalues[self._kept], results.pvalues[self._kept]
        names = list(self.params.index)
        self.model = SimpleNamespace(endog_names=results.model.endog_names, exog_names=names)

    def conf_int(self, alpha: float = 0.05) -> Any:
        return self._results.conf_int(alpha)[self._kept]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._results, name)


def summary_col(results: Any, **options: Any) -> Any:
    """Set fits side by side, as statsmodels' ``summary_col`` does, with dropped terms blank.

    statsmodels' function takes our results too, but prints a dropped term as ``0.0000 (nan)``.

    Parameters
    ----------
    results : list
        Results from berhureg and from statsmodels, in any mix.
    **options
        Passed to ``statsmodels.iolib.summary2.summary_col``.

    Returns
    -------
    statsmodels.iolib.summary2.Summary
    """
    from statsmodels.iolib.summary2 import summary_col as side_by_side

    fits = results if isinstance(results, list | tuple) else [results]
    shown = [_WithoutDropped(fit) if isinstance(fit, ResultMembers) else fit for fit in fits]
    return side_by_side(shown, **options)


def _stargazer_data(results: ResultMembers) -> dict[str, Any]:
    shown = _WithoutDropped(results)
    limits = shown.conf_int()
    return {
        "dependent_variable": results.model.endog_names,
        "cov_names": shown.params.index.to_numpy(),
        "cov_values": shown.params,
        "cov_std_err": shown.bse,
        "p_values": shown.pvalues,
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "r2": results.rsquared,
        "r2_adj": results.rsquared_adj,
        "nobs": results.nobs,
        "degree_freedom": results.df_model,
        "degree_freedom_resid": results.df_resid,
        "resid_std_err": results.sigma,
        **dict.fromkeys(["pseudo_r2", "f_statistic", "f_p_value"]),
    }


@cache
def register_with_stargazer(results_class: type) -> None:
    """Teach stargazer to read our results, if it is installed."""
    try:
        from stargazer.stargazer import RESULTS_CLASSES
    except ImportError:
        return
    RESULTS_CLASSES[results_class] = _stargazer_data
