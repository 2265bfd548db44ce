"""resistant="cells"."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import each_loss, fit, simulate

import berhureg


def spoiled(data, share=0.05):
    rng = np.random.default_rng(2)
    bad = (rng.random(data.shape) < share) & (data.columns != "y")
    return data + 8 * data.std().to_numpy() * rng.choice([-1, 1], data.shape) * bad, bad


@each_loss
def test_typos_in_most_rows_and_wild_responses_are_survived(loss):
    clean = simulate(300, 20)
    data, bad = spoiled(clean)
    data.loc[::25, "y"] += 60
    given = data.copy()
    res = fit(data, loss, resistant="cells").relax()
    assert res.selected == ["x1", "x2", "x3"]
    assert ((res.params - fit(clean, loss).relax().params) / res.bse).abs().max() < 2
    found = np.zeros_like(bad)
    found[res.bad_cells["row"], data.columns.get_indexer(res.bad_cells["variable"])] = True
    assert (found != bad).sum() < 0.04 * bad.sum()
    pd.testing.assert_frame_equal(data, given)


def test_bad_neighbours_do_not_vouch_for_each_other():
    data = simulate(300, 3, correlation=0.9)
    data.loc[7, ["x1", "x2", "x3"]] += 8 * data.std()[:3] * [1, 0.9, 1]
    assert 7 in fit(data, resistant="cells").bad_cells["row"].to_numpy()


def test_bad_cells_have_the_users_labels_and_units(prostate):
    data = prostate.set_axis([f"$p_{i}$" for i in range(97)])
    data.loc["$p_3$", "age"] *= 10
    res = fit(data, formula="lpsa ~ lcavol + log(age) + svi", resistant="cells")
    cell = res.bad_cells.set_index("row").loc["$p_3$"]
    assert (cell["variable"], cell["value"]) == ("age", 10 * prostate.age[3])
    assert 50 < cell["expected"] < 70
    assert "Outlying cells replaced" in str(res.summary())
    (ax,) = res.plot_cells().axes
    (label,) = (text for text in ax.get_yticklabels() if text.get_text() == "$p_3$")
    assert not label.get_parse_math()
    assert f"{cell['value']:.4g}" in {text.get_text() for text in ax.texts}
    pyplot.close("all")


@pytest.mark.parametrize("kind", ["normal", "log-normal", "mostly zero", "rating", "rare dummy"])
def test_clean_columns_are_left_alone(kind):
    rng = np.random.default_rng(3)
    z = rng.normal(size=(400, 10))
    X = {
        "normal": z,
        "log-normal": np.exp(z),
        "mostly zero": np.exp(z) * (rng.random(z.shape) < 0.3),
        "rating": np.exp(z).round().clip(1, 7),
        "rare dummy": 1.0 * (z > 2),
    }[kind]
    y = X[:, :3].sum(axis=1) + rng.normal(size=400)
    res = berhureg.PenalizedHuber(y, X, resistant="cells").fit(solver="newton")
    assert len(res.bad_cells) <= 0.002 * X.size
    plain = berhureg.PenalizedHuber(y, X).fit(solver="newton")
    assert ((res.params - plain.params) / plain.bse).abs().max() < 0.5


def test_holes_and_bad_cells_together():
    clean = simulate(300, 8)
    data = spoiled(clean)[0].assign(x2=clean.x2.mask(clean.index % 9 == 0))
    res = fit(data, resistant="cells", missing="impute").relax()
    assert (res.nobs, res.imputed.sum().sum()) == (300, 34)
    assert ((res.params - fit(clean).relax().params) / res.bse).abs().max() < 2


def test_a_plain_fit_has_no_bad_cells_to_plot(prostate_fit):
    assert prostate_fit.bad_cells.empty
    assert not prostate_fit.imputed.any(axis=None)
    with pytest.raises(berhureg.InputError, match="needs a fit with resistant='cells'"):
        prostate_fit.plot_cells()
