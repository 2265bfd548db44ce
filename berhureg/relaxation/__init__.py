"""The second stage: choose the columns again by their posterior probability."""

from berhureg.relaxation.second_stage import Relaxed, relax, reselect, shortlist

__all__ = ["Relaxed", "relax", "reselect", "shortlist"]
