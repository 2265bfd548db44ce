"""The defaults under Huber's loss on designs that the paper does not have. paper.py runs this."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
from common import as_frame, autoregressive_columns, markdown_with_errors, run_all, with_error

import berhureg

TEST_ROWS = 1000


class Setting(NamedTuple):
    """A design with t₃ noise; without `effects`, the paper's blocks with noise 3·t₃."""

    n: int
    p: int
    effects: tuple[float, ...] | None = None


FEW = (3, 1.5, 0, 0, 2, 0, 0, 1, 0, -1)
DESIGNS = {
    "sparse": Setting(200, 40, FEW),
    "dense": Setting(200, 40, (0.2,) * 40),
    "wide, sparse": Setting(100, 500, FEW),
    "wide, grouped": Setting(100, 2000),
}
PENALTIES: dict[str, dict[str, Any]] = {
    "adaptive BerHu": {},
    "adaptive BerHu, `gamma=2`": {"gamma": 2},
    "adaptive lasso": {"penalty": "adaptive-lasso"},
    "ridge": {"penalty": "ridge"},
}
PILOT_WIDTHS = (20, 40, 60, 100, 300)
SECTIONS = """\
## Table 5: other designs

The fits use `rlm` (Huber's loss) with default settings apart from the penalty. `gamma` is the
exponent of the adaptive weights. Each run draws new predictors and new noise.

| design | observations | predictors | non-zero coefficients |
| --- | --- | --- | --- |
| sparse | 200 | 40 | 3, 1.5, 2, 1 and −1 |
| dense | 200 | 40 | all 0.2 |
| wide, sparse | 100 | 500 | 3, 1.5, 2, 1 and −1 |
| wide, grouped | 100 | 2,000 | 3 for each of 15 predictors |

In the first three designs the predictors are standard normal, with correlation 0.5^|i − j| between
predictors i and j, and the noise has a t distribution with 3 degrees of freedom (t₃). In the
grouped design the 15 true predictors form three blocks of five, with correlation 0.99 within a
block, the others are independent, and the noise is 3 times t₃.

"Exact model" is the percentage of runs that select the true predictors and no others. "True
selected" and "others selected" are the mean numbers of selected predictors with and without an
effect. RPE is the mean squared error of the predicted mean on 1,000 test observations, divided by
the noise variance, and SE is the Monte Carlo standard error of its mean.

{designs}
## Table 6: BerHu's pilot estimator as the number of predictors grows

The pilot is the initial fit from which the adaptive weights are computed. The design is the
grouped one of Table 5, with 100 observations, and the columns have the same meanings.
`pilot="auto"` uses ridge for up to 40 predictors, and the elastic net for more.

{pilots}"""


def score(setting: Setting, run: int, **options: Any) -> dict[str, Any]:
    """Draw a design and its noise, fit, and measure selection and prediction."""
    rng, (n, p, effects) = np.random.default_rng([setting.p, run]), setting
    if effects is None:
        block = berhureg.datasets.make_block_data(n=n + TEST_ROWS, p=p, seed=rng)
        columns, truth, size = block.data.to_numpy()[:, :p], block.params.to_numpy()[1:], 3
    else:
        columns = autoregressive_columns(n + TEST_ROWS, p, rng)
        truth, size = np.pad(effects, (0, p - len(effects))), 1
    train = as_frame(columns[:n], columns[:n] @ truth + size * rng.standard_t(3, n))
    params = berhureg.rlm("y ~ .", train, **options).fit(progress=False).params.to_numpy()
    kept, true = params[1:] != 0, truth != 0
    return {
        "exact": (kept == true).all(),
        "true_kept": (kept & true).sum(),
        "true": true.sum(),
        "false_kept": (kept & ~true).sum(),
        "rpe": np.mean((params[0] + columns[n:] @ (params[1:] - truth)) ** 2) / (3 * size**2),
    }


def design_run(name: str, run: int) -> list[dict[str, Any]]:
    """Compare the penalties on one draw."""
    return [
        {"design": name, "option": label, **score(DESIGNS[name], run, **options)}
        for label, options in PENALTIES.items()
        if label != "ridge" or name == "dense"
    ]


def pilot_run(p: int, run: int) -> list[dict[str, Any]]:
    """Compare BerHu's two pilots on one draw."""
    return [
        {"design": p, "option": pilot, **score(Setting(100, p), run, pilot=pilot)}
        for pilot in ("ridge", "elastic-net")
    ]


def _rows(results: Any) -> list[list[Any]]:
    return [
        [
            *key,
            f"{100 * runs['exact'].mean():.0f}",
            runs["true"].iloc[0],
            f"{runs['true_kept'].mean():.1f}",
            f"{runs['false_kept'].mean():.1f}",
            with_error(runs["rpe"], 3),
            f"{runs['rpe'].median():.3f}",
        ]
        for key, runs in results.groupby(["design", "option"], sort=False)
    ]


def sections(designs: list[list[Any]], pilots: list[list[Any]]) -> str:
    """Lay out Tables 5 and 6."""
    measures = ["exact model, %", "true predictors", "true selected", "others selected"]
    measures += ["mean RPE", "median RPE"]
    return SECTIONS.format(
        designs=markdown_with_errors(["design", "penalty", *measures], designs),
        pilots=markdown_with_errors(["predictors", "pilot", *measures], pilots),
    )


def report(runs: range, jobs: int) -> str:
    """Run both comparisons, and return their tables."""
    designs = run_all(design_run, itertools.product(DESIGNS, runs), jobs, "Other designs")
    pilots = run_all(pilot_run, itertools.product(PILOT_WIDTHS, runs), jobs, "Pilots")
    return sections(_rows(designs), _rows(pilots))
