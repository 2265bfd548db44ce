"""Fit folders of Parquet files on a local Dask cluster of two workers with 1.5 GB each.

It times 5 and 50 million rows by 20 columns, watches the client's memory, measures one pass, and
kills a worker in the middle of a fit. The files take 9 GB in a temporary folder. The client's peak
memory is read from /proc, so this runs on Linux. Needs the `bench` extra.
"""

from __future__ import annotations

import argparse
import os
import pickle
import signal
import tempfile
import threading
import time
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
from common import as_frame, autoregressive_columns, machine, markdown
from distributed import Client, LocalCluster
from large import megabytes, public

import berhureg
from berhureg.partitioned.passes import Passes

FILE_ROWS = 500_000
COLUMNS = 20
_PRICES = "np.log(price) ~ np.log(carat) + cut + color + clarity + depth + table"
_DELAYS = "arr_delay ~ dep_delay + distance + air_time + carrier + origin + C(month)"
_RATINGS = "y ~ C(studage) + C(lectage) + service + C(dept)"
_WAGES = "np.log(wage) ~ poly(experience, 2) + education * region + ethnicity + smsa + parttime"
_WORK = "work ~ morekids + gender1 + gender2 + age + afam + hispanic + other"
PUBLIC = [
    ("ols", "ggplot2::diamonds", _PRICES),
    ("rlm", "ggplot2::diamonds", _PRICES),
    ("rlm", "ggplot2::diamonds", f"{_PRICES} + x + y + z"),
    ("rlm", "nycflights13::flights", _DELAYS),
    ("logit", "nycflights13::flights", _DELAYS.replace("arr_delay", "I(arr_delay > 15)")),
    ("rlm", "lme4::InstEval", _RATINGS),
    ("poisson", "lme4::InstEval", _RATINGS),
    ("rlm", "AER::CPS1988", _WAGES),
    ("poisson", "AER::Fertility", _WORK),
]


def write(folder: Path, number: int) -> None:
    """Write one file. Every fourth column has an effect of 1, and the noise is t₃."""
    rng = np.random.default_rng(number)
    predictors = autoregressive_columns(FILE_ROWS, COLUMNS, rng)
    response = predictors[:, ::4].sum(axis=1) + rng.standard_t(3, FILE_ROWS)
    table = as_frame(predictors, response)
    table.to_parquet(folder / f"{number:04}.parquet", compression=None, use_dictionary=False)


def fitted(files: list[Path]) -> Any:
    """Run the default fit under Huber's loss."""
    return berhureg.rlm("y ~ .", dd.read_parquet(files), engine="dask").fit()


def measured(files: list[Path]) -> tuple[list[str], Any]:
    """Return the cells of a table's row, and the fit."""
    sizes = []
    computed = Passes.computed

    def watched(passes: Passes, task: Any) -> Any:
        result = computed(passes, task)
        sizes.append(len(pickle.dumps(result)))
        return result

    Path("/proc/self/clear_refs").write_text("5")
    start = time.perf_counter()
    with mock.patch.object(Passes, "computed", watched):
        fit = fitted(files)
    seconds = time.perf_counter() - start
    cells = [f"{fit.nobs:,.0f}", str(fit.n_passes), f"{seconds:.0f}", f"{megabytes('VmHWM'):.0f}"]
    cells += [f"{sizes[0] / 1e6:.1f}", f"{max(sizes[1:]) / 1e3:.0f}", f"{fit.duality_gap:.0e}"]
    return cells, fit


def with_a_death(client: Client, files: list[Path], after: float) -> Any:
    """Fit while one of this cluster's workers is killed."""
    victim = next(iter(client.run(os.getpid).values()))
    timer = threading.Timer(after, os.kill, (victim, signal.SIGKILL))
    timer.start()
    fit = fitted(files)
    timer.join()
    client.wait_for_workers(2)
    if victim in client.run(os.getpid).values():
        raise SystemExit("The worker was not killed.")
    return fit


def beside_memory() -> str:
    """Compare default fits of public tables with those in memory, in standard errors."""
    rows = []
    for call, source, formula in PUBLIC:
        data = public(*source.split("::"), formula)
        frame = dd.from_pandas(data, 5, sort=False)
        build = getattr(berhureg, call)
        with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="sync"):
            first = build(formula, frame, engine="dask").fit(), build(formula, data).fit()
            stages = first, [fit.relax() for fit in first]
        cells = [f"`{call}`", f"`{source.split('::')[1]}`", f"{first[0].nobs:,.0f}"]
        cells += [str(len(first[0].params)), str(first[0].n_passes)]
        for ours, plain in stages:
            distances = (ours.params - plain.params).abs() / plain.bse.fillna(ours.bse)
            cells.append(f"{distances.max():.3f}")
        rows.append(cells)
    return markdown(["call", "table", "rows", "columns", "passes", "`fit()`", "`relax()`"], rows)


def main() -> None:
    """Print the table and what the killed worker changed, or the comparison with memory."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=100, help="of 500,000 rows each")
    parser.add_argument("--public", action="store_true", help="compare with fits in memory")
    if parser.parse_args().public:
        print(beside_memory())
        return
    count = parser.parse_args().files
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "1.5GB"}
    print(machine("dask", "pandas"), end="\n\n")
    with (
        tempfile.TemporaryDirectory() as name,
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        dask.compute([dask.delayed(write)(Path(name), number) for number in range(count)])
        files = sorted(Path(name).iterdir())
        few = files[: max(count // 10, 1)]
        fitted(few[:1])  # the workers import the package
        first, fit = measured(few)
        second, _ = measured(files)
        header = ["rows", "passes", "seconds", "client's peak, MB", "first pass returns, MB"]
        print(markdown([*header, "any other returns, kB", "gap"], [first, second]))
        again = with_a_death(client, few, float(first[2]) / 2)
        change = (again.params - fit.params).abs().max(), (again.bse - fit.bse).abs().max()
        print(
            "With a worker killed, coefficients changed by {:g} and errors by {:g}.".format(*change)
        )


if __name__ == "__main__":
    main()
