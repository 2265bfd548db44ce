"""Robust regression with variable selection, in the style of statsmodels.

Start with `ols` or `rlm`::

    data = berhureg.datasets.load_prostate()
    print(berhureg.rlm("lpsa ~ .", data).fit().summary())
"""

import sys

from berhureg import datasets, results
from berhureg.api import glm, logit, negativebinomial, ols, poisson, quantreg, rlm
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
from berhureg.model import PenalizedHuber
from berhureg.partitioned_model import DaskModel
from berhureg.report.ecosystem import summary_col
from berhureg.results import (
    BootstrapResults,
    DaskResults,
    MarginalEffectsResults,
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
    "DaskModel",
    "DaskResults",
    "DataWarning",
    "FormulaError",
    "InputError",
    "MarginalEffectsResults",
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
    "glm",
    "load",
    "logit",
    "negativebinomial",
    "ols",
    "poisson",
    "quantreg",
    "rlm",
    "summary_col",
]

# Pickles and imports from the first release name the modules where these classes then lived.
for _former in ("result_members", "persistence", "inference.bootstrap", "inference.prediction"):
    sys.modules[f"berhureg.{_former}"] = results

# These functions lived in the module of the model.
vars(sys.modules["berhureg.model"]).update(
    {call.__name__: call for call in (ols, rlm, quantreg, logit, poisson)}
)


def __getattr__(name: str) -> object:
    # scikit-learn is optional, so its wrapper is imported only when asked for.
    if name == "sklearn":
        import importlib

        return importlib.import_module("berhureg.sklearn")
    raise AttributeError(f"module 'berhureg' has no attribute {name!r}")
