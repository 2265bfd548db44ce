"""Time the working tree beside another commit, on one core.

Each version runs in a process of its own, and the two take turns, so as to share any noise.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from common import machine, markdown
from speed import make_data, path_call

import berhureg

ROOT = Path(__file__).resolve().parent.parent


def huber_fit(n: int, p: int, **options: Any) -> Callable[[], Any]:
    """Prepare a whole call of `rlm`."""
    data = make_data(n, p)
    return lambda: berhureg.rlm("y ~ .", data, **options).fit()


def resamples() -> Callable[[], Any]:
    """Prepare the bootstrap of the prostate fit."""
    return partial(berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit().bootstrap, 500)


JOBS: dict[str, tuple[str, Callable[[], Callable[[], Any]]]] = {
    "wide": ("Huber lasso, 200 × 5,000", partial(huber_fit, 200, 5_000, penalty="lasso")),
    "square": ("default `rlm`, 2,000 × 500", partial(huber_fit, 2_000, 500)),
    "tall": ("default `rlm`, 5,000 × 100", partial(huber_fit, 5_000, 100)),
    "net": (
        "Huber elastic net, cross-validated, 100 × 2,000",
        partial(huber_fit, 100, 2_000, penalty="elastic-net"),
    ),
    "resamples": ("500 resamples of the prostate `rlm`", resamples),
    "squares": (
        "least-squares lasso path, 100,000 × 100",
        lambda: path_call(berhureg.ols, make_data(100_000, 100), "adaptive-lasso"),
    ),
}


def serve(job: str) -> None:
    """Run a job once for each line of input, and print its time."""
    warnings.simplefilter("ignore", berhureg.TuningWarning)
    call = JOBS[job][1]()
    print(berhureg.__file__, flush=True)
    for _ in sys.stdin:
        start = time.perf_counter()
        call()
        print(time.perf_counter() - start, flush=True)


def best_times(job: str, trees: list[Path], seconds: float) -> list[float]:
    """Return each tree's best time, over the turns that fit into `seconds`."""
    workers = []
    for tree in trees:
        settings = {**os.environ, "PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
        command, pipe = [sys.executable, __file__, "--serve", job], subprocess.PIPE
        workers.append(subprocess.Popen(command, env=settings, stdin=pipe, stdout=pipe, text=True))
        if not Path(workers[-1].stdout.readline()).is_relative_to(tree):
            raise SystemExit(f"The worker did not import berhureg from {tree}.")
    times: list[list[float]] = [[] for _ in trees]
    while sum(map(sum, times)) < seconds:
        for worker, taken in zip(workers, times, strict=True):
            print(file=worker.stdin, flush=True)
            taken.append(float(worker.stdout.readline()))
    for worker in workers:
        worker.communicate()
    return [min(taken) for taken in times]


def main() -> None:
    """Print a row for each job."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--only", choices=list(JOBS), nargs="+", default=list(JOBS))
    parser.add_argument("--seconds", type=float, default=30.0, help="time to spend on a job")
    parser.add_argument("--serve", choices=list(JOBS), help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve(options.serve)
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "tree.tar")
        subprocess.run(["git", "archive", "-o", archive, options.commit], cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        rows = []
        for job in options.only:
            other, ours = best_times(job, [Path(folder), ROOT], options.seconds)
            rows.append([JOBS[job][0], f"{other:.3f} s", f"{ours:.3f} s", f"{other / ours:.1f}×"])
    print(machine(), markdown(["job", options.commit, "now", "speed-up"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
