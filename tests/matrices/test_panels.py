"""Cluster errors and later steps in panels, with absorbed effects and with dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import each_loss, model

import berhureg

pytestmark = pytest.mark.usefixtures("short_grid")

SLOPES = ["x0", "x1", "x2", "x3"]
RIGHT = " + ".join(SLOPES)
BY_FIRM = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
TWO_WAY = {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}}


def panel(firms=30, years=8, seed=0, outliers=0.0):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    level = rng.normal(size=firms)[firm]
    data = pd.DataFrame(rng.normal(size=(len(firm), 4)) + level[:, None] / 2).add_prefix("x")
    noise = rng.normal(size=len(firm)) + 1000 * (rng.random(len(firm)) < outliers)
    return data.assign(firm=firm, year=year, y=level + 0.6 * data.x0 + 0.5 * data.x1 + noise)


CALLS = {
    "relax": lambda fit: fit().relax(),
    "max_selected": lambda fit: fit(max_selected=1),
    "double_selection": lambda fit: fit().double_selection("x2"),
    "HC3": lambda fit: fit().refit(cov_type="HC3"),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(("firms", "years"), [(30, 8), (50, 4), (80, 2)])
def test_huber_gives_the_dummies_answer_among_outliers(firms, years, call):
    # In the short panels many a firm has only outliers, and so no one best effect.
    data = panel(firms, years, outliers=0.08 * (years > 2))
    absorbed, dummies = (
        CALLS[call](lambda built=built, **options: built.fit(solver="newton", **options))
        for built in (
            berhureg.rlm(f"y ~ {RIGHT} | firm", data),
            berhureg.rlm(f"y ~ {RIGHT} + C(firm)", data, unpenalized="C(firm)"),
        )
    )
    assert absorbed.params["x0"] > 0.2
    np.testing.assert_allclose(absorbed.params, dummies.params[SLOPES], atol=1e-5)
    np.testing.assert_allclose(absorbed.bse, dummies.bse[SLOPES], rtol=1e-4)


def test_a_firm_with_two_outliers_lies_midway_between_them():
    data = panel(60, 2)
    res = berhureg.rlm(f"y ~ {RIGHT} | firm", data, penalty="none").fit()
    assert (res.resid.abs() > 1.345 * res.scale).sum() > 20
    np.testing.assert_allclose(res.resid.groupby(data.firm).sum(), 0, atol=1e-7)


@each_loss
@pytest.mark.parametrize("treated", [1, 2])
def test_an_effect_that_one_cluster_decides_has_no_error(treated, loss):
    data = panel().assign(t=lambda d: 1.0 * ((d.firm < treated) & (d.year >= 4)))
    absorbed, dummies = (
        model(data, loss, f"y ~ t + x0 {effects}", penalty="none").fit(solver="newton", **BY_FIRM)
        for effects in ("| firm + year", "+ C(firm) + C(year)")
    )
    np.testing.assert_allclose(absorbed.bse, dummies.bse[["t", "x0"]], rtol=1e-6)
    assert np.isnan(absorbed.bse["t"]) == (treated == 1)
    assert ("rests on one cluster" in " ".join(absorbed.notes)) == (treated == 1)


@pytest.mark.parametrize("slopes", [SLOPES[:1], SLOPES])
def test_the_overall_f_tests_the_slopes(slopes):
    right = " + ".join(slopes)
    res = berhureg.ols(f"y ~ {right} | firm", panel(), penalty="none").fit()
    peer = smf.ols(f"y ~ {right} + C(firm)", panel()).fit().f_test([f"{x} = 0" for x in slopes])
    assert [res.fvalue, res.f_pvalue] == pytest.approx([peer.fvalue, peer.pvalue])


@pytest.mark.parametrize(
    ("k_fixef", "error"),
    [("full", 0.18674137317), ("nonnested", 0.15214473074), ("none", 0.1502146983)],
)
def test_k_fixef_counts_as_pyfixest_does(k_fixef, error):
    """The figures are those of pyfixest 0.60, with `firm` as the nested factor."""
    built = berhureg.ols("y ~ x0 | firm + year", panel(40, 3), penalty="none")
    res = built.fit(cov_type="cluster", cov_kwds={"groups": "firm", "k_fixef": k_fixef})
    assert res.bse["x0"] == pytest.approx(error, rel=1e-8)
    assert not res.notes


def test_the_note_points_to_k_fixef_only_where_it_matters():
    short, long = (berhureg.ols("y ~ x0 | firm", panel(200, n), penalty="none") for n in (2, 8))
    (note,) = short.fit(**BY_FIRM).notes
    assert "1.41 times" in note
    assert "k_fixef" in note
    assert not long.fit(**BY_FIRM).notes
    with pytest.raises(berhureg.InputError, match="this model has none"):
        berhureg.ols("y ~ x0", panel()).fit(
            cov_type="cluster", cov_kwds={"groups": "firm", "k_fixef": "none"}
        )


def test_a_treatment_that_the_effects_absorb_is_blamed_on_them():
    with pytest.warns(berhureg.DataWarning):
        res = berhureg.ols("y ~ x0 + size | firm", panel().assign(size=lambda d: d.firm**2)).fit()
    with pytest.raises(berhureg.InputError, match=r"the absorbed factors \(firm\)"):
        res.double_selection("size")


def test_a_response_that_the_effects_absorb_is_constant():
    data = panel().assign(y=lambda d: np.log(d.firm + 2.0))
    res = berhureg.rlm(f"y ~ {RIGHT} | firm", data).fit()
    assert res.notes[0].startswith("The absorbed effects fit the response exactly")
    np.testing.assert_allclose(res.fittedvalues, data.y)


def two_way_peer(formula, data):
    groups = data[["firm", "year"]].to_numpy()
    return smf.ols(formula, data).fit(cov_type="cluster", cov_kwds={"groups": groups})


def test_two_way_errors_beside_dummies_equal_statsmodels():
    formula = "y ~ x0 + x1 + C(firm) + C(year)"
    res = berhureg.ols(formula, panel(), penalty="none").fit(**TWO_WAY)
    peer = two_way_peer(formula, panel())
    block = np.ix_(*[[res.params.index.get_loc(x) for x in ("x0", "x1")]] * 2)
    np.testing.assert_allclose(res.cov_params().values[block], peer.cov_params().values[block])
    assert res.t_test("x0 = x1").sd == pytest.approx(peer.t_test("x0 = x1").sd.item())


def test_a_negative_two_way_variance_gives_no_error_and_a_note(tmp_path):
    for seed in range(100):
        data = panel(6, 5, seed)
        variances = np.diag(two_way_peer(f"y ~ {RIGHT}", data).cov_params())
        if (variances[1:] < 0).any():
            break
    berhureg.ols(f"y ~ {RIGHT}", data, penalty="none").fit(**TWO_WAY).save(tmp_path / "saved")
    res = berhureg.load(tmp_path / "saved")
    np.testing.assert_allclose(res.bse**2, np.where(variances < 0, np.nan, variances))
    assert res.bse.isna().any()
    assert "variance is negative" in " ".join(res.notes)
    assert "bound" not in " ".join(res.notes)


@pytest.mark.filterwarnings("ignore::berhureg.TuningWarning")
def test_effective_degrees_of_freedom_hold_beside_levels_without_inliers():
    """A slight ridge uses one for each column, whether the levels are dummies or absorbed."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(80, 4)), columns=list("abcy")).assign(g=np.arange(80) // 4)
    data.loc[:7, "y"] += np.tile([-30, 30], 4)
    for right, options in ("| g", {}), ("+ C(g)", {"unpenalized": "C(g)"}):
        model = berhureg.rlm(f"y ~ a + b + c {right}", data, penalty="ridge", **options)
        res = model.fit([1e-6, 1e6], criterion="bic", solver="newton")
        np.testing.assert_allclose(res.path.table["df"], [19, 22], atol=0.01)
