"""What the effect plots draw, against statsmodels' predictions."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from support import fit, simulate

import berhureg

RNG = np.random.default_rng(2)
DATA = simulate(90, 4).assign(g=RNG.choice(list("abc"), 90), size=RNG.lognormal(size=90))
FORMULA = "y ~ bs(x1, 4) + g * np.log(size) + x2 * x3 + x2:x4"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def panels(res, *args, **options):
    return {ax.get_xlabel(): ax for ax in res.plot_effects(*args, **options).axes}


def drawn(ax, kind="effect"):
    return [line.get_xydata() for line in ax.lines if line.get_gid() == kind]


def test_curves_bands_and_residuals_are_the_mean_predictions():
    theirs = smf.ols(FORMULA, DATA).fit()
    coding = patsy.dmatrices(FORMULA, DATA)[1].design_info
    axes = panels(fit(DATA, "ls", FORMULA, penalty="none"), alpha=0.1)
    assert set(axes) == {"x1", "x2", "x3", "x4", "g", "size"}

    def mean(**values):
        rows = patsy.dmatrix(coding, DATA.assign(**values))
        test = theirs.t_test(np.mean(rows, axis=0))
        return test.effect[0], *test.conf_int(0.1)[0]

    x, y = drawn(axes["x1"])[0][40]
    band = axes["x1"].collections[0].get_paths()[0].vertices
    np.testing.assert_allclose([y, *np.unique(band[band[:, 0] == x, 1])], mean(x1=x))
    np.testing.assert_allclose(drawn(axes["g"])[0][:, 1], [mean(g=level)[0] for level in "abc"])
    for level, curve in zip("abc", drawn(axes["size"]), strict=True):
        assert curve[0, 0] == DATA["size"][DATA.g == level].min()
        assert curve[9, 1] == pytest.approx(mean(size=curve[9, 0], g=level)[0])
    low = DATA.x2.quantile(0.1, "nearest")
    x, y = drawn(axes["x3"])[0][9]
    assert y == pytest.approx(mean(x3=x, x2=low)[0])
    x, y = drawn(axes["x1"], "partial residual")[0][0]
    assert (x, y) == pytest.approx((DATA.x1[0], mean(x1=x)[0] + theirs.resid[0]), abs=0.01)


def test_a_large_factor_is_in_order_of_its_effects():
    data = DATA.assign(g=list("abcdefghi") * 10)
    ax = panels(fit(data, "ls", "y ~ g", penalty="none"))["g"]
    means = data.groupby("g").y.mean().sort_values()
    assert [text.get_text() for text in ax.get_xticklabels()] == list(means.index)
    np.testing.assert_allclose(drawn(ax)[0][:, 1], means)
    x, y = drawn(ax, "partial residual")[0][0]
    assert (means.index[round(x)], y) == ("a", pytest.approx(data.y[0]))


def test_gross_rows_are_marked_and_do_not_flatten_the_panel():
    data = simulate(90, 3)
    data.loc[5, "y"] += 1e4
    for resistant, kind in ((False, "beyond 3 sigma"), (True, "set aside")):
        ax = panels(fit(data, resistant=resistant), "x1")["x1"]
        assert ax.get_ylim()[1] < 20
        marks = drawn(ax, f"{kind}, off the scale")
        np.testing.assert_allclose(marks[0], [[data.x1[5], ax.get_ylim()[1]]])


def test_only_the_selected_are_drawn_and_the_strongest_first():
    res = fit(simulate(200)).relax()
    assert list(panels(res)) == ["x1", "x2", "x3"]
    assert list(panels(res, max_panels=2)) == ["x1", "x2"]
    for name, reason in (("x6", "not selected"), ("x11", "no variable")):
        with pytest.raises(berhureg.InputError, match=reason):
            res.plot_effects(name)
    with pytest.raises(berhureg.InputError, match="one panel"):
        res.plot_effects(ax=pyplot.subplots()[1])


def test_a_saved_result_needs_its_own_table_for_transforms():
    res = fit(DATA, "ls", "y ~ x1 + np.log(size)", penalty="none")
    loaded = pickle.loads(pickle.dumps(res))
    assert list(panels(loaded, "x1")) == ["x1"]
    np.testing.assert_array_equal(*(drawn(panels(r, data=DATA)["size"]) for r in (res, loaded)))
    for data, reason in ((None, "as data="), (DATA[::-1], "fitted on")):
        with pytest.raises(berhureg.InputError, match=reason):
            loaded.plot_effects(data=data)


def test_dates_odd_names_and_what_cannot_be_drawn():
    data = DATA.assign(day=pd.date_range("2020", periods=90, freq="5D"))
    data["$_{"] = data.g.map({"a": "_$^$", "b": "$\\no$", "c": "c"})
    res = fit(data, "ls", "y ~ day.dt.month + x1 * `$_{` + I(x2 - x2.mean())", penalty="none")
    with pytest.warns(berhureg.BerhuregWarning, match="Cannot draw x2"):
        axes = panels(res)
    assert set(axes) == {"day", "x1", "$_{"}
    assert len(axes["x1"].get_legend().get_texts()) == 3
    axes["x1"].figure.canvas.draw()


def test_coefficients_are_standardized_if_units_would_hide_one():
    for unit, start in ((1, "coefficient,"), (1e4, "coefficient ×")):
        res = fit(simulate().assign(x1=lambda data, unit=unit: data.x1 * unit))
        assert res.plot_coefficients().axes[0].get_xlabel().startswith(start)
