"""The public results: pandas labels around the values that the layers below compute."""

from berhureg.results.base import load
from berhureg.results.bootstrap import BootstrapResults
from berhureg.results.fitted import PenalizedHuberResults
from berhureg.results.marginal_effects import MarginalEffectsResults
from berhureg.results.partitioned import DaskResults
from berhureg.results.path import RegularizationPath
from berhureg.results.prediction import PredictionResults
from berhureg.results.selective import SelectiveResults

__all__ = [
    "BootstrapResults",
    "DaskResults",
    "MarginalEffectsResults",
    "PenalizedHuberResults",
    "PredictionResults",
    "RegularizationPath",
    "SelectiveResults",
    "load",
]
