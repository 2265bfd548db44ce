import dask
import pytest

from berhureg.partitioned import expansions, survey


@pytest.fixture(autouse=True)
def _small_sample(monkeypatch, short_grid):
    """Make a few thousand rows count as many, so that most are neither sampled nor held."""
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 800)
    monkeypatch.setattr(expansions, "HELD_ROWS", 400)
    monkeypatch.setattr(expansions, "HELD_ROWS_PER_COLUMN", 20)
    with dask.config.set(scheduler="sync"):
        yield
