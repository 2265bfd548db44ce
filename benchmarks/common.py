"""Simulated designs and table printing, shared by the benchmarks."""

from __future__ import annotations

import os
import platform
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

OUTPUT = Path(__file__).resolve().parent / "output"


def autoregressive_columns(n: int, p: int, rng: np.random.Generator) -> np.ndarray:
    """Draw standard normal columns in which neighbours have correlation 0.5."""
    columns = rng.standard_normal((p, n))
    for j in range(1, p):
        columns[j] = 0.5 * columns[j - 1] + np.sqrt(0.75) * columns[j]
    return columns.T


def as_frame(predictors: np.ndarray, response: np.ndarray) -> pd.DataFrame:
    """Name the predictors x1, x2, ... and the response y."""
    names = [f"x{j + 1}" for j in range(predictors.shape[1])]
    frame = pd.DataFrame(predictors, columns=names, copy=False)
    frame["y"] = response
    return frame


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Lay rows out as a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def machine(*packages: str) -> str:
    """Describe the processor and the versions in use."""
    processor = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        models = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        processor = next((line.split(":")[1].strip() for line in models), processor)
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", *packages))
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"
