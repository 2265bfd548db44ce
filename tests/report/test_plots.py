"""The plots draw the result's numbers."""

import itertools

import numpy as np
import pytest
from matplotlib import pyplot
from support import fit, model, simulate

import berhureg

PANELS = ["plot_path", "plot_criterion", "plot_coefficients"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def texts(ax):
    return [text.get_text() for text in ax.texts]


@pytest.mark.parametrize("name", PANELS)
def test_a_panel_draws_on_the_users_axes(name, prostate_fit):
    figure, (ax, other) = pyplot.subplots(2)
    assert getattr(prostate_fit, name)(ax=ax) is figure
    assert ax.has_data()
    assert not other.has_data()


def test_the_path(prostate, prostate_fit):
    res = prostate_fit
    ax = res.plot_path().axes[0]
    assert sorted(texts(ax)) == sorted(prostate.columns[:-1])
    assert ax.lines[0].get_xdata()[0] == res.lam
    large = ax.collections[0]
    assert len({tuple(colour) for colour in large.get_colors()}) == len(res.large_group)
    expected = (res.path.params * prostate.std(ddof=0))[res.large_group]
    np.testing.assert_allclose([curve[:, 1] for curve in large.get_segments()], expected.T)


def test_the_criterion_has_error_bars_under_cross_validation():
    res = model(simulate()).fit(criterion="cv", solver="newton")
    bars = np.array(res.plot_criterion().axes[0].containers[0].lines[2][0].get_segments())
    np.testing.assert_allclose(bars[:, :, 1].mean(axis=1), res.path.table["criterion"])
    np.testing.assert_allclose(np.ptp(bars[:, :, 1], axis=1) / 2, res.path.table["criterion_se"])


def test_the_coefficients(prostate_fit):
    ax = prostate_fit.plot_coefficients(alpha=0.2, standardized=False).axes[0]
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == prostate_fit.selected
    for (low, row), (high, _) in (bar for bars in ax.collections for bar in bars.get_segments()):
        assert [low, high] == list(prostate_fit.conf_int(0.2).loc[names[int(row)]])


def test_diagnostics_name_outliers_and_high_leverage():
    data = simulate().rename(index=lambda row: f"row {row}")
    data.loc["row 7", "y"] += 1e6
    data.loc["row 9", ["x1", "y"]] += 12 * np.array([data.x1.std(), 2])
    axes = fit(data).plot_diagnostics().axes
    assert all("row 7" in texts(ax) for ax in axes)
    assert (axes[3].get_xlabel(), "row 9" in texts(axes[3])) == ("leverage", True)


def test_the_bootstrap(prostate_fit):
    boot = prostate_fit.bootstrap(10)
    widths = [bar.get_width() for bar in boot.plot().axes[0].patches]
    assert sorted(widths) == sorted(boot.selection_frequency[1:])


def test_labels_do_not_overlap_among_two_thousand_columns():
    figure = fit(berhureg.datasets.make_block_data(2, p=2000, seed=0).data).plot_path()
    figure.canvas.draw()
    heights = sorted(
        text.get_position()[1] * figure.axes[0].bbox.height for text in figure.axes[0].texts
    )
    assert 5 <= len(heights) <= 20
    assert min(b - a for a, b in itertools.pairwise(heights)) >= 8 / 72 * figure.dpi


def test_names_are_not_read_as_maths():
    data = simulate().rename(columns={"x1": r"$\nonsense$", "x2": "_hidden"})
    data = data.rename(index={0: r"$\frac$"})
    data.iloc[0, -1] = 100
    res = fit(data)
    figures = [res.plot_path(), res.plot_coefficients(), res.plot_diagnostics()]
    for figure in [*figures, res.bootstrap(2).plot()]:
        figure.canvas.draw()  # maths that does not parse would raise
    assert {r"$\nonsense$", "_hidden"} <= set(texts(figures[0].axes[0]))
    assert r"$\frac$" in texts(figures[2].axes[0])


def test_an_empty_model_and_a_single_level():
    res = model(simulate()).fit(1e9)
    assert texts(res.plot_coefficients().axes[0]) == ["no column was selected"]
    with pytest.raises(berhureg.InputError, match="no path to draw"):
        res.plot_path()


def test_a_remote_row_stays_visible_and_the_qq_line_straight():
    rng = np.random.default_rng(0)
    x, noise = np.append(rng.normal(size=20_000), 500.0), np.append(rng.standard_cauchy(20_000), 0)
    _, normal, _, lever = (
        berhureg.rlm("y ~ x", {"x": x, "y": x + noise}).fit().plot_diagnostics().axes
    )
    dots = [line for line in lever.lines if line.get_marker() == "o"]
    assert [line.get_alpha() for line in dots if max(line.get_xdata(), default=0) > 0.5] == [0.8]
    assert min(line.get_alpha() for line in dots) < 0.3
    drawn = normal.transData.transform(np.repeat([[-4], [1], [3.9]], 2, axis=1))
    assert np.linalg.det(np.diff(drawn, axis=0)) == pytest.approx(0, abs=1e-6)
