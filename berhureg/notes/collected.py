"""What the user needs to be told about a fit: notes for the summary, some of them warnings too."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from berhureg.design import Design
from berhureg.errors import (
    BerhuregWarning,
    ConvergenceWarning,
    DataWarning,
    TuningWarning,
    listing,
    warn,
)
from berhureg.families.weighting import Weighting, weighting
from berhureg.fit.value import Fit
from berhureg.notes.advice import allows, passes
from berhureg.notes.confounding import confounding
from berhureg.notes.imputation import imputation_notes
from berhureg.notes.influence import influential_rows
from berhureg.notes.left_out import omissions
from berhureg.notes.separation import separation
from berhureg.notes.standard_errors import error_notes
from berhureg.notes.thin_levels import thin_level_notes
from berhureg.objective.duality_gap import CONVERGED_GAP, EXACT_FIT
from berhureg.objective.losses import LOSSES
from berhureg.options.term_options import weights_by_term, whole_terms
from berhureg.preprocessing.inputs import Tuning
from berhureg.preprocessing.standardize import Standardized
from berhureg.resistance.spreads import column_that_sets_the_noise
from berhureg.solvers.path import Point
from berhureg.tuning.faint import count_faint
from berhureg.tuning.information import active_columns
from berhureg.tuning.leave_one_out import LEAVE_ONE_OUT, NEARLY_SEPARATED
from berhureg.tuning.search import Estimate

_MANY_TIES = 0.4
"""From this share on, Huber's scale starts to follow the ties."""
_TREND_ROWS = 5000
"""Enough to see any trend in the noise that matters, and cheap to rank."""
_LIMITS = {
    "size": "The search for lam was limited to models that leave about half of the rows spare, and "
    "a larger one may be better: try criterion='cv', or fix lam.",
    "grid": "The search for lam was limited by the end of its grid: try a smaller lam.",
    "pilot": "With so many columns for the rows, the pilot's weights may have limited the search: "
    "try another pilot or penalty.",
    "folds": "The folds may have too few rows to support a larger model: try more folds, or "
    "criterion='bic'.",
}
UNEVEN_NOISE = "The noise changes with"
"""How the note on trimmed, uneven noise begins, which selective inference takes over."""
CONFOUNDED = "Controls that were left out"
"""How the note on a confounded treatment begins, which a refit takes over."""
_NO_REFIT = ", in place of refit()."
_RELAX_OR_KEEP = "Try relax(), or keep"
_RAISE_OR_KEEP = "Raise max_selected, or keep"
_ABOUT_THE_PATH = ("Some fits made in choosing lam", "The best lam")
"""How the notes on `lam` and `path` begin, which a second stage takes over."""
_CAPPED = "Without max_selected={}, more would be selected."
_NOT_RELAXED = (
    "The classes are so nearly separated that fewer columns could fit them by chance, so relax() "
    "has kept the first fit."
)
_FAINT = "look like noise: try relax()."
_FEWEST_FAINT = 5
"""Fewer faint columns are plain to see in the table, and need no note."""
_MUCH_LIKELIHOOD = 1.25
"""The second stage is remarked on if it multiplies minus the log-likelihood by more than this."""
_COUNTED = (
    "The weights are whole numbers, so each counts that many rows or trials. If they are sampling "
    "weights, use cov_type='HC1'."
)
_SAMPLED = (
    "Beside a robust cov_type, whole weights are read as sampling weights. If they count rows or "
    "trials, pass them as freq_weights."
)
_FEW_RESIDUALS = (
    "The classes are nearly separated, so few rows have a residual, and {} errors are too small. "
    "Use cov_type='HC3'."
)
_BUNDLES = (
    "The data cannot tell a bundle's columns apart, so each one's own test is weak. The bundle's "
    "line has the effect of moving them all together, by equal standard deviations."
)
_Remark = tuple[str, type[BerhuregWarning] | None]


class Final(NamedTuple):
    """The problem with every column, the one that gave the fit, its solution and its fit."""

    whole: Standardized
    standardized: Standardized
    point: Point
    predictor: np.ndarray
    resid: np.ndarray


def first_stage_notes(fit: Fit, final: Final, search: Estimate) -> list[str]:
    """Issue the warnings of a fit, and return all its notes."""
    coordinates = search.prepared.standardized.coordinates
    known = [*search.prepared.screened_out, *coordinates.columns[search.binding.verdict.missing]]
    remarks = [
        *_convergence_remarks(final.point, search),
        *_tuning_remarks(search, fit.options.tuning),
        *_omission_remarks(
            omissions(fit, final.whole, final.predictor, known),
            _RELAX_OR_KEEP if fit.shortlist is None else _RAISE_OR_KEEP,
        ),
        *[(_CAPPED.format(fit.options.tuning.max_selected), None)] * (fit.shortlist is not None),
        *_limit_remarks(search),
        *_noise_remarks(fit, final),
        *_column_remarks(final.standardized, fit.design),
    ]
    return _issued(fit, final, remarks)


def second_stage_notes(fit: Fit, final: Final, first: Fit) -> list[str]:
    """Do the same after the second stage, keeping the `first` fit's notes that still hold."""
    lacking = omissions(fit, final.whole, final.predictor, [])
    # A limit of the first search still matters if the second found no good model either.
    is_doubtful = bool(lacking) or not fit.rsquared > 0.5
    starts = (*_ABOUT_THE_PATH, *(_LIMITS.values() if is_doubtful else ()))
    columns = _column_remarks(final.standardized, fit.design)
    most = fit.options.tuning.max_selected
    is_full = most is not None and fit.model.options.n_selected(fit.params) == most
    remarks = [
        *_convergence_remarks(final.point, None),
        *_omission_remarks(lacking, _RAISE_OR_KEEP if is_full else "Keep"),
        *((note, None) for note in first.notes if note.startswith(starts)),
        *((text, None) for text, _ in columns),
        *_likelihood_remarks(fit, first),
        *[(_BUNDLES, None)] * bool(fit.bundles),
    ]
    return _issued(fit, final, remarks)


def unrelaxed_notes(first: Fit) -> list[str]:
    """Return the notes of a `first` fit that the second stage has kept."""
    kept = (note for note in first.notes if not note.endswith(_FAINT))
    notes = (note.replace(_RELAX_OR_KEEP, "Keep") for note in kept)
    return list(dict.fromkeys([*notes, _NOT_RELAXED]))


def _issued(fit: Fit, final: Final, remarks: list[_Remark]) -> list[str]:
    """Add the remarks that any stage can earn, issue the warnings, and return the texts."""
    separated = list(_separation_remarks(fit, final))
    if any(category for _, category in separated):  # which is then why the fit did not converge
        remarks = [remark for remark in remarks if remark[1] is not ConvergenceWarning]
    remarks = [
        *((text, None) for text in fit.design.notes),
        *_resistance_remarks(fit, final),
        *_degeneracy_remarks(fit, final),
        *(
            _tie_remarks(fit.design.endog[fit.kept], fit.counts[fit.kept])
            if fit.loss.resists_outliers and fit.loss.is_additive and fit.scale > 0
            else ()
        ),
        *separated,
        *_binary_remarks(fit),
        *_weight_remarks(fit),
        *((text, None) for text in imputation_notes(fit, final.standardized.problem, final.point)),
        *_confounding_remarks(fit, final.whole),
        *remarks,
        *((text, None) for text in error_notes(fit)),
    ]
    for text, category in remarks:
        if category is not None:
            warn(text, category)
    return [text for text, _ in remarks] + [
        *_factor_notes(fit, final.standardized),
        # Under separation the unpenalized fit is infinite, with or without any row.
        *(() if separated else _influence_notes(fit, final)),
        *thin_level_notes(fit, final.standardized.problem, final.predictor),
    ]


def _separation_remarks(fit: Fit, final: Final) -> Iterator[_Remark]:
    if (found := separation(fit, final.standardized, final.point)) is None:
        kind = fit.options.covariance.kind
        if kind in ("HC0", "HC1") and fit.loss.is_binary and 1 - fit.rsquared < NEARLY_SEPARATED:
            yield _FEW_RESIDUALS.format(kind), None
        return
    rows = "some rows' class" if fit.loss.is_binary else "some zeros"
    text = f"Separation: {rows} can be told without fail from {listing(found.names)}."
    if found.is_penalized:
        yield f"{text} Only the penalty keeps the fit finite, so tests mean little there.", None
    else:
        remedy = "Penalize or drop those columns, or merge those levels."
        yield f"{text} The best fit is infinite, and this one is arbitrary. {remedy}", DataWarning


def _weight_remarks(fit: Fit) -> Iterator[_Remark]:
    if fit.weighting is Weighting.COUNTS:
        yield _COUNTED, None
    elif fit.options.covariance.kind == "HAC":
        return  # its rows are points in time, and no counts
    elif weighting(fit.model.design, fit.loss, "oracle") is Weighting.COUNTS:
        yield _SAMPLED, None


def _likelihood_remarks(fit: Fit, first: Fit) -> Iterator[_Remark]:
    if fit.loss.is_location:
        return
    loss, response, predictor = fit.weighted
    after = loss.log_likelihood(response, predictor, fit.counts)
    before = loss.log_likelihood(response, first.weighted[2], fit.counts)
    if after < _MUCH_LIKELIHOOD * before < 0:
        text = f"relax() lowered the log-likelihood from {before:.4g} to {after:.4g}."
        yield f"{text} The first fit may predict better.", None


def _binary_remarks(fit: Fit) -> Iterator[_Remark]:
    response = fit.design.endog
    if (
        fit.loss.is_location
        and response.min() == 0 < response.max()
        and np.isin(response, (0, 1)).all()
        and allows(fit, loss=LOSSES["logit"]())
    ):
        yield "The response is 0 or 1. For a model of its probability, use logit().", None


def _confounding_remarks(fit: Fit, whole: Standardized) -> Iterator[_Remark]:
    can_be_tested = fit.model.options.penalty_kind.selects and fit.loss.is_additive
    if can_be_tested and (found := confounding(fit, whole, fit.in_model)):
        text = (
            f"{CONFOUNDED} ({listing(found.controls, 3)}) strongly predict "
            f"{listing(found.terms, 3)}, which can take up their effects."
        )
        call = f"double_selection({found.terms[0]!r})"
        free = "" if fit.model.options.constraints is None else ", without bounds or constraints"
        yield f"{text} To test a treatment, use {call}{free}.", None


def with_confounding_of(first: Fit, refitted: Fit) -> Fit:
    """Hand the note on confounding to a refit, which leaves out the same controls."""
    notes = (note for note in first.notes if note.startswith(CONFOUNDED))
    inherited = [note.removesuffix(_NO_REFIT).removesuffix(".") + _NO_REFIT for note in notes]
    return replace(refitted, notes=[*inherited, *refitted.notes])


def _noise_remarks(fit: Fit, final: Final) -> Iterator[_Remark]:
    if not fit.model.options.penalty_kind.selects or fit.criterion in (None, LEAVE_ONE_OUT):
        return
    faint, selected = count_faint(final.standardized.problem, final.point, fit.df_used)
    if faint >= _FEWEST_FAINT and 2 * faint > selected:
        kind = "columns" if fit.model.options.terms is None else "terms"
        yield f"{faint} of the {selected} selected {kind} {_FAINT}", None


def _omission_remarks(names: list[str], remedy: str) -> Iterator[_Remark]:
    if names:
        text = f"The data clearly call for {listing(names)}, which this fit leaves out."
        yield f"{text} {remedy} {'them' if len(names) > 1 else 'it'} in with `unpenalized`.", None


def _convergence_remarks(point: Point, search: Estimate | None) -> Iterator[_Remark]:
    remedy = "Nearly collinear or badly scaled columns are the usual cause."
    worst = max(search.side_gap, *(other.gap for other in search.path.points)) if search else 0.0
    if point.gap > CONVERGED_GAP:
        text = f"The fit did not converge: its duality gap is {point.gap:.1e}, above 1e-6."
        yield f"{text} {remedy}", ConvergenceWarning
    elif worst > CONVERGED_GAP:
        text = f"Some fits made in choosing lam did not converge (duality gap up to {worst:.1e})."
        yield f"{text} The chosen one did. {remedy}", ConvergenceWarning


def _resistance_remarks(fit: Fit, final: Final) -> Iterator[_Remark]:
    """Say when the rows that were set aside may be good ones."""
    if fit.model.options.resistant is not True or fit.rejected is None or not fit.rejected.any():
        return
    if _is_exact(fit, final):
        text = (
            f"The model fits {fit.nobs:g} rows exactly, so all the other {fit.rejected.sum():,} "
            "were set aside, however near. If those are valid, leave out resistant=True."
        )
        yield text, DataWarning
        return
    exog = fit.sample.exog
    glimpse = np.sort(exog.block(slice(None, None, exog.shape[0] // 200 + 1)), axis=0)
    numeric = np.flatnonzero(np.count_nonzero(np.diff(glimpse, axis=0), axis=0) > 2)
    names = [*fit.design.names[numeric], "the fitted value"]
    rows = slice(None, None, exog.shape[0] // _TREND_ROWS + 1)
    columns = exog.block(rows, numeric)
    columns = np.column_stack([columns, columns @ fit.params[numeric]])
    if (
        len(numeric)
        and (found := column_that_sets_the_noise(columns, final.resid[rows])) is not None
    ):
        weights = "weights" if fit.model.design.weights is None else "other weights"
        text = (
            f"{UNEVEN_NOISE} {names[found]}, so good rows may have been set aside and the "
            f"standard errors are too small. Give {weights}, transform the response, or use "
            "cov_type='HC3' without resistant=True."
        )
        yield text, None


def _influence_notes(fit: Fit, final: Final) -> Iterator[str]:
    problem = final.standardized.problem
    if fit.model.options.resistant or _is_exact(fit, final):
        return
    found = influential_rows(fit, problem, active_columns(problem, final.point), final.predictor)
    if found is None:
        return
    remedy = "If they may be wrong, use resistant=True." * allows(fit, resistant=True)
    if found.columns is None:
        rows = listing(fit.design.row_labels[found.rows], len(found.rows))
        yield (
            f"Influential rows hold this fit: {rows}. Without them a slope moves by about a "
            f"standard error or more. {remedy or 'If they may be wrong, leave them out.'}"
        )
    else:
        yield (
            f"{len(found.rows):,} rows with extreme predictors go against the trend of the others, "
            f"and move the slope of {listing(fit.design.names[found.columns], 3)}. A skewed column "
            f"may need a transform. {remedy or 'See cooks_distance.'}"
        )


def _is_exact(fit: Fit, final: Final) -> bool:
    limit = EXACT_FIT * final.standardized.problem.unit
    return bool(np.abs(final.resid).max() <= limit and not fit.loss.is_binary)


def _factor_notes(fit: Fit, standardized: Standardized) -> Iterator[str]:
    design = fit.design
    options = fit.model.options
    if options.terms is not None or not options.penalty_kind.selects:
        return
    dropped = ~fit.in_model & np.isfinite(options.weights)
    dropped[standardized.constant] = dropped[standardized.aliased] = False
    coded = {b.start for b in design.recipe.blocks if any(part.coding for part in b.parts)}
    factors = {name: list(at) for name, at in design.terms.items() if not coded.isdisjoint(at)}
    if partial := [n for n, at in factors.items() if dropped[at].any() and fit.in_model[at].any()]:
        text = (
            f"Only some columns of {listing(partial)} are selected, so the fit depends on the "
            "reference level."
        )
        terms = whole_terms(design)
        if passes(weights_by_term, design, terms, options.weights) and allows(fit, terms=terms):
            text += " With select='terms' a factor enters or leaves as a whole."
        yield text


def _tuning_remarks(found: Estimate, tuning: Tuning) -> Iterator[_Remark]:
    if found.criterion is None:
        return
    is_empty = not found.point.coefs[found.prepared.problem.n_free :].any()
    lam = found.lams[found.chosen]
    lam2 = found.path.lam2
    for name, grid, best in (("lam", tuning.lams, lam), ("lam2", tuning.lam2s, lam2)):
        # Nothing lies beyond 0, nor beyond the empty model.
        if grid is None or len(grid) < 2 or best == 0 or is_empty:
            continue
        if best in (grid.min(), grid.max()):
            end = "smallest" if best == grid.min() else "largest"
            text = f"The best {name}, {best:.4g}, is the {end} of your grid."
            yield f"{text} Extend the grid, or leave {name} to the automatic one.", TuningWarning


def _limit_remarks(found: Estimate) -> Iterator[_Remark]:
    if found.prepared.screened_out.size:
        yield "The pilot left out columns that matter: try pilot='ridge'.", None
    if found.binding.limit is not None:
        yield _LIMITS[found.binding.limit], None


def _column_remarks(standardized: Standardized, design: Design) -> Iterator[_Remark]:
    names = design.names
    idle = [] if design.sources is None else design.sources.idle_columns
    if constant := [column for column in standardized.constant if column not in idle]:
        yield f"Constant, so given coefficient 0: {listing(names[constant])}.", None
    if standardized.aliased.size:
        dropped = listing(names[standardized.aliased])
        others = "earlier or unpenalized columns"
        others += ", or with the absorbed effects" * (standardized.problem.absorbed is not None)
        yield f"Dropped, as collinear with {others}: {dropped}.", DataWarning


def _degeneracy_remarks(fit: Fit, final: Final) -> Iterator[_Remark]:
    problem = final.standardized.problem
    df = fit.df_used
    needs_residuals = fit.options.covariance.needs_residuals(fit.loss)
    if not problem.response.any() and problem.absorbed is not None:
        yield "The absorbed effects fit the response exactly: there is nothing to explain.", None
    elif not problem.response.any():
        yield "The response is constant: there is nothing to explain.", None
    elif problem.nobs - df < 1e-6 and needs_residuals:
        yield "The fit has as many parameters as rows, so there are no standard errors.", None
    elif _is_exact(fit, final) and needs_residuals:
        yield "The fit is exact or nearly so: standard errors and tests mean little.", None
    if needs_residuals and not fit.loss.is_location:
        return  # these errors do not rest on the law's variance
    remarks = problem.loss.remarks(problem, final.predictor, final.point.scale, df)
    yield from ((text, None) for text in remarks)


def _tie_remarks(response: np.ndarray, freq: np.ndarray) -> Iterator[_Remark]:
    if (freq == 1).all():
        values, counts = np.unique(response, return_counts=True)
    else:
        values, codes = np.unique(response, return_inverse=True)
        counts = np.bincount(codes, freq)
    if counts.max() > max(_MANY_TIES * counts.sum(), 2):
        text = (
            f"The response is {values[counts.argmax()]:g} in {counts.max() / counts.sum():.0%} of "
            "the rows. Huber's loss follows such ties and treats the other rows as outliers, so "
            "the scale and the standard errors can be far too small."
        )
        yield text, None
