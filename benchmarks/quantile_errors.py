"""How often quantreg's tests err under unequal spreads and in small levels, beside R's rq.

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
    header = ["design", "q", "misses", "at no effect", "noted", "misses, no note", "nid", "ker"]
    text = (
        "# The errors of quantreg\n\nWritten by `python benchmarks/quantile_errors.py`, on "
        f"{machine()}.\n\nEach figure is a percentage of {len(seeds)} unpenalized fits. A miss is "
        "a 95% interval without the true effect of a column `t`. In half of the runs that effect "
        "is 0, so that a miss is a false alarm. Chance alone moves a figure near 5 by about 1.1, "
        "and by 1.5 in that half.\n\nIn most rows `t` marks a group, and the ratio is its spread "
        "over that of the other rows. All but the first design have two more columns of noise. "
        "`nid` and `ker` are the misses of R's `summary.rq` on the same tables.\n\n"
        f"{markdown(header, rows)}"
    )
    (options.out / "quantile-errors.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
