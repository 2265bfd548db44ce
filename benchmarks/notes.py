"""How often each note appears on public tables, and whether following its advice works.

Writes notes.md, and prints the advice that failed. Needs the `bench` extra.
"""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import markdown, run_all, simulation_options
from public_tables import catalogue, load

import berhureg

# The tests' folder must come first, as its package has the name of this script.
sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from notes.remedies import Analysis, advice_in

EVERY = 7
"""One in this many of the catalogue's tables is tried."""
MOST_ROWS, MOST_COLUMNS = 2000, 60
LOSSES = {
    "ls": "ols",
    "huber": "rlm",
    "logit": "logit",
    "poisson": "poisson",
    "quantile": "quantreg",
}
KINDS = {
    "Only some columns": "only some of a factor's columns are selected",
    "drive this fit|against the trend": "influential rows",
    "beyond 3 sigma": "outliers",
    "dropped for missing": "rows dropped for missing values",
    "overdispersed": "overdispersion",
    "Separation": "separation",
    "look like noise": "selected columns look like noise",
    "clearly call for": "a clear effect is left out",
    "rows per coefficient": "too few rows to estimate Huber's scale",
    "scale is 0": "Huber's scale is 0",
    "ties": "tied responses",
    "beyond this quantile": "few rows beyond the quantile",
    "No standard error": "no standard error",
    "exact or nearly so": "an exact fit",
    "Constant, so": "a constant column",
    "The search for lam|may have limited|The pilot left": "the λ search or the pilot was limiting",
}
ADVICE = {
    "Compare with ols()": "compare with `ols()`",
    "With select='terms'": "select whole terms, with `select='terms'`",
    "for that, use cov_type='HC1'": "use `cov_type='HC1'` for overdispersion",
    "in with `unpenalized`": "keep an omitted predictor in, with `unpenalized`",
    "missing='impute' keeps": "keep incomplete rows, with `missing='impute'`",
    "noise: try relax()": "drop predictors that look like noise, with `relax()`",
    "try criterion='cv'": "try `criterion='cv'`",
    "try pilot='ridge'": "try `pilot='ridge'`",
    "use resistant=True": "use `resistant=True`",
}


def analyses(table: pd.DataFrame) -> Iterator[Analysis]:
    """Explain the last column that suits each loss by the others, but for identifiers."""
    sizes = table.nunique()
    numbers = table.select_dtypes("number")
    table = table[[name for name in table if name in numbers or sizes[name] <= 20]]
    varied = [name for name in numbers if sizes[name] > 5]
    counts = [n for n in varied if table[n].dropna().isin(np.arange(1000)).all()]
    classes = [name for name in table if sizes[name] == 2]
    for loss in LOSSES:
        if names := {"logit": classes, "poisson": counts}.get(loss, varied):
            yield Analysis(table, f"`{names[-1]}` ~ .", loss)


def table_run(package: str, name: str) -> list[dict[str, Any]]:
    """Fit a table under each loss, and follow every piece of advice."""
    table = load(package, name)
    if table is None or len(table) > MOST_ROWS or not 1 < table.shape[1] <= MOST_COLUMNS:
        return []
    rows = []
    warnings.simplefilter("ignore", berhureg.BerhuregWarning)
    for analysis in analyses(table):
        case = {"table": f"{package}/{name}", "loss": analysis.loss}
        try:
            notes = [note for note in analysis.notes if not note.startswith("P-values assume")]
        except berhureg.InputError:
            continue
        rows.append({**case, "notes": notes})
        for remedy, followed in advice_in(analysis):
            try:
                left = [note for note in followed.notes if remedy.note in note]
                left = [note for note in left if not note.startswith("P-values assume")]
                outcome = "stays" if left else "gone"
            except berhureg.BerhuregError as error:
                left = [str(error)]
                outcome = "refused"
            rows.append({**case, "advice": remedy.advice, "outcome": outcome, "detail": left})
    return rows


def frequency_table(fits: pd.DataFrame) -> str:
    """Give the percentage of fits that have each kind of note, the most frequent first."""
    marks = {
        kind: fits["notes"].map(lambda notes, text=text: bool(re.search(text, " ".join(notes))))
        for text, kind in KINDS.items()
    }
    known = re.compile("|".join(KINDS))
    marks["any other note"] = fits["notes"].map(lambda notes: not all(map(known.search, notes)))
    shares = 100 * pd.DataFrame(marks).groupby(fits["loss"]).mean().reindex(list(LOSSES)).T
    shares = shares.loc[shares.max(axis=1).sort_values(ascending=False).index]
    shares.loc["no note at all"] = 100 * fits["notes"].map(len).eq(0).groupby(fits["loss"]).mean()
    rows = [[kind, *(f"{share:.0f}" for share in row)] for kind, row in shares.iterrows()]
    sizes = ["number of fits", *fits["loss"].value_counts().reindex(list(LOSSES))]
    return markdown(["note", *(f"`{call}`" for call in LOSSES.values())], [sizes, *rows])


PAGE = """\
# Notes on public data sets

Written by `python benchmarks/notes.py`.

A note is a diagnostic message that a fit prints under its summary. One in {every} of the Rdatasets
collection's data sets is tried, if it has at most {rows:,} rows and {columns} columns. Under each
loss, the default fit regresses the last suitable column on all the others, except non-numeric
columns with over 20 values. Such models are often poor, so many notes are justified.

## How often each note appears

The first row is the number of fits of each model. The other rows are the percentages of those fits
that have each kind of note. The standing note on what p-values assume is not counted.

{frequencies}
## Following the advice

Each piece of advice in those notes was followed once, and the model was fitted again. The table
counts the fits by what became of the note.

{advice}"""


def main() -> None:
    """Run everything, and write the report."""
    options = simulation_options(__doc__)
    tables = catalogue(EVERY)[: 12 if options.quick else None]
    results = run_all(table_run, tables, options.jobs, "Tables")
    advice = results.dropna(subset="advice")
    for row in advice.query("outcome != 'gone'").itertuples():
        print(row.table, row.loss, row.advice, row.outcome, row.detail)
    outcomes = ["gone", "stays", "refused"]
    counts = pd.crosstab(advice["advice"], advice["outcome"]).reindex(
        columns=outcomes, fill_value=0
    )
    rows = counts.rename(index=ADVICE).itertuples()
    header = ["advice", "the note is gone", "a note of its kind remains", "the new fit is refused"]
    text = PAGE.format(
        every=EVERY,
        rows=MOST_ROWS,
        columns=MOST_COLUMNS,
        frequencies=frequency_table(results.dropna(subset="notes")),
        advice=markdown(header, rows),
    )
    (options.out / "notes.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
