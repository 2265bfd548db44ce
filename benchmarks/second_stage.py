"""False positives of relax() among near-duplicates, higher-order terms, clusters and pure noise.

Writes second-stage.md.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd
from common import as_frame, markdown, run_all, simulation_options
from everyday import KINDS, draw_kind

import berhureg

FIRST_SEED = 20_000
"""The second stage's constants were settled on seeds below this."""
QUIET = {"solver": "newton", "progress": False}


def twins(loss: str, rng: np.random.Generator) -> dict[str, bool]:
    """A null predictor that nearly duplicates one with an effect."""
    X, y, slopes, _ = draw_kind(KINDS["null twin"], rng)
    res = berhureg.PenalizedHuber(y, X, loss).fit(**QUIET).relax()
    low, high = res.conf_int().loc["x1"]
    return {
        "near-duplicates: the null one has p < 0.05": res.pvalues["x2"] < 0.05,
        "near-duplicates: the 95% interval covers the true effect": low <= slopes[0] <= high,
    }


def lower_terms(loss: str, rng: np.random.Generator) -> dict[str, bool]:
    """A response that is linear in age, and the same table with another origin."""
    n = int(rng.choice([100, 200, 1000]))
    data = as_frame(rng.standard_normal((n, 3)), rng.standard_normal(n))
    data["age"] = rng.uniform(20, 65, n)
    data["g"] = rng.choice(list("abc"), n)
    data["y"] += (0.7 * data["age"] + 15 * (data["g"] == "b") + 5 * data["x1"]) / np.sqrt(n)
    formula = "y ~ g * age + I(age**2) + x1 + x2 + x3"
    options = {"select": rng.choice(["columns", "terms"]).item(), "loss": loss}
    first, second = (
        berhureg.PenalizedHuber.from_formula(formula, table, **options).fit(**QUIET).relax()
        for table in (data, data.assign(age=data["age"] + 1950))
    )
    return {
        "higher-order terms: the null square has p < 0.05": first.pvalues["I(age ** 2)"] < 0.05,
        "higher-order terms: the null interaction has p < 0.05": first.pvalues["g[T.b]:age"] < 0.05,
        "higher-order terms: shifting age leaves the selection unchanged": first.selected
        == second.selected,
    }


def clusters(loss: str, rng: np.random.Generator) -> dict[str, float]:
    """Two real columns, and eight of noise that are constant within clusters."""
    count = int(rng.choice([20, 40, 100]))
    labels = np.repeat(np.arange(count), 15)
    X = np.hstack([rng.standard_normal((len(labels), 2)), rng.standard_normal((count, 8))[labels]])
    noise = 0.7 * rng.standard_normal(count)[labels] + rng.standard_normal(len(labels))
    model = berhureg.PenalizedHuber(0.5 * X[:, :2].sum(axis=1) + noise, X, loss)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": labels}, **QUIET).relax()
    return {
        "clusters: a given null predictor is selected": (res.params.iloc[3:] != 0).mean(),
        "clusters: exactly the true predictors are selected": res.selected == ["x1", "x2"],
    }


def pure_noise(loss: str, rng: np.random.Generator) -> dict[str, bool]:
    """No effect at all, among numbers, a skewed column and a factor."""
    n, p = int(rng.choice([25, 60, 200, 1000])), int(rng.choice([2, 6, 20, 100]))
    noise = rng.standard_t(3, n) if rng.random() < 0.5 else rng.standard_normal(n)
    data = as_frame(rng.standard_normal((n, p)), noise)
    data["x1"] = np.exp(data["x1"])
    data["g"] = rng.choice(list("abcde"), n)
    options = {"select": rng.choice(["columns", "terms"]).item(), "loss": loss}
    first = berhureg.PenalizedHuber.from_formula("y ~ .", data, **options).fit(**QUIET)
    return {
        f"no effects: a note of {call} reports an omitted effect": "call for" in " ".join(res.notes)
        for call, res in (("`fit()`", first), ("`relax()`", first.relax()))
    }


STUDIES = {twins: 400, lower_terms: 200, clusters: 200, pure_noise: 1000}


def study_run(number: int, loss: str, run: int) -> list[dict[str, Any]]:
    """Run one study once."""
    outcome = list(STUDIES)[number](loss, np.random.default_rng([number, run]))
    return [{"event": event, "loss": loss, "share": float(v)} for event, v in outcome.items()]


PAGE = """\
# False positives after the second stage, `relax()`

Written by `python benchmarks/second_stage.py`. The default fit is followed by `relax()`, under
least squares (`ols`) and Huber's loss (`rlm`). A null term is one that has no effect. Where a
design lists several choices, each run draws one at random.

- **Near-duplicates**: two predictors have correlation 0.85, 0.92 or 0.97, and only one has an
  effect. Three other predictors have effects too. There are 100 to 1,000 rows and 8 to 40
  predictors, and the noise is normal or t₃.
- **Higher-order terms**: the formula is `y ~ g * age + I(age**2) + x1 + x2 + x3`, where `g` is a
  factor with three levels. Only `age`, `g` and `x1` have effects, which are linear and additive.
  The fit is repeated with 1950 added to `age`. There are 100, 200 or 1,000 rows, the noise is
  normal, and `select` is `"columns"` or `"terms"`.
- **Clusters**: there are 20, 40 or 100 clusters of 15 rows, with a random cluster effect and
  cluster-robust standard errors. Two predictors vary by row and have coefficients of 0.5. Eight
  null predictors are constant within clusters.
- **No effects**: the response is normal or t₃ noise. There are 25 to 1,000 rows, 2 to 100 numeric
  predictors, of which one is log-normal, and a factor with five levels. `select` is `"columns"` or
  `"terms"`. The event is a note that the data call for a predictor that the fit left out.

The last two columns give how often each event occurred.

{table}"""


def main() -> None:
    """Run everything, and write the report."""
    options = simulation_options(__doc__)
    tasks = [
        (number, loss, FIRST_SEED + run)
        for number, runs in enumerate(STUDIES.values())
        for loss, run in itertools.product(("ls", "huber"), range(2 if options.quick else runs))
    ]
    results: pd.DataFrame = run_all(study_run, tasks, options.jobs, "Runs")
    rows = [
        [event, len(runs) // 2, *(f"{m:.1%}" for m in runs.groupby("loss")["share"].mean()[::-1])]
        for event, runs in results.groupby("event", sort=False)
    ]
    text = PAGE.format(table=markdown(["design and event", "runs", "`ols`", "`rlm`"], rows))
    (options.out / "second-stage.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
