"""False alarms and coverage of double_selection(), beside a fit that only keeps the treatment in.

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
    "200 × 10, t₃ noise": Design(200, 10, twist="tails"),
    "100 × 120, least squares": Design(100, 120, loss="ls"),
    "100 × 120": Design(100, 120),
    "400 × 40, binary": Design(400, 40, "binary"),
    "400 × 40, three levels, least squares": Design(400, 40, "factor", loss="ls"),
    "200 × 40, unequal variances, HC3": Design(200, 40, twist="uneven", cov_type="HC3"),
    "40 clusters of 10 × 20, CR3, least squares": Design(
        400, 20, "numeric", "clusters", "ls", "CR3"
    ),
    "100 × 200, fading effects, least squares": Design(100, 200, twist="fading", loss="ls"),
    "200 × 10, 10% holes, least squares": Design(200, 10, twist="holes", loss="ls"),
    "200 × 10, 5% bad rows, resistant, least squares": Design(200, 10, twist="bad", loss="ls"),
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


def main() -> None:
    """Run everything, and write the report."""
    options = simulation_options(__doc__)
    seeds = range(FIRST_SEED, FIRST_SEED + (2 if options.quick else RUNS))
    results = run_all(run, itertools.product(DESIGNS, seeds), options.jobs, "Runs")
    rows = [
        [name, *(f"{share:.1%}" for share in cases.iloc[:, 1:].mean())]
        for name, cases in [*results.groupby("design", sort=False), ("all", results)]
    ]
    header = ["design", '`unpenalized="t"`', "and no note", "`double_selection`", "coverage"]
    margin = 2 * np.sqrt(0.05 * 0.95 / len(seeds))
    text = (
        "# Double selection\n\nWritten by `python benchmarks/double_selection.py`. The first three "
        "figures are how often a treatment without effect had p < 0.05. The last is how often the "
        "95% interval of `double_selection` covered an effect of 0.5. Each design has "
        f"{len(seeds)} runs, so a rate near 5% is known to about ±{margin:.1%}. The first two "
        f"figures rest on the first {PLAIN_RUNS} runs"
        ".\n\nThree controls drive the treatment strongly and the response weakly, and two more "
        "drive the response alone. With fading effects, the j-th of correlated controls has the "
        "effect 0.7/j² on both. The loss is Huber's, unless least squares is named.\n\n"
        + markdown(header, rows)
    )
    (options.out / "double-selection.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
