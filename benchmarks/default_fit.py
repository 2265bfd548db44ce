"""How often the default fit is empty, beside the adaptive lasso, under each loss.

Writes default-fit.md.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from common import markdown, run_all, simulation_options
from scipy import special

import berhureg

FIRST_SEED = 1000
"""The rule was tuned on lower seeds."""
SHAPES = {(200, 20): 100, (500, 100): 100, (1000, 300): 20, (600, 400): 20}
"""The number of runs for each. Quantiles, whose fits are slow, get a quarter of them."""
EFFECTS = {"none": (0, 0.0), "three of t = 5": (3, 5.0), "one of t = 5": (1, 5.0)}
# Each draws a response in which a slope of t/√n has about that t.
RESPONSES = {
    "ls": lambda rng, eta: rng.normal(eta),
    "huber": lambda rng, eta: rng.normal(1.03 * eta),
    "logit": lambda rng, eta: rng.binomial(1, special.expit(2.15 * eta)),
    "poisson": lambda rng, eta: rng.poisson(3 * np.exp(eta / np.sqrt(3))),
    "quantile": lambda rng, eta: rng.normal(1.25 * eta),
}


def one_run(loss: str, shape: tuple[int, int], effects: str, seed: int) -> list[dict[str, Any]]:
    """Fit independent normal columns by the default and by the adaptive lasso."""
    rng = np.random.default_rng([seed, *shape])
    count, t = EFFECTS[effects]
    X = rng.standard_normal(shape)
    y = RESPONSES[loss](rng, X[:, :count].sum(axis=1) * t / np.sqrt(len(X)))
    default, rival = (
        berhureg.PenalizedHuber(y, X, loss, penalty=penalty).fit(solver="newton", progress=False)
        for penalty in ("adaptive-berhu", "adaptive-lasso")
    )
    return [
        {
            "effects": effects,
            "loss": loss,
            "rows × columns": f"{shape[0]:,} × {shape[1]}",
            "default empty, %": 100.0 * (not default.selected),
            "adaptive lasso empty, %": 100.0 * (not rival.selected),
            "default's noise columns": np.count_nonzero(default.params.iloc[1 + count :]),
        }
    ]


def main() -> None:
    """Run everything, and write the report."""
    options = simulation_options(__doc__)
    tasks = [
        (loss, shape, effects, FIRST_SEED + run)
        for effects, loss, shape in itertools.product(EFFECTS, RESPONSES, SHAPES)
        for run in range(SHAPES[shape] // (4 if loss == "quantile" else 1))
        if (run < 2 or not options.quick) and (shape[1] <= 100 or EFFECTS[effects][0] == 3)
    ]
    runs = run_all(one_run, tasks, options.jobs, "Fits")
    parts = []
    for effects, rows in runs.groupby("effects", sort=False):
        table = rows.drop(columns="effects").groupby(["loss", "rows × columns"], sort=False).mean()
        table = table.round(1).reset_index()
        parts.append(f"## Effects: {effects}\n\n{markdown(list(table), table.to_numpy())}")
    text = f"""# How often the default fit is empty

Written by `python benchmarks/default_fit.py`.

The columns are independent and normal, and an effect's size is given by its expected t statistic.
Each row has 100 runs up to 100 columns, and 20 beyond. Quantiles have a quarter as many.

{chr(10).join(parts)}"""
    (options.out / "default-fit.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
