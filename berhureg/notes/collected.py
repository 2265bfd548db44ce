"""Collect a fit's notes in their order, and issue those that are warnings too."""

from __future__ import annotations

from berhureg.errors import (
    ConvergenceWarning,
    warn,
)
from berhureg.fit.value import Fit
from berhureg.notes.columns import column_remarks, factor_notes
from berhureg.notes.confounding import confounding_remarks
from berhureg.notes.imputation import imputation_notes
from berhureg.notes.influence import influence_notes
from berhureg.notes.left_out import omission_remarks, omissions
from berhureg.notes.remark import Final, Remark
from berhureg.notes.response import (
    binary_remarks,
    degeneracy_remarks,
    likelihood_remarks,
    short_panel_remarks,
    tie_remarks,
    trial_remarks,
    weight_remarks,
)
from berhureg.notes.search import (
    ABOUT_THE_PATH,
    FAINT,
    LIMITS,
    convergence_remarks,
    limit_remarks,
    noise_remarks,
    tuning_remarks,
)
from berhureg.notes.separation import separation_remarks
from berhureg.notes.set_aside import resistance_remarks
from berhureg.notes.standard_errors import error_notes
from berhureg.notes.thin_levels import thin_level_notes
from berhureg.tuning.search import Estimate

_RELAX_OR_KEEP = "Try relax(), or keep"
_RAISE_OR_KEEP = "Raise max_selected, or keep"
_CAPPED = "Without max_selected={}, more would be selected."
_NOT_RELAXED = (
    "The classes are so nearly separated that fewer columns could fit them by chance, so relax() "
    "has kept the first fit."
)
BUNDLES = (
    "The data cannot tell a bundle's columns apart, so each one's own test is weak. The bundle's "
    "line gives the effect of moving them all together, each by the same number of standard "
    "deviations."
)


def first_stage_notes(fit: Fit, final: Final, search: Estimate) -> list[str]:
    """Issue the warnings of a fit, and return all its notes."""
    coordinates = search.prepared.standardized.coordinates
    known = [*search.prepared.screened_out, *coordinates.columns[search.binding.verdict.missing]]
    remarks = [
        *convergence_remarks(final.point, search),
        *tuning_remarks(search, fit.options.tuning),
        *omission_remarks(
            omissions(fit, final.whole, final.predictor, known),
            _RELAX_OR_KEEP if fit.shortlist is None else _RAISE_OR_KEEP,
        ),
        *[(_CAPPED.format(fit.options.tuning.max_selected), None)] * (fit.shortlist is not None),
        *limit_remarks(search),
        *noise_remarks(fit, final),
        *column_remarks(final.standardized, fit.design),
    ]
    return _issued(fit, final, remarks)


def second_stage_notes(fit: Fit, final: Final, first: Fit) -> list[str]:
    """Do the same after the second stage, keeping the `first` fit's notes that still hold."""
    lacking = omissions(fit, final.whole, final.predictor, [])
    # A limit of the first search still matters if the second found no good model either.
    is_doubtful = bool(lacking) or not fit.rsquared > 0.5
    starts = (*ABOUT_THE_PATH, *(LIMITS.values() if is_doubtful else ()))
    columns = column_remarks(final.standardized, fit.design)
    most = fit.options.tuning.max_selected
    is_full = most is not None and fit.model.options.n_selected(fit.params) == most
    remarks = [
        *convergence_remarks(final.point, None),
        *omission_remarks(lacking, _RAISE_OR_KEEP if is_full else "Keep"),
        *((note, None) for note in first.notes if note.startswith(starts)),
        *((text, None) for text, _ in columns),
        *likelihood_remarks(fit, first),
        *[(BUNDLES, None)] * bool(fit.bundles),
    ]
    return _issued(fit, final, remarks)


def unrelaxed_notes(first: Fit) -> list[str]:
    """Return the notes of a `first` fit that the second stage has kept."""
    kept = (note for note in first.notes if not note.endswith(FAINT))
    notes = (note.replace(_RELAX_OR_KEEP, "Keep") for note in kept)
    return list(dict.fromkeys([*notes, _NOT_RELAXED]))


def _issued(fit: Fit, final: Final, remarks: list[Remark]) -> list[str]:
    """Add the remarks that apply to any stage, issue the warnings, and return the texts."""
    separated = list(separation_remarks(fit, final))
    if any(category for _, category in separated):  # which is then why the fit did not converge
        remarks = [remark for remark in remarks if remark[1] is not ConvergenceWarning]
    remarks = [
        *((text, None) for text in fit.design.notes),
        *resistance_remarks(fit, final),
        *degeneracy_remarks(fit, final),
        *tie_remarks(fit),
        *separated,
        *binary_remarks(fit),
        *weight_remarks(fit),
        *trial_remarks(fit),
        *short_panel_remarks(fit),
        *((text, None) for text in imputation_notes(fit, final.standardized.problem, final.point)),
        *confounding_remarks(fit, final.whole),
        *remarks,
        *((text, None) for text in error_notes(fit)),
    ]
    for text, category in remarks:
        if category is not None:
            warn(text, category)
    return [text for text, _ in remarks] + [
        *factor_notes(fit, final.standardized),
        # Under separation the unpenalized fit is infinite, with or without any row.
        *(() if separated else influence_notes(fit, final)),
        *thin_level_notes(fit, final.standardized.problem, final.predictor),
    ]
