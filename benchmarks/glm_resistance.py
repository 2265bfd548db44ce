"""The accuracy of resistant=True in GLMs and quantile regression, with and without outliers.

Writes glm-resistance.md. Needs the `bench` extra. If R has robustbase, its glmrob is
fitted to the same tables.
"""

from __future__ import annotations

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from common import as_frame, autoregressive_columns, markdown, run_all, simulation_options
from scipy import special

import berhureg

FIRST_SEED = 10_000
"""The method was settled on seeds below this."""

PARAMETERS = {"tweedie": {"var_power": 1.5}, "quantile": {"q": 0.8}}


class Design(NamedTuple):
    """A loss, the distribution of the clean observations, and the kind of outliers."""

    loss: str
    kind: str = "plain"
    fault: str = ""
    n: int = 500
    p: int = 12
    share: float = 0.05

    def __str__(self) -> str:
        size = f", {self.n:,} × {self.p}" * (self[3:5] != (500, 12))
        return f"{self.kind}{size}" + f", {self.share:.0%} {self.fault}" * bool(self.fault)


FAULTS = "leverage cluster", "near cluster", "inflated rows", "one typo"
DESIGNS = [
    *(Design("logit", kind) for kind in ("plain", "skewed", "2% events", "factor", "strong")),
    Design("logit", "mostly zero"),
    Design("logit", n=100, p=6),
    *(Design("logit", fault=fault) for fault in FAULTS),
    Design("logit", "factor", "leverage cluster"),
    Design("logit", fault="leverage cluster", share=0.15),
    *(
        Design("poisson", kind)
        for kind in ("plain", "skewed", "overdispersed", "linear excess", "2% events", "factor")
    ),
    Design("poisson", "mostly zero"),
    Design("poisson", "log-normal"),
    Design("poisson", "extra zeros"),
    Design("poisson", "overdispersed", n=100, p=6),
    *(Design("poisson", fault=fault) for fault in (*FAULTS, "gross responses")),
    Design("poisson", "overdispersed", "gross responses"),
    Design("poisson", "factor", "gross responses"),
    Design("poisson", fault="leverage cluster", share=0.15),
    *(
        Design(loss, kind, fault)
        for loss in ("negativebinomial", "gamma", "tweedie", "quantile")
        for kind, fault in [
            ("plain", ""),
            ("skewed", ""),
            ("plain", "leverage cluster"),
            ("plain", "gross responses"),
        ]
    ),
]
LABELS = {
    "plain": "standard",
    "skewed": "skewed predictors",
    "2% events": "rare events",
    "factor": "rare factor levels",
    "strong": "strong effects",
    "mostly zero": "mostly zero predictors",
    "overdispersed": "quadratic overdispersion",
    "linear excess": "linear overdispersion",
    "log-normal": "log-normal overdispersion",
    "extra zeros": "zero inflation",
    "": "none",
    "leverage cluster": "far leverage points",
    "near cluster": "near leverage points",
    "inflated rows": "all predictors inflated",
    "one typo": "one predictor inflated",
    "gross responses": "response outliers",
}
PAGE = """\
# Outliers in generalized linear models and quantile regression

Written by `python benchmarks/glm_resistance.py`: {runs} simulated data sets per row.

This simulation compares unpenalized fits with and without `resistant=True`, which detects and
rejects outliers, and `glmrob` from R's robustbase package.

## Designs

A data set has n observations of p predictors. In the **standard** design the predictors are
standard normal, with correlation 0.5^|i − j| between predictors i and j. Four have effects: 1,
−0.6, 0.8 and 0.5, multiplied by 0.4 under a log link. With mean μ, the variance of the response is
μ + μ²/2 under `negativebinomial`, μ²/2 under `gamma` and 2μ^1.5 under `tweedie`. Under `quantile`
the noise is normal and the 0.8 quantile is fitted. The other designs differ as follows.

- **skewed predictors**: the predictors are log-normal. Under a log link the effects are halved,
  and under `quantile` the scale of the noise grows with the first predictor.
- **mostly zero predictors**: two predictors with effects are 0 in 69% of the observations, and
  take a few other values.
- **rare events**: about 2% of the responses are not 0.
- **strong effects**: the effects are three times as large.
- **rare factor levels**: a factor with six levels is added. Its three rarest levels each have 1%
  of the observations, and large effects.
- **quadratic** or **linear overdispersion**: the variance of the counts is μ + μ²/2, or 4μ.
- **log-normal overdispersion**: each mean is multiplied by log-normal noise.
- **zero inflation**: 20% of the counts are replaced by 0.

The given percentage of the observations is then turned into outliers.

- **far** or **near leverage points**: the predictors are moved 8, or 4, standard deviations in the
  direction of the coefficient vector. Under `logit` the response is set to 0, and otherwise it is
  unchanged.
- **all predictors inflated**: every predictor is multiplied by 5.
- **one predictor inflated**: the first predictor, which has an effect, is multiplied by 10.
- **response outliers**: the response becomes 20 times the largest of 2, its own value, and the
  exponential of its linear predictor, which under a log link is its mean.

## Estimation error

Each figure is the mean squared error of the numeric predictors' coefficients, divided by that of
an ordinary fit to the clean observations alone. `glmrob` uses its default method, without and with
`weights.on.x="robCov"`, and was run for `logit` and `poisson` only. Runs in which it fails are
left out, and the cell is empty if it always fails.

{errors}
## Detection of outliers

The last two columns are the percentages of the clean observations and of the outliers that
`resistant=True` rejects.

{detection}"""
GLMROB = """
suppressMessages(library(robustbase))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
fit <- function(...) tryCatch(
  coef(suppressWarnings(glmrob(y ~ ., family = arguments[2], ...))), error = function(e) NA)
for (part in split(data[-1], data$run)) {
  for (weights in c("none", "robCov")) cat(fit(data = part, weights.on.x = weights), "\\n")
}
"""


def respond(design: Design, eta: np.ndarray, first: np.ndarray, rng: np.random.Generator) -> Any:
    """Draw the responses of good rows."""
    mean = np.exp(eta)
    if design.loss == "logit":
        return rng.binomial(1, special.expit(eta))
    if design.loss == "quantile":
        scale = 1 + (first - first.min()) * (design.kind == "skewed")
        return eta + scale * (rng.normal(size=len(eta)) - special.ndtri(0.8))
    if design.loss == "gamma":
        return rng.gamma(2, mean / 2)
    if design.loss == "tweedie":
        return rng.gamma(rng.poisson(mean**0.5), mean**0.5)
    if design.kind == "overdispersed" or design.loss == "negativebinomial":
        mean = rng.gamma(2, mean / 2)
    elif design.kind == "linear excess":
        mean = rng.gamma(mean / 3, 3)
    elif design.kind == "log-normal":
        mean = mean * rng.lognormal(-0.32, 0.8, len(mean))
    return rng.poisson(mean) * (rng.random(len(mean)) > 0.2 * (design.kind == "extra zeros"))


def draw(design: Design, run: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return a table, a mark on its good rows, and the numeric columns' true coefficients."""
    rng = np.random.default_rng([DESIGNS.index(design), run])
    n, p = design.n, design.p
    X = autoregressive_columns(n, p, rng)
    beta = np.zeros(p)
    beta[[0, 1, 3, 5]] = np.array([1.0, -0.6, 0.8, 0.5]) * (3 if design.kind == "strong" else 1)
    beta *= 1.0 if design.loss in ("logit", "quantile") else 0.4
    if design.kind == "skewed":
        X = (np.exp(0.8 * X) - 1.38) / 1.3
        beta *= 1.0 if design.loss in ("logit", "quantile") else 0.5
    if design.kind == "mostly zero":
        X[:, :2] = np.ceil(2 * (X[:, :2] - 0.5)).clip(0) / 2
    level = rng.choice(6, n, p=[0.47, 0.3, 0.2, 0.01, 0.01, 0.01])
    eta = X @ beta + (design.loss != "logit")
    if design.kind == "factor":
        eta += np.array([0, 0.5, -0.5, 2.5, -2.0, 1.5])[level]
    if design.kind == "2% events":
        eta += np.log(0.02 / np.exp(eta).mean())
    y = 1.0 * respond(design, eta, X[:, 0], rng)
    bad = (np.arange(n) < design.share * n) & bool(design.fault)
    if design.fault.endswith("cluster"):
        distance = 8 if design.fault == "leverage cluster" else 4
        X[bad] += distance * beta / np.linalg.norm(beta)
        y[bad] *= design.loss != "logit"
    elif design.fault == "inflated rows":
        X[bad] *= 5
    elif design.fault == "one typo":
        X[bad, 0] *= 10
    elif design.fault:
        y[bad] = np.round(20 * np.max([np.full(n, 2), np.exp(eta), y], axis=0))[bad]
    data = as_frame(X, y)
    return (
        data.assign(g=np.array(list("abcdef"))[level]) if design.kind == "factor" else data,
        ~bad,
        beta,
    )


def one_run(design: Design, run: int) -> list[dict[str, Any]]:
    """Fit a table plainly, resistantly, and on its good rows."""
    data, good, beta = draw(design, run)
    options = {"loss": design.loss, "penalty": "none", **PARAMETERS.get(design.loss, {})}
    row: dict[str, Any] = {"loss": design.loss, "design": str(design)}
    for name, more in {"good": {"subset": good}, "plain": {}, "ours": {"resistant": True}}.items():
        with warnings.catch_warnings(action="ignore"):
            res = berhureg.PenalizedHuber.from_formula("y ~ .", data, **options, **more).fit()
        row[name] = np.sum((res.params.filter(regex="^x") - beta) ** 2)
    rejected = res.rejected.to_numpy()
    return [
        row
        | {"lost": rejected[good].mean(), "found": rejected[~good].sum() / max((~good).sum(), 1)}
    ]


def glmrob_errors(design: Design, runs: range) -> list[float]:
    """Return glmrob's mean squared errors, without and with weights on the predictors."""
    if design.loss not in ("logit", "poisson") or not shutil.which("Rscript"):
        return [np.nan] * 2
    draws = [draw(design, run) for run in runs]
    tables = pd.concat([data for data, *_ in draws], keys=runs, names=["run", None])
    with tempfile.TemporaryDirectory() as folder:
        tables.reset_index("run").to_csv(path := Path(folder, "tables.csv"), index=False)
        family = "binomial" if design.loss == "logit" else "poisson"
        command = ["Rscript", "-e", GLMROB, str(path), family]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    fits = [line.replace("NA", "nan").split()[1 : design.p + 1] for line in lines.splitlines()]
    errors = [np.sum((np.array(f, float) - draws[0][2]) ** 2) if f else np.nan for f in fits]
    return pd.DataFrame(np.reshape(errors, (-1, 2))).mean().tolist()


def page(runs: int, figures: list[list[str]]) -> str:
    """Lay out the page from each design's four error ratios and two rejection rates."""
    errors, detection = [], []
    for design, cells in zip(DESIGNS, figures, strict=True):
        labels = [f"`{design.loss}`", LABELS[design.kind], design.n, design.p, LABELS[design.fault]]
        labels.append(f"{100 * design.share:.0f}" * bool(design.fault))
        errors.append([*labels, *cells[:4]])
        detection.append([*labels, *cells[4:]])
    keys = ["model", "design", "n", "p", "outliers", "outliers, %"]
    fits = ["ordinary fit", "`resistant=True`", "`glmrob`", "`glmrob` with `robCov`"]
    return PAGE.format(
        runs=runs,
        errors=markdown([*keys, *fits], errors),
        detection=markdown([*keys, "clean rejected, %", "outliers rejected, %"], detection),
    )


def main() -> None:
    """Run the study, and write its table."""
    options = simulation_options(__doc__, tuning="use the seeds on which the method was settled")
    first = 0 if options.tuning else FIRST_SEED
    runs = range(first, first + (2 if options.quick else 40 if options.tuning else 100))
    tasks = [(design, run) for design in DESIGNS for run in runs]
    means = run_all(one_run, tasks, options.jobs, "fits").groupby(["loss", "design"]).mean()
    calls = (joblib.delayed(glmrob_errors)(design, runs) for design in DESIGNS)
    rivals = (
        [[np.nan] * 2] * len(DESIGNS) if options.tuning else joblib.Parallel(options.jobs)(calls)
    )
    rows = []
    for design, peers in zip(DESIGNS, rivals, strict=True):
        found = means.loc[design.loss, str(design)]
        ratios = np.array([found["plain"], found["ours"], *peers]) / found["good"]
        cells = [f"{r:.2f}" if r < 100 else f"{r:.3g}" if r < np.inf else "" for r in ratios]
        shares = f"{100 * found['lost']:.2f}", f"{100 * found['found']:.0f}" * bool(design.fault)
        rows.append([*cells, *shares])
    text = page(len(runs), rows)
    print(text)
    (options.out / "glm-resistance.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
