"""Notes on columns that were dropped, and on factors that were selected in part."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from berhureg.design import Design
from berhureg.errors import DataWarning, listing
from berhureg.fit.value import Fit
from berhureg.notes.advice import allows, passes
from berhureg.notes.remark import Remark
from berhureg.options.term_options import weights_by_term, whole_terms
from berhureg.preprocessing.standardize import Standardized


def column_remarks(standardized: Standardized, design: Design) -> Iterator[Remark]:
    """Name the columns that are constant or collinear."""
    names = design.names
    idle = [] if design.sources is None else design.sources.idle_columns
    if constant := [column for column in standardized.constant if column not in idle]:
        yield f"Constant, so given coefficient 0: {listing(names[constant])}.", None
    if standardized.aliased.size:
        dropped = listing(names[standardized.aliased])
        others = "earlier or unpenalized columns"
        others += ", or with the absorbed effects" * bool(standardized.problem.absorbed)
        yield f"Dropped, as collinear with {others}: {dropped}.", DataWarning


def factor_notes(fit: Fit, standardized: Standardized) -> Iterator[str]:
    """Name the factors of which only some columns are selected."""
    design = fit.design
    options = fit.model.options
    if options.terms is not None or not options.penalty_kind.selects:
        return
    dropped = ~fit.in_model & np.isfinite(options.weights)
    dropped[standardized.constant] = dropped[standardized.aliased] = False
    coded = {b.start for b in design.recipe.blocks if any(part.coding for part in b.parts)}
    factors = {name: list(at) for name, at in design.terms.items() if not coded.isdisjoint(at)}
    if partial := [n for n, at in factors.items() if dropped[at].any() and fit.in_model[at].any()]:
        text = (
            f"Only some columns of {listing(partial)} are selected, so the fit depends on the "
            "reference level."
        )
        terms = whole_terms(design)
        if passes(weights_by_term, design, terms, options.weights) and allows(fit, terms=terms):
            text += " With select='terms' a factor enters or leaves as a whole."
        yield text
