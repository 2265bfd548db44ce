import gc
import os

# Each worker has one core, on which BLAS's spinning threads would only be in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import pytest

import berhureg
from berhureg.solvers import plan

matplotlib.use("Agg")
# Beside thousands of collected tests, the default would spend seconds on full collections.
gc.set_threshold(20_000, 20, 20)


@pytest.fixture
def prostate():
    return berhureg.datasets.load_prostate()


@pytest.fixture(scope="session")
def prostate_fit():
    return berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit(solver="newton")


@pytest.fixture
def short_grid(monkeypatch):
    """Tune on a third of the usual levels of λ, where the grid is not the subject."""
    monkeypatch.setattr("berhureg.tuning.grids.GRID_SIZE", 34)


@pytest.fixture(autouse=True)
def _newton_where_the_solver_is_not_the_subject(request, monkeypatch):
    """`"auto"` gives small jobs to cvxpy, which is slow. Other folders test that the two agree."""
    keeps_auto = {"equivalences", "released", "solvers", "storage", "test_docs", "test_execution"}
    if keeps_auto.isdisjoint({request.path.parent.name, request.path.stem}):
        monkeypatch.setattr(plan, "_SMALL_JOB_SECONDS", 0.0)
