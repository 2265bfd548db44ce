"""False positive rates in GLMs: the negative binomial, imputation, and a treatment's effect.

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
LABELS = {
    "square": "quadratic term",
    "factor": "categorical z",
    "boolean": "binary z",
    "logarithm": "log-normal z",
    "product": "varying slope",
    "skewed": "skewed z",
    "three columns": "three incomplete predictors",
    "80 rows": "small sample",
    "missing by t": "missingness depends on t",
    "missing by y": "missingness depends on y",
}
PAGE = """\
# Hypothesis tests in generalized linear models and quantile regression

Written by `python benchmarks/glm_inference.py`: {runs} simulated data sets per row.

A null predictor is one that has no effect, and a false positive is a p-value below 0.05 for a null
predictor. Rates are in percent, and a rate near 5 has a Monte Carlo standard error of about
{error} points. A data set has n observations and p predictors.

## The negative binomial

The predictors are standard normal, with correlation 0.5^|i − j| between predictors i and j. The
first three have coefficients 0.4, −0.3 and 0.2 on the log scale. The counts are negative binomial
with mean μ and variance μ + αμ². The baseline mean is μ when all predictors are 0.

- **unpenalized** is the false positive rate of `negativebinomial` without a penalty, over all null
  predictors. This fit equals statsmodels'. At n = 100 and p = 20, it carries a note that its
  standard errors are too small.
- **`relax()`** is the false positive rate for the last predictor, which is left unpenalized while
  the others are selected by the default fit and then by `relax()`, a second stage that selects the
  predictors again.
- **Poisson** is the false positive rate of an unpenalized `poisson` fit to the same counts.
- **null selected** is the percentage of the penalized null predictors that `relax()` selects.

{counts}
## Missing values

Unpenalized fits with `missing="impute"` are compared with fits to the complete cases. Unless the
design says otherwise, `x` and `t` are independent standard normal predictors, the covariate `z` is
`t` plus standard normal noise, and the signal is `x + z`. The null predictor `t` is tested, and
30% of the values of `z` are missing completely at random.

- **interaction**: `z` depends on the product of two binary predictors instead of `t`, and their
  interaction is tested.
- **quadratic term**: `z` depends on `t²` instead of `t`, and the coefficient of `t²` is tested.
- **categorical z**, **binary z**: `z` is cut into three levels, or into two.
- **log-normal z**: the model has both `z` and `log(z)`, and only the logarithm has an effect.
- **varying slope**: the slope of `z` is 0.5 in one group and 1.5 in another, and the model has
  that interaction.
- **skewed z**: `z` is `t` plus exponential noise.
- **clusters**: `t`, `z` and the signal have random effects in 50 clusters, and the standard errors
  are cluster-robust.
- **weights**: the fit has random weights between 0.2 and 5, and HC3 standard errors.
- **three incomplete predictors**: `z` depends on `t²`, which is tested, and 20% of each of `x`,
  `t` and `z` is missing.
- **small sample**: there are 80 observations.
- **75% missing**: 75% of the values of `z` are missing.
- **missingness depends on t**, or **on y**: `z` is more often missing where `t`, or the response,
  is high.

The centred signal s determines the response. Under `logit` it is the log-odds. Under `quantile`
the response is s plus standard normal noise, and the 0.75 quantile is fitted. The other models
have mean μ = exp(1 + 0.4s), and variance μ (`poisson`), μ + μ²/2 (`negativebinomial`), μ²/2
(`gamma`) or 2μ^1.5 (`tweedie`).

**Coverage** is that of the 95% confidence interval for the coefficient of `x` after imputation.
**With a note** is the percentage of fits which note that they disagree with the complete cases.
**MSE ratio** is the mean squared error of the tested coefficient after imputation, divided by that
from the complete cases.

{imputed}
## A treatment's effect

The treatment has no effect, but is confounded. The p controls are standard normal, with
correlation 0.5^|i − j| between predictors i and j. The numeric treatment is 0.8x₁ + 0.6x₂ + 0.4x₃
plus standard normal noise, and the binary treatment indicates whether that sum is positive. x₁ and
x₂ have weak effects on the response, of about two standard errors: their coefficients in the
signal are 4/√n, or 5/√n under `logit`. x₅ and x₆ have coefficients 0.8 and −0.6. The response is
drawn from the signal as in the previous section.

The figures are false positive rates for the treatment, which is never penalized. `relax()` selects
the controls that predict the response. `double_selection` also includes those that predict the
treatment.

{confounded}"""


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
                "design": name,
                "n": f"{len(data):,}",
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
    labels = {"loss": loss, "n": n, "p": p, "treatment": "binary" if is_binary else "numeric"}
    return [labels | {k: r.pvalues["t"] < 0.05 for k, r in found.items()}]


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
            "n": f"{n:,}",
            "p": p,
            "baseline": f"{mean:g}",
            "alpha": f"{alpha:g}",
            "ours": (ours.pvalues[4:] < 0.05).mean(),
            "relaxed": kept.pvalues[f"x{p}"] < 0.05,
            "poisson": (poisson.pvalues[4:] < 0.05).mean(),
            "noise": (kept.params[4:-1] != 0).mean(),
        }
    ]


def percent_rows(results: pd.DataFrame, keys: list[str]) -> list[list[Any]]:
    """Return the means of a study's other columns, in percent."""
    means = 100 * results.groupby(keys, sort=False).mean()
    return [[*key, *(f"{v:.1f}" for v in values)] for key, *values in means.itertuples()]


def imputed_rows(results: pd.DataFrame) -> list[list[Any]]:
    """Compare imputation with the complete cases, for each design and model."""
    rows = []
    for (name, n, call), part in results.groupby(["design", "n", "call"], sort=False):
        means = part.groupby("missing")[["false", "covers", "error", "noted"]].mean()
        ours, dropped = means.loc["impute"], means.loc["drop"]
        shares = ours["false"], dropped["false"], ours["covers"], ours["noted"]
        ratio = f"{ours['error'] / dropped['error']:.2f}"
        rows.append([name, n, f"`{call}`", *(f"{100 * share:.1f}" for share in shares), ratio])
    return rows


def page(runs: int, counts: list[Any], imputed: list[Any], confounded: list[Any]) -> str:
    """Lay out the page from the rows of its three tables."""
    fits = ["unpenalized", "`relax()`", "Poisson", "null selected"]
    rates = ["false positives, imputed", "false positives, complete cases"]
    return PAGE.format(
        runs=runs,
        error=f"{100 * np.sqrt(0.05 * 0.95 / runs):.1f}",
        counts=markdown(["n", "p", "baseline mean", "α", *fits], counts),
        imputed=markdown(
            ["design", "n", "model", *rates, "coverage", "with a note", "MSE ratio"],
            ([LABELS.get(name, name), *cells] for name, *cells in imputed),
        ),
        confounded=markdown(
            ["model", "n", "p", "treatment", "`relax()`", "`double_selection`"], confounded
        ),
    )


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
    text = page(
        len(runs),
        percent_rows(counts, ["n", "p", "baseline", "alpha"]),
        imputed_rows(imputed),
        percent_rows(confounded, ["loss", "n", "p", "treatment"]),
    )
    (options.out / "glm-inference.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
