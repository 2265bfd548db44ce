"""Notes on the response and its weights, and on how well the family suits them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from berhureg.errors import DataWarning
from berhureg.families import overdispersion
from berhureg.families.binomial import Binomial
from berhureg.families.display import Check
from berhureg.families.weighting import Weighting
from berhureg.fit.value import Fit
from berhureg.matrices.arrays import counted
from berhureg.notes.advice import allows
from berhureg.notes.remark import Final, Remark, only_if_listed

_MANY_TIES = 0.4
"""From this proportion of tied responses, Huber's scale estimate starts to shrink toward 0."""

_MUCH_LIKELIHOOD = 1.25
"""The second stage is remarked on if it multiplies minus the log-likelihood by more than this."""

_FEW_PER_LEVEL = 20
"""With fewer rows per absorbed level, a logit's slopes are too large by over 5%."""

_COUNTED = (
    "The weights are whole numbers, so each counts that many rows or trials. If they are sampling "
    "weights, use cov_type='HC1'."
)

_SAMPLED = (
    "With a robust cov_type, integer weights are read as sampling weights. If they count rows or "
    "trials, pass them as freq_weights."
)


def degeneracy_remarks(fit: Fit, final: Final) -> Iterator[Remark]:
    """Say when nothing is left to estimate, and add the family's own remarks."""
    problem = final.standardized.problem
    df = fit.df_used
    if not problem.response.any() and problem.absorbed:
        yield "The absorbed effects fit the response exactly: there is nothing to explain.", None
    elif not problem.response.any():
        yield "The response is constant: there is nothing to explain.", None
    elif problem.nobs - df < 1e-6 and fit.needs_residuals:
        yield "The fit has as many parameters as rows, so there are no standard errors.", None
    elif final.is_exact and fit.needs_residuals:
        yield "The fit is exact or nearly so: standard errors and tests mean little.", None
    is_robust = fit.options.covariance.kind != "oracle"
    remarks = problem.remarks(final.predictor, final.point.scale, df, is_robust)
    yield from ((text, None) for text in remarks)


@only_if_listed(Check.TIES)
def tie_remarks(fit: Fit) -> Iterator[Remark]:
    """Say when one value of the response is so common that the scale follows it."""
    if fit.scale > 0:
        yield from remarks_on_ties(fit, fit.design.endog[fit.kept], fit.counts[fit.kept])


@only_if_listed(Check.TIES)
def remarks_on_ties(fit: Fit, response: np.ndarray, freq: np.ndarray) -> Iterator[Remark]:
    """Do the same from some responses, each counted `freq` times."""
    if (freq == 1).all():
        values, counts = np.unique(response, return_counts=True)
    else:
        values, codes = np.unique(response, return_inverse=True)
        counts = np.bincount(codes, freq)
    if counts.max() > max(_MANY_TIES * counts.sum(), 2):
        text = (
            f"The response is {values[counts.argmax()]:g} in {counts.max() / counts.sum():.0%} of "
            "the rows. Huber's loss follows such ties and treats the other rows as outliers, so "
            "the scale and the standard errors can be far too small."
        )
        yield text, None


@only_if_listed(Check.BINARY_RESPONSE)
def binary_remarks(fit: Fit) -> Iterator[Remark]:
    """Point a response of 0 and 1 to the logistic model."""
    response = fit.design.endog
    if (
        response.min() == 0 < response.max()
        and np.isin(response, (0, 1)).all()
        and allows(fit, family=Binomial())
    ):
        yield "The response is 0 or 1. For a model of its probability, use logit().", None


@only_if_listed(Check.SHORT_PANEL)
def short_panel_remarks(fit: Fit) -> Iterator[Remark]:
    """Warn of the incidental parameter problem, whose bias is about one over the rows per level."""
    absorbed = fit.design.absorbed
    trials = fit.counts @ counted(np.ones(len(fit.counts)), _trials(fit))
    if absorbed and (rows := trials / absorbed.rank) < _FEW_PER_LEVEL:
        text = (
            f"With {rows:.1f} rows per absorbed level, the slopes are biased away from 0, by "
            f"roughly {1 / max(rows - 1, 1):.0%} or more, and their tests reject too often. For a "
            "short panel, use statsmodels' ConditionalLogit."
        )
        yield text, DataWarning


def _trials(fit: Fit) -> np.ndarray | None:
    counts_trials = fit.weighting in (Weighting.COUNTS, Weighting.TRIALS)
    return fit.model.design.weights if counts_trials else None


def trial_remarks(fit: Fit) -> Iterator[Remark]:
    """Say when proportions of successes vary more than independent trials would."""
    if fit.weighting is not Weighting.TRIALS or fit.needs_residuals:
        return
    observed = fit.observed
    variances = np.maximum(observed.hat_weights, 1 / fit.nobs)
    pearson = float(fit.counts @ observed.residuals**2)
    if ratio := overdispersion.excess(pearson, 1 / variances, fit.counts, fit.df_used):
        text = (
            f"The proportions vary {ratio:,.1f} times as much as independent trials would. For a "
            "selection and standard errors that allow for that, use cov_type='HC1'."
        )
        yield text, None


def weight_remarks(fit: Fit) -> Iterator[Remark]:
    """Say how integer weights were interpreted."""
    if fit.options.covariance.kind != "HAC":  # whose rows are points in time, not counts
        yield from remarks_on_weights(fit.weighting, fit.model.weighting("oracle"))


def remarks_on_weights(reading: Weighting | None, usual: Weighting | None) -> Iterator[Remark]:
    """Say if weights were read as counts, or would have been under the `usual` covariance."""
    if reading is Weighting.COUNTS:
        yield _COUNTED, None
    elif usual is Weighting.COUNTS:
        yield _SAMPLED, None


@only_if_listed(Check.LOST_LIKELIHOOD)
def likelihood_remarks(fit: Fit, first: Fit) -> Iterator[Remark]:
    """Say when the second stage has lost much of the `first` fit's likelihood."""
    after = fit.observed.log_likelihood
    before = first.observed.log_likelihood
    if after < _MUCH_LIKELIHOOD * before < 0:
        text = f"relax() lowered the log-likelihood from {before:.4g} to {after:.4g}."
        yield f"{text} The first fit may predict better.", None
