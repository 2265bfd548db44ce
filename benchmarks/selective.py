"""Measure the level and the coverage of selective(), beside the summary's. Writes selective.md."""

from __future__ import annotations

import itertools
import time
from typing import Any

import numpy as np
import pandas as pd
from common import as_frame, autoregressive_columns, machine, markdown, run_all, simulation_options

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
    """Return the false alarms and the power of one draw at 100 × 500."""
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
            "noise selected": (~real).sum(),
            "runs with a false alarm": scores["significant"][~real].any(),
            "share of the effects found": scores["significant"][real].sum() / 5,
            "their intervals cover": scores["covers"][real].mean(),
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
    """Write a row for all cases, then for each size and law, then for each loss."""
    rows = [["all", *conditional_cells(cases)]]
    for keys, label in (["n", "law"], "n = {:,}, {}"), (["loss"], "{}"):
        groups = cases.groupby(keys, sort=False)
        rows += [[label.format(*key), *conditional_cells(part)] for key, part in groups]
    header = ["", "noise cases", "p < 0.05: summary", "`selective()`", "covers: noise", "weak"]
    return markdown([*header, "strong", "strong width"], rows)


def main() -> None:
    """Run everything, and write the report."""
    options, start = simulation_options(__doc__), time.perf_counter()
    runs, split_runs = (1, 0) if options.quick else (200, 40)
    tasks = itertools.product(range(runs), SIZES, LAWS, BUILDERS)
    cases = run_all(conditional_run, [(*t[1:], t[0]) for t in tasks], options.jobs, "Conditional")
    print(conditional_table(cases), flush=True)
    tasks = itertools.product(BUILDERS, ("`fit()`", "`relax()`"), range(split_runs))
    splits = run_all(split_run, tasks, options.jobs, "Splitting")
    text = [
        "# Inference after selection\n",
        f"Written by `python benchmarks/selective.py`: {(time.perf_counter() - start) / 60:.0f} "
        f"minutes on {machine()}. Every fit is the default adaptive BerHu.\n",
        f"## Conditional\n\n{runs} runs for each size, law and loss. There are {len(KINDS)} "
        "columns, in which neighbours have correlation 0.5, and the noise has variance 1. One "
        "effect is strong (1), and two are weak (2.5/√n, about two standard errors). Figures are "
        "percentages of the selected columns of each kind, with standard errors. The width is "
        "relative to the unpenalized fit's. Both losses see the same draws, so a row that pools "
        "them understates its errors.\n",
        conditional_table(cases),
    ]
    if split_runs:
        means = splits.groupby(["loss", "after"], sort=False).mean().round(2).reset_index()
        text += [
            f"## Splitting\n\n100 × 500 with the effects 3, 1.5, 2, 1 and −1; {split_runs} runs "
            "of 20 splits a row. The noise is t₃ under Huber's loss, else Gaussian. A false alarm "
            "is a noise column with p < 0.05.\n",
            markdown(list(means), means.to_numpy()),
        ]
    (options.out / "selective.md").write_text("\n".join(text), encoding="utf-8")


if __name__ == "__main__":
    main()
