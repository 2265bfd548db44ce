"""Test an imputed fit against the complete cases, after Hausman (1978), Econometrica 46.

If values are missing completely at random, both estimate the same coefficients. To first order each
difference is a sum ``Σ a_i·u_i`` of the rows' scores, where ``a`` is orthogonal to the model's
columns. So no second fit is needed, and shrinkage cancels. The variance comes from the squares of
those terms, with the projection's error. The mean residual of the incomplete rows is tested too.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from berhureg.covariance.degrees import active_columns
from berhureg.families.blurred import Working
from berhureg.families.estimation import Estimation
from berhureg.fit.value import Fit
from berhureg.imputation.regression import Cases, Regression
from berhureg.matrices import ALL, arrays
from berhureg.matrices.protocol import CHEAP_SQUARE
from berhureg.preprocessing.dependence import Dependence
from berhureg.solvers.path import Point

_LEVEL = 0.01
"""The significance level for the mean residual, and for all coefficients jointly (Bonferroni)."""
_SPARE_ROWS = 10
"""The complete cases must outnumber the columns by this many, or their fit is too unstable."""
_SAME = 0.01
"""Two estimates count as equal if their difference has a relative standard error below this."""


def disagreement(fit: Fit, problem: Estimation, point: Point) -> list[str] | None:
    """Name the coefficients on which the imputed fit and the complete cases disagree.

    The list is empty if only the mean response differs. Returns None if they agree.
    """
    design = fit.design
    columns = np.flatnonzero(fit.in_model & design.slopes)
    if design.sources is None or fit.completion is None:
        return None
    if not 0 < len(columns) <= CHEAP_SQUARE or fit.scale == 0:
        return None
    complete = design.sources.complete_rows(columns.tolist())[fit.kept]
    sample = fit.sample
    working = fit.family.working_weights(fit.predictor[fit.kept])
    weights = arrays.counted(working, sample.weights)
    cases = Cases.of(len(complete), weights, sample.freq, sample.factors)
    if complete.all() or cases.counts @ complete < len(columns) + _SPARE_ROWS:
        return None
    exog = sample.exog.block(ALL, columns)
    everyone = Regression(exog, cases)
    differences = Regression(exog, cases.observed(complete)).influences - everyone.influences
    marks = (~complete * cases.weights)[:, None]
    level = everyone.net(1.0 * ~complete[:, None]) * cases.weights[:, None]
    contrasts = np.hstack([differences, level])
    sizes = arrays.column_squares(np.hstack([everyone.influences, marks]), cases.counts)
    is_tested = arrays.column_squares(contrasts, cases.counts) > _SAME**2 * sizes

    roots = np.sqrt(arrays.counted(np.ones(len(complete)), sample.weights))
    contrasts /= (roots * working)[:, None]
    predictor = problem.fitted(point)
    rows = problem.family.information(
        problem, active_columns(problem, point), predictor, point.scale
    )
    terms = contrasts * rows.score[:, None]
    totals = cases.counts @ terms
    if (error := sample.projection_error(fit.params)) is not None:
        terms += error.scores(contrasts * rows.expected[:, None])
    clusters = Dependence(fit.options.on_rows(fit.kept).covariance.groups)
    variances = clusters.variances(terms, np.ones(len(terms)), sample.freq)
    variances *= fit.nobs / max(fit.df_resid, 1.0)
    # Under a link, imputed rows are a little off even if values are missing completely at random.
    local = Working.of(fit.family, sample.response, fit.predictor[fit.kept], cases.counts)
    biases = local.biases(fit.imputed_variances(fit.params)[fit.kept], fit.completion.noise)
    variances += ((cases.counts * rows.expected * roots * biases) @ contrasts) ** 2
    pvalues = special.chdtrc(
        1, totals**2 / np.where(is_tested & (variances > 0), variances, np.inf)
    )
    differing = pvalues[:-1] * is_tested[:-1].sum() < _LEVEL * is_tested[:-1]
    if not differing.any() and pvalues[-1] >= _LEVEL:
        return None
    # The complete cases have no estimate for a column that is 0 in all of them.
    return list(design.names[columns[differing & exog[complete].any(axis=0)]])
