"""How often quantreg's intervals miss under heteroskedasticity and in small groups, beside rq's.

Writes quantile-errors.md. R's columns need Rscript and its quantreg package.
"""

from __future__ import annotations

import itertools
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import machine, markdown, run_all, simulation_options
from scipy import stats

import berhureg

FIRST_SEED = 20_000
"""The constants were settled on other seeds, and but for the first row on other designs."""
RUNS = 400
LEVELS = (0.25, 0.5, 0.9)
GROUPS = {
    "60 of 300 rows, ratio 10": (300, 60, 10.0),
    "75 of 500 rows, ratio 4": (500, 75, 4.0),
    "55 of 200 rows, ratio 1.5": (200, 55, 1.5),
    "340 of 400 rows, ratio 20": (400, 340, 20.0),
    "70 of 400 rows, ratio 0.2": (400, 70, 0.2),
    "80 of 400 rows, ratio 6, t(3) noise": (400, 80, 6.0),
    "80 of 400 rows, ratio 6, skewed noise": (400, 80, 6.0),
    "90 of 400 rows, ratio 6, weights": (400, 90, 6.0),
    "80 of 400 rows, ratio 6, HC1": (400, 80, 6.0),
    "80 of 400 rows, ratio 6, HC3": (400, 80, 6.0),
    "80 of 400 rows, ratio 6, clusters": (400, 80, 6.0),
    "55 of 400 rows, equal spread": (400, 55, 1.0),
    "10 of 400 rows, equal spread": (400, 10, 1.0),
    "22 of 400 rows, ratio 3": (400, 22, 3.0),
}
OTHERS = ("6 levels, spreads from 0.5 to 12", "spread exp(t)", "spread 0.2 + abs(t)")
# How the page names the designs: by the last part of a name in GROUPS, or by a name in OTHERS.
LABELS = {
    "t(3) noise": "two groups, t₃ noise",
    "skewed noise": "two groups, skewed noise",
    "weights": "two groups, weighted fit",
    "HC1": "two groups, HC1 standard errors",
    "HC3": "two groups, HC3 standard errors",
    "clusters": "two groups, clustered standard errors",
    OTHERS[0]: "six groups",
    OTHERS[1]: "continuous, scale exp(t)",
    OTHERS[2]: "continuous, scale 0.2 + abs(t)",
}
PAGE = """\
# Confidence intervals of quantile regression

Written by `python benchmarks/quantile_errors.py`, on {machine}.

This simulation measures how often the 95% confidence interval from an unpenalized `quantreg` fit
misses the true coefficient of a predictor `t`, mostly under heteroskedasticity. The coefficient is
0 in half of the runs, and 50 or −50 in the others.

## Designs

The noise is normal and the standard errors are the default ones, unless the design says otherwise.
The noise is shifted so that its quantile q is 0. All designs but the one with n = 300 have two
more standard normal predictors, which have no effect.

- **two groups**: `t` is 1 in a group of the given size, and 0 elsewhere. The scale ratio is the
  scale of the noise in that group divided by its scale elsewhere.
- **t₃ noise** has a t distribution with 3 degrees of freedom, and **skewed noise** a gamma
  distribution with shape 2.
- **weighted fit**: the weights are uniform between 0.2 and 3, and unrelated to the noise.
- **clustered standard errors** use 100 clusters of 4 observations, which are in fact independent.
- **six groups**: a factor has six levels of equal size, whose noise has standard deviations 1, 12,
  0.5, 2, 1 and 5. `t` compares the second level with the first.
- **continuous**: `t` is standard normal, and the standard deviation of the noise is the given
  function of `t`.

## Results

n is the number of observations, and q is the quantile that is fitted. The columns after q are
percentages of {runs} runs. A figure near 5 has a Monte Carlo standard error of about 1.1, or 1.5
for the false positives.

- **missed**: the interval does not contain the true coefficient. The nominal rate is 5%.
- **false positives**: the same, in the half of the runs in which the coefficient is 0.
- **with a note**: the fit carries a cautionary note, in `notes`.
- **missed, no note**: the interval misses and the fit carries no note.
- **missed by `rq`**: the interval from R's `summary.rq`, with `se="nid"` or `se="ker"`, misses on
  the same data. Runs in which it fails are left out, and it was not run for the HC1, HC3 and
  clustered designs.

{table}"""
RQ = """
suppressMessages(library(quantreg))
d <- read.csv(commandArgs(TRUE)[1])
for (run in split(d, d$run)) {
  columns <- as.matrix(run[, setdiff(names(run), c("run", "y", "w", "q", "effect"))])
  fit <- suppressWarnings(rq(run$y ~ columns, run$q[1], weights = run$w))
  for (se in c("nid", "ker")) cat(tryCatch({
    row <- suppressWarnings(summary(fit, se = se))$coefficients[2, ]
    1 * (abs(row[1] - run$effect[1]) > qt(0.975, nrow(run) - ncol(columns) - 1) * row[2])
  }, error = function(e) NaN), "")
}
"""


def draw(name: str, q: float, run: int) -> tuple[pd.DataFrame, np.ndarray, float]:
    """Return a table whose first column `t` is tested, its weights, and the true effect of `t`."""
    rng = np.random.default_rng([[*GROUPS, *OTHERS].index(name), round(100 * q), run])
    n, marked, ratio = GROUPS.get(name, (420, 0, 1.0))
    data = pd.DataFrame({"t": rng.standard_normal(n)})
    if marked:
        data["t"] = 1.0 * (np.arange(n) < marked)
        spread = ratio**data.t
    elif "levels" in name:
        levels = np.arange(n) % 6
        data = pd.DataFrame(np.eye(6)[levels][:, 1:], columns=list("tabcd"))
        spread = np.array([1, 12, 0.5, 2, 1, 5])[levels]
    else:
        spread = np.exp(data.t) if "exp" in name else 0.2 + data.t.abs()
    if n != 300:
        data[["x1", "x2"]] = rng.standard_normal((n, 2))
    law = stats.t(3) if "t(3)" in name else stats.gamma(2) if "skewed" in name else stats.norm()
    # Among equally good fits the flattest is taken, which would flatter a study of no effect alone.
    effect = (0.0, 50.0, 0.0, -50.0)[run % 4]
    data["y"] = effect * data.t + spread * (law.rvs(n, random_state=rng) - law.ppf(q))
    return data, rng.uniform(0.2, 3, n) if "weights" in name else np.ones(n), effect


def one_run(name: str, q: float, run: int) -> list[dict[str, Any]]:
    """Tell whether the 95% interval misses the effect, and whether the fit has a note."""
    data, weights, effect = draw(name, q, run)
    options: dict[str, Any] = {"cov_type": name[-3:]} if "HC" in name else {}
    if "clusters" in name:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(len(data)) % 100}}
    given = {"weights": weights} if "weights" in name else {}
    res = berhureg.quantreg("y ~ .", data, q, penalty="none", **given).fit(
        solver="newton", **options
    )
    low, high = res.conf_int().loc["t"]
    missed = not low <= effect <= high
    return [{"name": name, "q": q, "effect": effect, "missed": missed, "noted": bool(res.notes)}]


def by_rq(name: str, q: float, seeds: range) -> list[str]:
    """Return how often R's two intervals miss on the same tables."""
    if not shutil.which("Rscript") or "HC" in name or "clusters" in name:
        return ["", ""]
    drawn = ((run, *draw(name, q, run)) for run in seeds)
    tables = [data.assign(run=run, w=w, q=q, effect=effect) for run, data, w, effect in drawn]
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "rq.R"), Path(folder, "runs.csv")
        script.write_text(RQ)
        pd.concat(tables).to_csv(table, index=False, float_format="%.8g")
        printed = subprocess.check_output(["Rscript", script, table], text=True)
    misses = np.array(printed.split(), dtype=float).reshape(-1, 2)
    return [f"{100 * share:.1f}" for share in np.nanmean(misses, axis=0)]


def page(rows: list[list[Any]], **facts: object) -> str:
    """Lay out the page from rows that start with a design's name."""
    described = []
    for name, *figures in rows:
        n, marked, ratio = GROUPS.get(name, (420, "", None))
        label = LABELS.get(name.split(", ")[-1], "two groups")
        described.append([label, n, marked, f"{ratio:g}" if ratio else "", *figures])
    header = ["design", "n", "group size", "scale ratio", "q", "missed", "false positives"]
    header += ["with a note", "missed, no note", "missed by `rq`, nid", "missed by `rq`, ker"]
    return PAGE.format(table=markdown(header, described), **facts)


def main() -> None:
    """Run everything, and write the report."""
    options = simulation_options(__doc__)
    seeds = range(FIRST_SEED, FIRST_SEED + (2 if options.quick else RUNS))
    tasks = itertools.product([*GROUPS, *OTHERS], LEVELS, seeds)
    rows = []
    for (name, q), runs in run_all(one_run, tasks, options.jobs, "Runs").groupby(
        ["name", "q"], sort=False
    ):
        figures = runs.missed, runs.missed[runs.effect == 0], runs.noted, runs.missed & ~runs.noted
        rows.append([name, q, *(f"{100 * f.mean():.1f}" for f in figures), *by_rq(name, q, seeds)])
    text = page(rows, machine=machine(), runs=len(seeds))
    (options.out / "quantile-errors.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
