"""Find the unpenalized columns that left-out controls strongly predict.

Leaving out a control ``x`` moves the estimate for ``t`` by ``x``'s effect times the slope of ``x``
on ``t``, given the rest of the model. Selection drops ``x`` when its effect is a few standard
errors, so the bias in standard errors is a few times their partial correlation ``r``. Each ``r`` is
tested by Student's t, with Bonferroni's correction. The rule is ours.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from berhureg.design import lower_columns
from berhureg.errors import listing
from berhureg.families.display import Check
from berhureg.fit.value import Fit
from berhureg.matrices import arrays
from berhureg.matrices.rank import at_least_rounding
from berhureg.notes.remark import Remark, only_if_listed
from berhureg.preprocessing.standardize import Standardized
from berhureg.tuning.partial import Partialled

_LEVEL = 0.01
"""The significance level: the probability of flagging a treatment that was assigned at random."""
_STRONG = 0.05
"""The significant ``r²`` must add up to this. Less moves an estimate by half a standard error."""

CONFOUNDED = "Controls that were left out"
"""How the note on a confounded treatment begins, so that a refit can keep it."""

_NO_REFIT = ", in place of refit()."


class Confounding(NamedTuple):
    """The names of some unpenalized terms, and of the columns that predict them, best first."""

    terms: list[str]
    controls: list[str]


@only_if_listed(Check.CONFOUNDING)
def confounding_remarks(fit: Fit, whole: Standardized) -> Iterator[Remark]:
    """Name the unpenalized terms that left-out controls predict."""
    if fit.model.options.penalty_kind.selects and (found := confounding(fit, whole, fit.in_model)):
        text = (
            f"{CONFOUNDED} ({listing(found.controls, 3)}) strongly predict "
            f"{listing(found.terms, 3)}, which can be confounded with them."
        )
        call = f"double_selection({found.terms[0]!r})"
        free = "" if fit.model.options.constraints is None else ", without bounds or constraints"
        yield f"{text} To test a treatment, use {call}{free}.", None


def with_confounding_of(first: Fit, refitted: Fit) -> Fit:
    """Hand the note on confounding to a refit, which leaves out the same controls."""
    notes = (note for note in first.notes if note.startswith(CONFOUNDED))
    inherited = [note.removesuffix(_NO_REFIT).removesuffix(".") + _NO_REFIT for note in notes]
    return replace(refitted, notes=[*inherited, *refitted.notes])


def confounding(fit: Fit, whole: Standardized, in_model: np.ndarray) -> Confounding | None:
    """Look among the columns of the problem `whole` that are not marked as `in_model`."""
    design = fit.design
    columns = whole.coordinates.columns
    inside = in_model[columns]
    absent = np.flatnonzero(~in_model[columns])
    is_kept = (fit.model.options.weights == 0) & design.slopes
    df = whole.problem.nobs - whole.problem.absorbed.rank - inside.sum()
    if not is_kept[columns].any() or not absent.size or df < 1:
        return None
    kept, squares = _partial_squares(whole, inside, absent, is_kept)
    critical = special.stdtrit(df, _LEVEL / squares.size / 2) ** 2
    squares[squares < critical / (critical + df)] = 0.0
    if not squares.any():
        return None
    lower = lower_columns(design)
    for place in np.flatnonzero(squares.any(axis=0)):
        # A column's own powers and interactions predict it, but are not controls.
        squares[np.isin(kept, list(lower.get(columns[absent[place]], ()))), place] = 0.0
    predicted = squares.sum(axis=1) >= _STRONG
    if not predicted.any():
        return None
    strength = squares[predicted].max(axis=0)
    ranked = np.argsort(-strength, kind="stable")[: np.count_nonzero(strength)]
    named = set(kept[predicted])
    terms = [name for name, at in design.terms.items() if not named.isdisjoint(at)]
    return Confounding(terms, list(design.names[columns[absent[ranked]]]))


def _partial_squares(
    whole: Standardized, inside: np.ndarray, absent: np.ndarray, is_kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the kept design columns, and the ``r²`` of each (a row) with each `absent` one."""
    problem = whole.problem
    model = Partialled(problem, inside)
    loadings = model.loadings[:, absent]
    unexplained = at_least_rounding(model.squares, problem.column_squares)[absent]
    free = whole.coordinates.columns[: problem.n_free]
    readout = whole.coordinates.free_map[is_kept[free]]
    errors = readout[:, inside] @ model.root
    # What each kept coefficient would move by, per unit of an absent one that is added.
    moves = readout[:, absent] - errors @ loadings
    explained = moves**2 / arrays.column_squares(errors.T, None)[:, None]
    return free[is_kept[free]], explained / np.maximum(explained + unexplained, 1e-300)
