"""The statistics of a response: its link, variance, dispersion, residuals and likelihood.

Each family states its facts behind the protocol `Family`. What follows from them is written once:
`estimation` and `linearized` serve a problem, and `observed` serves the rows of a finished fit.
"""

from __future__ import annotations

from berhureg.families.estimation import Estimation
from berhureg.families.protocol import Family
from berhureg.families.registry import FAMILIES, family_for

__all__ = ["FAMILIES", "Estimation", "Family", "family_for"]
