"""What selective inference found, and its tables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from berhureg.inference.selective import truncated


@dataclass(frozen=True, eq=False)
class Selective:
    """The targets are the selected columns `names`, and then the sums of the `bundles`.

    Attributes
    ----------
    estimates, errors, df, multiplicity
        A column per target, and a row per split; the conditional method has one row. `df` is
        infinite for the normal distribution, and `multiplicity` is a split's Bonferroni factor.
    regions
        For the conditional method, the values of each target's statistic that select it.
    """

    method: str
    subject: str
    response: str
    nobs: float
    covariance: str
    use_t: bool
    names: list[str]
    bundles: list[list[str]]
    estimates: np.ndarray
    errors: np.ndarray
    df: np.ndarray
    regions: list[list[float]]
    multiplicity: np.ndarray
    term_names: list[str]
    term_pvalues: np.ndarray
    notes: list[str]


def selective_table(found: Selective, alpha: float) -> pd.DataFrame:
    """Return each selected column's estimate, p-value and interval."""
    return _table(found, alpha, range(len(found.names)), pd.Index(found.names, name="term"))


def bundle_table(found: Selective, alpha: float) -> pd.DataFrame:
    """Return the same for each bundle's sum."""
    labels = pd.Index([", ".join(members) for members in found.bundles], name="bundle")
    return _table(found, alpha, range(len(found.names), found.estimates.shape[1]), labels)


def _table(found: Selective, alpha: float, targets: range, labels: pd.Index) -> pd.DataFrame:
    row = _conditional_row if found.method == "conditional" else _split_row
    rows = np.array([row(found, target, alpha) for target in targets]).reshape(-1, 5)
    return pd.DataFrame(rows, labels, ["coef", "std_err", "p_value", "ci_lower", "ci_upper"])


def _conditional_row(found: Selective, target: int, alpha: float) -> list[float]:
    estimate, error, df = (part[0, target] for part in (found.estimates, found.errors, found.df))
    if not (region := found.regions[target]):
        return [estimate, error, np.nan, np.nan, np.nan]
    low, high = truncated.interval(estimate / error, region, df, alpha)
    pvalue = truncated.pvalue(estimate / error, region, df)
    return [estimate, error, pvalue, low * error, high * error]


def _split_row(found: Selective, target: int, alpha: float) -> list[float]:
    """Each split is tested at half the significance level, and the median decides."""
    parts = found.estimates, found.errors, found.df, found.multiplicity
    estimates, errors, df, multiplicity = (part[:, target] for part in parts)
    known = errors > 0
    if 2 * known.sum() <= len(known):
        return [np.nan] * 5
    df = np.minimum(df[known], 1e10)
    estimates = estimates[known]
    errors = errors[known]
    multiplicity = multiplicity[known]
    half = -errors * special.stdtrit(df, alpha / 4 / multiplicity)
    pvalues = 2 * special.stdtr(df, -np.abs(estimates / errors)) * multiplicity
    low = -upper_median(half - estimates, len(known))
    high = upper_median(estimates + half, len(known))
    pvalue = min(2 * upper_median(pvalues, len(known)), 1.0)
    return [float(np.median(estimates)), float(np.median(errors)), pvalue, low, high]


def upper_median(values: np.ndarray, count: int) -> float:
    """Return the median of `count` values, of which those absent or NaN are infinite."""
    ranked = np.sort(values[~np.isnan(values)])
    return float(ranked[count // 2]) if len(ranked) > count // 2 else np.inf
