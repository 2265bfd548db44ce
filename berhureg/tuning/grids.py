"""The grids of λ and λ₂, and the paths of fits along them, which are solved on demand.

The automatic grid of λ starts at the exact ``λ_max``, where the first column enters, because a
fixed grid would suit only one choice of units. The grids of ridge and of λ₂ span the eigenvalues of
the design.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from berhureg.covariance.degrees import DegreesOfFreedom
from berhureg.execution import Progress
from berhureg.objective.penalties import PenaltyKind
from berhureg.preprocessing.inputs import Tuning
from berhureg.solvers.path import PathSolver, Point
from berhureg.tuning.information import has_turned
from berhureg.tuning.krylov import spectrum_of
from berhureg.tuning.preparation import Prepared
from berhureg.tuning.spectrum import GRID_SIZE

GRID_DEPTH = 1e-4
"""The grid ends at this share of ``λ_max``, as glmnet's does. It grows if that is too high."""
_SATURATED = 1e-3
"""The path ends when only this share of the deviance is left, as glmnet's does."""


def first_grids(prepared: Prepared, tuning: Tuning) -> tuple[np.ndarray, np.ndarray]:
    """Return the user's values of λ and λ₂, or the automatic ones."""
    problem, null = prepared.origin
    is_ridge = prepared.estimator.penalty_kind.is_ridge
    lams = tuning.lams
    lam2s = tuning.lam2s
    if problem.width == problem.n_free or prepared.top == 0:
        return np.zeros(1) if lams is None else lams, np.zeros(1) if lam2s is None else lam2s
    if lam2s is None or (lams is None and is_ridge):
        spectrum = spectrum_of(problem)
        # These ridge penalties are for a sum of squares, of which the loss is some multiple.
        predictor = problem.fitted(null.solution)
        curvature = problem.family.typical_curvature(problem, predictor, problem.sigma(predictor))
        lam2s = spectrum.lam2_grid() * curvature if lam2s is None else lam2s
        lams = spectrum.ridge_grid * curvature if lams is None and is_ridge else lams
    return prepared.top * np.geomspace(1, GRID_DEPTH, GRID_SIZE) if lams is None else lams, lam2s


def one_decade_longer(lams: np.ndarray) -> np.ndarray:
    """Continue a geometric grid down to a tenth of its end."""
    steps = round(np.log(0.1) / np.log(lams[-1] / lams[-2]))
    return np.append(lams, lams[-1] * np.geomspace(1, 0.1, steps + 1)[1:])


@dataclass(eq=False)
class Path:
    """The fits at one λ₂, with the degrees of freedom of their penalized columns."""

    kind: PenaltyKind
    lam2: float
    solver: PathSolver
    degrees: DegreesOfFreedom
    points: list[Point] = field(default_factory=list)
    df: list[float] = field(default_factory=list)

    @property
    def is_saturated(self) -> bool:
        """Whether two classes are all but separated, so that a smaller λ only inflates the fit."""
        first = self.points[0].loss
        share = self.points[-1].loss / first if first > 0 else 1.0
        return self.degrees.problem.separates(share, _SATURATED)

    def has_turned(self, price: float) -> bool:
        """Tell whether many columns have entered since the best fit, and gained far too little."""
        return has_turned(self.degrees.problem, self.points, self.df, price)

    def solve(
        self, lams: np.ndarray, df_limit: float, progress: Progress, price: float = 0.0
    ) -> None:
        """Solve the rest of the grid, up to the first fit beyond `df_limit`.

        Given `price`, a criterion's penalty per degree of freedom, also stop once that criterion is
        clearly past its minimum.
        """
        if self.df and self.df[-1] > df_limit:
            return
        unsolved = lams[len(self.points) :].tolist()
        penalties = [self.kind.at(self.solver.norm, lam, self.lam2) for lam in unsolved]
        progress.expect(len(penalties))
        for point in self.solver.solve(penalties):
            self.points.append(point)
            self.df.append(self.degrees(point))
            progress.advance()
            if self.df[-1] > df_limit or (price and self.has_turned(price)):
                break
