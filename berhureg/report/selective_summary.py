"""What the summary of selective inference says."""

from __future__ import annotations

import pandas as pd

from berhureg.inference.selective import Selective, bundle_table, selective_table
from berhureg.report.phrases import bundle_line, figure, limit_headings, numbered_notes, shortened
from berhureg.report.tables import Report, Table

_SELECTIVE_NOTES = {
    "conditional": "The target is each column's coefficient in the model with every column. Given "
    "that a column was selected, its p-value and interval are valid. 'coef' and 'std err' come "
    "from that model, and do not allow for the selection.",
    "split": "The target is each column's coefficient in the model with every column, provided "
    "that half of the rows are enough to detect that model's effects. Each split selects on one "
    "half and estimates on the other. The figures are medians over the splits, and hold for all "
    "columns at once, so they are conservative.",
}


def selective_summary(found: Selective, alpha: float, title: str | None) -> Report:
    """Return the report on selective inference."""
    method = found.method if found.method != "split" else f"{len(found.estimates)} splits"
    overview = [
        ["Model:", shortened(" ".join(found.subject.split()), 250)],
        ["Method:", method, "Covariance:", found.covariance],
    ]
    sums = bundle_table(found, alpha)
    sums.index = [f"Bundle {number}" for number in range(1, len(sums) + 1)]
    rows = [["", "coef", "std err", "p-value", *limit_headings(alpha)]]
    for name, coef, error, pvalue, *limits in pd.concat(
        [sums, selective_table(found, alpha)]
    ).itertuples():
        rows.append([name, figure(coef), figure(error), f"{pvalue:.3f}", *map(figure, limits)])
    tables = [
        Table(overview, "lrlr", False, title or "Selective Inference"),
        Table(rows, "lrrrrr", True),
    ]
    pairs = zip(found.term_names, found.term_pvalues, strict=True)
    if terms := [[name, f"{pvalue:.3f}"] for name, pvalue in pairs if name not in found.names]:
        tables.append(Table([["whole term", "p-value"], *terms], "lr", True))
    paragraphs = [bundle_line(number, members) for number, members in enumerate(found.bundles, 1)]
    notes = list(found.notes)
    if found.bundles:
        notes.append("A bundle's row is the effect of moving all its columns together.")
    if not found.names:
        notes.append("No column was selected, so there is nothing to test.")
    return Report(tables, [*paragraphs, *numbered_notes([*notes, _SELECTIVE_NOTES[found.method]])])
