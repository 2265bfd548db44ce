"""The last pass of a fit to a Dask frame: its standard errors, and the figures of its summary."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from berhureg.covariance.bread import WHOLE_LEVERAGE, Bread
from berhureg.covariance.meats import LEVERAGE_POWERS
from berhureg.covariance.options import CovarianceOptions
from berhureg.covariance.sandwich import Sandwich, sandwich
from berhureg.families import summed
from berhureg.families.condensed import expansion_sums
from berhureg.families.estimation import Estimation
from berhureg.families.observed import Observed
from berhureg.families.weighting import Weighting, weight_unit
from berhureg.fit.value import Totals
from berhureg.fitting.measures import error_fields, spans_constant
from berhureg.matrices.arrays import counted
from berhureg.objective.solution import Solution
from berhureg.partitioned.expansions import Coding, Expander
from berhureg.partitioned.meats import Clustered, Scores, meat_pass
from berhureg.partitioned.newton import Track
from berhureg.partitioned.reading import Numbers
from berhureg.solvers.separation import unpenalized_columns


class Measured(NamedTuple):
    """The `fields` of a `Fit`, its covariance's `options`, and `remarks` on its dispersion."""

    fields: dict[str, Any]
    options: CovarianceOptions
    remarks: list[str]


@dataclass(frozen=True, eq=False)
class _Figures:
    """Sums what a summary shows of a `fit`, whose noise has this reported `scale` and `sigma`."""

    coding: Coding
    fit: Solution
    scale: float
    sigma: float
    baseline: summed.Baseline

    def observed(self, numbers: Numbers, scale_se: float = np.nan) -> Observed:
        """Return some shifted rows as a finished fit sees them."""
        predictor = numbers.matrix @ self.fit.coefs + self.coding.level
        predictor += 0.0 if numbers.offset is None else numbers.offset
        counts = counted(np.ones(len(predictor)), numbers.freq_weights)
        rows = numbers.endog, predictor, numbers.weights, counts
        return Observed(self.coding.family, *rows, self.scale, scale_se, self.sigma)

    def ones(self, numbers: Numbers) -> np.ndarray:
        """Return the column of a constant."""
        is_weighted = numbers.weights is not None and not self.coding.counts_weights
        return np.sqrt(numbers.weights) if is_weighted else np.ones(len(numbers.endog))  # type: ignore[arg-type]

    def __call__(self, numbers: Numbers, rows: Estimation) -> dict[str, Any]:
        coefs, scale = self.fit[:2]
        predictor = rows.predictor(coefs)
        _, bulk = self.coding.split(numbers)
        return {
            "expected": bulk and expansion_sums(bulk, coefs, scale, expected=True),
            "noise": summed.noise_sums(rows, predictor, scale),
            "likelihood": summed.likelihood_sums(self.observed(numbers)),
            "baseline": self.baseline.sums(rows, predictor, scale, self.ones(numbers)),
        }


def measure(
    expander: Expander,
    track: Track,
    columns: np.ndarray,
    options: CovarianceOptions,
    clusters: Sequence[str],
    reading: Weighting | None,
) -> Measured:
    """Measure the noise, and the standard errors of the problem's `columns` in the model."""
    rows = expander.rows
    coding = expander.coding
    standardized = track.standardized
    problem = standardized.problem
    point = track.final
    mapping = rows.mapping(standardized)
    fit = Solution(mapping @ point.coefs, point.scale)
    cover = _sandwich(
        problem, track, columns, replace(options, kind="HC0") if clusters else options
    )
    resid = problem.family.residuals(problem.response, problem.fitted(point))
    sigma = problem.spread(resid, cover.noise_df)
    scale = float(problem.family.reported_scale(point.scale, sigma**2))

    stand_in = rows.stand_in(coding.counts_weights)
    has_constant = spans_constant(stand_in, _on_stand_in(expander, track), columns)
    figures = _Figures(coding, fit, scale, sigma, summed.Baseline(has_constant, sigma))
    sample = coding.shifted(rows.sample)
    fitted = expander.sample.predictor(fit.coefs)
    alone = figures.baseline.problem(expander.sample, fitted, figures.ones(sample))
    importance = counted(counted(rows.counts, sample.freq_weights), sample.weights)
    means = (
        np.average(sample.endog, weights=importance),
        rows.sums["response"] / rows.sums["importance"],
    )
    figures = replace(figures, baseline=figures.baseline.near(alone, *means))

    bread = scores = None
    if options.kind != "oracle" and not np.isnan(cover.factor).all():
        bread = _bread(problem, track, columns, cover.shrinkage)
        root = mapping[:, columns] @ bread.root
        scores = Scores(fit.coefs, fit.scale, LEVERAGE_POWERS.get(options.kind, 0), root)
    meat, sets, sums = meat_pass(expander, scores, clusters if scores else (), figures)
    if bread is None:
        expected = expander.in_coordinates(expander.condensed(sums["expected"], fit), standardized)
        cover = _sandwich(expected.problem, track, columns, options)
    elif meat is not None:
        inflation = problem.nobs / (problem.nobs - cover.noise_df) if options.kind == "HC1" else 1.0
        cover = cover._replace(factor=bread.around(inflation * _on(meat, mapping, columns))[0])
    else:
        cover = _clustered(cover, problem, bread, sets, mapping, options)
        # Only the number of clusters is kept, as the largest of their codes.
        codes = sorted((np.array([own.n_clusters - 1]) for own in sets[:2]), key=np.max)
        options = replace(options, groups=codes[0], crossed=codes[1] if codes[1:] else None)

    free = unpenalized_columns(problem, point, columns)
    infinite = np.pad(track.separating(free), ((0, len(columns) - len(free)), (0, 0)))
    cover = cover._replace(null=np.hstack([cover.null, infinite]))

    family = coding.family
    scale_se = summed.scale_error(family, sums["noise"], point.scale, cover.noise_df)
    observed = figures.observed(sample, scale_se)
    nobs = rows.nobs(False)
    ratio = np.array([rows.sums["importance"] / nobs])
    left = (problem.nobs - cover.df) * weight_unit(family, reading, ratio, np.ones(1))
    totals = Totals(
        nobs=nobs,
        n_counted=rows.nobs(coding.counts_weights),
        n_events=float(rows.sums["events"]),
        weighting=None if reading is None else str(reading),
        figures=summed.figures(observed, sums["likelihood"], left),
        log_likelihood=summed.log_likelihood(family, sums["likelihood"], nobs),
        deviations=rows.deviations,
        n_passes=rows.passes.count,
    )
    fields = {
        "sigma": sigma,
        "scale": scale,
        "scale_se": scale_se,
        "alpha": family.alpha,
        "df_used": cover.df,
        "has_constant": has_constant,
        "rsquared": figures.baseline.explained(alone, sums["baseline"], point.scale),
        "totals": totals,
        **error_fields(standardized, cover),
    }
    is_judged = options.kind == "oracle" and rows.model.design.event is None
    remarks = summed.overdispersion_remarks(observed, sums["likelihood"], nobs, cover.df)
    return Measured(fields, options, remarks if is_judged else [])


def _on_stand_in(expander: Expander, track: Track) -> Estimation:
    """Return the track's columns in the rows that have the means of all."""
    stand_in = expander.rows.stand_in(expander.coding.counts_weights)
    base = replace(expander.sample, matrix=stand_in.exog)
    return expander.in_coordinates(base, track.template).problem


def _sandwich(
    problem: Estimation, track: Track, columns: np.ndarray, options: CovarianceOptions
) -> Sandwich:
    """Return the condensed rows' sandwich. A robust one's meat is still to be summed."""
    point = track.final
    resid = problem.family.residuals(problem.response, problem.fitted(point))
    return sandwich(problem, point, columns, resid, options)


def _bread(problem: Estimation, track: Track, columns: np.ndarray, shrinkage: bool) -> Bread:
    point = track.final
    curvature = problem.loss.curvature(problem.response, problem.fitted(point), point.scale)
    derivatives = point.penalty.derivatives(point.coefs) if shrinkage else None
    return Bread(problem, columns, curvature, derivatives, np.zeros((0, len(columns))))


def _on(meat: np.ndarray, mapping: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return mapping[:, columns].T @ meat @ mapping[:, columns]


def _clustered(
    cover: Sandwich,
    problem: Estimation,
    bread: Bread,
    sets: list[Clustered],
    mapping: np.ndarray,
    options: CovarianceOptions,
) -> Sandwich:
    """Put the meat of one set of clusters, or of two less their pairs, into a sandwich."""
    columns = cover.columns
    meat = np.zeros((len(columns),) * 2)
    for sign, own in zip((1.0, 1.0, -1.0), sets, strict=False):
        correction = (
            own.n_clusters / (own.n_clusters - 1) * (problem.nobs - 1) / (problem.nobs - cover.df)
        )
        meat += sign * correction**options.use_correction * _on(own.meat, mapping, columns)
    factor, signs = bread.around(meat, signed=len(sets) > 1)
    null = [cover.null]
    for own in sets[:2]:
        shares, directions = own.visibility(problem.gram_on(columns), mapping[:, columns])
        null.append(directions[:, shares < 1 - WHOLE_LEVERAGE])
    return cover._replace(factor=factor, signs=signs, null=np.hstack(null))
