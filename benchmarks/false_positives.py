"""False positives under unequal variances with resistant=True, and in clusters after selective().

Writes false-positives.md.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from common import as_frame, markdown, run_all, simulation_options

import berhureg

FIRST_SEED = 20_000
"""The methods' constants were settled on seeds below this."""
QUIET = {"solver": "newton", "progress": False}
NOISE = {
    "60 of 200 rows have 2.5 times the noise SD": (200, 60, 2.5),
    "60 of 200 rows have 5 times the noise SD": (200, 60, 5.0),
    "20 of 100 rows have 5 times the noise SD": (100, 20, 5.0),
    "200 rows, the noise SD is exp(t)": (200, 0, 1.0),
}
CLUSTERS = ("40 clusters of 10", "40 clusters of log-normal size", "4 of 40 clusters treated")


def noise_run(name: str, run: int) -> list[dict[str, Any]]:
    """Test a column without effect that sets the noise's variance, with and without resistance."""
    n, noisy, ratio = NOISE[name]
    rng = np.random.default_rng([n, noisy, run])
    x, t, noise = rng.standard_normal((3, n))
    t = 1.0 * (np.arange(n) < noisy) if noisy else t
    data = {"t": t, "x": x, "y": x + noise * (ratio**t if noisy else np.exp(t))}
    plain, resistant = (
        berhureg.rlm("y ~ t + x", data, penalty="none", resistant=on).fit(cov_type="HC3", **QUIET)
        for on in (False, True)
    )
    alarm = resistant.pvalues["t"] < 0.05
    noted = any("too small" in note for note in resistant.notes)
    figures = plain.pvalues["t"] < 0.05, alarm, alarm and not noted
    return [{"design": name, **dict(enumerate(figures))}]


def cluster_run(name: str, run: int) -> list[dict[str, Any]]:
    """Test the cluster-level noise columns that a fit selects."""
    rng = np.random.default_rng([CLUSTERS.index(name), run])
    sizes = np.ceil(6 * rng.lognormal(size=40)).astype(int) if "size" in name else 10
    labels = np.repeat(np.arange(40), sizes)
    shared = rng.standard_normal((40, 3))
    if "treated" in name:
        shared = 1.0 * (np.arange(40)[:, None] // 4 == np.arange(3))
    x, noise = rng.standard_normal((2, len(labels)))
    response = 0.3 * x + 0.7 * rng.standard_normal(40)[labels] + noise
    model = berhureg.rlm("y ~ .", as_frame(np.column_stack([x, shared[labels]]), response))
    res = model.fit(cov_type="cluster", cov_kwds={"groups": labels}, **QUIET)
    idle = [column for column in res.selected if column != "x1"]
    pvalues = zip(res.pvalues[idle], res.selective().pvalues[idle], strict=True) if idle else ()
    return [{"design": name, 0: naive < 0.05, 1: honest < 0.05} for naive, honest in pvalues]


PAGE = """\
# False positives under unequal variances and clustering

Written by `python benchmarks/false_positives.py`. Each percentage is a false positive rate: how
often a null predictor, one that has no effect on the mean, had p < 0.05.

## Unequal variances, with HC3 standard errors

The model `y ~ t + x` is fitted by `rlm` without a penalty, with and without `resistant=True`. The
predictor `x` is standard normal, with a coefficient of 1. The null predictor `t` sets the standard
deviation (SD) of the normal noise. It is the indicator of the noisier rows, or standard normal
where the SD is exp(t). The last column counts the runs in which the resistant fit gave a false
positive and no note warned that its standard errors are too small.

{variances}
## Clusters

Each design has 300 runs of the default `rlm` fit, with cluster-robust standard errors. One
predictor varies by row and has a coefficient of 0.3. Three null predictors are constant within
each of 40 clusters. The noise is standard normal, plus a normal cluster effect with SD 0.7.
Clusters have 10 rows, unless their size is log-normal (with a median of about 6). The null
predictors are standard normal, except in the design with treated clusters, where each is the
indicator of 4 clusters.

The table gives the number of null predictors selected over all runs, and the false positive rate
among them, by the p-values of `summary()`, which ignore the selection, and by those of
`selective()`.

{clusters}"""


def main() -> None:
    """Run everything, and write the report."""
    options, tables = simulation_options(__doc__), []
    for function, designs, runs, header in (
        (
            noise_run,
            NOISE,
            1000,
            ["runs", "ordinary `rlm`", "`resistant=True`", "`resistant=True`, with no note"],
        ),
        (cluster_run, CLUSTERS, 300, ["null predictors selected", "`summary()`", "`selective()`"]),
    ):
        seeds = range(FIRST_SEED, FIRST_SEED + (2 if options.quick else runs))
        results = run_all(function, itertools.product(designs, seeds), options.jobs, "Runs")
        rows = [
            [name, len(cases), *(f"{share:.1%}" for share in cases.iloc[:, 1:].mean())]
            for name, cases in results.groupby("design", sort=False)
        ]
        tables.append(markdown(["design", *header], rows))
    text = PAGE.format(variances=tables[0], clusters=tables[1])
    (options.out / "false-positives.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
