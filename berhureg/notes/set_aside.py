"""Notes on a resistant fit that may have set good rows aside."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from berhureg.errors import DataWarning
from berhureg.families.display import Check
from berhureg.fit.value import Fit
from berhureg.notes.remark import Final, Remark, only_if_listed

UNEVEN_NOISE = "The noise changes with"
"""How the note on heteroscedastic noise begins, so that selective inference can keep it."""

_TREND_ROWS = 5000
"""Enough to see any trend in the noise that matters, and cheap to rank."""
_TREND_LEVEL = 0.005
"""The significance level. False positives must be rare when the noise is homoscedastic."""


def resistance_remarks(fit: Fit, final: Final) -> Iterator[Remark]:
    """Say when the rows that were set aside may be good ones."""
    if fit.model.options.resistant is not True or fit.rejected is None or not fit.rejected.any():
        return
    if final.is_exact:
        text = (
            f"The model fits {fit.nobs:g} rows exactly, so all the other {fit.rejected.sum():,} "
            "were set aside, however small their residuals. If those are valid, leave out "
            "resistant=True."
        )
        yield text, DataWarning
        return
    yield from _uneven_noise(fit, final)


@only_if_listed(Check.EVEN_NOISE)
def _uneven_noise(fit: Fit, final: Final) -> Iterator[Remark]:
    exog = fit.sample.exog
    glimpse = np.sort(exog.block(slice(None, None, exog.shape[0] // 200 + 1)), axis=0)
    numeric = np.flatnonzero(np.count_nonzero(np.diff(glimpse, axis=0), axis=0) > 2)
    names = [*fit.design.names[numeric], "the fitted value"]
    rows = slice(None, None, exog.shape[0] // _TREND_ROWS + 1)
    columns = exog.block(rows, numeric)
    columns = np.column_stack([columns, columns @ fit.params[numeric]])
    if (
        len(numeric)
        and (found := _column_that_sets_the_noise(columns, final.resid[rows])) is not None
    ):
        weights = "weights" if fit.model.design.weights is None else "other weights"
        text = (
            f"{UNEVEN_NOISE} {names[found]}, so good rows may have been set aside and the "
            f"standard errors are too small. Give {weights}, transform the response, or use "
            "cov_type='HC3' without resistant=True."
        )
        yield text, None


def _column_that_sets_the_noise(columns: np.ndarray, resid: np.ndarray) -> int | None:
    """Return the one of the (n × p) `columns` with which the residuals' size clearly changes.

    This is Spearman's correlation of the absolute residuals with each column, and with its distance
    from its median, under Bonferroni's correction.
    """
    from scipy import stats  # slow to import

    sizes = stats.rankdata(np.abs(resid))
    if not columns.size or len(sizes) < 10 or np.ptp(sizes) == 0:
        return None
    ranks = stats.rankdata(np.hstack([columns, np.abs(columns - np.median(columns, 0))]), axis=0)
    ranks -= ranks.mean(axis=0)
    sizes -= sizes.mean()
    lengths = np.linalg.norm(ranks, axis=0) * np.linalg.norm(sizes)
    z = np.abs(sizes @ ranks) / np.maximum(lengths, 1e-9) * np.sqrt(len(sizes) - 1)
    is_clear = 2 * special.ndtr(-z.max()) * len(z) < _TREND_LEVEL
    return int(z.argmax()) % columns.shape[1] if is_clear else None
