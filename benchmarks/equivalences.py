"""The whole battery of tests/equivalences, of which the tests run a sample.

Writes equivalences.md, and exits with an error if an outcome is not one that the battery lists.
"""

from __future__ import annotations

import argparse
import itertools
import sys
from pathlib import Path
from typing import Any

import pandas as pd
from common import OUTPUT, markdown, run_all

# The tests' folder must come first, as its package has the name of this script.
sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from equivalences import battery, expected

KINDS = ["equal", "refused", "differs", "fails"]


def run_cases(cases: list[battery.Case], seed: int) -> list[dict[str, Any]]:
    """Run some cases on one seed's table, and go on after any that raises."""
    rows = []
    for case in cases:
        try:
            outcome = battery.run(case, seed)
        except Exception as error:
            outcome = battery.Outcome("fails", repr(error))
        known = expected.listed(case, expected.KNOWN) if outcome.kind == "differs" else None
        verdict = {"reason": known and known.text, "surprise": expected.surprise(case, outcome)}
        rows.append({"seed": seed, **case._asdict(), **outcome._asdict(), **verdict})
    return rows


def report(results: pd.DataFrame) -> str:
    """Lay out the counts, the known differences and the surprises."""
    counts = pd.crosstab(results["restatement"], results["kind"])
    counts = counts.reindex(results["restatement"].unique(), columns=KINDS, fill_value=0)
    counts.loc["all"] = counts.sum()
    reasons = [[entry.text, (results["reason"] == entry.text).sum()] for entry in expected.KNOWN]
    case = ["restatement", "loss", "call", "seed"]
    known = results.dropna(subset="reason")[[*case, "detail"]]
    surprises = results.dropna(subset="surprise")[[*case, "surprise"]]
    sections = {
        "Outcomes": markdown(["restatement", *KINDS], counts.itertuples()),
        "Known faults": markdown(["fault", "cases that differ"], reasons),
        "Listed differences": markdown([*case, "difference"], known.to_numpy()),
        "Outcomes that are not listed": markdown([*case, "outcome"], surprises.to_numpy()),
    }
    head = "# Equivalences\n\nWritten by `python benchmarks/equivalences.py`.\n"
    return head + "".join(f"\n## {title}\n\n{table}" for title, table in sections.items())


def main() -> None:
    """Run everything, and write the report."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1, help="how many tables (default: 1)")
    parser.add_argument("--only", default="", help="run the cases with this text in their name")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: all)")
    parser.add_argument("--out", type=Path, default=OUTPUT, help="folder for the report")
    options = parser.parse_args()
    cases = [case for case in battery.CASES if options.only in str(case)]
    if not cases or options.seeds < 1:
        parser.error("there is nothing to run")
    # The cases of one loss and call share their plain side, which a worker then fits once.
    batches: dict[tuple[str, str], list[battery.Case]] = {}
    for case in cases:
        batches.setdefault((case.loss, case.call), []).append(case)
    tasks = itertools.product(batches.values(), range(options.seeds))
    results = run_all(run_cases, tasks, options.jobs, "Batches")
    text = report(results)
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "equivalences.md").write_text(text, encoding="utf-8")
    print(text)
    if count := results["surprise"].notna().sum():
        sys.exit(f"Outcomes that tests/equivalences/expected.py does not list: {count}.")


if __name__ == "__main__":
    main()
