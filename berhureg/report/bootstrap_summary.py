"""What the summary of a bootstrap says."""

from __future__ import annotations

from berhureg.errors import listing
from berhureg.inference.resampling import Bootstrap, bootstrap_table
from berhureg.report.phrases import figure, limit_headings, numbered_notes
from berhureg.report.tables import Report, Table

_BOOTSTRAP_ROWS = 50


def bootstrap_summary(boot: Bootstrap, alpha: float, title: str | None) -> Report:
    """Return the report on a bootstrap."""
    table = bootstrap_table(boot, alpha)
    notes = []
    unit = "rows" if boot.n_clusters is None else f"{boot.n_clusters} clusters"
    overview = [
        ["Resamples:", str(boot.n), "Failed:", str(boot.n_failed)],
        ["Resampling:", unit],
    ]
    shown = table
    if len(table) > _BOOTSTRAP_ROWS:
        often = (
            table["selection_frequency"].rank(ascending=False, method="first") <= _BOOTSTRAP_ROWS
        )
        shown = table[often]
        notes.append(f"{len(table) - len(shown):,} columns selected less often are in tidy().")
    rows = [["", "coef", "selected", "std err", *limit_headings(alpha)]]
    for row in shown.itertuples():
        limits = [figure(row.ci_lower), figure(row.ci_upper)]
        frequency = f"{row.selection_frequency:.3f}"
        rows.append([row.Index, figure(row.coef), frequency, figure(row.std_err), *limits])

    if boot.terms is not None:
        notes.append("Terms were selected as wholes: see term_frequency.")
    notes.append(
        "Each resample repeats the pilot, the tuning and the selection. 'selected' is the share "
        "that kept the column. Standard errors and percentile intervals count a dropped column "
        "as 0."
    )
    if len(lost := table.index[table["resamples"] < len(boot.draws)]):
        notes.append(
            "Some resamples lacked the rows, such as a factor's level, to estimate these, and "
            f"are left out of their figures: {listing(lost)}."
        )
    notes += [f"{count} failed: {reason}" for reason, count in list(boot.failures.items())[:3]]
    tables = [
        Table(overview, "lrlr", False, title or "Bootstrap Results"),
        Table(rows, "lrrrrr", True),
    ]
    return Report(tables, numbered_notes(notes))
