"""Sizes past which a formula or a design is refused before it is expanded or allocated."""

from __future__ import annotations

from berhureg.errors import InputError

MAX_COLUMNS = 200_000
MAX_CELLS = 1_000_000_000
MAX_FORMULA_LENGTH = 1_000_000
MAX_NESTING = 50
MAX_EXPRESSION_TOKENS = 1_000
MAX_VARIABLES_PER_TERM = 32
MAX_FACTORS_PER_TERM = 8
MAX_CONTRAST_LEVELS = 2_000


def check_size(n_rows: int, n_columns: int, culprit: str = "") -> None:
    """Refuse a design with too many columns or cells; `culprit` is a sentence on the cause."""
    if n_columns > MAX_COLUMNS:
        raise InputError(
            f"The design would have {n_columns:,} or more columns; the limit is {MAX_COLUMNS:,}."
            f"{culprit} Use fewer predictors, interactions or factor levels."
        )
    if n_rows * n_columns > MAX_CELLS:
        raise InputError(
            f"The design would have {n_rows:,} rows by {n_columns:,} columns, which takes "
            f"{8e-9 * n_rows * n_columns:,.0f} GB, and the limit is {MAX_CELLS:,} cells."
            f"{culprit} Use fewer rows, predictors, interactions or factor levels."
        )
