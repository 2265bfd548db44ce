"""Whether missing="impute" keeps its tests and intervals honest, beside the complete cases.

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
LEGEND = """\
- `interaction`, `square`: `z` follows the product `a·b`, or `t²`, which has no effect.
- `factor`, `boolean`: `z` has three levels, or two, that follow `t`.
- `logarithm`: `z` is log-normal, and enters as it is and by its logarithm, which has the effect.
- `product`: the slope of `z` differs between two groups.
- `skewed`: `z` is `t` plus exponential noise.
- `dummies`: 60 units of 8 rows. `absorbed`: 100 units in 4 periods, both absorbed.
- `clusters`: 50 clusters that share much of `t`, `z` and the noise, with cluster errors.
- `weights`: precision weights from 0.2 to 5. `three columns`: `x`, `t` and `z` each lose 20%.
- `missing by t`, `missing by y`: `z` is missing more often where `t`, or the response, is high.
"""


def draw(name: str, rng: np.random.Generator, n: int | None = None) -> pd.DataFrame:
    """Draw a complete table, in which the control `z` follows the column without effect."""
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
        rows.append([name, f"`{call}`", *(f"{100 * share:.1f}" for share in shares), ratio])
    header = ["design", "call", "false positives", "the same, complete cases", "coverage", "noted"]
    return markdown([*header, "squared error over the complete cases'"], rows)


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
        worst = f"{behind.index[-1]}, {behind.iloc[-1]:.1f}"
        rows.append([f"`{call}`", *(f"{s:.1f}" for s in shares), (behind > 3).sum(), worst])
    header = ["call", "imputed", "complete cases", "noted", "tables over 3 points behind"]
    return markdown([*header, "furthest behind"], rows)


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
    text = (
        "# Tests and intervals after imputation\n\nWritten by `python benchmarks/imputation.py`. "
        f"Each figure comes from {n_runs} unpenalized fits, and all but the last column are "
        "percentages. Chance alone moves a figure near 5 by about 1.\n\nA control `z` has an "
        "effect, and follows a column that has none. A false positive is a p-value under 0.05 for "
        "that column, and the squared error is its coefficient's. Coverage is that of the 95% "
        "interval for a third column `x`. `noted` counts the note that the fit and the complete "
        "cases disagree. Unless the list says otherwise, there are about 500 rows, and 30% of `z` "
        f"is missing completely at random.\n\n{LEGEND}\n{design_table(results)}"
        f"\n## Public tables\n\nEach of {len(tasks)} tables has a textbook's formula, as listed in "
        f"`benchmarks/textbooks.py`. In each of {n_draws} runs, one predictor loses 30% of its "
        "values by chance, or three lose 15% each. The first two columns are the percentages of "
        "95% intervals that hold the whole table's estimate. Intercepts and the columns of splines "
        f"and orthogonal polynomials are not counted.\n\n{public_table(public)}"
    )
    (options.out / "imputation.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
