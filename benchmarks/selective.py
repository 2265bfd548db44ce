"""Measure the type I error and the coverage of selective(). Writes selective.md."""

from __future__ import annotations

import itertools
import time
from typing import Any

import numpy as np
import pandas as pd
from common import (
    as_frame,
    autoregressive_columns,
    machine,
    markdown_with_errors,
    run_all,
    simulation_options,
)

import berhureg

SIZES, LAWS = (100, 400, 1600), ("Gaussian", "t₃")
BUILDERS = {"least squares": berhureg.ols, "Huber": berhureg.rlm}
KINDS = np.array(["strong", *["noise"] * 2, "weak", *["noise"] * 3, "weak", *["noise"] * 6])
FEW = (3, 1.5, 0, 0, 2, 0, 0, 1, 0, -1)


def draw(n: int, law: str, truth: np.ndarray, run: int) -> pd.DataFrame:
    """Draw correlated columns, and noise of variance 1."""
    rng = np.random.default_rng([n, LAWS.index(law), len(truth), run])
    columns = autoregressive_columns(n, len(truth), rng)
    noise = rng.standard_normal(n) if law == "Gaussian" else rng.standard_t(3, n) / np.sqrt(3)
    return as_frame(columns, columns @ truth + noise)


def judged(result: Any, truth: pd.Series) -> pd.DataFrame:
    """Score the intervals and p-values of the columns in `truth`."""
    low, high = result.conf_int().loc[truth.index].to_numpy().T
    covers, significant = (low <= truth) & (truth <= high), result.pvalues[truth.index] < 0.05
    return pd.DataFrame({"covers": covers, "significant": significant, "width": high - low})


def conditional_run(n: int, law: str, loss: str, run: int) -> list[dict[str, Any]]:
    """Return a row per selected column."""
    effects = np.select([KINDS == "strong", KINDS == "weak"], [1.0, 2.5 / np.sqrt(n)])
    data = draw(n, law, effects, run)
    fit = BUILDERS[loss]("y ~ .", data).fit(solver="newton", progress=False)
    truth = pd.Series(effects, data.columns[:-1])[fit.selected]
    plain = judged(BUILDERS[loss]("y ~ .", data, penalty="none").fit(solver="newton"), truth)
    table = judged(fit.selective(progress=False), truth).assign(
        kind=pd.Series(KINDS, data.columns[:-1]),
        summary=judged(fit, truth)["significant"],
        width=lambda scores: scores["width"] / plain["width"],
    )
    return table.assign(n=n, law=law, loss=loss).to_dict("records")


def split_run(loss: str, stage: str, run: int) -> list[dict[str, Any]]:
    """Return the false positives and the power of one draw at 100 × 500."""
    effects = np.pad(np.array(FEW, float), (0, 490))
    data = draw(100, "t₃" if loss == "Huber" else "Gaussian", effects, run)
    fit = BUILDERS[loss]("y ~ .", data).fit(progress=False)
    fit = fit.relax() if stage == "`relax()`" else fit
    truth = pd.Series(effects, data.columns[:-1])[fit.selected]
    scores, real = judged(fit.selective(n_splits=20, progress=False), truth), truth != 0
    return [
        {
            "loss": loss,
            "after": stage,
            "mean number of null predictors selected": (~real).sum(),
            "share of runs with a false positive": scores["significant"][~real].any(),
            "power": scores["significant"][real].sum() / 5,
            "coverage": scores["covers"][real].mean(),
        }
    ]


def share(values: pd.Series) -> str:
    """Write a percentage with its binomial standard error."""
    return f"{100 * values.mean():.1f} ± {100 * values.sem():.1f}"


def conditional_cells(cases: pd.DataFrame) -> list[str]:
    """Return the figures for some selected columns."""
    noise, weak, strong = (cases[cases["kind"] == kind] for kind in ("noise", "weak", "strong"))
    alarms = [str(len(noise)), share(noise["summary"]), share(noise["significant"])]
    coverage = [share(part["covers"]) for part in (noise, weak, strong)]
    return [*alarms, *coverage, f"{strong['width'].mean():.2f}"]


def conditional_table(cases: pd.DataFrame) -> str:
    """Write a row for all cases, then for each size and distribution, then for each loss."""
    rows = [["all", *conditional_cells(cases)]]
    for keys, label in (["n", "law"], "n = {:,}, {}"), (["loss"], "{}"):
        groups = cases.groupby(keys, sort=False)
        rows += [[label.format(*key), *conditional_cells(part)] for key, part in groups]
    header = [
        "runs included",
        "null predictors selected",
        "false positives, `summary()`, %",
        "false positives, `selective()`, %",
        "coverage, null predictors, %",
        "coverage, weak effects, %",
        "coverage, strong effect, %",
        "relative width, strong effect",
    ]
    return markdown_with_errors(header, rows)


SPLITTING = """
## Sample splitting

There are 100 rows and 500 standard normal predictors, with autoregressive correlation 0.5 between
neighbours. Five have the coefficients 3, 1.5, 2, 1 and −1. The noise has variance 1, and is t₃
under Huber's loss and Gaussian under least squares. Each row has {runs} runs of
`selective(n_splits=20)`, called after `fit()` or after `relax()`. Power is the share of the five
effects that are selected and have p < 0.05. Coverage is the share of the selected effects that lie
in their 95% confidence intervals.

{table}"""


PAGE = """\
# Inference after selection

Written by `python benchmarks/selective.py`, in {minutes:.0f} minutes on {machine}.

Every fit is the default adaptive BerHu. A null predictor is one without effect, and a false
positive is a selected null predictor with p < 0.05.

## Conditional inference

There are {p} standard normal predictors, with autoregressive correlation 0.5 between neighbours.
One effect is strong (1), two are weak (2.5/√n, about two standard errors), and the other
predictors are null. The noise is Gaussian or t₃, scaled to variance 1. There are {runs} runs for
each combination of the number of rows n, the noise distribution and the loss. Each row of the
table pools all the runs that match its label.

Percentages are taken among the selected predictors of each kind, and SE gives their Monte Carlo
standard errors. Both losses see the same data, so a row that pools them understates these standard
errors. The p-values of `summary()` ignore the selection. Coverage is that of the 95% confidence
intervals of `selective()`. The relative width is the mean ratio of such an interval's width to
that of the unpenalized fit's.

{table}{splitting}"""


def main() -> None:
    """Run everything, and write the report."""
    options, start = simulation_options(__doc__), time.perf_counter()
    runs, split_runs = (1, 0) if options.quick else (200, 40)
    tasks = itertools.product(range(runs), SIZES, LAWS, BUILDERS)
    cases = run_all(conditional_run, [(*t[1:], t[0]) for t in tasks], options.jobs, "Conditional")
    print(conditional_table(cases), flush=True)
    tasks = itertools.product(BUILDERS, ("`fit()`", "`relax()`"), range(split_runs))
    splits = run_all(split_run, tasks, options.jobs, "Splitting")
    splitting = ""
    if split_runs:
        means = splits.groupby(["loss", "after"], sort=False).mean().round(2).reset_index()
        splitting = SPLITTING.format(
            runs=split_runs, table=markdown_with_errors(list(means), means.to_numpy())
        )
    text = PAGE.format(
        minutes=(time.perf_counter() - start) / 60,
        machine=machine(),
        p=len(KINDS),
        runs=runs,
        table=conditional_table(cases),
        splitting=splitting,
    )
    (options.out / "selective.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
