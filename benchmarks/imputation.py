"""Whether missing="impute" gives valid tests and intervals, beside the complete cases.

Writes imputation.md, and prints each miss on the public tables. Needs the `bench` extra.
"""

from __future__ import annotations

import itertools
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import markdown, run_all, simulation_options
from public_tables import load
from scipy import special
from textbooks import FORMULAS

import berhureg

FIRST_SEED = 20_000
"""The method was settled on seeds below this."""
SHARE = 0.3
BUILDERS = {"ols": berhureg.ols, "rlm": berhureg.rlm}
NOTE = "complete cases disagree"
LABELS = {
    "interaction": "null interaction",
    "square": "null square",
    "factor": "`z` is a factor",
    "boolean": "`z` is Boolean",
    "logarithm": "`z` and its logarithm",
    "product": "`z` in an interaction",
    "skewed": "`z` is skewed",
    "dummies": "fixed effects as dummies",
    "absorbed": "absorbed fixed effects",
    "clusters": "clustered rows",
    "weights": "weighted rows",
    "three columns": "three incomplete predictors",
    "80 rows": "80 rows",
    "75% missing": "75% of `z` missing",
    "missing by t": "missingness depends on `t`",
    "missing by y": "missingness depends on the response",
}


class Design(NamedTuple):
    """A formula in which `null` has no effect, `x` has one of 1, and `missing` lose values."""

    right: str
    null: str
    missing: tuple[str, ...] = ("z",)
    n: int = 500
    share: float = SHARE
    cause: str = ""


DESIGNS = {
    "interaction": Design("x + a * b + z", "a:b"),
    "square": Design("x + t + I(t**2) + z", "I(t ** 2)"),
    "factor": Design("x + t + z", "t"),
    "boolean": Design("x + t + z", "t"),
    "logarithm": Design("x + t + z + log(z)", "t"),
    "product": Design("x + t + a * z", "t"),
    "skewed": Design("x + t + z", "t"),
    "dummies": Design("x + t + z + C(unit)", "t", n=480),
    "absorbed": Design("x + t + z | unit + period", "t", n=400),
    "clusters": Design("x + t + z", "t", n=1000),
    "weights": Design("x + t + z", "t"),
    "three columns": Design("x + t + I(t**2) + z", "I(t ** 2)", ("x", "t", "z"), share=0.2),
    "80 rows": Design("x + t + z", "t", n=80),
    "75% missing": Design("x + t + z", "t", share=0.75),
    "missing by t": Design("x + t + z", "t", cause="t"),
    "missing by y": Design("x + t + z", "t", cause="y"),
}


def draw(name: str, rng: np.random.Generator, n: int | None = None) -> pd.DataFrame:
    """Draw a complete table, in which the control `z` depends on the column without effect."""
    n = n or DESIGNS[name].n
    t, x, own, noise = rng.normal(size=(4, n))
    a, b = rng.integers(0, 2, (2, n))
    unit, period = np.divmod(np.arange(n), {"dummies": 8, "absorbed": 4}.get(name, 20))
    shared = rng.normal(size=(3, unit.max() + 1))[:, unit]
    weights = np.exp(rng.uniform(-1.6, 1.6, n))
    level = 3 * shared[0] * (name in ("dummies", "absorbed"))
    if name == "clusters":
        t = 0.7 * (t + shared[0])
        own = 0.7 * (own + shared[1])
        noise = noise + 0.5 * shared[2]
    t = t + level
    followed = {"interaction": 1.5 * a * b, "square": t**2, "three columns": t**2}.get(name, t)
    z = effect = followed + level + (rng.exponential(size=n) if name == "skewed" else own)
    if name == "factor":
        effect = 1.5 * np.digitize(z, [-0.6, 0.6])
        z = pd.Series(effect).map({0.0: "low", 1.5: "middle", 3.0: "high"})
    elif name == "boolean":
        effect = 2.0 * (z > 0.5)
        z = pd.array(z > 0.5, "boolean")
    elif name == "logarithm":
        z = np.exp(z)
    elif name == "product":
        effect = z * (0.5 + a)
    y = x + effect - level + noise / np.sqrt(weights if name == "weights" else 1.0)
    signal = x + effect - level + 0.5 * shared[2] * (name == "clusters")
    columns = {"y": y, "signal": signal, "x": x, "t": t, "z": z, "a": a, "b": b, "w": weights}
    return pd.DataFrame({**columns, "unit": unit, "period": period})


def design_run(name: str, run: int) -> list[dict[str, Any]]:
    """Remove values from one draw, and fit it by imputing and by dropping."""
    design = DESIGNS[name]
    rng = np.random.default_rng([list(DESIGNS).index(name), run])
    data = draw(name, rng)
    chance = design.share
    if design.cause:
        chance = special.expit(1.5 * data[design.cause] / data[design.cause].std() - 1.2)
    data = data.assign(**{c: data[c].mask(rng.random(design.n) < chance) for c in design.missing})
    options = {"weights": "w"} if name == "weights" else {}
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}} if name == "clusters" else {}
    rows = []
    for (call, build), missing in itertools.product(BUILDERS.items(), ("impute", "drop")):
        with warnings.catch_warnings(action="ignore", category=berhureg.DataWarning):
            model = build(f"y ~ {design.right}", data, penalty="none", missing=missing, **options)
            res = model.fit(solver="newton", use_t=True, **errors)
        low, high = res.conf_int().loc["x"]
        rows.append(
            {
                "design": name,
                "call": call,
                "missing": missing,
                "false": res.pvalues[design.null] < 0.05,
                "covers": low <= 1 <= high,
                "error": res.params[design.null] ** 2,
                "noted": NOTE in " ".join(res.notes),
            }
        )
    return rows


def design_table(results: pd.DataFrame) -> str:
    """Lay out a row for each design and call."""
    rows = []
    for (name, call), part in results.groupby(["design", "call"], sort=False):
        means = part.groupby("missing")[["false", "covers", "error", "noted"]].mean()
        ours, dropped = means.loc["impute"], means.loc["drop"]
        shares = ours["false"], dropped["false"], ours["covers"], ours["noted"]
        ratio = f"{ours['error'] / dropped['error']:.2f}"
        rows.append([LABELS[name], f"`{call}`", *(f"{100 * share:.1f}" for share in shares), ratio])
    header = [
        "design",
        "model",
        "false positives, imputed, %",
        "false positives, complete cases, %",
        "coverage, imputed, %",
        "runs with the note, %",
        "ratio of mean squared errors",
    ]
    return markdown(header, rows)


def table_run(name: str, n_runs: int) -> list[dict[str, Any]]:
    """Remove 30% of the values of one predictor, or 15% of each of three, by chance."""
    formula = FORMULAS[name]
    table = load(*name.split("/"))
    assert table is not None
    response, right = (set(re.findall(r"[\w.]+", side)) for side in formula.split("~"))
    absorbed = set(re.findall(r"\w+", formula.partition("|")[2]))
    table = table[[column for column in table if column in response | right]].dropna()
    predictors = [column for column in table if column not in response | absorbed]
    rows = []
    for call, build in BUILDERS.items():
        whole = build(formula, table, penalty="none").fit(solver="newton").params
        for run in range(FIRST_SEED, FIRST_SEED + n_runs):
            rng = np.random.default_rng([list(FORMULAS).index(name), run])
            chosen = rng.permutation(predictors)[: 1 + 2 * (run % 2)].tolist()
            share = SHARE if len(chosen) == 1 else SHARE / 2
            data = table.assign(
                **{c: table[c].mask(rng.random(len(table)) < share) for c in chosen}
            )
            for missing in ("impute", "drop"):
                with warnings.catch_warnings(action="ignore", category=berhureg.DataWarning):
                    res = build(formula, data, penalty="none", missing=missing).fit(solver="newton")
                limits = res.conf_int().reindex(whole.index).set_axis(["low", "high"], axis=1)
                # A basis is learnt from the rows used, which gives its columns another meaning.
                limits = limits[~limits.index.str.match(r"(poly|bs)\(|Intercept")].dropna()
                inside = whole[limits.index].between(limits["low"], limits["high"])
                distance = (res.params - whole) / res.bse
                case = {"table": name, "call": call, "run": run, "missing": missing}
                case |= {"columns": chosen, "noted": NOTE in " ".join(res.notes)}
                rows += [
                    {**case, "term": term, "holds": holds, "distance": distance[term]}
                    for term, holds in inside.items()
                ]
    return rows


def public_table(results: pd.DataFrame) -> str:
    """Count each table alike, however many coefficients it has."""
    rows = []
    for call, part in results.groupby("call"):
        held = 100 * part.pivot_table("holds", "table", "missing").astype(float)
        behind = (held["drop"] - held["impute"]).sort_values()
        noted = part.query("missing == 'impute'").groupby(["table", "run"])["noted"].first()
        shares = held["impute"].mean(), held["drop"].mean(), 100 * noted.mean()
        worst = behind.index[-1], f"{behind.iloc[-1]:.1f}"
        rows.append([f"`{call}`", *(f"{s:.1f}" for s in shares), (behind > 3).sum(), *worst])
    header = [
        "model",
        "imputed, %",
        "complete cases, %",
        "fits with the note, %",
        "data sets with a shortfall over 3 points",
        "data set with the largest shortfall",
        "largest shortfall, points",
    ]
    return markdown(header, rows)


PAGE = """\
# Tests and intervals after imputation

Written by `python benchmarks/imputation.py`. Unpenalized fits with `missing="impute"` are compared
with fits to the complete cases (`missing="drop"`).

## Simulation

The response depends on a predictor `x`, with a coefficient of 1, and on a control `z`. The control
is correlated with a null term, which has no effect. Unless a design says otherwise, the null term
is a standard normal predictor `t`, `z` is `t` plus normal noise, there are 500 rows, and 30% of
`z` is missing completely at random. The noise in the response is normal.

- **null interaction**: `z` depends on the product of two binary predictors, whose interaction is
  the null term.
- **null square**: `z` depends on `t²`, which is the null term.
- **`z` is a factor**: `z` is cut into three levels.
- **`z` is Boolean**: `z` is cut into two levels.
- **`z` and its logarithm**: `z` is log-normal. The model has both `z` and `log(z)`, which has the
  effect.
- **`z` in an interaction**: the slope of `z` differs between two groups.
- **`z` is skewed**: `z` is `t` plus exponential noise.
- **fixed effects as dummies**: 60 units of 8 rows, with a dummy variable for each.
- **absorbed fixed effects**: 100 units in 4 periods, with both factors absorbed.
- **clustered rows**: 50 clusters of 20 rows share part of `t`, `z` and the noise. The standard
  errors are cluster-robust.
- **weighted rows**: the rows have precision weights from 0.2 to 5.
- **three incomplete predictors**: `x`, `t` and `z` each lose 20% of their values. `z` depends on
  `t²`, which is the null term.
- **missingness depends on `t`**: `z` is missing more often where `t` is high.
- **missingness depends on the response**: `z` is missing more often where the response is high.

A false positive is p < 0.05 for the null term. Coverage is that of the 95% confidence interval for
`x`. The note is the one that says that the imputed fit and the complete cases disagree. The last
column is the mean squared error of the null term's coefficient after imputation, divided by that
from the complete cases. Each row has {runs} runs, so a percentage near 5 has a Monte Carlo
standard error of about 1.

{designs}
## Public data sets

Each of {count} data sets is fitted with a textbook's formula, as listed in
`benchmarks/textbooks.py`. In each of {draws} runs, either one predictor loses 30% of its values
completely at random, or three lose 15% each. The columns "imputed" and "complete cases" are the
percentages of 95% confidence intervals that contain the estimate from the full data, averaged over
the data sets. Intercepts and the columns of splines and orthogonal polynomials are not counted. A
data set's shortfall is its percentage for the complete cases minus that after imputation.

{public}"""


def main() -> None:
    """Run everything, and write the report."""
    options = simulation_options(__doc__)
    n_runs, n_draws = (2, 2) if options.quick else (400, 10)
    tasks = [(name, n_draws) for name in list(FORMULAS)[: 2 if options.quick else None]]
    public = run_all(table_run, tasks, options.jobs, "Tables")
    misses = public.query("missing == 'impute' and not holds")
    print(misses.drop(columns=["missing", "holds"]).to_string())
    runs = range(FIRST_SEED, FIRST_SEED + n_runs)
    results = run_all(design_run, itertools.product(DESIGNS, runs), options.jobs, "Designs")
    text = PAGE.format(
        runs=n_runs,
        designs=design_table(results),
        count=len(tasks),
        draws=n_draws,
        public=public_table(public),
    )
    (options.out / "imputation.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
