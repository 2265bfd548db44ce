"""The public results: pandas labels around the values that the layers below compute."""

from berhureg.results.fitted import PenalizedHuberResults

__all__ = ["PenalizedHuberResults"]
