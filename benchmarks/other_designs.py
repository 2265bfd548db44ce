"""The defaults under Huber's loss on designs that the paper does not have. paper.py runs this."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
from common import as_frame, autoregressive_columns, markdown, run_all, with_error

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


def _table(results: Any, first: str, second: str) -> str:
    rows = [
        [
            *key,
            f"{100 * runs['exact'].mean():.0f}",
            f"{runs['true_kept'].mean():.1f} of {runs['true'].iloc[0]}",
            f"{runs['false_kept'].mean():.1f}",
            with_error(runs["rpe"], 3),
            f"{runs['rpe'].median():.3f}",
        ]
        for key, runs in results.groupby(["design", "option"], sort=False)
    ]
    measures = ["exact, %", "true kept", "others kept", "mean RPE", "median RPE"]
    return markdown([first, second, *measures], rows)


def report(runs: range, jobs: int) -> str:
    """Run both comparisons, and return their tables."""
    designs = run_all(design_run, itertools.product(DESIGNS, runs), jobs, "Other designs")
    pilots = run_all(pilot_run, itertools.product(PILOT_WIDTHS, runs), jobs, "Pilots")
    sizes = "; ".join(f"{name} {n} × {p:,}" for name, (n, p, _) in DESIGNS.items())
    return (
        f"## Table 5: other designs\n\nDefault `rlm` fits under t₃ noise. Sizes: {sizes}. The "
        "sparse designs have effects 3, 1.5, 2, 1 and −1, and the dense one 0.2 throughout, on "
        "columns in which neighbours have correlation 0.5. The grouped one has the paper's blocks "
        "and noise 3·t₃. RPE is relative to the noise's variance.\n\n"
        f"{_table(designs, 'design', 'penalty')}\n"
        "## Table 6: BerHu's pilot as the columns grow\n\nThe grouped design with 100 rows. "
        '`pilot="auto"` takes ridge up to 40 columns, and the elastic net beyond.\n\n'
        f"{_table(pilots, 'columns', 'pilot')}"
    )
