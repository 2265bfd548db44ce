"""False positives and coverage of double_selection(), beside a single selection of the controls.

Writes double-selection.md.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import as_frame, autoregressive_columns, markdown, run_all, simulation_options

import berhureg

FIRST_SEED = 20_000
"""The method was settled on seeds below this."""
RUNS = 250
PLAIN_RUNS = 40
"""The fit that only keeps the treatment in is far off, which takes few runs to show."""


class Design(NamedTuple):
    """Its size, its kind of treatment, and what else is special about it."""

    n: int
    p: int
    treatment: str = "numeric"
    twist: str = ""
    loss: str = "huber"
    cov_type: str = "oracle"


DESIGNS = {
    "200 × 10, least squares": Design(200, 10, loss="ls"),
    "200 × 10, t₃ noise, Huber": Design(200, 10, twist="tails"),
    "100 × 120, least squares": Design(100, 120, loss="ls"),
    "100 × 120, Huber": Design(100, 120),
    "400 × 40, binary treatment, Huber": Design(400, 40, "binary"),
    "400 × 40, three-level treatment, least squares": Design(400, 40, "factor", loss="ls"),
    "200 × 40, unequal variances, Huber": Design(200, 40, twist="uneven", cov_type="HC3"),
    "400 × 20, clusters, least squares": Design(400, 20, "numeric", "clusters", "ls", "CR3"),
    "100 × 200, decaying effects, least squares": Design(100, 200, twist="fading", loss="ls"),
    "200 × 10, missing values, least squares": Design(200, 10, twist="holes", loss="ls"),
    "200 × 10, bad leverage points, least squares": Design(200, 10, twist="bad", loss="ls"),
}


def simulate(design: Design, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Return data in which the treatment has no effect, and the dose for an effect to multiply."""
    n, p = design[:2]
    controls = rng.standard_normal((n, p))
    own, noise = rng.standard_normal((2, n))
    if design.twist == "clusters":
        shared = rng.standard_normal((n // 10, p + 2)).repeat(10, axis=0)
        controls, own, noise = np.split((np.c_[controls, own, noise] + shared) / 2**0.5, [p, -1], 1)
        own, noise = own[:, 0], noise[:, 0]
    common = controls[:, :3].sum(axis=1)
    explained = 0.2 * common + controls[:, 3] - 0.5 * controls[:, 4]
    index = common + 0.5 * own
    if design.twist == "fading":
        controls = autoregressive_columns(n, p, rng)
        explained = controls @ (0.7 / np.arange(1, p + 1) ** 2)
        index = explained + own
    treatment = dose = index
    if design.treatment == "binary":
        treatment = dose = 1.0 * (common + own > 0)
    elif design.treatment == "factor":
        treatment = np.array(list("abc"))[np.digitize(common + own, [-1, 1])]
        dose = 1.0 * (treatment == "c")
    if design.twist == "tails":
        noise = rng.standard_t(3, n)
    elif design.twist == "uneven":
        noise *= np.sqrt(0.2 + 0.8 * own**2)
    elif design.twist == "holes":
        controls[rng.random((n, p)) < 0.1] = np.nan
    elif design.twist == "bad":
        controls[: n // 20, 3] += 10
    return as_frame(controls, explained + noise).assign(t=treatment), dose


def run(name: str, seed: int) -> list[dict[str, Any]]:
    """Test a treatment without effect, and then cover an effect of 0.5."""
    design = DESIGNS[name]
    data, dose = simulate(design, np.random.default_rng([list(DESIGNS).index(name), seed]))
    clusters = {"groups": np.arange(design.n) // 10} if design.twist == "clusters" else None
    options = {"missing": "impute"} if design.twist == "holes" else {}
    options |= {"resistant": design.twist == "bad", "unpenalized": "t"}
    # Double selection ignores the first fit's choice, so that needs no search for lam.
    is_compared = seed < FIRST_SEED + PLAIN_RUNS
    empty = 1e9
    cases = (data, None if is_compared else empty), (data.assign(y=data.y + 0.5 * dose), empty)
    null, real = (
        berhureg.PenalizedHuber.from_formula("y ~ .", frame, design.loss, **options).fit(
            lam, cov_type=design.cov_type, cov_kwds=clusters, solver="newton", progress=False
        )
        for frame, lam in cases
    )
    plain, double = (
        res.wald_test_terms().table.loc["t", "pvalue"] < 0.05
        for res in (null, null.double_selection("t"))
    )
    column = "t[T.c]" if design.treatment == "factor" else "t"
    low, high = real.double_selection("t").conf_int().loc[column]
    noted = any("double_selection" in note for note in null.notes)
    compared = (plain, plain and not noted) if is_compared else (np.nan, np.nan)
    figures = map(float, (*compared, double, low <= 0.5 <= high))
    return [{"design": name, **dict(enumerate(figures))}]


PAGE = """\
# Double selection

Written by `python benchmarks/double_selection.py`.

The study tests the effect of a treatment `t` after selecting among controls. Single selection is
the default fit with `unpenalized="t"`. Double selection is `double_selection("t")`.

## Designs

A design is named by its rows × controls, its special feature and its loss. The controls are
independent and standard normal, and so is the noise, unless stated. The treatment is the sum of
three controls plus normal noise. Those three have coefficients of 0.2 in the response. Two more
controls affect only the response, with coefficients of 1 and −0.5.

- **Binary or three-level treatment**: a numeric treatment is cut into two or three levels.
- **Unequal variances**: the noise's variance grows with the square of the treatment's own noise.
  The standard errors are HC3.
- **Clusters**: 40 clusters of 10 rows share half of the variance of every variable. The standard
  errors are CR3.
- **Decaying effects**: neighbouring controls have correlation 0.5, and the j-th has the
  coefficient 0.7/j² in both the treatment and the response.
- **Missing values**: 10% of the controls' values are missing completely at random, and the fit
  uses `missing="impute"`.
- **Bad leverage points**: one control with an effect is shifted by 10 in 5% of the rows, and the
  fit uses `resistant=True`.

## Results

A false positive is p < 0.05 for a treatment without effect. "With no note" counts the runs that
had a false positive and no note that recommends `double_selection`. Coverage is how often the 95%
confidence interval contained a true effect of 0.5. Double selection has {runs} runs per design, so
a rate near 5% is known to about ±{margin:.1%}. Single selection has only the first {plain} runs.

{table}"""


def main() -> None:
    """Run everything, and write the report."""
    options = simulation_options(__doc__)
    seeds = range(FIRST_SEED, FIRST_SEED + (2 if options.quick else RUNS))
    results = run_all(run, itertools.product(DESIGNS, seeds), options.jobs, "Runs")
    rows = [
        [name, *(f"{share:.1%}" for share in cases.iloc[:, 1:].mean())]
        for name, cases in [*results.groupby("design", sort=False), ("all designs", results)]
    ]
    header = [
        "design",
        "false positives, single selection",
        "false positives with no note, single selection",
        "false positives, double selection",
        "coverage, double selection",
    ]
    margin = 2 * np.sqrt(0.05 * 0.95 / len(seeds))
    text = PAGE.format(
        runs=len(seeds), margin=margin, plain=PLAIN_RUNS, table=markdown(header, rows)
    )
    (options.out / "double-selection.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
