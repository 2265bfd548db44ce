"""Draw the two pictures of the manual's first page, in the working directory."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np

import berhureg

THRESHOLD = 1.345


def draw_penalties() -> None:
    """Draw the three penalties as functions of one coefficient."""
    z = np.linspace(-4, 4, 401)
    quadratic = (z**2 + THRESHOLD**2) / (2 * THRESHOLD)
    curves = {
        "lasso": np.abs(z),
        "ridge": z**2 / (2 * THRESHOLD),
        "BerHu": np.where(np.abs(z) <= THRESHOLD, np.abs(z), quadratic),
    }
    figure, axes = plt.subplots(1, 3, figsize=(7.5, 2.5), sharey=True, layout="constrained")
    for ax, (name, values) in zip(axes, curves.items(), strict=True):
        ax.plot(z, values, linewidth=2)
        ax.set(title=name, xlabel="coefficient", xticks=[0], yticks=[0])
    axes[0].set_ylabel("penalty")
    axes[2].axvspan(-THRESHOLD, THRESHOLD, color="0.92")
    axes[2].set_xticks([-THRESHOLD, 0, THRESHOLD], ["−L", "0", "L"])
    axes[2].text(0, 4, "as the\nlasso", ha="center")
    for side in (-1, 1):
        axes[2].text(2.9 * side, 0.2, "as\nridge", ha="center")
    figure.savefig("penalties.png", dpi=130)


def draw_grouping() -> None:
    """Draw two default fits of the paper's Model 2, beside the true coefficients."""
    blocks = berhureg.datasets.make_block_data(2, 400, seed=0)
    truth = blocks.params.drop("Intercept")
    positions = np.arange(1, len(truth) + 1)
    penalties = {"adaptive lasso": "adaptive-lasso", "adaptive BerHu": "adaptive-berhu"}
    figure, axes = plt.subplots(1, 2, figsize=(7.5, 2.8), sharey=True, layout="constrained")
    for ax, (title, penalty) in zip(axes, penalties.items(), strict=True):
        fit = berhureg.rlm("y ~ .", blocks.data, penalty=penalty).fit()
        ax.bar(positions, fit.params[truth.index], label="estimate")
        ax.plot(positions, truth, "k_", label="true value")
        ax.set(title=title, xlabel="predictor")
    axes[0].set_ylabel("coefficient")
    axes[1].legend(frameon=False)
    figure.savefig("grouping.png", dpi=130)


if __name__ == "__main__":
    draw_penalties()
    draw_grouping()
