import matplotlib
import pytest

import berhureg

matplotlib.use("Agg")


@pytest.fixture
def prostate():
    return berhureg.datasets.load_prostate()


@pytest.fixture(scope="session")
def prostate_fit():
    return berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit(solver="newton")
