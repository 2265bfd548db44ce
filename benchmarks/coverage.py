"""Measure how often berhureg's 95% intervals cover, and how often it selects the exact model.

Every fit is the default adaptive BerHu. Writes coverage.md, or with --relax coverage-relaxed.md.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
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
    with_error,
)
from scipy import optimize, stats

import berhureg

M = 1.345
EFFECTS = np.array([1.5, 1, 0, 0, -1, 0, 0, 0.7, 0, 0, 0, 0])
N_CLUSTERS = 40
LAWS = {"Gaussian": stats.norm(), "t₃": stats.t(3)}
SIZES = (100, 400, 1600)
DEPARTURES = ("unequal variances", "clusters", "blocks")
COV_TYPES = ("oracle", "HC0", "HC1", "HC2", "HC3", "cluster")
BUILDERS = {"least squares": berhureg.ols, "Huber": berhureg.rlm}
KEYS = ["design", "n", "loss"]
WAYS = {"fit": "penalized fit", "shrinkage": "`shrinkage=True`", "refit": "`refit()`"}
DESIGN_TEXT = """\
## Designs

Each run draws n observations and fits the default adaptive BerHu penalty, with the least squares
loss (`ols`) or Huber's loss (`rlm`). Except in the block design there are 12 predictors. They are
standard normal, with correlation 0.5^|i − j| between predictors i and j. Predictors 1, 2, 5 and 8
have coefficients 1.5, 1, −1 and 0.7. The other eight are null predictors, which have no effect.

- **Gaussian**: the noise is standard normal.
- **t₃**: the noise has a t distribution with 3 degrees of freedom.
- **unequal variances**: the noise is normal, with standard deviation (x₁ + x₂ + x₅ + x₈)²/5.
- **clusters**: there are 40 clusters of equal size. Half of the variance of the normal noise, and
  of each predictor, is shared within a cluster.
- **blocks**: Model 1 of Lambert-Lacroix and Zwald. It has 40 normal predictors, of which the first
  15 form three blocks of five, with correlation 0.99 within a block. These 15 have coefficient 3,
  the other 25 are null, and the noise is normal with standard deviation 15.

## Columns

- **coverage** is the proportion of 95% confidence intervals for the non-zero coefficients that
  contain the true value. A true predictor that was not selected counts as not covered.
- **width** is the mean width of those intervals.
- **exact model** is the proportion of runs that select the true predictors and no others.
- **SE** is the Monte Carlo standard error of the figure to its left.
- **cov_type** is the covariance estimator. `oracle`, the default, assumes independent noise of
  constant variance. `HC0` to `HC3` are heteroskedasticity-consistent, and `cluster` is
  cluster-robust.
"""
RELAXED_PAGE = """\
# Coverage of confidence intervals after `relax()`

Written by `python benchmarks/coverage.py --relax`: {runs} runs per row.

This simulation measures the confidence intervals after `relax()`, a second stage that selects the
predictors again. [Another page](coverage.md) has the figures without that stage.

{designs}
## Results

{table}"""
PAGE = """\
# Coverage of confidence intervals, and variable selection

Written by `{command}`: {runs} runs per row, {minutes} minutes on {machine}.

This simulation measures how often the confidence intervals contain the true coefficients, and how
often the true model is selected. [Inference](../inference.md) says what follows from the figures.

{designs}
## Default standard errors

The intervals come from the penalized fit, from the same fit with `shrinkage=True`, whose standard
errors include the curvature of the penalty, or from `refit()`, an unpenalized fit of the selected
predictors.

{default}
## Bootstrap

These are percentile intervals from {resamples} resamples, with {boot_runs} runs per row. The false
positive rate is the proportion of null predictors whose interval excludes 0.

{bootstrap}
## Selection and false positives

"Null selected" is the proportion of null predictors that are selected. A false positive is a null
predictor with p < 0.05 under the default standard errors. Its rate is given among all null
predictors, among the selected null predictors, and among all null predictors after `refit()`.

{selection}
## The scale

The table gives the coverage of `scale ± 1.96·scale_se`. The true scale is the population value of
`scale`: the noise variance for least squares, and the solution of the scale's estimating equation
for Huber's loss.

{scale}
## The other covariance types

In designs without clusters, `cluster` is given 40 arbitrary groups of nearly equal size.

{others}"""


def draw(design: str, n: int, run: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return the data, the true slopes and a cluster label per row."""
    rng = np.random.default_rng([[*LAWS, *DEPARTURES].index(design), n, run])
    groups = np.arange(n) % N_CLUSTERS
    if design == "blocks":
        block = berhureg.datasets.make_block_data(1, n, seed=rng)
        return block.data, block.params.to_numpy()[1:], groups
    columns = autoregressive_columns(n, len(EFFECTS), rng)
    noise = LAWS.get(design, stats.norm()).rvs(n, random_state=rng)
    if design == "unequal variances":
        noise *= np.abs(columns[:, [0, 1, 4, 7]].sum(axis=1)) ** 2 / 5
    if design == "clusters":
        columns = (columns + autoregressive_columns(N_CLUSTERS, len(EFFECTS), rng)[groups]) / 2**0.5
        noise = (noise + rng.standard_normal(N_CLUSTERS)[groups]) / 2**0.5
    return as_frame(columns, columns @ EFFECTS + noise), EFFECTS, groups


def true_scale(loss: str, design: str) -> float:
    """Return what `scale` estimates, by numerical integration."""
    law = LAWS[design]
    if loss != "Huber":
        return law.var()

    def excess(scale: float) -> float:
        edge = M * scale
        return (
            law.expect(lambda e: (e / scale) ** 2, lb=-edge, ub=edge) + 2 * M**2 * law.sf(edge) - 1
        )

    return optimize.brentq(excess, 0.1, 5)


def judge(intervals: pd.DataFrame, truth: np.ndarray) -> dict[str, float]:
    """Score intervals for the slopes. A true effect that has no interval counts as a miss."""
    (low, high), true = intervals.to_numpy()[1:].T, truth != 0
    widths = (high - low)[true]
    return {
        "covered": np.mean(((low <= truth) & (truth <= high))[true]),
        "width": np.nanmean(widths) if np.isfinite(widths).any() else np.nan,
        "false_alarms": np.mean(((low > 0) | (high < 0))[~true]),
    }


def formula_run(design: str, n: int, loss: str, run: int) -> list[dict[str, Any]]:
    """Tune once, then score each way of computing standard errors."""
    data, truth, groups = draw(design, n, run)
    fit = BUILDERS[loss]("y ~ .", data).fit(solver="newton", progress=False)
    tuned = BUILDERS[loss]("y ~ .", data, penalty_weights=fit.penalty_weights)
    kept, refit = fit.params.to_numpy()[1:] != 0, fit.refit()
    common = {"design": design, "n": n, "loss": loss, "exact": (kept == (truth != 0)).all()}
    common |= {"false_kept": np.mean(kept[truth == 0]), "scale": fit.scale, "se": fit.scale_se}
    common |= {"refit_scale": refit.scale, "refit_se": refit.scale_se}
    rows = []
    for cov_type in COV_TYPES:
        errors = {
            "cov_type": cov_type,
            "cov_kwds": {"groups": groups} if cov_type == "cluster" else None,
        }
        results = {
            "fit": tuned.fit(fit.lam, solver="newton", **errors),
            "shrinkage": tuned.fit(fit.lam, solver="newton", shrinkage=True, **errors),
            "refit": fit.refit(**errors),
        }
        for way, result in results.items():
            rows.append(
                {**common, "cov_type": cov_type, "way": way, **judge(result.conf_int(), truth)}
            )
    return rows


def bootstrap_run(design: str, n: int, loss: str, run: int, resamples: int) -> list[dict[str, Any]]:
    """Score the percentile intervals."""
    data, truth, _ = draw(design, n, run)
    fit = BUILDERS[loss]("y ~ .", data).fit(solver="newton", progress=False)
    intervals = fit.bootstrap(resamples, seed=run, progress=False).conf_int()
    return [{"design": design, "n": n, "loss": loss, **judge(intervals, truth)}]


def relaxed_run(design: str, n: int, loss: str, run: int) -> list[dict[str, Any]]:
    """Score the second stage's intervals, with the covariance type that suits the design."""
    data, truth, groups = draw(design, n, run)
    errors: dict[str, Any] = {"cov_type": "HC3" if design == "unequal variances" else "oracle"}
    if design == "clusters":
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    fit = BUILDERS[loss]("y ~ .", data).fit(solver="newton", progress=False, **errors).relax()
    exact = ((fit.params.to_numpy()[1:] != 0) == (truth != 0)).all()
    labels = {"design": design, "n": n, "loss": loss, "cov_type": errors["cov_type"]}
    return [{**labels, "exact": exact, **judge(fit.conf_int(), truth)}]


def relaxed_report(results: pd.DataFrame, runs: int) -> str:
    """Write the page on the second stage."""
    rows = table(
        results,
        [*KEYS, "cov_type"],
        lambda part: [*interval_cells(part), with_error(part["exact"], 2)],
    )
    return relaxed_page(rows, runs)


def relaxed_page(rows: list[list[Any]], runs: int) -> str:
    """Lay out the page on the second stage."""
    laid_out = markdown_with_errors([*KEYS, "cov_type", "coverage", "width", "exact model"], rows)
    return RELAXED_PAGE.format(runs=runs, designs=DESIGN_TEXT, table=laid_out)


def page(tables: dict[str, list[list[Any]]], **facts: object) -> str:
    """Lay out the main page from the rows of its five tables."""

    def table_per_way(keys: list[str], rows: list[list[Any]]) -> str:
        parts, k = [], len(keys)
        for i, way in enumerate(WAYS.values()):
            cells = [row[:k] + row[k + 2 * i : k + 2 * i + 2] for row in rows]
            laid_out = markdown_with_errors([*keys, "coverage", "width"], cells)
            parts.append(f"### Intervals from {'the ' * (i == 0)}{way}\n\n{laid_out}")
        return "\n".join(parts)

    rates = [f"false positives, {among}" for among in ("all", "selected", "after `refit()`")]
    headers = {
        "bootstrap": ["coverage", "width", "false positive rate"],
        "selection": ["exact model", "null selected", *rates],
        "scale": ["true scale", "coverage, penalized fit", "coverage, `refit()`"],
    }
    return PAGE.format(
        designs=DESIGN_TEXT,
        default=table_per_way(KEYS, tables["default"]),
        others=table_per_way([*KEYS, "cov_type"], tables["others"]),
        **{name: markdown_with_errors(KEYS + h, tables[name]) for name, h in headers.items()},
        **facts,
    )


def table(
    results: pd.DataFrame, keys: list[str], cells: Callable[[Any], list[str]]
) -> list[list[Any]]:
    """Return a row of `cells` for each group of runs."""
    return [[*key, *cells(runs)] for key, runs in results.groupby(keys, sort=False)]


def interval_cells(runs: pd.DataFrame) -> list[str]:
    """Return the coverage and the width."""
    return [with_error(runs["covered"], 3), with_error(runs["width"], 3)]


def by_way(runs: pd.DataFrame) -> list[str]:
    """Return `interval_cells` for the fit, with shrinkage, and for the refit."""
    return [cell for _, part in runs.groupby("way", sort=False) for cell in interval_cells(part)]


def selection_cells(runs: pd.DataFrame) -> list[str]:
    """Return the share of exact models, and what becomes of the noise variables."""
    fit, refit = (runs[runs["way"] == way] for way in ("fit", "refit"))
    alarms, kept = fit["false_alarms"], fit["false_kept"]
    among = "none selected"
    if kept.any():
        ratio = alarms.sum() / kept.sum()
        among = f"{ratio:.2f} ± {(alarms - ratio * kept).sem() / kept.mean():.2f}"
    cells = [with_error(fit["exact"], 2), with_error(kept, 3), with_error(alarms, 3), among]
    return [*cells, with_error(refit["false_alarms"], 3)]


def scale_cells(runs: pd.DataFrame) -> list[str]:
    """Return the coverage of ``scale ± 1.96·scale_se``, for the fit and the refit."""
    truth = true_scale(runs["loss"].iloc[0], runs["design"].iloc[0])
    pairs = (("scale", "se"), ("refit_scale", "refit_se"))
    covered = [(runs[scale] - truth).abs() <= 1.96 * runs[error] for scale, error in pairs]
    return [f"{truth:.4f}", *(with_error(values, 3) for values in covered)]


def main() -> None:
    """Run everything, and write the report."""
    options = simulation_options(__doc__, relax="study the second stage instead")
    start = time.perf_counter()
    runs, boot_runs, resamples = (2, 2, 3) if options.quick else (400, 50, 200)
    settings = [*itertools.product(LAWS, SIZES), *((design, 400) for design in DEPARTURES)]
    tasks = [(*s, loss, run) for s in settings for loss in BUILDERS for run in range(runs)]
    if options.relax:
        report = relaxed_report(run_all(relaxed_run, tasks, options.jobs, "Second stage"), runs)
        (options.out / "coverage-relaxed.md").write_text(report, encoding="utf-8")
        return
    results = run_all(formula_run, tasks, options.jobs, "Standard errors")
    settings = [*itertools.product(LAWS, SIZES[:2]), ("blocks", 400)]
    tasks = [
        (*s, loss, run, resamples)
        for s in settings
        for loss in BUILDERS
        for run in range(boot_runs)
    ]
    boot = run_all(bootstrap_run, tasks, options.jobs, "Bootstrap")

    oracle = results[results["cov_type"] == "oracle"]
    scales = oracle[oracle["design"].isin(LAWS) & (oracle["way"] == "fit")]
    tables = {
        "default": table(oracle, KEYS, by_way),
        "bootstrap": table(
            boot, KEYS, lambda part: [*interval_cells(part), with_error(part["false_alarms"], 3)]
        ),
        "selection": table(oracle, KEYS, selection_cells),
        "scale": table(scales, KEYS, scale_cells),
        "others": table(results[results["cov_type"] != "oracle"], [*KEYS, "cov_type"], by_way),
    }
    text = page(
        tables,
        command="python benchmarks/coverage.py" + " --quick" * options.quick,
        runs=runs,
        minutes=f"{(time.perf_counter() - start) / 60:.0f}",
        machine=machine(),
        resamples=resamples,
        boot_runs=boot_runs,
    )
    (options.out / "coverage.md").write_text(text, encoding="utf-8")
    print(f"Wrote {options.out / 'coverage.md'}")


if __name__ == "__main__":
    main()
