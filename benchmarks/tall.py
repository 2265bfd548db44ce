"""Time default fits of tall data beside glmnet and quantreg's rq, in the same run.

Needs the `bench` extra, and `Rscript` with glmnet and quantreg. Times are CPU seconds on one core.
Ours are whole calls from the table. R's are given with its formula, and from a ready matrix.
"""

from __future__ import annotations

import argparse
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import as_frame, autoregressive_columns, machine, markdown
from large import best_time, public
from scipy import special

import berhureg

R_SCRIPT = """
suppressMessages({library(glmnet); library(quantreg)})
given <- commandArgs(TRUE)
size <- as.numeric(given[3:4])
data <- as.data.frame(matrix(readBin(given[1], "double", prod(size)), size[1]))
names(data)[size[2]] <- "y"
x <- model.matrix(y ~ ., data)[, -1]
peer <- function(x) switch(given[2],
  quantile = rq.fit(cbind(1, x), data$y, method = "fn"),
  glmnet(x, data$y, family = given[2]))
best <- function(call) min(replicate(3, sum(system.time(call())[1:2])))
cat(best(function() peer(model.matrix(y ~ ., data)[, -1])), best(function() peer(x)))
"""
JOBS = [
    ("logit", "binomial", 500_000, 50),
    ("poisson", "poisson", 500_000, 50),
    ("logit", "binomial", 5_000, 100),
    ("quantreg", "quantile", 50_000, 20),
]
DIAMONDS = "I(cut == 'Ideal') ~ carat + color + clarity + depth + table + price + x + z"


def simulated(call: str, n: int, p: int) -> pd.DataFrame:
    """Draw correlated columns, ten of which have an effect."""
    rng = np.random.default_rng(0)
    predictors = autoregressive_columns(n, p, rng)
    signal = predictors[:, :: p // 10].sum(axis=1)
    if call == "logit":
        return as_frame(predictors, rng.binomial(1, special.expit(signal / 2)))
    if call == "poisson":
        return as_frame(predictors, rng.poisson(np.exp(signal / 5)))
    return as_frame(predictors, signal + rng.standard_t(3, n))


def r_seconds(data: pd.DataFrame, family: str) -> list[float]:
    """Time R's peer with its formula, and from a ready matrix."""
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "peer.R")
        cells = Path(folder, "cells")
        script.write_text(R_SCRIPT)
        data[[*data.columns.drop("y"), "y"]].to_numpy(float).T.tofile(cells)
        command = ["Rscript", script, cells, family, *map(str, data.shape)]
        return list(map(float, subprocess.check_output(command, text=True).split()))


def default_fit(call: str, formula: str, data: pd.DataFrame, **options: str) -> object:
    """Build a model and fit it."""
    return getattr(berhureg, call)(formula, data).fit(**options)


def beside_r() -> str:
    """Time the simulated jobs."""
    rows = []
    for call, family, n, p in JOBS:
        data = simulated(call, n, p)
        ours, fit = min(
            (best_time(partial(default_fit, call, "y ~ .", data)) for _ in range(2)),
            key=lambda pair: pair[0],
        )
        whole, alone = r_seconds(data, family)
        peer = "one fit of `rq`" if family == "quantile" else "glmnet's lasso path"
        times = (f"{seconds:.2f}" for seconds in (ours, whole, alone))
        gap = fit.path.table["gap"].max()
        rows.append(
            [f"`{call}`", f"{n:,} × {p}", peer, *times, f"{ours / whole:.1f}", f"{gap:.0e}"]
        )
    header = [
        "call",
        "n × p",
        "peer",
        "ours",
        "peer's",
        "peer's from a matrix",
        "ratio",
        "worst gap",
    ]
    return markdown(header, rows)


def repeated_fits() -> str:
    """Time the calls that fit many times, on ggplot2's diamonds."""
    data = public("ggplot2", "diamonds", DIAMONDS)
    once, fit = best_time(partial(default_fit, "logit", DIAMONDS, data))
    folds, _ = best_time(partial(default_fit, "logit", DIAMONDS, data, criterion="cv"))
    splits, _ = best_time(fit.selective)
    header = ["`fit()`", '`fit(criterion="cv")`', "`selective()`"]
    return markdown(header, [[f"{seconds:.1f}" for seconds in (once, folds, splits)]])


PARTS = {"peers": beside_r, "diamonds": repeated_fits}


def main() -> None:
    """Print the tables that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(PARTS), action="append", help="run this part")
    warnings.simplefilter("ignore", berhureg.BerhuregWarning)
    print(machine("pandas"), end="\n\n")
    for part in parser.parse_args().only or PARTS:
        print(PARTS[part](), flush=True)


if __name__ == "__main__":
    main()
