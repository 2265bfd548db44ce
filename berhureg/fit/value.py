"""Everything that a fit found, as plain data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from berhureg.fit.covariance import Covariance


@dataclass(frozen=True, eq=False)
class Record:
    """The numbers behind a results object. The field names are part of the saved format.

    Arrays have an entry per design column. `path` maps the columns of `Path.table`, with
    ``"lam"`` and ``"params"``, to arrays that have an entry per λ.
    """

    params: np.ndarray
    penalty_weights: np.ndarray
    large: np.ndarray
    lam: float
    lam2: float
    tau: float
    objective: float
    duality_gap: float
    solver: str
    criterion: str | None
    pilot: str | None
    path: dict[str, np.ndarray]
    chosen: int
    scale: float
    scale_se: float
    sigma: float
    df_used: float
    has_constant: bool
    rsquared: float
    shrinkage: bool
    bse: np.ndarray
    covariance: Covariance
    notes: list[str]
