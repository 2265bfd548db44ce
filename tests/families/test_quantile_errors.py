"""A quantile's errors and dispersion beside their formulas, and the note on thin levels.

Noise laid out at the normal law's own quantiles has a known density, and needs no simulation.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import berhureg
from berhureg.families.quantile import QuantileFamily
from berhureg.families.quantile_spreads import relative_spreads
from berhureg.matrices import DenseMatrix
from berhureg.objective.losses import Quantile
from berhureg.objective.problem import Problem


def ideal(n, q):
    return stats.norm.ppf((np.arange(n) + 0.5) / n) - stats.norm.ppf(q)


def density(q):
    return stats.norm.pdf(stats.norm.ppf(q))


def unpenalized(formula, data, q=0.5, **options):
    return berhureg.quantreg(formula, data, q, penalty="none", **options).fit(solver="newton")


@pytest.mark.parametrize("q", [0.2, 0.5, 0.8])
def test_a_weighted_quantile_has_its_textbook_error(q):
    w = np.repeat([1.0, 9.0], 4001)
    res = unpenalized("y ~ 1", {"y": np.tile(ideal(4001, q), 2)}, q, weights=w)
    expected = np.sqrt(q * (1 - q) * (w @ w)) / (w.sum() * density(q))
    assert res.bse.iloc[0] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("q", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("heavy", [1.0, 9.0])
def test_the_dispersion_is_the_scores_variance_over_its_curvature(q, heavy):
    w = np.repeat([1.0, heavy], 4001)
    roots = np.sqrt(w)
    loss = Quantile(q=q, weights=w)
    problem = Problem(roots * np.tile(ideal(4001, q), 2), DenseMatrix(roots[:, None]), 1, loss)
    expected = q * (1 - q) * (w @ w) / (w.sum() * density(q))
    assert QuantileFamily(loss).expansion(problem, 0 * w, 1).dispersion == pytest.approx(
        expected, rel=0.02
    )


def test_the_scale_of_the_weights_changes_neither_selection_nor_errors():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(150, 4))).add_prefix("x")
    data["y"] = data.x0 + 0.5 * data.x1 + rng.normal(size=150) * np.exp(data.x2 / 2)
    w = rng.uniform(0.2, 3, 150)
    fits = [berhureg.quantreg("y ~ .", data, 0.7, weights=w * k).fit() for k in (1, 1e-3, 1e3)]
    for first, *others in (fits, [res.relax() for res in fits]):
        assert "x0" in first.selected
        for res in others:
            np.testing.assert_allclose(res.params, first.params, rtol=1e-6)
            np.testing.assert_allclose(res.bse, first.bse, rtol=1e-6)


@pytest.mark.parametrize("q", [0.25, 0.5, 0.9])
@pytest.mark.parametrize("ratio", [0.02, 10, 100])
def test_each_group_has_the_error_of_its_own_spread(q, ratio):
    sizes = np.array([1201, 301])
    data = {
        "y": np.append(ideal(1201, q), ratio * ideal(301, q)),
        "g": np.repeat(["a", "b"], sizes),
    }
    expected = np.sqrt(q * (1 - q) / sizes) / density(q) * [1, ratio]
    np.testing.assert_allclose(unpenalized("y ~ 0 + g", data, q).bse, expected, rtol=0.1)


def test_a_noisy_groups_error_is_not_left_to_luck():
    """With one bandwidth for all rows, its logarithm varied by over 0.4."""
    rng = np.random.default_rng(0)
    x = 1.0 * (np.arange(300) < 60)
    tables = ({"x": x, "y": rng.normal(size=300) * 10**x} for _ in range(25))
    errors = [unpenalized("y ~ x", data).bse["x"] for data in tables]
    logs = np.log(errors / (np.sqrt(0.25 * (100 / 60 + 1 / 240)) / density(0.5)))
    assert abs(logs.mean()) < 0.15 and logs.std() < 0.25


@pytest.mark.parametrize("q", [0.5, 0.9])
def test_equal_spreads_seldom_get_a_scale_model(q):
    rng = np.random.default_rng(0)
    found = []
    for _ in range(100):
        X = np.column_stack([np.ones(200), rng.normal(size=(200, 4))])
        resid = rng.standard_t(2, 200) - stats.t.ppf(q, 2) + X @ rng.normal(0, 0.2, 5)
        problem = Problem(resid, DenseMatrix(X), 5, Quantile(q=q))
        found.append(relative_spreads(problem, np.arange(5), resid, q, None))
    assert sum(spreads is not None for spreads in found) <= 4


ROW = np.arange(400)
LEVELS = pd.DataFrame(
    {
        "y": np.random.default_rng(0).normal(size=400),
        "g": np.where(ROW < 10, "a", np.where(ROW % 2, "b", "c")),
        "h": np.where(ROW % 3, "u", "v"),
        "t": 1 * (ROW % 8 < 2),
        "rare": 1 * (ROW >= 390),
        "fifty": 1 * (ROW >= 350),
    }
).assign(b=lambda d: 1 * (d.g == "b"), c=lambda d: 1 * (d.g == "c"))


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("g", "g = a"),
        ("C(g, Sum)", "C(g, Sum) = a"),
        ("g * h", "g = a"),
        ("rare + h", "rare = 1"),
        ("I(1 - rare)", "I(1 - rare) = 0"),
        ("h * t", "h = v and t = 1"),
        ("b + c", "all of b to c are 0"),
    ],
)
def test_a_thin_level_is_named(terms, name):
    (note,) = unpenalized(f"y ~ {terms}", LEVELS, 0.9).notes
    assert f"beyond this quantile where {name}. " in note


def test_levels_with_enough_rows_or_out_of_the_model_get_no_note():
    assert not unpenalized("y ~ g + rare", LEVELS, 0.5).notes
    assert not unpenalized("y ~ h + t + fifty", LEVELS, 0.9).notes
    assert not unpenalized("y ~ rare", LEVELS, 0.9, freq_weights=np.full(400, 5)).notes
    assert not berhureg.quantreg("y ~ g + rare", LEVELS, 0.9, penalty="lasso").fit(50.0).notes


def test_uneven_weights_thin_a_level():
    (note,) = unpenalized("y ~ fifty", LEVELS, 0.9, weights=1 + 9 * (ROW % 5 == 0)).notes
    assert "allowing for the weights" in note and "fifty = 1" in note


@pytest.mark.parametrize("seed", range(3))
def test_ties_on_the_fit_call_for_no_column(seed):
    # The column moves the share of zeros, but the median is 0 throughout.
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=400)
    data = pd.DataFrame({"x": x, "y": (rng.random(400) < 0.4 * x) * rng.gamma(2, size=400)})
    assert not unpenalized("y ~ x", data).params.any()
    assert "clearly call" not in " ".join(berhureg.quantreg("y ~ x", data).fit().notes)


def test_among_many_rows_a_few_percent_of_ties_are_noted():
    rng = np.random.default_rng(0)
    group = np.arange(4000) % 2
    data = pd.DataFrame({"group": group, "y": rng.poisson(6 + 2 * group)})
    (note,) = unpenalized("y ~ group", data, 0.1).notes
    assert note.startswith("The fit passes through 9% of the rows")
