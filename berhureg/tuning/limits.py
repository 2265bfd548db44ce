"""The limits of the search for λ: which one restricts a choice, and whether it can be relaxed.

- The grid is extended while its end is best and columns are still out of the model. Under least
  squares it is also extended while shrinkage still raises the loss noticeably.
- With many columns, information criteria consider only fits with ``df ≤ n/2``, because the loss
  goes to 0 beyond that. If the full model is identified and the data reject the chosen fit, the cap
  rises to the size that the data support plus half of the remaining rows.

A limit that cannot be relaxed, as with more columns than rows or with folds that are too small, is
reported in a note. The limits, and the rules by which `Evidence` relaxes them, are ours.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from berhureg.preprocessing.inputs import Tuning
from berhureg.tuning.evidence import ACCEPTED, WIDE_SHARE, Evidence, Verdict
from berhureg.tuning.grids import Path, one_decade_longer
from berhureg.tuning.preparation import Prepared

_ROUTINE_DECADES = 4
"""The grid grows by this many decades whenever its end is best, and further only on evidence."""
_MOST_DECADES = 30
"""Beyond this, effects would differ by more than double precision can hold."""
_NEARLY_EXACT = 1e-5
"""With residuals below this share of the response, a criterion would only fit rounding error."""


class Binding(NamedTuple):
    """A limit (size, grid, folds or pilot) or None, with the evidence against the choice."""

    limit: str | None = None
    verdict: Verdict = ACCEPTED


class Limits:
    """The grid `lams`, and the cap `df_limit` on the fits that information criteria may choose."""

    def __init__(self, prepared: Prepared, tuning: Tuning, lams: np.ndarray) -> None:
        self.prepared = prepared
        self.problem = prepared.problem
        self.tuning = tuning
        nobs = self.problem.nobs
        self.lams = lams
        is_capped = prepared.n_candidates > nobs / 2 and prepared.whole.problem.needs_spare_rows
        self.df_limit = nobs / 2 if is_capped else np.inf
        self._evidence = Evidence(self.problem, prepared.n_candidates)
        self._decades = 0
        self._identified = self.problem.n_given + prepared.n_candidates <= nobs
        self._has_turned = False

    def end_at(self, count: int) -> None:
        """Cut the grid short, as the criterion is clearly past its minimum. No limit then binds."""
        self.lams = self.lams[:count]
        self._has_turned = True

    def binding(self, path: Path, values: np.ndarray, best: int) -> Binding:
        """Find the limit, if any, that restricts the choice of this point by these scores."""
        if self._has_turned:
            return Binding()
        chosen = path.points[best]
        last = path.points[-1]
        by_cv = self.tuning.criterion == "cv"
        if not by_cv and max(path.df) > self.df_limit:
            verdict = self._evidence.against(chosen)
            # The criterion cannot distinguish the chosen fit from the largest admissible one.
            margin = values[np.isfinite(values)][-1] - values[best]
            at_cap = self.problem.nobs * margin < self.problem.loss.degree
            binds = at_cap or verdict.rejects or self._may_be_dense(path, best)
            return Binding("size", verdict) if binds else Binding()
        if self.tuning.lams is None:
            if self._end_is_best(path, best):
                return Binding("grid")
            lacks_columns = not last.coefs[self.problem.n_free :].all()
            if lacks_columns and (verdict := self._evidence.against(last)).missing.size:
                return Binding("grid", verdict)
        if self.prepared.n_candidates > WIDE_SHARE * self.problem.nobs:
            verdict = self._evidence.against(chosen)
            if by_cv and verdict.rejects:
                return Binding("folds", verdict)
            if self.prepared.pilot and (verdict.missing.size or self._may_be_dense(path, best)):
                return Binding("pilot", verdict)
        return Binding()

    def move(self, binding: Binding, df: float) -> bool:
        """Widen the search if it can be widened. `df` is the size of the fit that was judged."""
        if binding.limit == "grid" and self._decades < _MOST_DECADES:
            self.lams = one_decade_longer(self.lams)
            self._decades = self._decades + 1
            return True
        if binding.limit == "size" and self._identified and binding.verdict.rejects:
            # The supported columns count as given, and the cap applies to the rows that they leave.
            supported = df + len(binding.verdict.missing)
            raised = supported + (self.problem.nobs - self.problem.n_given - supported) / 2
            if raised >= self.df_limit + 0.5:
                self.df_limit = raised
                return True
        return False

    def _may_be_dense(self, path: Path, best: int) -> bool:
        """Tell whether, with too few rows for the full model, many small effects may be missing."""
        if self._identified or not path.points[0].loss:
            return False
        unexplained = (path.points[best].loss / path.points[0].loss) ** (
            2 / self.problem.loss.degree
        )
        return unexplained > 0.5 and self.tuning.lams is None

    def _end_is_best(self, path: Path, best: int) -> bool:
        """Tell whether the grid's end is best, with columns still out or shrinkage noticeable."""
        if best == 0 or best < len(self.lams) - 1:
            return False
        problem = self.problem
        (before, last) = path.points[-2:]
        if path.is_saturated:
            return False
        is_routine = self._decades < _ROUTINE_DECADES and not last.coefs[problem.n_free :].all()
        if is_routine and last.loss > _NEARLY_EXACT**problem.loss.degree * problem.loss_unit:
            return True
        # A loss of degree 1 shrinks in proportion to its scale, and wide data is fitted exactly.
        if problem.loss.degree == 1 or problem.n_coefs >= problem.n_rows:
            return False
        inexact = last.loss > problem.exact_squares
        return inexact and before.loss - last.loss > 0.1 * last.loss / problem.nobs
