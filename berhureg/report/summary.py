"""What the summary of a fit says."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import zip_longest

import numpy as np
import pandas as pd

from berhureg.counts import are_counts
from berhureg.errors import listing
from berhureg.families.weighting import Weighting
from berhureg.fit.value import Fit
from berhureg.inference import imputed_cells
from berhureg.inference.double_selection import controls_table
from berhureg.inference.goodness import within_r_squared
from berhureg.inference.hypotheses import bundle_totals, coefficient_table
from berhureg.report.phrases import (
    NAMES_LISTED,
    bundle_line,
    count_text,
    figure,
    limit_headings,
    numbered_notes,
    shortened,
    wald_cells,
)
from berhureg.report.summary_notes import summary_notes
from berhureg.report.tables import WIDTH, Report, Table, printable
from berhureg.tuning.scoring import scoring_name

CRITERION_NAMES = {
    "bic": "BIC",
    "robust-bic": "robust BIC",
    "aic": "AIC",
    "ebic": "EBIC",
    "loo": "leave-one-out",
}
_MOST_DUMMIES = 60
"""About a page. With more, the largest terms are folded into a line each."""


def _how_chosen(fit: Fit) -> str:
    tuning = fit.options.tuning
    if fit.criterion is None or (tuning.lams is not None and len(tuning.lams) == 1):
        return "fixed" if tuning.lams is not None else "none needed"
    if fit.criterion != "cv":
        return CRITERION_NAMES[fit.criterion] + (", eff. df" if tuning.effective_df else "")
    folds = tuning.folds
    if not isinstance(folds, int):
        folds = len(folds) if folds.ndim == 2 else folds.max() + 1
    by_score = "" if tuning.scoring is None else f", {scoring_name(tuning.scoring)}"
    return f"{folds}-fold CV{by_score}" + (", 1 SE" if tuning.rule == "1se" else "")


def _overview(fit: Fit, title: str | None) -> Table:
    design = fit.design
    model = fit.model.options
    kind = fit.model.options.penalty_kind
    by_terms = model.terms is not None
    left = [("Loss:", fit.family.display.label), ("Penalty:", model.penalty)]
    if fit.pilot:
        left.append(("Pilot:", fit.pilot))
    if kind.penalizes:
        left += [("Lambda:", f"{fit.lam:.4g}"), ("Chosen by:", _how_chosen(fit))]
    if kind.has_lam2:
        left.append(("Lambda2:", f"{fit.lam2:.4g}"))
    if fit.options.tuning.relax:
        left.append(("Relaxed:", f"ridge {fit.ridge:.4g}" if fit.ridge else "no shrinkage"))
    elif not math.isnan(fit.tau):
        left.append(("Tau:", f"{fit.tau:.4g}"))
    gap = f"{fit.duality_gap:.0e}" if fit.duality_gap >= 1e-8 else "< 1e-8"
    left += [
        ("Covariance:", fit.options.covariance.kind + (", shrinkage" if fit.shrinkage else "")),
        ("Solver:", fit.solver + (f", {fit.totals.n_passes} passes" if fit.totals else "")),
        ("Converged:", f"{'yes' if fit.converged else 'NO'} (gap {gap})"),
    ]
    right = [
        ("No. Observations:", count_text(fit.nobs)),
        ("Rows dropped:", str(design.n_missing)),
        *([] if fit.rejected is None else [("Rows set aside:", str(fit.rejected.sum()))]),
        ("Selected:", f"{fit.selected.sum()} of {fit.design.slopes.sum()}"),
        *[("Terms selected:", f"{len(fit.selected_terms)} of {len(_terms(fit))}")] * by_terms,
        ("Df Model:", count_text(fit.df_model)),
        ("Df Residuals:", count_text(fit.df_resid)),
        (f"{fit.family.display.explained}:", f"{round(fit.rsquared, 3) + 0.0:.3f}"),
        *([("Within R-squared:", f"{within_r_squared(fit):.3f}")] if design.absorbed else []),
        *((f"{name}:", figure(value)) for name, value in fit.figures.items()),
    ]
    rows = [[*a, *b] for a, b in zip_longest(left, right, fillvalue=("", ""))]
    subject = ["Dep. Variable:", design.endog_name]
    if design.formula is not None:
        subject = ["Formula:", shortened(" ".join(design.formula.split()), 250)]
    default = f"{'Penalized ' * kind.penalizes}{fit.family.display.title}"
    default += " Regression Results" if fit.double_selection is None else " Double Selection"
    event = [] if design.event is None else [["Event:", shortened(_event(fit), 250)]]
    return Table([subject, *event, *_row_options(fit), *rows], "lrlr", False, title or default)


def _row_options(fit: Fit) -> Iterator[list[str]]:
    """Name the weights, with what they were taken for, and any offset and exposure."""
    design = fit.model.design
    recipe = design.recipe
    names = design.option_names
    reading = fit.weighting
    if reading is Weighting.RELATIVE and not fit.needs_residuals:
        reading = Weighting.PRECISION  # in the covariance of a result saved by an earlier release
    readings = {} if reading is None else {"weights": reading}
    if (freq := design.freq_weights) is not None:
        readings["freq_weights"] = Weighting.COUNTS if are_counts(freq) else Weighting.RELATIVE
    weights = [f"{how} ({names[key]})" if key in names else how for key, how in readings.items()]
    given = {
        option: [source if isinstance(source, str) else names.get(option, "given as values")]
        for option, source in (
            ("offset", recipe.offset_option),
            ("exposure", recipe.exposure_option),
        )
        if source
    }
    offsets = [*(term.name for term in recipe.offset_terms), *given.get("offset", ())]
    lines = {
        "Weights:": ", ".join(dict.fromkeys(weights)),
        "Offset:": " + ".join(offsets),
        "Exposure:": "".join(given.get("exposure", ())),
    }
    yield from ([label, shortened(text, 250)] for label, text in lines.items() if text)


def _event(fit: Fit) -> str:
    count = count_text(fit.n_events)
    return f"{fit.design.endog_name} = {fit.design.event}, in {count} rows"


def _terms(fit: Fit) -> list[str]:
    return [name for name, at in fit.design.terms.items() if at != (fit.design.intercept,)]


def fit_summary(fit: Fit, alpha: float, title: str | None, max_rows: int | None = None) -> Report:
    """Return the report on a fit."""
    table = coefficient_table(fit, alpha)
    shown = fit.in_model
    if fit.double_selection is not None:
        shown = np.isin(np.arange(len(shown)), fit.double_selection.treatment)
    letter = "t" if fit.options.covariance.use_t else "z"
    heading, marks = _marks(fit)
    folded = _folded_terms(fit, shown)
    lines = {}
    for name, columns in folded.items():
        inside = [column for column in columns if shown[column]]
        lines[inside[0]] = [name, _folded_cell(fit.params[inside], len(columns))]
        shown[inside] = False
    for column, row in zip(np.flatnonzero(shown), table[shown].itertuples(), strict=True):
        lines[int(column)] = [row.Index, *wald_cells(row), *[marks[column]] * len(heading)]
    rows = [["", "coef", "std err", letter, f"P>|{letter}|", *limit_headings(alpha), *heading]]
    rows += [lines[column] for column in sorted(lines)[:max_rows]]
    hidden = len(lines) + 1 - len(rows)
    for number, row in enumerate(bundle_totals(fit, alpha).iloc[:max_rows].itertuples(), 1):
        rows.append([f"Bundle {number}", *wald_cells(row), "sum"])

    paragraphs = []
    if hidden > 0:
        paragraphs.append(f"{hidden:,} more coefficients: see summary() or tidy().")
    for number, members in enumerate(fit.bundle_members[:max_rows], 1):
        paragraphs.append(bundle_line(number, members))
    paragraphs += _absorbed(fit)
    paragraphs += _controls(fit)
    if dropped := _not_selected(fit, folded):
        paragraphs.append(f"Not selected ({len(dropped):,}): {listing(dropped, NAMES_LISTED)}")
    paragraphs += _imputed_cells(fit)
    coefficients = Table(rows, "l" + "r" * (len(rows[0]) - 1), True)
    return Report(
        [_overview(fit, title), coefficients], [*paragraphs, *numbered_notes(summary_notes(fit))]
    )


def _folded_terms(fit: Fit, shown: np.ndarray) -> dict[str, tuple[int, ...]]:
    """Choose the terms that get one line, the largest first, until few dummies are left."""
    terms = fit.design.terms
    counts = {name: int(shown[list(at)].sum()) for name, at in terms.items() if len(at) > 2}
    left = sum(counts.values())
    folded = {}
    for name in sorted(counts, key=lambda name: -counts[name]):
        if left <= _MOST_DUMMIES or counts[name] <= 2:
            break
        folded[name] = terms[name]
        left -= counts[name]
    return folded


def _folded_cell(coefs: np.ndarray, n_columns: int) -> str:
    extent = f"{coefs.min():.3g} to {coefs.max():.3g}"
    return f"{len(coefs):,} of {n_columns:,} columns, from {extent}: see tidy()"


def _not_selected(fit: Fit, folded: dict[str, tuple[int, ...]]) -> list[str]:
    if fit.model.options.terms is not None:
        kept = fit.selected_terms
        return [name for name in _terms(fit) if name not in kept]
    absent = ~fit.in_model
    absent[[column for columns in folded.values() for column in columns]] = False
    if fit.design.sources is not None:
        absent[fit.design.sources.idle_columns] = False
    return list(fit.design.names[absent])


def _absorbed(fit: Fit) -> Iterator[str]:
    """Give each absorbed factor a line."""
    design = fit.design
    if not design.absorbed:
        return
    for variable, counts in zip(design.recipe.absorbed, design.absorbed.counts, strict=True):
        singles = np.count_nonzero(counts == 1)
        more = f", {singles:,} with a single row" if singles else ""
        yield f"Absorbed {variable.name}: {np.count_nonzero(counts):,} levels{more}"


def _controls(fit: Fit) -> Iterator[str]:
    """Say which side of a double selection each control came from."""
    if fit.double_selection is None:
        return
    table = controls_table(fit)
    response = table["for_response"]
    treatment = table["for_treatment"]
    sides = {
        "for the response only": response & ~treatment,
        "for the treatment only": treatment & ~response,
        "for both": response & treatment,
        "kept in": ~response & ~treatment,
    }
    for side, members in sides.items():
        if members.any():
            names = listing(table.index[members], NAMES_LISTED)
            yield f"Controls {side} ({members.sum():,}): {names}"
    if table.empty:
        yield "No control predicts the response or the treatment."


def _imputed_cells(fit: Fit) -> Iterator[str]:
    """Count the missing values and the cellwise outliers by variable, the most first."""
    if fit.completion is None:
        return
    holes = imputed_cells.imputed(fit).sum()
    bad = imputed_cells.bad_cells(fit)["variable"].value_counts(sort=False)
    for title, counts in (("Missing values", holes[holes > 0]), ("Outlying cells replaced", bad)):
        ranked = counts.sort_values(ascending=False, kind="stable").items()
        shares = [
            f"{name} {n:,} ({n / len(fit.counts):.0%})".replace("(0%)", "(<1%)")
            for name, n in ranked
        ]
        if shares:
            yield f"{title} ({counts.sum():,}): {listing(shares, NAMES_LISTED)}"


def _marks(fit: Fit) -> tuple[list[str], np.ndarray]:
    """Return the heading, if any, and the cells of the column that shows groups or bundles."""
    marks = np.where(fit.large, "large", "").astype(object)
    for number, members in enumerate(fit.bundles, 1):
        marks[members] = str(number)
    return ["bundle"] if fit.bundles else ["group"] * bool(fit.large.any()), marks


def brief(fit: Fit) -> str:
    """Return a few lines on a fit, in the manner of R's ``print``."""
    design = fit.design
    model = fit.model.options
    setting = f"loss: {fit.family.display.label}; penalty: {model.penalty}"
    if model.penalty_kind.penalizes:
        setting += f"; lambda: {fit.lam:.4g} ({_how_chosen(fit)})"
    setting += "; relaxed" * fit.options.tuning.relax
    setting += "; double selection" * (fit.double_selection is not None)
    sigma = fit.figures.get("Sigma")
    aside = "" if fit.rejected is None else f" ({fit.rejected.sum():,} more set aside)"
    lines = [
        shortened(
            printable(f"PenalizedHuberResults: {design.formula or design.endog_name}"), WIDTH
        ),
        setting,
        f"{count_text(fit.nobs)} rows{aside}; {fit.selected.sum()} of {design.slopes.sum()} "
        "columns selected" + ("" if sigma is None else f"; sigma: {figure(sigma)}"),
        *([] if design.event is None else [printable(f"event: {_event(fit)}")]),
        *([] if fit.converged else ["The fit did NOT converge."]),
        "",
    ]
    shown = pd.Series(fit.params, design.names)
    if fit.double_selection is None:
        shown = shown[fit.params != 0]
    else:
        shown = shown.iloc[fit.double_selection.treatment]
    names = ""
    values = ""
    for name, value in shown.iloc[:NAMES_LISTED].items():
        width = max(len(printable(name)), len(figure(value))) + 2
        if names and len(names) + width > WIDTH:
            lines += [names, values]
            names = ""
            values = ""
        names = names + printable(name).rjust(width)
        values = values + figure(value).rjust(width)
    more = [f"  and {len(shown) - NAMES_LISTED:,} more"] if len(shown) > NAMES_LISTED else []
    return "\n".join([*lines, names, values, *more]).rstrip()
