"""The design effect of clusters, against its formula written out."""

import numpy as np
import pytest

from berhureg.preprocessing.dependence import Dependence

FIRMS, YEARS = np.indices((12, 10)).repeat(2, axis=2).reshape(2, -1)


def by_hand(columns, response, labels):
    """Return the ratio and its degrees of freedom from the hat matrix."""
    n, rank = columns.shape
    hat = columns @ np.linalg.pinv(columns)
    resid = response - hat @ response
    within = hat * np.equal.outer(labels, labels)
    hidden = np.sum(within**2)
    ratio = resid @ within @ resid / ((rank - hidden) * (resid @ resid) / (n - rank))
    return ratio, rank / hidden - 1  # G - 1, if G clusters share the information equally


def panel(rank, of_firms, of_years):
    """Draw columns and a response, all with effects of these sizes for the firms and the years."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(len(FIRMS), rank + 1))
    values += of_firms * rng.normal(size=(12, rank + 1))[FIRMS]
    values += of_years * rng.normal(size=(10, rank + 1))[YEARS]
    return values[:, 1:], values[:, 0]


@pytest.mark.parametrize("rank", [1, 3])
def test_one_set_of_clusters(rank):
    columns, response = panel(rank, 1, 0)
    effect = Dependence(FIRMS).design_effect(columns, response, None)
    assert effect == pytest.approx(by_hand(columns, response, FIRMS))


@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("sizes", [(1, 1), (1, 0), (0, 1), (0, 0)], ids=str)
def test_two_sets_add_up_less_their_intersections_and_never_to_less_than_one_set(rank, sizes):
    columns, response = panel(rank, *sizes)
    (firms, firm_df), (years, year_df), (cells, _) = (
        by_hand(columns, response, labels) for labels in (FIRMS, YEARS, 10 * FIRMS + YEARS)
    )
    expected = max(firms + years - cells, firms, years), min(firm_df, year_df)
    for dependence in (Dependence(FIRMS, crossed=YEARS), Dependence(YEARS, crossed=FIRMS)):
        assert dependence.design_effect(columns, response, None) == pytest.approx(expected)
