"""The second stage: choose the columns again by their posterior probability."""

from berhureg.relaxation.near_separation import relax
from berhureg.relaxation.second_stage import Relaxed, reselect, shortlist

__all__ = ["Relaxed", "relax", "reselect", "shortlist"]
