"""Impute a design's missing values, and give informative ones a category of their own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from berhureg.design import Design
from berhureg.design.encoding.sources import Sources
from berhureg.errors import InputError
from berhureg.execution import single_threaded
from berhureg.families import Family
from berhureg.families.response import net_of_offset
from berhureg.imputation.filling import Incomplete
from berhureg.imputation.own_levels import Offer, own_levels
from berhureg.imputation.projection import Projection
from berhureg.imputation.regression import Cases
from berhureg.matrices import DenseMatrix
from berhureg.preprocessing.inputs import Estimator, Terms


def with_imputed(design: Design, options: Estimator) -> tuple[Design, Estimator, Projection | None]:
    """Return the imputed design, the options for its columns, and the projection that made it."""
    sources = design.sources
    if sources is None or not sources.holes.any():
        return design, options, None
    if (empty := np.isnan(sources.cells.values).all(axis=0)).any():
        name = sources.names[empty.argmax()]
        raise InputError(f"{name!r} is missing in every row that has a response. Leave it out.")
    cases = Cases.of(len(design.endog), design.weights, design.freq_weights, design.absorbed)
    with single_threaded():
        incomplete = Incomplete(sources, sources.cells, options.weights == 0)
        projection, exog = incomplete.impute(cases)
        free = incomplete.free & ~incomplete.missing.any(axis=0)
        revised = _with_own_levels(design, options.family, sources, exog, cases, free)
        if revised is not sources:
            options = _widened(options, len(revised.indicators))
            projection, exog = Incomplete(revised, sources.cells, options.weights == 0).impute(
                cases
            )
    names = [_indicator_name(sources, source) for source in revised.indicators]
    design = replace(
        design,
        matrix=DenseMatrix(exog),
        exog_names=(*design.exog_names, *names),
        terms={**design.terms, **{n: (at,) for at, n in enumerate(names, len(design.exog_names))}},
        sources=revised,
    )
    return design, options, projection


def _indicator_name(sources: Sources, source: int) -> str:
    return f"is.na({sources.names[source]})"


def _with_own_levels(
    design: Design,
    family: Family,
    sources: Sources,
    exog: np.ndarray,
    cases: Cases,
    free: np.ndarray,
) -> Sources:
    """Stop imputing the variables whose missingness is informative about the response."""
    cells = sources.cells
    absent = np.isnan(cells.values)
    numbers = np.flatnonzero(absent.any(axis=0)).tolist()
    factors = sources.imputed_factors
    offers = [Offer(absent[:, at], sources.columns_of_number(at), False) for at in numbers]
    offers += [Offer(cells.encoded[at] < 0, sources.columns_of_factor(at), True) for at in factors]
    response = net_of_offset(family, design.endog, design.offset)
    found = own_levels(offers, exog, response, cases, free) if offers else []
    if not found:
        return sources
    indicators = [numbers[at] for at in found if at < len(numbers)]
    indicators = [at for at in indicators if _indicator_name(sources, at) not in design.terms]
    return replace(
        sources,
        indicators=indicators,
        defaults=_observed_means(cells.modelled[:, indicators], cases.counts).tolist(),
        imputed_factors=[f for at, f in enumerate(factors, len(numbers)) if at not in found],
    )


def _observed_means(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the mean of each column's values that are not NaN."""
    return counts @ np.nan_to_num(values) / (counts @ ~np.isnan(values))


def _widened(options: Estimator, count: int) -> Estimator:
    """Add columns that are penalized as the others are on average, and free of constraints."""
    weights = options.weights
    usual = weights[(weights > 0) & np.isfinite(weights)]
    weight = usual.mean() if len(usual) else float(options.penalty_kind.penalizes)
    constraints = options.constraints
    if constraints is not None:
        constraints = constraints._replace(matrix=np.pad(constraints.matrix, ((0, 0), (0, count))))
    terms = options.terms
    if terms is not None:
        terms = Terms(np.append(terms.labels, len(weights) + np.arange(count)), terms.composite)
    weights = np.append(weights, np.full(count, weight))
    return replace(options, weights=weights, constraints=constraints, terms=terms)
