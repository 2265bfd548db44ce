"""Robust regression with variable selection, in the style of statsmodels.

Start with `ols` or `rlm`::

    data = berhureg.datasets.load_prostate()
    print(berhureg.rlm("lpsa ~ .", data).fit().summary())
"""

import sys

from berhureg import datasets, results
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
    UnknownOptionError,
)
from berhureg.model import PenalizedHuber, logit, ols, poisson, quantreg, rlm
from berhureg.report.ecosystem import summary_col
from berhureg.results import (
    BootstrapResults,
    PenalizedHuberResults,
    PredictionResults,
    RegularizationPath,
    SelectiveResults,
    load,
)
from berhureg.results.base import _restore as _restore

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
    "SelectiveResults",
    "SolverError",
    "StorageError",
    "TuningWarning",
    "UnknownOptionError",
    "datasets",
    "load",
    "logit",
    "ols",
    "poisson",
    "quantreg",
    "rlm",
    "summary_col",
]

# Pickles and imports from the first release name the modules where these classes then lived.
for _former in ("result_members", "persistence", "inference.bootstrap", "inference.prediction"):
    sys.modules[f"berhureg.{_former}"] = results


def __getattr__(name: str) -> object:
    # scikit-learn is optional, so its wrapper is imported only when asked for.
    if name == "sklearn":
        import importlib

        return importlib.import_module("berhureg.sklearn")
    raise AttributeError(f"module 'berhureg' has no attribute {name!r}")
