"""Build the response and design matrix from a formula or from arrays, for a fit or new data."""

from berhureg.design.encoding.design import Design, NewRows
from berhureg.design.encoding.from_arrays import design_from_arrays
from berhureg.design.encoding.from_formula import design_from_formula
from berhureg.design.encoding.margins import lower_columns, term_margins
from berhureg.design.formula.scope import caller_namespace

__all__ = [
    "Design",
    "NewRows",
    "caller_namespace",
    "design_from_arrays",
    "design_from_formula",
    "lower_columns",
    "term_margins",
]
