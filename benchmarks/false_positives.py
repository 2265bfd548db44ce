"""False alarms under unequal variances with resistant=True, and among clusters after selective().

Writes false-alarms.md.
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
    "60 of 200 rows have 2.5 times the deviation": (200, 60, 2.5),
    "60 of 200 rows have 5 times the deviation": (200, 60, 5.0),
    "20 of 100 rows have 5 times the deviation": (100, 20, 5.0),
    "the deviation is exp(t), 200 rows": (200, 0, 1.0),
}
CLUSTERS = ("40 clusters of 10", "40 clusters of log-normal size", "4 of 40 clusters treated")


def noise_run(name: str, run: int) -> list[dict[str, Any]]:
    """Test a column without effect that sets the noise, with and without resistance."""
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


def main() -> None:
    """Run everything, and write the report."""
    options, tables = simulation_options(__doc__), []
    for function, designs, runs, header in (
        (noise_run, NOISE, 1000, ["runs", "`rlm`", "resistant", "resistant, and no note"]),
        (cluster_run, CLUSTERS, 300, ["noise columns selected", "the summary", "`selective()`"]),
    ):
        seeds = range(FIRST_SEED, FIRST_SEED + (2 if options.quick else runs))
        results = run_all(function, itertools.product(designs, seeds), options.jobs, "Runs")
        rows = [
            [name, len(cases), *(f"{share:.1%}" for share in cases.iloc[:, 1:].mean())]
            for name, cases in results.groupby("design", sort=False)
        ]
        tables.append(markdown(["design", *header], rows))
    text = (
        "# False alarms\n\nWritten by `python benchmarks/false_alarms.py`. Each figure is how "
        "often a column without effect had p < 0.05.\n\n## Unequal variances, with HC3\n\n"
        f"{tables[0]}\n## Clusters\n\n{tables[1]}"
    )
    (options.out / "false-alarms.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
