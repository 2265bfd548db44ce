"""Our results in the side-by-side tables of statsmodels and stargazer.

Those libraries read a result's public members, and so does this module.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from types import FrameType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from berhureg.errors import InputError

_PLACEHOLDER = "(no coefficients)"
_STARGAZER_FIGURES = {
    "r2": "rsquared",
    "r2_adj": "rsquared_adj",
    "pseudo_r2": "prsquared",
    "nobs": "nobs",
    "degree_freedom": "df_model",
    "degree_freedom_resid": "df_resid",
    "resid_std_err": "sigma",
    "f_statistic": "fvalue",
    "f_p_value": "f_pvalue",
}
_WITHOUT_NOISE = {"pseudo_r2": "rsquared", "nobs": "nobs"}


class _WithoutDropped:
    """A result that has only the coefficients in the model, so that tables leave the rest blank."""

    params: pd.Series
    bse: pd.Series

    def __init__(self, results: Any) -> None:
        self.results = results
        self._kept = results.params.index[(results.params != 0) | results.bse.notna()]
        if self._kept.empty:  # statsmodels cannot lay out an empty column
            self._kept = pd.Index([_PLACEHOLDER])
        for name in ("params", "bse", "pvalues"):
            setattr(self, name, getattr(results, name).reindex(self._kept))
        self.tvalues = self.params / self.bse
        # statsmodels looks in `info_dict` for the name of the model's class.
        model = getattr(results, "model", results)
        stand_in = type(type(model).__name__, (SimpleNamespace,), {})
        self.model = stand_in(endog_names=model.endog_names, exog_names=list(self._kept))

    def conf_int(self, alpha: float = 0.05) -> Any:
        return self.results.conf_int(alpha).reindex(self._kept)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.results, name)


def _on_real_results(entry: Any) -> Any:
    """Make the functions of an `info_dict` see the user's result, not its stand-in."""
    if isinstance(entry, Mapping):
        return {key: _on_real_results(value) for key, value in entry.items()}
    if not callable(entry):
        return entry
    return lambda fit: entry(fit.results if isinstance(fit, _WithoutDropped) else fit)


def summary_col(results: Any, **options: Any) -> Any:
    """Set fits side by side, as statsmodels' ``summary_col`` does, with dropped terms blank.

    Parameters
    ----------
    results : list
        Fits and selective results from berhureg, and statsmodels' results, in any mix.
    **options
        Passed to ``statsmodels.iolib.summary2.summary_col``.

    Returns
    -------
    statsmodels.iolib.summary2.Summary
    """
    from statsmodels.iolib.summary2 import summary_col as side_by_side

    fits = results if isinstance(results, list | tuple) else [results]
    shown = [_WithoutDropped(fit) if hasattr(fit, "tidy_bundles") else fit for fit in fits]
    options["info_dict"] = _on_real_results(options.get("info_dict"))
    summary = side_by_side(shown, **options)
    table = summary.tables[0]
    placeholder = table.index == _PLACEHOLDER
    summary.tables[0] = table[~(placeholder | np.roll(placeholder, 1))]
    return summary


def _stargazer_data(results: Any) -> dict[str, Any]:
    shown = _WithoutDropped(results)
    limits = shown.conf_int()
    loss = getattr(results._value, "loss", None)  # a selective result has none
    names = _STARGAZER_FIGURES if loss is None or loss.is_additive else _WITHOUT_NOISE
    return {
        "dependent_variable": shown.model.endog_names,
        "cov_names": shown.params.index.drop(_PLACEHOLDER, errors="ignore").to_numpy(),
        "cov_values": shown.params,
        "cov_std_err": shown.bse,
        # stargazer gives three stars to NaN, and none to None.
        "p_values": shown.pvalues.astype(object).where(shown.pvalues.notna(), None),
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        **{key: _known(results, names.get(key, "")) for key in _STARGAZER_FIGURES},
    }


def _known(results: Any, name: str) -> float | None:
    value = getattr(results, name, np.nan)
    return None if np.isnan(value) else value


def refuse_anova(frame: FrameType) -> None:
    """Raise if this frame is statsmodels' ``anova_lm``, which has no hook for a refusal."""
    if frame.f_globals.get("__name__") == "statsmodels.stats.anova":
        raise InputError(
            "anova_lm divides sums of squares by `scale`, which is a variance only under least "
            "squares. Use the larger fit's wald_test_terms() or f_test()."
        )


@cache
def register_with_stargazer(results_class: type) -> None:
    """Teach stargazer to read our results, if it is installed."""
    try:
        from stargazer.stargazer import RESULTS_CLASSES
    except ImportError:
        return
    RESULTS_CLASSES[results_class] = _stargazer_data
