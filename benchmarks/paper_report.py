"""The tables and plots of paper.py. paper_tables.csv holds the paper's Tables 1 to 3."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from common import markdown, with_error
from matplotlib.figure import Figure

LOSS_NAMES = {"ls": "least squares", "huber": "Huber"}
NOISES = {1: "Gaussian noise", 2: "a mixture of Gaussians", 3: "Laplace noise"}
PAPER_TABLE_4 = {
    ("ls", "OLS"): ("", "0.605 (0.140)"),
    ("ls", "ad-lasso"): ("2.42 (1.74)", "0.636 (0.141)"),
    ("ls", "ridge"): ("2.61 (2.31)", "0.615 (0.141)"),
    ("ls", "ad-en"): ("1.14 (1.00); 2.50 (10.26)", "0.623 (0.135)"),
    ("ls", "ad-Berhu"): ("1.99 (1.28)", "0.624 (0.142)"),
    ("huber", "ad-lasso"): ("26.27 (7.44)", "0.777 (0.188)"),
    ("huber", "ridge"): ("3.74 (3.58)", "0.602 (0.133)"),
    ("huber", "ad-en"): ("1.39 (1.58); 4.32 (14.21)", "0.619 (0.130)"),
    ("huber", "ad-Berhu"): ("2.75 (1.90)", "0.632 (0.139)"),
}
COLOURS = {"ls": "#56B4E9", "huber": "#E69F00"}
INDICATORS = ["C", "O", "U", "Z", "CZ", "CNZ"]


def indicators(runs: pd.DataFrame) -> list[str]:
    """Return the paper's six measures of selection."""
    complete, clean = runs["true_kept"] == 15, runs["false_kept"] == 0
    shares = [(complete & clean).mean(), (complete & ~clean).mean(), (~complete).mean()]
    true, false = runs["true_kept"].mean(), runs["false_kept"].mean()
    counts = [40 - true - false, 25 - false, true]
    return [f"{100 * share:.0f}" for share in shares] + [f"{count:.1f}" for count in counts]


def selection_tables(simulated: pd.DataFrame, empty_error: float) -> str:
    """Return Tables 1 to 3, with the prediction errors added."""
    paper = pd.read_csv(Path(__file__).with_name("paper_tables.csv"), index_col=[0, 1, 2, 3])
    parts = [
        "In Tables 1 to 3 the paper's figure is in brackets. C, O and U are the percentages of "
        "runs with the exact model, with all 15 true variables and some others, and with a true "
        "one missing. Z is the mean number of zeros, CZ of correct zeros (of 25), and CNZ of true "
        "variables kept (of 15). RPE is the squared error of the predicted mean over 225, with its "
        f"Monte Carlo error. An empty model has an RPE near {empty_error:.2f}.\n"
    ]
    for model, of_model in simulated.groupby("model"):
        rows = []
        for (n, loss, method), runs in of_model.groupby(["n", "loss", "method"], sort=False):
            cells = [""] * len(INDICATORS) if method == "ridge" else indicators(runs)
            if (model, n, loss, method) in paper.index:
                theirs = paper.loc[model, n, loss, method][INDICATORS]
                cells = [f"{ours} ({value:g})" for ours, value in zip(cells, theirs, strict=True)]
            empty = (runs["true_kept"] + runs["false_kept"] == 0).sum()
            errors = [with_error(runs["rpe"], 4), f"{runs['rpe'].median():.4f}", empty]
            rows.append([n, LOSS_NAMES[loss], method, *cells, *errors])
        header = ["n", "loss", "method", *INDICATORS, "mean RPE", "median RPE", "empty"]
        parts += [f"## Table {model}: Model {model}, {NOISES[model]}\n", markdown(header, rows)]
    return "\n".join(parts)


def prostate_table(prostate: pd.DataFrame) -> str:
    """Return Table 4."""

    def spread(values: pd.Series, digits: int = 2) -> str:
        return f"{values.mean():.{digits}f} ({values.std():.{digits}f})"

    rows = []
    for (loss, method), both in prostate.groupby(["loss", "method"], sort=False):
        runs, corrected = both[~both["corrected"]], both[both["corrected"]]
        levels = "" if method == "OLS" else spread(runs["lam"])
        levels += f"; {spread(runs['lam2'])}" if method == "ad-en" else ""
        their_levels, their_error = PAPER_TABLE_4.get((loss, method), ("", ""))
        errors = [spread(runs["error"], 3), their_error, spread(corrected["error"], 3)]
        size = f"{runs['selected'].map(len).mean():.1f}"
        rows.append([LOSS_NAMES[loss], method, size, levels, their_levels, *errors])
    measures = ["λ; λ₂", "the paper's", "test error", "the paper's", "row 32 corrected"]
    return (
        "## Table 4: the prostate data\n\nMeans over the splits, with standard deviations in "
        "brackets. Row 32 is as first published, except in the last column.\n\n"
        + markdown(["loss", "method", "selected", *measures], rows)
    )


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
    return "## Plots\n\n" + "\n".join(f"![{name}]({name}.png)\n" for name in figures)
