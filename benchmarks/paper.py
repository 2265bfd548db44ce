"""Run section 4 of Lambert-Lacroix and Zwald's paper, with berhureg's defaults beside it.

Writes paper.md, with the paper's figures beside ours, and three plots. Needs the `plot` extra.
"""

from __future__ import annotations

import itertools
import time
from typing import Any

import numpy as np
import other_designs
import pandas as pd
import paper_report
from common import machine, run_all, simulation_options

import berhureg
from berhureg.datasets import BlockData, load_prostate, make_block_data

SMALLEST_LAM = 0.01
"""Stands for the 0 at which the paper says that its logarithmic grids start."""
PAPER_FITS: dict[str, tuple[str, dict[str, Any]]] = {
    "ad-lasso": (
        "adaptive-lasso",
        {"lam": np.geomspace(SMALLEST_LAM, 10_000, 200), "criterion": "bic"},
    ),
    "ridge": ("ridge", {"lam": np.geomspace(SMALLEST_LAM, 1400, 100), "criterion": "cv"}),
    "ad-en": (
        "adaptive-elastic-net",
        {
            "lam": np.geomspace(SMALLEST_LAM, 5000, 25),
            "lam2": [0, 0.01, 0.1, 1, 10, 100],
            "criterion": "cv",
        },
    ),
    "ad-Berhu": (
        "adaptive-berhu",
        {"lam": np.geomspace(SMALLEST_LAM, 1400, 100), "criterion": "bic"},
    ),
}
DEFAULT_FITS = {"default BerHu": "adaptive-berhu", "default lasso": "adaptive-lasso"}
BUILDERS = {"ls": berhureg.ols, "huber": berhureg.rlm}


def all_fits(formula: str, data: pd.DataFrame, seed: int) -> dict[tuple[str, str], Any]:
    """Fit the paper's eight methods to the letter, and our defaults, by loss and method."""
    fits, quietly = {}, {"seed": seed, "solver": "newton", "progress": False}
    for loss, build in BUILDERS.items():
        for method, (penalty, tuning) in PAPER_FITS.items():
            model = build(formula, data, penalty=penalty, standardize=False, pilot="unpenalized")
            fits[loss, method] = model.fit(**tuning, **quietly)
        for method, penalty in DEFAULT_FITS.items():
            fits[loss, method] = build(formula, data, penalty=penalty).fit(**quietly)
    return fits


def fixed_design(model: int, n: int) -> BlockData:
    """Return the design that all runs share. The models differ only in their noise."""
    return make_block_data(model, n, seed=n)


def simulation_run(model: int, n: int, run: int) -> list[dict[str, Any]]:
    """Draw fresh noise on the fixed design, and score every method."""
    train = fixed_design(model, n).redraw(np.random.default_rng([model, n, run]))
    test, rows = fixed_design(1, 10_000), []
    for (loss, method), fit in all_fits("y ~ .", train.data, run).items():
        kept, true = fit.params.iloc[1:] != 0, train.params.iloc[1:] != 0
        rows.append(
            {
                "model": model,
                "n": n,
                "loss": loss,
                "method": method,
                "true_kept": int((kept & true).sum()),
                "false_kept": int((kept & ~true).sum()),
                "rpe": ((fit.predict(test.data) - test.mean) ** 2).mean() / test.noise_sd**2,
                "first": fit.params["x1"],
            }
        )
    return rows


def prostate_run(corrected: bool, run: int) -> list[dict[str, Any]]:
    """Split the prostate data 67 to 30 at random, and score every method."""
    data = load_prostate(corrected=corrected).sample(frac=1, random_state=run)
    train, test = data[:67], data[67:]
    fits = {("ls", "OLS"): berhureg.ols("lpsa ~ .", train, penalty="none").fit(solver="newton")}
    fits |= all_fits("lpsa ~ .", train, run)

    # Tells whether the paper's much worse Huber lasso comes from the estimator or from its tuning.
    lasso = fits["huber", "ad-lasso"]
    fits["huber", "ad-lasso at the paper's mean λ"] = lasso.model.fit(26.27, solver="newton")
    return [
        {
            "loss": loss,
            "method": method,
            "corrected": corrected,
            "lam": fit.lam,
            "lam2": fit.lam2,
            "error": ((fit.predict(test) - test["lpsa"]) ** 2).mean(),
            "selected": fit.selected,
        }
        for (loss, method), fit in fits.items()
    ]


def main() -> None:
    """Run everything, and write the report."""
    options, start = simulation_options(__doc__), time.perf_counter()
    runs, sizes = (range(2), [100]) if options.quick else (range(100), [100, 200, 400])
    tasks = itertools.product([1, 2, 3], sizes, runs)
    simulated = run_all(simulation_run, tasks, options.jobs, "Models 1 to 3")
    prostate = run_all(
        prostate_run, itertools.product([False, True], runs), options.jobs, "Prostate data"
    )
    others = other_designs.report(runs, options.jobs)

    test = fixed_design(1, 10_000)
    command = "python benchmarks/paper.py" + " --quick" * options.quick
    minutes = f"{(time.perf_counter() - start) / 60:.0f}"
    text = [
        paper_report.OPENING.format(
            command=command, runs=len(runs), minutes=minutes, machine=machine()
        ),
        paper_report.selection_tables(simulated, test.mean.var() / test.noise_sd**2),
        paper_report.prostate_table(prostate),
        others,
        paper_report.draw_plots(simulated, prostate, options.out),
    ]
    (options.out / "paper.md").write_text("\n".join(text), encoding="utf-8")
    print(f"Wrote {options.out / 'paper.md'}")


if __name__ == "__main__":
    main()
