"""Fit hundreds of public tables under every loss that suits them, and look for fits that stall.

Writes stalls.md, and prints each fit that is slow, fails or does not converge. Needs the `bench`
extra.
"""

from __future__ import annotations

import time
import traceback
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import machine, markdown, run_all, simulation_options
from public_tables import catalogue, load

import berhureg

ROW_COUNTS = (40, 120, 400)
WIDTHS = (0, 5, 15, 45, 135)
"""Fits are compared with those of the same loss, row count and class of width."""
EVERY = 4
SLOW = 20
"""A fit stalls if it takes this many times the median of its class."""
LOSSES = ("ls", "huber", "quantile", "logit", "poisson")


def usable(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the complete rows of the columns that are numbers or factors, and mostly observed."""
    table = table.replace([np.inf, -np.inf], np.nan)
    table = table.loc[:, table.isna().mean() < 0.45].dropna()
    kept = [
        name
        for name, column in table.items()
        if column.dtype.kind in "ifb" or column.nunique() <= min(30, len(column) / 2)
    ]
    return table[kept].set_axis([f"v{number}" for number in range(len(kept))], axis=1)


def jobs(rows: pd.DataFrame) -> list[tuple[str, str]]:
    """Return a formula for each loss, whose response is the last column that suits it."""
    levels = rows.nunique()
    numbers = [name for name in rows.select_dtypes("number") if levels[name] > 2]
    counts = [name for name in numbers if (rows[name] >= 0).all() and not (rows[name] % 1).any()]
    suited = dict.fromkeys(LOSSES[:3], numbers) | {"poisson": counts}
    suited["logit"] = list(levels.index[levels == 2])
    found = [(loss, f"{names[-1]} ~ .") for loss, names in suited.items() if names]
    factors = [
        name for name in rows if 3 <= levels[name] <= len(rows) / 3 and [name] != numbers[-1:]
    ]
    if numbers and factors and rows.shape[1] > 2:
        factor = max(factors, key=levels.__getitem__)
        found += [(loss, f"{numbers[-1]} ~ . - {factor} | {factor}") for loss in LOSSES[:2]]
    return found


def attempt(loss: str, formula: str, rows: pd.DataFrame) -> dict[str, Any] | None:
    """Time the default fit. Returns None if the rows are refused, or have too many columns."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = berhureg.PenalizedHuber.from_formula(formula, rows, loss)
            if (width := model.exog.shape[1]) > WIDTHS[-1]:
                return None
            start = time.process_time()
            res = model.fit(progress=False)
        except berhureg.InputError:
            return None
        except Exception:
            return {"failure": traceback.format_exc()}
    seconds = time.process_time() - start
    is_open = max(res.duality_gap, res.path.table["gap"].max()) > 1e-6
    # Separation is warned of in its own words, and is then why the fit does not converge.
    is_warned = any(
        w.category is berhureg.ConvergenceWarning or "Separation" in str(w.message) for w in caught
    )
    return {
        "width": width,
        "seconds": seconds,
        "open": is_open,
        "silent": is_open and not is_warned,
    }


def table_run(package: str, name: str) -> list[dict[str, Any]]:
    """Fit a table's first rows, at each row count that it has."""
    table = load(package, name)
    if table is None or (table := usable(table)).shape[1] < 2:
        return []
    found = []
    for count in (count for count in ROW_COUNTS if count <= len(table)):
        rows = table.head(count)
        for loss, formula in jobs(rows):
            if outcome := attempt(loss, formula, rows):
                label = loss + ", absorbed" * ("|" in formula)
                case = {"table": f"{package}/{name}", "loss": label, "rows": count}
                found.append({**case, "formula": formula, "failure": None, **outcome})
    return found


def with_ratios(results: pd.DataFrame) -> pd.DataFrame:
    """Divide each fit's time by the median of its class."""
    classes = [results["loss"], results["rows"], pd.cut(results["width"], WIDTHS)]
    medians = results.groupby(classes, observed=True)["seconds"].transform("median")
    return results.assign(ratio=results["seconds"] / medians)


PAGE = """\
# Slow and unconverged fits on public data sets

Written by `python benchmarks/stalls.py`, on {machine}.

The default fit is timed on {count} data sets of the Rdatasets collection. Each is cut to its first
n complete rows, for every n among {sizes} that it reaches. The response is the last column that
suits the loss, and the predictors are all the other numeric columns and factors. `ls` is least
squares, and `quantile` is median regression. In the rows marked "absorbed", one factor is absorbed
as fixed effects. Data that berhureg refuses are not counted.

Times are CPU times. A time ratio is a fit's time divided by the median time of the fits with the
same loss, the same number of rows, and a similar number of columns. The classes of the number of
columns end at {widths}. A fit has not converged if any point of its path has a duality gap over
1e-6. The next column counts those of them that warned neither of this nor of separation. A fit
crashed if it raised an unexpected exception. The last four columns are numbers of fits.

{table}"""


def main() -> None:
    """Run everything, and write the report."""
    options = simulation_options(__doc__)
    tables = catalogue(EVERY)[: 3 if options.quick else None]
    results = with_ratios(run_all(table_run, tables, options.jobs, "Tables"))
    troubled = results.query(f"ratio > {SLOW} or open == True or failure.notna()")
    print(troubled.to_string())
    rows = [
        [
            loss,
            len(part),
            f"{part['seconds'].median():.2f}",
            f"{part['seconds'].max():.1f}",
            f"{part['ratio'].max():.0f}",
            (part["ratio"] > SLOW).sum(),
            *(int(part[name].sum()) for name in ("open", "silent")),
            part["failure"].count(),
        ]
        for loss, part in results.groupby("loss")
    ]
    header = [
        "loss",
        "fits",
        "median time, s",
        "longest time, s",
        "largest time ratio",
        f"fits with a ratio over {SLOW}",
        "not converged",
        "not converged, with no warning",
        "crashed",
    ]
    text = PAGE.format(
        machine=machine(),
        count=results["table"].nunique(),
        sizes=", ".join(map(str, ROW_COUNTS)),
        widths=", ".join(map(str, WIDTHS[1:])),
        table=markdown(header, rows),
    )
    (options.out / "stalls.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
