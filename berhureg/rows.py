"""Prepare the rows: find cellwise outliers, impute, reweight, and set casewise outliers aside."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from berhureg.execution import Progress
from berhureg.families import Family
from berhureg.families.blurred import Working
from berhureg.families.registry import resistant
from berhureg.imputation.by_variable import ByVariable
from berhureg.imputation.cells import ACQUITTED, borne_out, prior_log_odds, response_log_odds
from berhureg.imputation.filling import Completion, bias_limits, noise_variance, relative_weights
from berhureg.imputation.normal import Normal
from berhureg.imputation.projection import Projection
from berhureg.matrices import ALL, DenseMatrix, arrays
from berhureg.preprocessing.inputs import Estimator, Sample, Tuning
from berhureg.preprocessing.predictor import LinearPredictor
from berhureg.resistance import rejected_rows
from berhureg.tuning.grids import GRID_DEPTH
from berhureg.tuning.preparation import prepare
from berhureg.tuning.search import Search

_GROSS_SPREADS = 5.0
"""When cellwise outliers are sought under a loss that is not robust, rows this many sigma from the
fit are set aside. Nearer ones may well be the tail of a skewed response, whose mean that loss
estimates."""
_ROUGH_LEVELS = 25
"""A rough fit has a quarter of the usual grid, which moves the weights by a few percent."""
_MOST_REWEIGHTINGS = 4
"""Each round brings the estimated noise variance several times nearer to its limit."""
_SLIGHT = 0.1
"""The weights are final once the rough fit's own error is below this share of the noise."""
_SHRINKAGE = 0.1
"""A first fit's coefficients may be off by this share, beyond their standard errors."""


class Rows(NamedTuple):
    """How the rows were prepared: those `rejected`, and the `completion` of their cells."""

    rejected: np.ndarray | None = None
    completion: Completion | None = None

    @property
    def kept(self) -> np.ndarray | slice:
        """An index of the rows that were not set aside."""
        return ALL if self.rejected is None else np.flatnonzero(~self.rejected)

    def of(self, sample: Sample) -> Sample:
        """Return the rows of a sample that are used, as they are used."""
        if (done := self.completion) is not None and sample.incomplete is not None:
            exog = sample.exog if done.exog is None else DenseMatrix(done.exog)
            incomplete = sample.incomplete.as_in(done)
            sample = replace(sample, exog=exog, weights=done.weights, incomplete=incomplete)
        return sample.rows(self.kept)


class _Rough(NamedTuple):
    """A quick fit, and its degrees of freedom."""

    predictor: LinearPredictor
    df: float

    @property
    def params(self) -> np.ndarray:
        """Its coefficients."""
        return self.predictor.params

    def working(self, sample: Sample, exog: np.ndarray, family: Family) -> Working:
        """Return its working residuals, on the scale of a row of average weight."""
        cases = sample.cases
        eta = self.predictor.at(DenseMatrix(exog), sample.factors.codes)
        eta = eta if sample.offset is None else eta + sample.offset
        working = Working.of(family, sample.response, eta, cases.importance)
        return working._replace(resid=working.resid * np.sqrt(cases.weights))


class _Verdict(NamedTuple):
    """A mask of the `bad` (outlying) cells, and the distribution and fit that identified them."""

    bad: np.ndarray
    law: Normal
    rough: _Rough


def prepared_rows(sample: Sample, estimator: Estimator, tuning: Tuning) -> Rows:
    """Take those steps that the estimator and the sample's missing values call for."""
    incomplete = sample.incomplete
    by_rows = estimator.resistant is True
    if incomplete is None:
        return Rows(rejected_rows(sample, estimator) if by_rows else None)

    # A resample may give its rows new weights.
    incomplete = replace(incomplete, weights=sample.weights)
    sample = replace(sample, incomplete=incomplete)
    by_cells = estimator.resistant == "cells"
    verdict = _bad_cells(sample, estimator, tuning) if by_cells else None
    bad = np.zeros((0, 2), dtype=int)
    expected = np.zeros(0)
    if verdict is not None:
        incomplete = incomplete.without(verdict.bad)
        bad = np.argwhere(verdict.bad)
        expected = ByVariable(incomplete, verdict.law).moments[0][verdict.bad]
    projection, exog = incomplete.impute(sample.cases)
    whole = replace(sample, exog=DenseMatrix(exog), incomplete=None)
    rejected = rejected_rows(replace(whole, incomplete=incomplete), estimator) if by_rows else None
    missing = incomplete.missing
    if missing.any() and rejected is not None and rejected.any():
        projection, exog = incomplete.impute(sample.cases, np.flatnonzero(~rejected))
        whole = replace(whole, exog=DenseMatrix(exog))

    noise = 0.0
    judge = _judge(estimator)
    needs_trimming = judge.family is not estimator.family
    if missing.any() or needs_trimming:
        given = projection, missing, judge, tuning, Rows(rejected).kept
        whole, noise, sizes = _reweighted(whole, *given, verdict and verdict.rough)
        if by_rows:
            rejected = rejected_rows(replace(whole, incomplete=incomplete), estimator)
        if needs_trimming:
            rejected = sizes > _GROSS_SPREADS
    own = None if not missing.any() or projection is incomplete.known else exog
    law = None if verdict is None else verdict.law
    return Rows(rejected, Completion(law, own, whole.weights, bad, expected, projection, noise))


def _reweighted(
    sample: Sample,
    projection: Projection,
    missing: np.ndarray,
    judge: Estimator,
    tuning: Tuning,
    kept: np.ndarray | slice,
    rough: _Rough | None,
) -> tuple[Sample, float, np.ndarray]:
    """Downweight imputed rows. Also returns ``σ²`` and the absolute standardized residuals."""
    weighted = sample
    cases = sample.cases
    noise = np.inf
    for _ in range(_MOST_REWEIGHTINGS):
        rough = rough or _rough_fit(weighted.rows(kept), judge, tuning)
        working = rough.working(sample, sample.exog.block(), judge.family)
        resid = working.resid
        added = projection.variances(missing, rough.params)
        before = noise
        noise = noise_variance(
            resid[kept], added[kept], cases.counts[kept], working.noise, rough.df
        )
        if not noise > 0:
            return sample, 0.0, np.zeros(len(resid))
        if missing.any():
            shares = relative_weights(projection, missing, rough.params, noise, cases)
            shares *= bias_limits(working.biases(added, noise), added, noise, cases, working.shares)
            weighted = replace(sample, weights=arrays.counted(shares, sample.weights))
        # An unweighted fit spreads the imputation errors to the residuals of all rows.
        leaked = cases.counts @ added * rough.df / sample.nobs**2
        if min(leaked, before - noise) < _SLIGHT * noise:
            break
        rough = None
    return weighted, noise, np.abs(resid) / np.sqrt(noise + added)


def _judge(estimator: Estimator) -> Estimator:
    """Return the estimator for the rough fits, which must be robust to find cellwise outliers."""
    family = estimator.family
    if estimator.resistant == "cells":
        family = resistant(family, estimator.M)
    return replace(estimator, family=family, constraints=None)


def _rough_fit(sample: Sample, estimator: Estimator, tuning: Tuning) -> _Rough:
    """Return a quick fit for weighting rows and checking cells, whatever the user's tuning."""
    if estimator.penalty_kind.penalizes:
        estimator = replace(estimator, penalty="adaptive-lasso", pilot="ridge")
    lams = None if estimator.penalty_kind.penalizes else np.zeros(1)
    width = sample.exog.shape[1] + sample.absorbed.rank
    criterion = "ebic" if 2 * width > sample.nobs else "robust-bic"
    tuning = replace(tuning, lams=lams, lam2s=np.zeros(1), criterion=criterion, effective_df=False)
    prepared = prepare(sample, estimator, "newton")
    if lams is None and prepared.top > 0:
        tuning = replace(tuning, lams=prepared.top * np.geomspace(1, GRID_DEPTH, _ROUGH_LEVELS))
    found = Search(sample, prepared, replace(tuning, solver="newton"), 1, Progress()).run()
    return _Rough(found.predictor(sample), min(found.df, sample.nobs / 2))


def _bad_cells(sample: Sample, estimator: Estimator, tuning: Tuning) -> _Verdict | None:
    """Find the cellwise outliers, if any cell is suspect."""
    incomplete = sample.incomplete
    assert incomplete is not None
    values = incomplete.cells.modelled
    odds = prior_log_odds(values)
    suspect = np.isfinite(odds)
    if not suspect.any():
        return None
    cautious = ByVariable.fit(incomplete.without(suspect), sample.freq)
    law = cautious.law
    means, deviations = cautious.moments
    judge = _judge(estimator)
    likely = incomplete.without(odds > 0).cells
    guessed = np.where(np.isnan(likely.modelled), means, values)
    exog = DenseMatrix(incomplete.sources.columns(likely, guessed, deviations))
    odds = np.where(borne_out(ByVariable(incomplete, law)), np.minimum(odds, ACQUITTED), odds)
    rough = _rough_fit(replace(sample, exog=exog, incomplete=None), judge, tuning)

    weights = sample.cases.weights
    resid = rough.working(sample, cautious.exog, judge.family).resid
    added, parts = cautious.variances(rough.params)
    noise = noise_variance(resid, added * weights, sample.freq, judge.family, rough.df)
    if not noise > 0:
        return _Verdict(odds > 0, law, rough)
    (changes,) = cautious.changes(rough.params, np.where(suspect, values, means)[None])
    distances = np.where(suspect, values - means, 0.0) / law.sizes[: values.shape[1]]
    doubts = distances**2 * noise / sample.nobs * (changes != 0) + (_SHRINKAGE * changes) ** 2
    variances = noise / weights + added
    odds += response_log_odds(resid / np.sqrt(weights), variances, parts, changes, doubts)
    return _Verdict(odds > 0, law, rough)
