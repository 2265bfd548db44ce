"""The tables and plots of paper.py. paper_tables.csv holds the paper's Tables 1 to 3."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from common import markdown, markdown_with_errors, with_error
from matplotlib.figure import Figure

LOSS_NAMES = {"ls": "least squares", "huber": "Huber"}
NOISES = {1: "Gaussian noise", 2: "a mixture of Gaussians", 3: "Laplace noise"}
# The mean and the standard deviation of λ, of λ₂ and of the test error.
PAPER_TABLE_4 = {
    ("ls", "OLS"): ("", "", "", "", "0.605", "0.140"),
    ("ls", "ad-lasso"): ("2.42", "1.74", "", "", "0.636", "0.141"),
    ("ls", "ridge"): ("2.61", "2.31", "", "", "0.615", "0.141"),
    ("ls", "ad-en"): ("1.14", "1.00", "2.50", "10.26", "0.623", "0.135"),
    ("ls", "ad-Berhu"): ("1.99", "1.28", "", "", "0.624", "0.142"),
    ("huber", "ad-lasso"): ("26.27", "7.44", "", "", "0.777", "0.188"),
    ("huber", "ridge"): ("3.74", "3.58", "", "", "0.602", "0.133"),
    ("huber", "ad-en"): ("1.39", "1.58", "4.32", "14.21", "0.619", "0.130"),
    ("huber", "ad-Berhu"): ("2.75", "1.90", "", "", "0.632", "0.139"),
}
COLOURS = {"ls": "#56B4E9", "huber": "#E69F00"}
INDICATORS = ["C", "O", "U", "Z", "CZ", "CNZ"]
OPENING = """\
# Reproduction of Lambert-Lacroix and Zwald's tables

Written by `{command}`: {runs} runs per row, {minutes} minutes on {machine}.

Tables 1 to 4 repeat section 4 of Lambert-Lacroix and Zwald's paper on the adaptive BerHu penalty
("the paper"), and give its figures with berhureg's. Tables 5 and 6 use designs that are not in the
paper. [Reproducing the paper](../reproduction.md) discusses the differences.

## Methods

Each method is fitted with the least squares loss (`ols`) and with Huber's loss (`rlm`).

- **ad-lasso** and **ad-Berhu** are the adaptive lasso and the adaptive BerHu penalty, with the
  penalty parameter λ chosen by BIC.
- **ridge** and **ad-en** are ridge regression and the adaptive elastic net, tuned by
  cross-validation. The elastic net has a second parameter, λ₂, for its ridge term.
- **default BerHu** and **default lasso** are the adaptive BerHu and the adaptive lasso with
  berhureg's default settings.

The first four follow the paper: they use its grids of λ, unstandardized predictors, and adaptive
weights from an unpenalized fit.
"""
SIMULATION = """\
## Design and columns of Tables 1 to 3

The paper's block design has 40 normal predictors, of which the first 15 form three blocks of five,
with correlation 0.99 within a block. These 15 have coefficient 3, and the other 25 are independent
and have no effect. For each sample size n the predictors are drawn once, and each run draws new
noise with standard deviation 15. The noise is Gaussian in Model 1, Gaussian with a random tenth of
the draws multiplied by 15 in Model 2, and Laplace in Model 3.

| column | meaning |
| --- | --- |
| source | whether the row was measured with berhureg or is quoted from the paper |
| C | percentage of runs that select exactly the 15 true predictors |
| O | percentage of runs that select all 15 and at least one other |
| U | percentage of runs that omit at least one of the 15 |
| Z | mean number of coefficients estimated as zero |
| CZ | mean number of correct zeros, out of 25 |
| CNZ | mean number of true predictors selected, out of 15 |
| mean RPE, median RPE | mean and median over the runs of the relative prediction error |
| SE | Monte Carlo standard error of the mean RPE |
| empty models | number of runs that select no predictor |

The relative prediction error (RPE) is the mean squared error of the predicted mean on 10,000 test
observations, divided by the noise variance, 225. A model with no predictors has an RPE near
{empty_error:.2f}. Ridge selects every predictor, so it is left out of the tables of selection.
"""
PROSTATE = """\
## Table 4: the prostate data

Each run splits the 97 observations of Stamey et al. (1989) at random into 67 for training and 30
for testing, and regresses `lpsa` on the eight predictors. The tables give means and standard
deviations (SD) over the splits. OLS is least squares without a penalty. The last method fixes λ at
the mean that the paper reports for the adaptive lasso with Huber's loss.

Observation 32 was first published with a wrong value of `lweight`. That value is used except in
the columns marked "corrected".

### Model size and penalty parameters

{tuning}
### Mean squared prediction error on the test set

{errors}"""
PLOTS = """\
## Plots

The first two plots show the relative prediction error and the estimate of the first coefficient
over the runs of Tables 1 to 3. The third shows how many splits of the prostate data selected each
predictor.
"""


def indicators(runs: pd.DataFrame) -> list[str]:
    """Return the paper's six measures of selection."""
    complete, clean = runs["true_kept"] == 15, runs["false_kept"] == 0
    shares = [(complete & clean).mean(), (complete & ~clean).mean(), (~complete).mean()]
    true, false = runs["true_kept"].mean(), runs["false_kept"].mean()
    counts = [40 - true - false, 25 - false, true]
    return [f"{100 * share:.0f}" for share in shares] + [f"{count:.1f}" for count in counts]


def model_section(model: int, selection: list[list], errors: list[list]) -> str:
    """Lay out one of Tables 1 to 3."""
    keys = ["n", "loss", "method"]
    return (
        f"## Table {model}: Model {model}, {NOISES[model]}\n\n### Selection\n\n"
        + markdown([*keys, "source", *INDICATORS], selection)
        + "\n### Prediction error\n\n"
        + markdown_with_errors([*keys, "mean RPE", "median RPE", "empty models"], errors)
    )


def selection_tables(simulated: pd.DataFrame, empty_error: float) -> str:
    """Return Tables 1 to 3, with the prediction errors added."""
    paper = pd.read_csv(Path(__file__).with_name("paper_tables.csv"), index_col=[0, 1, 2, 3])
    parts = [SIMULATION.format(empty_error=empty_error)]
    for model, of_model in simulated.groupby("model"):
        selection, errors = [], []
        for (n, loss, method), runs in of_model.groupby(["n", "loss", "method"], sort=False):
            labels = [n, LOSS_NAMES[loss], method]
            if method != "ridge":
                selection.append([*labels, "berhureg", *indicators(runs)])
            if (model, n, loss, method) in paper.index:
                theirs = paper.loc[model, n, loss, method][INDICATORS]
                selection.append([*labels, "paper", *(f"{value:g}" for value in theirs)])
            empty = (runs["true_kept"] + runs["false_kept"] == 0).sum()
            errors.append(
                [*labels, with_error(runs["rpe"], 4), f"{runs['rpe'].median():.4f}", empty]
            )
        parts.append(model_section(model, selection, errors))
    return "\n".join(parts)


def prostate_section(figures: dict[tuple[str, str], list[str]]) -> str:
    """Lay out each method's size, and the mean and SD of λ, λ₂ and its two test errors."""
    tuning, errors = [], []
    for (loss, method), ours in figures.items():
        labels = [LOSS_NAMES[loss], method]
        tuning.append([*labels, "berhureg", *ours[:5]])
        errors.append([*labels, "berhureg", *ours[5:]])
        if theirs := PAPER_TABLE_4.get((loss, method)):
            errors.append([*labels, "paper", *theirs[4:], "", ""])
            if theirs[0]:
                tuning.append([*labels, "paper", "", *theirs[:4]])
    keys = ["loss", "method", "source"]
    parameters = ["mean λ", "SD of λ", "mean λ₂", "SD of λ₂"]
    return PROSTATE.format(
        tuning=markdown([*keys, "predictors selected", *parameters], tuning),
        errors=markdown([*keys, "mean", "SD", "mean, corrected", "SD, corrected"], errors),
    )


def prostate_table(prostate: pd.DataFrame) -> str:
    """Return Table 4."""

    def mean_and_sd(values: pd.Series, digits: int = 2) -> list[str]:
        return [f"{values.mean():.{digits}f}", f"{values.std():.{digits}f}"]

    figures = {}
    for (loss, method), both in prostate.groupby(["loss", "method"], sort=False):
        runs, corrected = both[~both["corrected"]], both[both["corrected"]]
        figures[loss, method] = [
            f"{runs['selected'].map(len).mean():.1f}",
            *(["", ""] if method == "OLS" else mean_and_sd(runs["lam"])),
            *(mean_and_sd(runs["lam2"]) if method == "ad-en" else ["", ""]),
            *mean_and_sd(runs["error"], 3),
            *mean_and_sd(corrected["error"], 3),
        ]
    return prostate_section(figures)


def box_plots(simulated: pd.DataFrame, column: str, label: str) -> Figure:
    """Draw one measure for every method, with a panel for each model and size."""
    sizes = sorted(set(simulated["n"]))
    figure = Figure(figsize=(1.6 + 3.1 * len(sizes), 9), layout="constrained")
    axes = figure.subplots(3, len(sizes), sharex=True, sharey=True, squeeze=False)
    for ax, ((model, n), panel) in zip(axes.flat, simulated.groupby(["model", "n"]), strict=True):
        groups = list(panel.groupby(["loss", "method"], sort=False)[column])
        for row, ((loss, _), values) in enumerate(groups):
            ax.boxplot(
                values,
                positions=[-row],
                orientation="horizontal",
                widths=0.65,
                patch_artist=True,
                manage_ticks=False,
                boxprops={"facecolor": COLOURS[loss], "linewidth": 0.6},
                medianprops={"color": "black"},
                flierprops={"markersize": 2, "markeredgewidth": 0.5},
            )
        names = [("Huber " if loss == "huber" else "") + method for (loss, method), _ in groups]
        ax.set_yticks(-np.arange(len(groups)), names, fontsize=8)
        ax.set_title(f"Model {model}, n = {n}", loc="left", fontsize=9)
        if column == "rpe":
            ax.set_xscale("log")
        else:
            ax.axvline(3, color="grey", linewidth=0.8, zorder=0)
    figure.supxlabel(label, fontsize=10)
    return figure


def selection_histogram(prostate: pd.DataFrame) -> Figure:
    """Draw how many splits selected each predictor."""
    methods = ["ad-lasso", "ad-en", "ad-Berhu", "default BerHu"]
    names = ["lcavol", "lweight", "age", "lbph", "svi", "lcp", "gleason", "pgg45"]
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    for row, loss in zip(figure.subplots(2, 4, sharex=True, sharey=True), LOSS_NAMES, strict=True):
        for ax, method in zip(row, methods, strict=True):
            runs = prostate[(prostate["loss"] == loss) & (prostate["method"] == method)]
            counts = runs["selected"].explode().value_counts().reindex(names, fill_value=0)
            ax.bar(names, counts, color=COLOURS[loss])
            ax.set_title(f"{LOSS_NAMES[loss]}, {method}", loc="left", fontsize=9)
            ax.tick_params(axis="x", rotation=90)
    figure.supylabel("splits that selected the predictor", fontsize=10)
    return figure


def draw_plots(simulated: pd.DataFrame, prostate: pd.DataFrame, folder: Path) -> str:
    """Save the three plots, and return the section that shows them."""
    figures = {
        "prediction-error": box_plots(simulated, "rpe", "relative prediction error"),
        "first-coefficient": box_plots(simulated, "first", "first coefficient (the truth is 3)"),
        "prostate-selection": selection_histogram(prostate[~prostate["corrected"]]),
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=100)
    return PLOTS + "\n" + "\n".join(f"![{name}]({name}.png)\n" for name in figures)
