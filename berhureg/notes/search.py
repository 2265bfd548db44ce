"""Notes on the search for λ: its convergence, its limits, and what it chose."""

from __future__ import annotations

from collections.abc import Iterator

from berhureg.errors import ConvergenceWarning, TuningWarning
from berhureg.fit.value import Fit
from berhureg.notes.remark import Final, Remark
from berhureg.objective.duality_gap import CONVERGED_GAP
from berhureg.preprocessing.inputs import Tuning
from berhureg.solvers.path import Point
from berhureg.tuning.faint import count_faint
from berhureg.tuning.leave_one_out import LEAVE_ONE_OUT
from berhureg.tuning.search import Estimate

LIMITS = {
    "size": "The search for lam was limited to models that leave about half of the rows spare for "
    "estimating the noise, and a larger one may be better: try criterion='cv', or fix lam.",
    "grid": "The search for lam was limited by the end of its grid: try a smaller lam.",
    "pilot": "With so many columns for the rows, the pilot's weights may have limited the search: "
    "try another pilot or penalty.",
    "folds": "The folds may have too few rows to support a larger model: try more folds, or "
    "criterion='bic'.",
}

ABOUT_THE_PATH = ("Some fits made in choosing lam", "The best lam")
"""How the notes on `lam` and `path` begin, so that a second stage can keep them."""

FAINT = "look like noise: try relax()."

_FEWEST_FAINT = 5
"""Fewer columns that look like noise are easy to see in the table, and need no note."""


def convergence_remarks(point: Point, search: Estimate | None) -> Iterator[Remark]:
    """Warn if the fit, or another that the `search` made, did not converge."""
    remedy = "Nearly collinear or badly scaled columns are the usual cause."
    worst = max(search.side_gap, *(other.gap for other in search.path.points)) if search else 0.0
    if point.gap > CONVERGED_GAP:
        text = f"The fit did not converge: its duality gap is {point.gap:.1e}, above 1e-6."
        yield f"{text} {remedy}", ConvergenceWarning
    elif worst > CONVERGED_GAP:
        text = f"Some fits made in choosing lam did not converge (duality gap up to {worst:.1e})."
        yield f"{text} The chosen one did. {remedy}", ConvergenceWarning


def tuning_remarks(found: Estimate, tuning: Tuning) -> Iterator[Remark]:
    """Warn if the best value is at an end of the user's grid."""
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


def limit_remarks(found: Estimate) -> Iterator[Remark]:
    """Name the limit of the search that may have affected its choice."""
    if found.prepared.screened_out.size:
        yield "The pilot left out columns that matter: try pilot='ridge'.", None
    if found.binding.limit is not None:
        yield LIMITS[found.binding.limit], None


def noise_remarks(fit: Fit, final: Final) -> Iterator[Remark]:
    """Say when most of what was selected looks like noise."""
    if not fit.model.options.penalty_kind.selects or fit.criterion in (None, LEAVE_ONE_OUT):
        return
    faint, selected = count_faint(final.standardized.problem, final.point, fit.df_used)
    if faint >= _FEWEST_FAINT and 2 * faint > selected:
        kind = "columns" if fit.model.options.terms is None else "terms"
        yield f"{faint} of the {selected} selected {kind} {FAINT}", None
