"""The prostate data and the paper's simulated designs."""

import numpy as np
import pytest
from scipy import stats

import berhureg
from berhureg.datasets import load_prostate, make_block_data


def test_the_prostate_data():
    data = load_prostate()
    assert " ".join(data.columns) == "lcavol lweight age lbph svi lcp gleason pgg45 lpsa"
    assert [len(data), len(load_prostate("train")), len(load_prostate("test"))] == [97, 67, 30]
    # Table 3.1 of The Elements of Statistical Learning.
    assert load_prostate("train").corr().loc["lcavol", "lweight"] == pytest.approx(0.3, abs=5e-4)
    first = load_prostate(corrected=False)
    assert (first != data).to_numpy().sum() == 1
    assert np.exp([data.lweight[31], first.lweight[31]]) == pytest.approx([44.9, 449.25], rel=1e-3)
    with pytest.raises(berhureg.InputError, match="Did you mean 'train'"):
        load_prostate("training")


def test_the_block_design():
    block = make_block_data(n=40_000, seed=0)
    expected = np.eye(40)
    expected[:15, :15] = np.kron(np.eye(3), np.ones((5, 5))) + 0.01 * np.eye(15)
    columns = block.data.drop(columns="y")
    np.testing.assert_allclose(columns.cov(), expected, atol=0.025)
    assert (columns.x1 - columns.x2).var() == pytest.approx(0.02, rel=0.03)
    np.testing.assert_allclose(columns.mean(), 0, atol=1e-12)
    assert list(block.params) == [1] + [3] * 15 + [0] * 25
    np.testing.assert_allclose(block.mean, 1 + columns @ block.params[1:])


@pytest.mark.parametrize(
    ("model", "law"),
    [
        (1, stats.norm(scale=15).cdf),
        (2, lambda e: 0.9 * stats.norm.cdf(e / 3.1009) + 0.1 * stats.norm.cdf(e / 3.1009 / 15)),
        (3, stats.laplace(scale=10.6).cdf),
    ],
)
def test_fresh_noise_on_a_fixed_design(model, law):
    block = make_block_data(model, 20_000, p=15, seed=0)
    again = block.redraw(1)
    assert again.data.drop(columns="y").equals(block.data.drop(columns="y"))
    assert again.data.equals(block.redraw(1).data)
    assert not again.data.equals(block.data)
    assert stats.kstest(again.data.y - again.mean, law).pvalue > 0.001


@pytest.mark.parametrize("options", [{"model": 4}, {"n": 1}, {"p": 14}])
def test_a_bad_design_is_refused(options):
    with pytest.raises(berhureg.InputError, match=f"^{next(iter(options))} must be"):
        make_block_data(**options)
