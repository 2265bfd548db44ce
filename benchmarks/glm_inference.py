"""Whether tests hold their level under a link: with imputation, and with the negative binomial.

Writes glm-inference.md. Needs the `bench` extra.
"""

from __future__ import annotations

import warnings
from typing import Any

import imputation
import numpy as np
import pandas as pd
from common import as_frame, autoregressive_columns, markdown, run_all, simulation_options
from scipy import special

import berhureg

FIRST_SEED = 20_000
"""The methods were settled on seeds below this."""

SLOPES = {"logit": 1.0, "poisson": 0.4, "negativebinomial": 0.4, "gamma": 0.4, "tweedie": 0.4}
SLOPES |= {"quantile": 1.0}
PARAMETERS = {"tweedie": {"var_power": 1.5}, "quantile": {"q": 0.75}}
IMPUTED = [
    *((name, None) for name in imputation.DESIGNS if name not in ("dummies", "absorbed")),
    *((name, 20_000) for name in ("boolean", "skewed", "missing by t")),
]


def respond(loss: str, signal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a response whose linear predictor is this multiple of a centred signal."""
    eta = SLOPES[loss] * (signal - signal.mean())
    mean = np.exp(1 + eta)
    draws = {
        "logit": lambda: rng.binomial(1, special.expit(eta)),
        "poisson": lambda: rng.poisson(mean),
        "negativebinomial": lambda: rng.negative_binomial(2, 2 / (2 + mean)),
        "gamma": lambda: rng.gamma(2, mean / 2),
        "tweedie": lambda: rng.gamma(rng.poisson(mean**0.5), mean**0.5),
        "quantile": lambda: rng.normal(eta),
    }
    return draws[loss]()


def build(loss: str, formula: str, data: pd.DataFrame, **options: Any) -> berhureg.PenalizedHuber:
    """Build a model under a loss."""
    options |= PARAMETERS.get(loss, {})
    return berhureg.PenalizedHuber.from_formula(formula, data, loss, **options)


def imputed_run(loss: str, name: str, n: int | None, run: int) -> list[dict[str, Any]]:
    """Remove values from a design of the study of imputation, and impute them or drop the rows."""
    design = imputation.DESIGNS[name]
    rng = np.random.default_rng([list(imputation.DESIGNS).index(name), run])
    data = imputation.draw(name, rng, n)
    data["y"] = respond(loss, data["signal"].to_numpy(), rng)
    chance = design.share
    if design.cause:
        cause = data[design.cause]
        chance = special.expit(1.5 * (cause - cause.mean()) / cause.std() - 1.2)
    lost = {column: data[column].mask(rng.random(len(data)) < chance) for column in design.missing}
    options = {"weights": "w"} if name == "weights" else {}
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}} if name == "clusters" else {}
    errors = {"cov_type": "HC3"} if options else errors
    rows = []
    for missing in ("impute", "drop"):
        with warnings.catch_warnings(action="ignore"):
            formula = f"y ~ {design.right}"
            res = build(
                loss, formula, data.assign(**lost), penalty="none", missing=missing, **options
            )
            res = res.fit(use_t=True, **errors)
        low, high = res.conf_int().loc["x"]
        rows.append(
            {
                "design": name + f", {n or 0:,} rows" * bool(n),
                "call": loss,
                "missing": missing,
                "false": res.pvalues[design.null] < 0.05,
                "covers": low <= SLOPES[loss] <= high,
                "error": res.params[design.null] ** 2,
                "noted": imputation.NOTE in " ".join(res.notes),
            }
        )
    return rows


def confounded_run(loss: str, n: int, p: int, is_binary: bool, run: int) -> list[dict[str, Any]]:
    """Test a treatment without effect, whose strongest predictors affect the response weakly."""
    rng = np.random.default_rng([n, p, run])
    X = autoregressive_columns(n, p, rng)
    treatment = X[:, :4] @ [0.8, 0.6, 0.4, 0.0] + rng.normal(size=n)
    treatment = 1.0 * (treatment > 0) if is_binary else treatment
    weak = (5 if loss == "logit" else 4) / np.sqrt(n)
    signal = X[:, :6] @ [weak, weak, 0, 0, 0.8, -0.6]
    data = as_frame(X, respond(loss, signal, rng)).assign(t=treatment)
    with warnings.catch_warnings(action="ignore"):
        res = build(loss, "y ~ .", data, unpenalized="t").fit()
        found = {"relax": res.relax(), "double": res.double_selection("t")}
    design = f"{n:,} × {p}, {'binary' if is_binary else 'numeric'} treatment"
    return [{"loss": loss, "design": design} | {k: r.pvalues["t"] < 0.05 for k, r in found.items()}]


def count_run(n: int, p: int, mean: float, alpha: float, run: int) -> list[dict[str, Any]]:
    """Test the columns without effect beside negative binomial counts."""
    rng = np.random.default_rng([n, p, run])
    X = autoregressive_columns(n, p, rng)
    means = mean * np.exp(X[:, :3] @ [0.4, -0.3, 0.2])
    data = as_frame(X, rng.negative_binomial(1 / alpha, 1 / (1 + alpha * means)))
    with warnings.catch_warnings(action="ignore"):
        calls = berhureg.negativebinomial, berhureg.poisson
        ours, poisson = (call("y ~ .", data, penalty="none").fit() for call in calls)
        kept = berhureg.negativebinomial("y ~ .", data, unpenalized=f"x{p}").fit().relax()
    return [
        {
            "design": f"{n:,} × {p}, mean {mean:g}, α = {alpha:g}",
            "ours": (ours.pvalues[4:] < 0.05).mean(),
            "relaxed": kept.pvalues[f"x{p}"] < 0.05,
            "poisson": (poisson.pvalues[4:] < 0.05).mean(),
            "noise": (kept.params[4:-1] != 0).mean(),
        }
    ]


def percent_table(results: pd.DataFrame, keys: list[str], header: list[str]) -> str:
    """Lay out the means of a study's other columns, in percent."""
    means = 100 * results.groupby(keys, sort=False).mean()
    rows = [
        [*row[: len(keys)], *(f"{v:.1f}" for v in row[len(keys) :])]
        for row in means.reset_index().to_numpy()
    ]
    return markdown([*keys, *header], rows)


def main() -> None:
    """Run the three studies, and write their tables."""
    options = simulation_options(__doc__, tuning="use the seeds on which the methods were settled")
    first = 0 if options.tuning else FIRST_SEED
    runs = range(first, first + (2 if options.quick else 200))
    shapes = [(100, 6), (100, 20), (500, 12), (2000, 30)]
    tasks = [(*shape, *counts) for shape in shapes for counts in ((0.5, 1), (4, 0.5), (50, 0.1))]
    tasks += [(500, 12, 4, 3), (500, 12, 4, 0.02)]
    counts = run_all(count_run, [(*t, r) for t in tasks for r in runs], options.jobs, "counts")
    tasks = [(loss, *design, r) for loss in SLOPES for design in IMPUTED for r in runs]
    imputed = run_all(imputed_run, tasks, options.jobs, "imputation")
    designs = [(500, 30, False), (500, 30, True), (200, 100, False)]
    tasks = [(loss, *design, r) for loss in SLOPES for design in designs for r in runs]
    confounded = run_all(confounded_run, tasks, options.jobs, "treatments")
    header = ["no penalty", "`relax()`", "`poisson`, no penalty", "noise columns selected"]
    sections = [
        "# Tests under a link",
        f"`benchmarks/glm_inference.py` draws {len(runs)} tables for each row. Figures are in "
        "percent. A false positive is a p-value under 0.05 for a column without effect. One row's "
        f"share has a standard error of about {100 * np.sqrt(0.05 * 0.95 / len(runs)):.1f} points.",
        "## The negative binomial",
        "Three of the normal columns have effects, of 0.4, -0.3 and 0.2. The first three figures "
        "are false positives. Under `relax()` the tested column is unpenalized, and the others are "
        "selected. Without a penalty the fit equals statsmodels', and at 100 × 20 a note says that "
        "its standard errors are too small.",
        percent_table(counts, ["design"], header),
        "## Missing values",
        "The designs are those of [the study of imputation](imputation.md), with 500 rows unless "
        "they say otherwise. Their signal is the linear predictor, times 0.4 under a log link. "
        "`coverage` is that of a real effect's 95% interval, and `noted` is how often the fit "
        "says that it disagrees with the complete cases.",
        imputation.design_table(imputed),
        "## A treatment's effect",
        "The treatment has no effect. Three controls predict it strongly, and two of those have "
        "effects of about two standard errors on the response. Figures are false positives.",
        percent_table(confounded, ["loss", "design"], ["`relax()`", "`double_selection`"]),
    ]
    (options.out / "glm-inference.md").write_text("\n\n".join(s.rstrip() for s in sections) + "\n")


if __name__ == "__main__":
    main()
