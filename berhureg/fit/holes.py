"""Give a design with holes its first filling, and a column for the holes that mean something."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from berhureg.design import Design
from berhureg.errors import InputError
from berhureg.execution import single_threaded
from berhureg.imputation.filling import Filled, Incomplete, telling_holes
from berhureg.matrices import DenseMatrix
from berhureg.preprocessing.inputs import Estimator, Terms


def with_holes_filled(
    design: Design, options: Estimator
) -> tuple[Design, Estimator, Filled | None]:
    """Return the design without holes, the options for its columns, and how it was filled."""
    sources = design.sources
    if sources is None or not sources.holes.any():
        return design, options, None
    holes = np.isnan(sources.cells.values)
    if (empty := holes.all(axis=0)).any():
        name = sources.names[empty.argmax()]
        raise InputError(f"{name!r} is missing in every row that has a response. Leave it out.")
    response = design.endog if design.offset is None else design.endog - design.offset
    with single_threaded():
        filled = Incomplete(sources, sources.cells).fill(design.freq_weights)
        telling = telling_holes(filled, response, holes, design.freq_weights)
        names = {source: f"is.na({sources.names[source]})" for source in telling}
        names = {source: name for source, name in names.items() if name not in design.terms}
        if names:
            sources = replace(sources, indicators=list(names))
            filled = Incomplete(sources, sources.cells).fill_by(filled.law)
            options = _widened(options, len(names))
    first = len(design.exog_names)
    design = replace(
        design,
        matrix=DenseMatrix(filled.exog),
        exog_names=(*design.exog_names, *names.values()),
        terms={**design.terms, **{name: (at,) for at, name in enumerate(names.values(), first)}},
        sources=sources,
    )
    return design, options, filled


def _widened(options: Estimator, count: int) -> Estimator:
    """Add columns that are penalized as the others are on average, and free of constraints."""
    weights = options.weights
    usual = weights[(weights > 0) & np.isfinite(weights)]
    weight = usual.mean() if len(usual) else float(options.family.penalizes)
    constraints = options.constraints
    if constraints is not None:
        constraints = constraints._replace(matrix=np.pad(constraints.matrix, ((0, 0), (0, count))))
    terms = options.terms
    if terms is not None:
        terms = Terms(np.append(terms.labels, len(weights) + np.arange(count)), terms.composite)
    weights = np.append(weights, np.full(count, weight))
    return replace(options, weights=weights, constraints=constraints, terms=terms)
