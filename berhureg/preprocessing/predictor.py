"""The linear predictor in the user's units, of which absorbed effects are a part."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from berhureg.matrices import Matrix
from berhureg.matrices.absorbed import Absorbed


class LinearPredictor(NamedTuple):
    """Coefficients (p), and the `effects` (L) of the levels of any `absorbed` factors.

    Several fits at once have (m × p) `params` and (L × m) `effects`.
    """

    params: np.ndarray
    effects: np.ndarray | None
    absorbed: Absorbed

    def at(self, exog: Matrix, codes: np.ndarray | None) -> np.ndarray:
        """Evaluate it in rows with these absorbed levels; NaN where it is not estimable."""
        return (exog @ self.params.T).T + self.of_levels(codes)

    def of_levels(self, codes: np.ndarray | None) -> np.ndarray | float:
        """Return the part that the absorbed levels give."""
        if self.effects is None or codes is None:
            return 0.0
        return self.absorbed.total(self.effects, codes)

    def on(self, columns: np.ndarray) -> LinearPredictor:
        """Return it for a matrix that has only some of the columns."""
        return self._replace(params=self.params[..., columns])

    @property
    def normalized_effects(self) -> np.ndarray | None:
        """The `effects` as a result shows them."""
        return None if self.effects is None else self.absorbed.normalized(self.effects)
