"""Reject options that are incompatible with the family, absorbed effects or a huge design."""

from __future__ import annotations

import numpy as np

from berhureg.design import Design
from berhureg.design.data import limits
from berhureg.errors import InputError
from berhureg.families.requirements import (
    require_additive,
    require_curvature,
    require_least_squares,
)
from berhureg.preprocessing.inputs import Estimator

_WIDEST_MIXED = 3000
"""Orthonormalizing k columns together takes time of order k³ and memory of order k²."""


def check_options(design: Design, options: Estimator) -> None:
    """Refuse a model whose parts do not go together."""
    _check_family(design, options)
    if design.absorbed and options.resistant == "cells":
        raise InputError(_needs_dummies("resistant='cells'"))
    if design.absorbed and options.constraints is not None:
        require_least_squares(
            options.family, _needs_dummies("Under this loss, a bound or a constraint")
        )
    _check_size(design, options)


def _check_family(design: Design, options: Estimator) -> None:
    """Refuse a response, or an option, that the family has no meaning for."""
    family = options.family
    family.check_response(design.endog, f"The response {design.endog_name!r}")
    if options.resistant == "cells":
        require_additive(
            family, "resistant='cells'", "Use resistant=True, which treats whole rows as outliers."
        )
    if design.codes is not None:
        require_curvature(family, "Absorbing factors", "Write C(g), with unpenalized='C(g)'.")


def _check_size(design: Design, options: Estimator) -> None:
    """Refuse options that need a dense design matrix, if that matrix would be too large."""
    n_rows, width = design.matrix.shape
    if options.resistant:
        limits.check_size(n_rows, width, " `resistant` needs it as an array.")
    if options.constraints is not None:
        limits.check_size(n_rows, width, " Bounds and constraints need it as an array.")
    if n_rows * width <= limits.MAX_CELLS:
        return
    if (count := np.count_nonzero(options.weights == 0)) > _WIDEST_MIXED:
        raise InputError(
            f"{count:,} columns are unpenalized, and on this many rows the limit is "
            f"{_WIDEST_MIXED:,}. Absorb the large factors, as in 'y ~ x | g'."
        )
    widths = {name: len(columns) for name, columns in design.terms.items()}
    widest = max(widths, key=widths.__getitem__)
    if options.terms is not None and widths[widest] > _WIDEST_MIXED:
        raise InputError(
            f"{widest} has {widths[widest]:,} columns, and on this many rows a term that is "
            f"selected as a whole can have at most {_WIDEST_MIXED:,}. Absorb it, as in "
            "'y ~ x | g', or use select='columns'."
        )


def _needs_dummies(subject: str) -> str:
    return (
        f"{subject} does not go with absorbed effects, as it needs their dummies as columns. "
        "Write C(g) in the formula, with unpenalized='C(g)'."
    )
