"""Our results in the side-by-side tables of statsmodels and stargazer."""

from __future__ import annotations

import inspect
import re
from collections.abc import Collection, Mapping
from functools import cache
from types import FrameType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from berhureg.errors import InputError, UnknownOptionError, suggest
from berhureg.fit.bundles import bundle_name
from berhureg.fit.value import Fit
from berhureg.inference.goodness import mcfadden
from berhureg.inference.hypotheses import Distribution, overall_test
from berhureg.options import checks

_PLACEHOLDER = "(no coefficients)"
_STARGAZER_FIGURES = (
    "r2",
    "r2_adj",
    "pseudo_r2",
    "nobs",
    "degree_freedom",
    "degree_freedom_resid",
    "resid_std_err",
    "f_statistic",
    "f_p_value",
)
_PSEUDO = "Pseudo R-squared"

_PLAIN = "R-squared"
_COUNT_OF_ROWS = re.compile(r"n|.*\b(n?obs|observations|rows)\b.*", re.IGNORECASE)


class _WithoutDropped:
    """A result that has only the coefficients in the model, and then each bundle's total."""

    def __init__(self, results: Any) -> None:
        self.results = results
        table = self._table(0.05)
        self.params = table["coef"]
        self.bse = table["std_err"]
        self.pvalues = table["p_value"]
        self.tvalues = self.params / self.bse
        fit = _fit_of(results)
        is_r_squared = fit is not None and fit.family.display.explained == _PLAIN
        self.rsquared = results.rsquared if is_r_squared else np.nan
        self.rsquared_adj = results.rsquared_adj if is_r_squared else np.nan
        # statsmodels looks in `info_dict` for the name of the model's class.
        model = getattr(results, "model", results)
        stand_in = type(type(model).__name__, (SimpleNamespace,), {})
        self.model = stand_in(endog_names=model.endog_names, exog_names=list(table.index))

    def _table(self, alpha: float) -> pd.DataFrame:
        table = self.results.tidy(alpha)
        table = table[(table["coef"] != 0) | table["std_err"].notna()]
        value = self.results._value
        if bundles := value.bundles if _fit_of(self.results) is None else value.bundle_members:
            labels = [bundle_name(members, with_unit=True) for members in bundles]
            table = pd.concat([table, self.results.tidy_bundles(alpha).set_axis(labels)])
        # statsmodels cannot lay out an empty column.
        return (table.reindex([_PLACEHOLDER]) if table.empty else table).rename_axis(None)

    def conf_int(self, alpha: float = 0.05) -> Any:
        return self._table(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.results, name)


def _fit_of(results: Any) -> Fit | None:
    """Return the fit inside a result, unless that is a selective one or another library's."""
    value = getattr(results, "_value", None)
    return value if isinstance(value, Fit) else None


def _explained(results: Any) -> dict[str, float]:
    """Return, by their names, the measures of fit that a result has in place of R²."""
    fit = _fit_of(results)
    if fit is None:
        return {_PSEUDO: results.prsquared} if hasattr(type(_bare(results)), "prsquared") else {}
    name = fit.family.display.explained
    own = {} if name == _PLAIN else {name: fit.rsquared}
    pseudo = mcfadden(fit)
    return own if pseudo is None else {_PSEUDO: pseudo, **own}


def _bare(results: Any) -> Any:
    """Take statsmodels' results out of their wrapper."""
    return getattr(results, "_results", results)


def _on_real_results(entry: Any) -> Any:
    """Make the functions of an `info_dict` see the user's result, not its stand-in."""
    if isinstance(entry, Mapping):
        return {key: _on_real_results(value) for key, value in entry.items()}
    if not callable(entry):
        return entry
    return lambda fit: entry(fit.results if isinstance(fit, _WithoutDropped) else fit)


def summary_col(results: Any, **options: Any) -> Any:
    """Set fits side by side, as statsmodels' ``summary_col`` does, with dropped terms blank.

    Each bundle has a line. The footer gives the number of rows and the absorbed factors, and names
    each measure of fit. Names are escaped in HTML and in LaTeX.

    Parameters
    ----------
    results : list
        Fits and selective results from berhureg, and statsmodels' results, in any mix.
    **options
        Passed to ``statsmodels.iolib.summary2.summary_col``.

    Returns
    -------
    statsmodels.iolib.summary2.Summary
        The table. Print it, or export it with ``as_html`` or ``as_latex``.

    Examples
    --------
    >>> import berhureg
    >>> res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit()
    >>> table = berhureg.summary_col([res, res.refit()], model_names=["penalized", "refit"])
    >>> print(list(table.tables[0]))
    ['penalized', 'refit']
    """
    from statsmodels.iolib.summary2 import summary_col as side_by_side

    from berhureg.report.side_by_side import SideBySide

    fits = list(results) if isinstance(results, list | tuple) else [results]
    _check_table(fits, options, inspect.signature(side_by_side).parameters)
    shown = [_WithoutDropped(fit) if hasattr(fit, "tidy_bundles") else fit for fit in fits]
    for name in {"model_names", "regressor_order", "fixed_effects"}.intersection(options):
        options[name] = checks.listed(name, options[name])
    if 0 < len(options.get("model_names", ())) < len(fits):
        raise InputError(f"model_names needs a name for each of the {len(fits)} results.")
    options["info_dict"] = _on_real_results(options.get("info_dict"))
    summary = side_by_side(shown, **options)
    table = summary.tables[0]
    placeholder = table.index == _PLACEHOLDER
    summary.tables[0] = _with_footer(table[~(placeholder | np.roll(placeholder, 1))], fits, options)
    if any(fit and fit.double_selection for fit in map(_fit_of, fits)):
        summary.add_text("After double selection, only the treatment's figures can be trusted.")
    return SideBySide.of(summary)


def _check_table(fits: list[Any], options: Mapping[str, Any], known: Collection[str]) -> None:
    if not fits or not all(hasattr(fit, "params") and hasattr(fit, "pvalues") for fit in fits):
        raise InputError("summary_col takes a list of fitted results, which have p-values.")
    for name in options:
        if name not in known:
            raise UnknownOptionError(
                f"Unknown option {name!r}.{suggest(name, known)} summary_col takes "
                f"{', '.join(known)}."
            )
    if not isinstance(options.get("info_dict"), Mapping | None):
        raise InputError("info_dict must map each row's label to a function of a result.")
    try:
        checks.text("float_format", options.get("float_format", "%f")) % 1.0
    except (TypeError, ValueError):
        raise InputError("float_format must format one number, as '%.3f' does.") from None


def _with_footer(table: pd.DataFrame, fits: list[Any], options: Mapping[str, Any]) -> pd.DataFrame:
    """Add the other measures of fit, the absorbed factors and the number of rows."""
    table = table.copy()
    measures: dict[str, dict[int, str]] = {}
    factors: dict[str, dict[int, str]] = {}
    counts: dict[int, str] = {}
    for place, results in enumerate(fits):
        for name, value in (_explained(results) if options.get("include_r2", True) else {}).items():
            measures.setdefault(name, {})[place] = options.get("float_format", "%.4f") % value
        fit = _fit_of(results)
        for variable in () if fit is None else fit.design.recipe.absorbed:
            mark = options.get("fe_present", "Yes")
            if variable.name in (options.get("fixed_effects") or ()):  # statsmodels made its row
                table.iloc[table.index == f"{variable.name} FE", place] = mark
            else:
                factors.setdefault(f"Absorbed {variable.name}", {})[place] = mark
        if hasattr(results, "nobs"):
            counts[place] = f"{results.nobs:.2f}".removesuffix(".00")
    is_counted = any(_COUNT_OF_ROWS.fullmatch(str(key)) for key in _keys(options["info_dict"]))
    footer = {**measures, **factors, **({} if is_counted else {"No. Observations": counts})}
    cells = [[row.get(place, "") for place in range(len(fits))] for row in footer.values()]
    return pd.concat([table, pd.DataFrame(cells, list(footer), table.columns, dtype=object)])


def _keys(info: Any) -> list[Any]:
    """List the labels of an `info_dict`, which may hold one for each class of model."""
    items = info.items() if isinstance(info, Mapping) else ()
    return [label for key, value in items for label in _keys(value) or [key]]


def _stargazer_data(results: Any) -> dict[str, Any]:
    shown = _WithoutDropped(results)
    limits = shown.conf_int()
    figures = {"nobs": results.nobs, "r2": shown.rsquared, "r2_adj": shown.rsquared_adj}
    figures["pseudo_r2"] = next(iter(_explained(results).values()), np.nan)
    fit = _fit_of(results)
    if fit is not None and "Sigma" in fit.figures:
        figures |= {"resid_std_err": fit.sigma, "degree_freedom_resid": fit.df_resid}
        # stargazer prints the same denominator's degrees of freedom beside both figures.
        if Distribution.of(fit).df == fit.df_resid:
            names = "f_statistic", "degree_freedom", "f_p_value"
            figures.update(zip(names, overall_test(fit), strict=True))
    known = {name: value for name, value in figures.items() if not np.isnan(value)}
    return {
        "dependent_variable": shown.model.endog_names,
        "cov_names": shown.params.index.drop(_PLACEHOLDER, errors="ignore").to_numpy(),
        "cov_values": shown.params,
        "cov_std_err": shown.bse,
        # stargazer gives three stars to NaN, and none to None.
        "p_values": shown.pvalues.astype(object).where(shown.pvalues.notna(), None),
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        **{name: known.get(name) for name in _STARGAZER_FIGURES},
    }


def is_anova(frame: FrameType) -> bool:
    """Tell whether this frame is statsmodels' ``anova_lm``, which has no hook for a refusal."""
    return frame.f_globals.get("__name__") == "statsmodels.stats.anova"


@cache
def register_with_stargazer(results_class: type) -> None:
    """Teach stargazer to read our results, if it is installed."""
    try:
        from stargazer.stargazer import RESULTS_CLASSES
    except ImportError:
        return
    RESULTS_CLASSES[results_class] = _stargazer_data
