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
EFFECTS = {
    "No effect": (0, 0.0),
    "Three effects, each with t = 5": (3, 5.0),
    "One effect, with t = 5": (1, 5.0),
}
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
            "rows × predictors": f"{shape[0]:,} × {shape[1]}",
            "default fit is empty, %": 100.0 * (not default.selected),
            "adaptive lasso is empty, %": 100.0 * (not rival.selected),
            "null predictors in the default fit": np.count_nonzero(
                default.params.iloc[1 + count :]
            ),
        }
    ]


PAGE = """\
# How often the default fit is empty

Written by `python benchmarks/default_fit.py`.

A fit is empty if it selects no predictor. The default fit, with the adaptive BerHu penalty, is
compared with the adaptive lasso. The last column is the mean number of null predictors, those
without effect, that the default fit selects.

The predictors are independent and standard normal, and an effect's size is given by its
approximate expected t statistic. The response is normal under least squares (`ls`), Huber's loss
(`huber`) and median regression (`quantile`). It is binary under `logit`, and a count with a mean
near 3 under `poisson`. A design has 100 runs if it has at most 100 predictors, and 20 otherwise.
Median regression has a quarter as many.

{tables}"""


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
        table = (
            rows.drop(columns="effects").groupby(["loss", "rows × predictors"], sort=False).mean()
        )
        table = table.round(1).reset_index()
        parts.append(f"## {effects}\n\n{markdown(list(table), table.to_numpy())}")
    text = PAGE.format(tables="\n".join(parts))
    (options.out / "default-fit.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
