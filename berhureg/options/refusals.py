"""A fit's absorbed effects, and the options that cannot go with them or with a huge design."""

from __future__ import annotations

import numpy as np

from berhureg.design import Design
from berhureg.design.data import limits
from berhureg.errors import InputError
from berhureg.preprocessing.inputs import Estimator

_WIDEST_MIXED = 3000
"""Columns that are made orthonormal together take the cube of their number, and its square."""


def check_options(design: Design, options: Estimator) -> None:
    """Refuse what would need a sparse design, or the absorbed dummies, as an array."""
    if design.codes is not None:
        if options.resistant:
            raise absorbed_refusal("`resistant`")
        if options.constraints is not None and not options.loss.is_quadratic:
            raise absorbed_refusal("Under this loss, a bound or a constraint")
    if not design.matrix.is_sparse:
        return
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
            f"selected whole can have {_WIDEST_MIXED:,}. Absorb it, as in 'y ~ x | g', or select "
            "by columns."
        )


def absorbed_refusal(subject: str) -> InputError:
    """Say that something needs the absorbed factors as columns."""
    return InputError(
        f"{subject} does not go with absorbed effects, as it needs their dummies as columns. "
        "Write C(g) in the formula, with unpenalized='C(g)'."
    )
