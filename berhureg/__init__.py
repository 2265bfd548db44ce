"""Robust regression with variable selection, in the style of statsmodels.

Start with `ols` or `rlm`::

    data = berhureg.datasets.load_prostate()
    print(berhureg.rlm("lpsa ~ .", data).fit().summary())
"""

from berhureg import datasets
from berhureg.errors import (
    BerhuregError,
    BerhuregWarning,
    ConvergenceWarning,
    DataWarning,
    FormulaError,
    InputError,
    MissingDependencyError,
    SolverError,
    StorageError,
    TuningWarning,
)
from berhureg.model import PenalizedHuber, ols, rlm
from berhureg.report.ecosystem import summary_col
from berhureg.results.base import _restore as _restore
from berhureg.results.base import load
from berhureg.results.bootstrap import BootstrapResults
from berhureg.results.fitted import PenalizedHuberResults
from berhureg.results.members import RegularizationPath
from berhureg.results.prediction import PredictionResults

__version__ = "0.1.0"

__all__ = [
    "BerhuregError",
    "BerhuregWarning",
    "BootstrapResults",
    "ConvergenceWarning",
    "DataWarning",
    "FormulaError",
    "InputError",
    "MissingDependencyError",
    "PenalizedHuber",
    "PenalizedHuberResults",
    "PredictionResults",
    "RegularizationPath",
    "SolverError",
    "StorageError",
    "TuningWarning",
    "datasets",
    "load",
    "ols",
    "rlm",
    "summary_col",
]


def __getattr__(name: str) -> object:
    # scikit-learn is optional, so its wrapper is imported only when asked for.
    if name == "sklearn":
        import importlib

        return importlib.import_module("berhureg.sklearn")
    raise AttributeError(f"module 'berhureg' has no attribute {name!r}")
