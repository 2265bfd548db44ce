"""Set relax() beside the default fit and the adaptive lasso, under Huber's loss.

Writes selection.md and selection.png.
"""

from __future__ import annotations

import itertools
import time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import as_frame, autoregressive_columns, machine, markdown, run_all, simulation_options
from everyday import KINDS, draw_kind

import berhureg

FIRST_SEED = 20_000
"""The second stage's constants were settled on seeds below this."""
FEW = (3, 1.5, 0, 0, 2, 0, 0, 1, 0, -1)
METHODS = ("default", "adaptive lasso", "relax()")
LABELS = {
    "few": "three effects",
    "most": "70% of the predictors have effects",
    "one huge": "three effects, one of them huge",
    "dense and weak": "every predictor has a weak effect",
    "null twin": "correlated pair, one with an effect",
    "contrast": "correlated pair, opposite effects",
    "shared group": "correlated group of four, equal effects",
    "uneven group": "correlated group of three, effects 2 : 1 : 0",
    "small": "small samples",
    "wide": "more predictors than rows",
    "nothing": "no effects",
    "Model 1, n = 100": "100 × 40, three blocks, normal noise (Model 1)",
    "Model 1, n = 400": "400 × 40, three blocks, normal noise (Model 1)",
    "Model 2, n = 100": "100 × 40, three blocks, contaminated normal noise (Model 2)",
    "Model 2, n = 400": "400 × 40, three blocks, contaminated normal noise (Model 2)",
    "Model 3, n = 200": "200 × 40, three blocks, Laplace noise (Model 3)",
    "200 × 40, few": "200 × 40, five effects",
    "100 × 500, few": "100 × 500, five effects",
    "40 × 10, few": "40 × 10, five effects",
    "200 × 40, correlation 0.85, few": "200 × 40, correlation 0.85, five effects",
}


class Setting(NamedTuple):
    """Autoregressive columns with t noise; without `effects`, the paper's blocks."""

    n: int
    p: int = 40
    effects: tuple[float, ...] | None = None
    correlation: float = 0.5
    tails: float = 3
    noise: float = 1.0
    model: int | None = None
    blocks: bool = False


DESIGNS = {
    "Model 1, n = 100": Setting(100, model=1),
    "Model 1, n = 400": Setting(400, model=1),
    "Model 2, n = 100": Setting(100, model=2),
    "Model 2, n = 400": Setting(400, model=2),
    "Model 3, n = 200": Setting(200, model=3),
    "200 × 40, few": Setting(200, 40, FEW),
    "100 × 500, few": Setting(100, 500, FEW),
    "200 × 40, every effect 0.2": Setting(200, 40, (0.2,) * 40),
    "100 × 1,000, three blocks": Setting(100, 1000, noise=3),
    "400 × 20, correlation 0.95": Setting(400, 20, (2, 0, 0, 0, 0, 0, 2), 0.95, 5),
    "200 × 40, no effect": Setting(200, 40, ()),
    "40 × 10, few": Setting(40, 10, FEW),
    "200 × 40, correlation 0.85, few": Setting(200, 40, FEW, 0.85),
    "300 × 40, effects from 1,000 to 0.6": Setting(300, 40, (1000, 0, 30, 0, 0, 1, 0, 0.6)),
    "400 × 40, uneven blocks": Setting(400, 40, (9, 0, 0, 0, 0, 3, 3, 3, 3, 3, 6, -6), blocks=True),
}


def draw(setting: Setting, run: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return the data, the true slopes, and test rows."""
    rng, n, p = np.random.default_rng([setting.n, setting.p, run]), setting.n, setting.p
    if setting.effects is None or setting.blocks:
        block = berhureg.datasets.make_block_data(setting.model or 1, n + 1000, p=p, seed=rng)
        columns, truth = block.data.to_numpy()[:, :p], block.params.to_numpy()[1:]
    else:
        columns = autoregressive_columns(n + 1000, p, rng, setting.correlation)
    if setting.effects is not None:
        truth = np.pad(np.array(setting.effects, float), (0, p - len(setting.effects)))
    if setting.model:
        noise = (block.data["y"] - block.mean).to_numpy()[:n]
    else:
        noise = setting.noise * rng.standard_t(setting.tails, n)
    return as_frame(columns[:n], columns[:n] @ truth + noise), truth, columns[n:]


def design_run(name: str, run: int) -> list[dict[str, Any]]:
    """Compare the methods on one draw."""
    if name in KINDS:
        rng = np.random.default_rng([list(KINDS).index(name), run])
        X, y, truth, test = draw_kind(KINDS[name], rng)
    else:
        data, truth, test = draw(DESIGNS[name], run)
        X, y = data.drop(columns="y"), data["y"]
    options = {"solver": "newton", "progress": False}
    default = berhureg.PenalizedHuber(y, X).fit(**options)
    lasso = berhureg.PenalizedHuber(y, X, penalty="adaptive-lasso").fit(**options)
    rows = []
    for method, fit in zip(METHODS, (default, lasso, default.relax()), strict=True):
        params, (low, high) = fit.params.to_numpy(), fit.conf_int().to_numpy()[1:].T
        covered = ((low <= truth) & (truth <= high))[truth != 0]
        wanted = truth != 0
        for bundle in fit.bundles:
            members = fit.params.index[1:].isin(bundle)
            wanted[members] = wanted[members].any()
        rows.append(
            {
                "design": name,
                "method": method,
                "exact": ((params[1:] != 0) == (truth != 0)).all(),
                "lenient": ((params[1:] != 0) == wanted).all(),
                "error": len(y) * np.mean((params[0] + test @ (params[1:] - truth)) ** 2),
                "covered": covered.mean() if covered.size else np.nan,
            }
        )
    return rows


def design_table(results: pd.DataFrame) -> str:
    """Write a row per design."""
    rows = []
    for name, runs in results.groupby("design", sort=False):
        means = runs.groupby("method")[["exact", "lenient", "error", "covered"]].mean()
        exact = [f"{100 * means['exact'][method]:.0f}" for method in METHODS]
        errors = [f"{means['error'][method]:,.1f}" for method in METHODS]
        _, lenient, _, covered = 100 * means.loc["relax()"]
        coverage = "" if np.isnan(covered) else f"{covered:.0f}"
        rows.append([LABELS.get(name, name), *exact, f"{lenient:.0f}", *errors, coverage])
    header = [
        *(f"exact selection, %, {method}" for method in METHODS),
        "exact up to bundles, %, relax()",
        *(f"n × MSE, {method}" for method in METHODS),
        "coverage, %, relax()",
    ]
    return markdown(["design", *header], rows)


def plot(results: pd.DataFrame) -> Any:
    """Draw each method's share of exact models and its relative prediction error."""
    from matplotlib import pyplot

    means = results.groupby(["design", "method"], sort=False)[["exact", "error"]].mean().unstack()
    means = means.loc[[*KINDS, *DESIGNS]]
    relative = means["error"].div(means["error"]["default"], axis=0)
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 6.5), sharey=True, layout="constrained")
    styles = zip(METHODS, ("#A6A6A6", "#0072B2", "#D55E00"), "s^o", strict=True)
    for method, colour, marker in styles:
        for ax, values in zip(axes, (100 * means["exact"], relative), strict=True):
            ax.plot(values[method], means.index, marker, color=colour, label=method, clip_on=False)
    axes[0].set(xlabel="runs that find the exact model, %", xlim=(0, 100))
    axes[1].set(xlabel="excess error, over the default's", xscale="log")
    axes[1].set_xticks([0.125, 0.25, 0.5, 1, 2, 4, 8], ["⅛", "¼", "½", "1", "2", "4", "8"])
    axes[1].minorticks_off()
    axes[0].invert_yaxis()
    for ax in axes:
        ax.grid(axis="y", color="#EEEEEE")
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure


PAGE = """\
# Variable selection

Written by `python benchmarks/selection.py`, in {minutes:.0f} minutes on {machine}.

Three methods are compared under Huber's loss, in {runs} runs per design: the default fit (adaptive
BerHu), the adaptive lasso, and the default fit followed by `relax()`.

## Designs drawn at random

In the first eleven designs, each run draws its own size, correlation, effects and noise. Unless
stated, there are 100 to 1,000 rows and 8 to 40 normal predictors, with autoregressive correlation
0, 0.3 or 0.6 between neighbours. Each effect has a t statistic of about 4 to 7 in the true model,
and the noise is standard normal or 0.8 times t₃. A correlated pair or group has correlation 0.85,
0.92 or 0.97, and three predictors outside it have effects too.

- **three effects, one of them huge**: one effect is multiplied by 30 or 1,000.
- **every predictor has a weak effect**: the t statistics are 0.5 to 2.5.
- **correlated group of four, equal effects**: the correlation is 0.97 or 0.99.
- **small samples**: 25 to 60 rows and 4 to 10 predictors, of which two or three have effects.
- **more predictors than rows**: 80 or 150 rows and 200 or 500 predictors, of which three have
  effects, with t statistics of 6 to 10.

## Fixed designs

The other designs are named by their rows × predictors. Unless stated, the predictors are standard
normal, with autoregressive correlation 0.5 between neighbours, and the noise is t₃.

- **three blocks**: three blocks of five predictors have correlation 0.99 within a block and
  coefficients of 3. The other predictors are independent and have no effect. Models 1 to 3 are
  those of the [BerHu paper](paper.md). Contaminated normal noise has a tenth of its draws 15 times
  wider. At 100 × 1,000 the noise is 3 times t₃, and in Models 1 to 3 its standard deviation is 15.
- **uneven blocks**: of three such blocks, the first has one coefficient of 9, the second five of
  3, and the third a pair of 6 and −6.
- **five effects**: the coefficients are 3, 1.5, 2, 1 and −1.
- **correlation 0.95**: two predictors have coefficients of 2, and the noise is t₅.
- **effects from 1,000 to 0.6**: the coefficients are 1,000, 30, 1 and 0.6.

## Results

- **Exact selection** is the percentage of runs that selected every predictor with an effect and no
  other.
- **Exact up to bundles** counts a predictor without effect as correct if it is bundled with one
  that has an effect. A bundle is a group of highly correlated predictors that `relax()` keeps
  together. Only `relax()` forms bundles, so this score does not compare the methods fairly.
- **n × MSE** is the number of rows times the mean squared error of the predicted mean on new rows.
- **Coverage** is the percentage of the nonzero coefficients that lie in their 95% confidence
  intervals. A dropped predictor counts as not covered. The cell is empty if there is no effect.

{table}"""


def main() -> None:
    """Run everything, and write the report."""
    options, start = simulation_options(__doc__), time.perf_counter()
    runs = range(FIRST_SEED, FIRST_SEED + (2 if options.quick else 200))
    results = run_all(
        design_run, itertools.product([*KINDS, *DESIGNS], runs), options.jobs, "Designs"
    )
    plot(results).savefig(options.out / "selection.png", dpi=110)
    text = PAGE.format(
        minutes=(time.perf_counter() - start) / 60,
        machine=machine(),
        runs=len(runs),
        table=design_table(results),
    )
    (options.out / "selection.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
