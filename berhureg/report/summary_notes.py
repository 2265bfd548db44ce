"""The notes under a summary: the fit's own, its outliers, and what its p-values assume."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from berhureg.errors import listing
from berhureg.families.display import Check
from berhureg.fit.value import Fit
from berhureg.inference import diagnostics
from berhureg.inference.resampling import check_resampling
from berhureg.inference.selective import check_selective
from berhureg.notes.advice import passes
from berhureg.notes.remark import only_if_listed
from berhureg.objective.losses import OUTLIER_SPREADS

_BEYOND_CHANCE = 0.01
"""The significance level at which the number of outliers, or the largest one, gets a note."""


def summary_notes(fit: Fit) -> Iterator[str]:
    """Yield what is true of this data, and last what the p-values assume."""
    if fit.rejected is not None and fit.rejected.any():
        rows = listing(fit.design.row_labels[fit.rejected], 15)
        yield f"Set aside, as far from the model that most rows follow: {rows}. See outliers()."
    yield from fit.notes
    if fit.rejected is None and fit.totals is None:
        yield from _outlier_notes(fit)
    if np.isfinite(fit.bse).any():
        yield _assumptions(fit)


@only_if_listed(Check.OUTLIERS)
def _outlier_notes(fit: Fit) -> Iterator[str]:
    """Count the outliers, unless their number and size are plausible under Gaussian noise."""
    sizes = np.abs(diagnostics.standardized_residuals(fit))
    count = int((sizes > OUTLIER_SPREADS).sum())
    usual = 2 * special.ndtr(-OUTLIER_SPREADS)
    chances = (
        special.bdtrc(count - 1, len(sizes), usual),
        2 * len(sizes) * special.ndtr(-sizes.max()),
    )
    if count and min(chances) < _BEYOND_CHANCE:
        subject = "1 row lies" if count == 1 else f"{count:,} rows lie"
        yield f"{subject} beyond 3 sigma: see outliers()."


def _assumptions(fit: Fit) -> str:
    options = fit.model.options
    covariance = fit.options.covariance
    noise = "independent rows" if covariance.groups is None else "independent clusters"
    if covariance.kind == "HAC":
        noise = f"rows over {covariance.maxlags} apart are independent"
    display = fit.family.display
    noise += display.assumes if covariance.kind == "oracle" else display.assumes_if_robust
    if fit.is_imputed:
        noise += ", and values missing completely at random"
    text = f"P-values assume {noise}"
    if options.penalty_kind.is_ridge and fit.lam > 0:
        return f"{text}, and ignore the bias that ridge brings."
    is_penalized = options.penalty_kind.penalizes and fit.lam > 0
    if fit.double_selection is not None:
        filled = " They ignore the uncertainty of the imputation." * fit.ignores_imputation
        return f"{text}, and that no confounder is missing from the data.{filled}"
    ignored = ["the selection"] * bool(is_penalized or np.isinf(options.weights).any())
    if is_penalized and (fit.ridge or not fit.options.tuning.relax) and not fit.shrinkage:
        ignored.append("the shrinkage")
    ignored += ["the uncertainty of the imputation"] * fit.ignores_imputation
    if not ignored:
        return f"{text}."
    *others, last = ignored
    text += f", and ignore {', '.join(others)}{' and ' * bool(others)}{last}"
    resamples = passes(check_resampling, fit, covariance.groups)
    bootstrap = ": see bootstrap()." if resamples else "."
    if is_penalized and fit.shrinkage:
        return f"{text}. Intervals can be far too narrow{bootstrap}"
    if is_penalized and passes(check_selective, fit):
        return f"{text}: see selective()."
    return text + (bootstrap if is_penalized or fit.n_imputed else ".")
