"""Simulated designs, parallel runs and tables, shared by the benchmarks."""

from __future__ import annotations

import argparse
import os
import platform
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import berhureg

OUTPUT = Path(__file__).resolve().parent / "output"


def autoregressive_columns(
    n: int, p: int, rng: np.random.Generator, correlation: float = 0.5
) -> np.ndarray:
    """Draw standard normal columns in which neighbours have this correlation."""
    columns = rng.standard_normal((p, n))
    for j in range(1, p):
        columns[j] = correlation * columns[j - 1] + np.sqrt(1 - correlation**2) * columns[j]
    return columns.T


def as_frame(predictors: np.ndarray, response: np.ndarray) -> pd.DataFrame:
    """Name the predictors x1, x2, ... and the response y."""
    names = [f"x{j + 1}" for j in range(predictors.shape[1])]
    frame = pd.DataFrame(predictors, columns=names, copy=False)
    frame["y"] = response
    return frame


def simulation_options(description: str | None, **flags: str) -> argparse.Namespace:
    """Read the command line of a simulation, with any more `flags`, and make its output folder."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: all)")
    parser.add_argument("--quick", action="store_true", help="two runs, to check the script")
    parser.add_argument("--out", type=Path, default=OUTPUT, help="folder for tables and plots")
    for name, purpose in flags.items():
        parser.add_argument(f"--{name}", action="store_true", help=purpose)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    return options


def _run_one(function: Callable[..., list[dict[str, Any]]], task: tuple) -> list[dict[str, Any]]:
    with warnings.catch_warnings():
        # The paper's grids are given, whether or not their end is best.
        warnings.simplefilter("ignore", berhureg.TuningWarning)
        warnings.simplefilter("always", berhureg.ConvergenceWarning)
        return function(*task)


def run_all(
    function: Callable[..., list[dict[str, Any]]], tasks: Iterable[tuple], jobs: int, label: str
) -> pd.DataFrame:
    """Call `function` on each task, with a progress bar, and collect the rows that it returns."""
    calls = [delayed(_run_one)(function, task) for task in tasks]
    batches = tqdm(Parallel(jobs, return_as="generator")(calls), label, len(calls), mininterval=1)
    return pd.DataFrame([row for batch in batches for row in batch])


def with_error(values: pd.Series, digits: int) -> str:
    """Write the mean over runs and its Monte Carlo standard error."""
    return f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Lay rows out as a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def markdown_with_errors(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Lay rows out as a table, moving the standard errors of `with_error` to columns named SE."""
    cells = [[str(cell).partition(" ± ") for cell in row] for row in rows]
    has_error = [any(row[j][1] for row in cells) for j in range(len(header))]

    def expand(row: Iterable[tuple[str, str, str]]) -> list[str]:
        pairs = zip(row, has_error, strict=True)
        return [part for (mean, _, error), both in pairs for part in (mean, error)[: 1 + both]]

    return markdown(expand((name, "", "SE") for name in header), map(expand, cells))


def machine(*packages: str) -> str:
    """Describe the processor and the versions in use."""
    processor = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        models = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        processor = next((line.split(":")[1].strip() for line in models), processor)
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", *packages))
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"
