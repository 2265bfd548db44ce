"""What the summary of marginal effects says."""

from __future__ import annotations

from berhureg.inference.marginal_effects import METHODS, MarginalEffects, effects_table
from berhureg.report.phrases import limit_headings, numbered_notes, wald_cells
from berhureg.report.tables import Report, Table


def effects_summary(found: MarginalEffects, alpha: float, title: str | None) -> Report:
    """Return the report on marginal effects."""
    overview = [["Dep. Variable:", found.response], ["Method:", found.method], ["At:", found.at]]
    letter = "t" if found.use_t else "z"
    rows = [["", METHODS[found.method], "std err", letter, f"P>|{letter}|", *limit_headings(alpha)]]
    rows += [[row.Index, *wald_cells(row)] for row in effects_table(found, alpha).itertuples()]
    tables = [
        Table(overview, "ll", False, title or "Marginal Effects"),
        Table(rows, "lrrrrrr", True),
    ]
    return Report(tables, numbered_notes(found.notes))
