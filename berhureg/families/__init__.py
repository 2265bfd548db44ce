"""The statistics of a response: its link, variance, dispersion, residuals and likelihood.

Each family implements the protocol `Family`. The code that all families share is written once:
`estimation` and `linearized` work on a problem, and `observed` on the rows of a finished fit.
"""

from __future__ import annotations

from berhureg.families.estimation import Estimation
from berhureg.families.protocol import Family
from berhureg.families.registry import FAMILIES, family_for

__all__ = ["FAMILIES", "Estimation", "Family", "family_for"]
