"""Following a note's advice succeeds and removes the note, and no note advises what is refused."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special
from support import simulate

import berhureg
from berhureg.notes import influence
from notes.remedies import REMEDIES, Analysis, advice_in

pytestmark = pytest.mark.filterwarnings("ignore::berhureg.DataWarning")
RNG = np.random.default_rng(3)
DATA = simulate(120, 4).assign(
    g=np.arange(120) % 4, unit=np.arange(120) // 2, w=np.arange(120) % 3 + 1
)
DATA = DATA.assign(
    y=DATA.y + 3 * (DATA.g == 1),
    event=1 * (RNG.random(120) < special.expit(DATA.y - 1)),
    count=RNG.poisson(RNG.gamma(1, 5, 120) * np.exp(DATA.x1 / 5)),
    holed=DATA.x2.mask(DATA.index % 4 == 0),
    typo=DATA.x1.mask(DATA.index == 7, 60.0),
    treated=DATA.x4 + RNG.normal(size=120),
    sharp=1 * (DATA.x1 - DATA.x1.median() + 0.2 * RNG.normal(size=120) > 0),
    fanned=DATA.x2 + RNG.normal(size=120) * np.exp(1.2 * DATA.x1 / DATA.x1.std()),
)
ALL = "x1 + x2 + x3"
NONE = {"penalty": "none"}
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
TWO_WAY = {"cov_type": "cluster", "cov_kwds": {"groups": ["unit", "w"]}}
LAGS = {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}
WIDE_RIDGE = Analysis(simulate(30, 60), "y ~ .", "ls", {"penalty": "ridge"}, {"lam": 1.0})
CASES = {
    "Switch to cov_type='HC3'": WIDE_RIDGE.fit_with(**LAGS),
    "Switch to cov_type='CR3'": WIDE_RIDGE.fit_with(
        cov_type="cluster", cov_kwds={"groups": np.arange(30) // 2}
    ),
    "missing='impute' keeps": Analysis(DATA, "y ~ x1 + holed"),
    "use logit()": Analysis(DATA, "event ~ x1"),
    "use resistant=True": Analysis(DATA, "y ~ typo + x2 + x3", options=NONE),
    "use negativebinomial()": Analysis(DATA, "count ~ x1", "poisson"),
    "Leave alpha out": Analysis(DATA, "count ~ x1", sm.families.NegativeBinomial(alpha=0.01)),
    "With select='terms'": Analysis(
        DATA, f"y ~ {ALL} + C(g)", options={"penalty": "adaptive-lasso"}
    ),
    "noise: try relax()": Analysis(simulate(200, 40), "y ~ .", options={"penalty": "berhu"}),
    "in with `unpenalized`": Analysis(DATA, f"y ~ {ALL}", fit_options={"lam": 1e4}),
    "for that, use cov_type='HC1'": Analysis(DATA, "count ~ x1", "poisson"),
    "weights, use cov_type='HC1'": Analysis(DATA, "event ~ x1", "logit", {"weights": "w"}),
    "as freq_weights": Analysis(DATA, "event ~ x1", "logit", {"weights": "w"}, {"cov_type": "HC1"}),
    "Use cov_type='HC3'": Analysis(DATA, "sharp ~ x1", "logit", NONE, {"cov_type": "HC1"}),
    "'HC3' without resistant=True": Analysis(DATA, "fanned ~ x1 + x2", "ls", {"resistant": True}),
    "use double_selection": Analysis(
        DATA, f"y ~ treated + {ALL} + x4", "ls", {"unpenalized": "treated"}, {"lam": 30.0}
    ).followed_by(lambda res: res.refit()),
    "'k_fixef': 'nonnested'": Analysis(DATA, "y ~ x1 | unit", "ls", NONE, CLUSTERS),
    "Compare with ols()": Analysis(DATA[:16], f"y ~ {ALL}", "huber", NONE),
}


@pytest.mark.parametrize("advice", CASES)
def test_following_the_advice_removes_the_note(advice):
    given = {remedy.advice: followed for remedy, followed in advice_in(CASES[advice])}
    remedy = next(remedy for remedy in REMEDIES if remedy.advice == advice)
    assert any(remedy.note in note for note in CASES[advice].notes)
    left = [note for note in given[advice].notes if not note.startswith("P-values")]
    assert not any(remedy.note in note for note in left)


SILENT = [
    ("impute", Analysis(DATA, "holed ~ I(holed > 0) + x1")),
    ("negativebinomial", Analysis(DATA, "I(count / 3) ~ x1", "poisson", {"weights": "w"})),
    ("HC1", Analysis(DATA, "count ~ x1", "poisson", fit_options=CLUSTERS)),
    (
        "select=",
        Analysis(DATA, f"y ~ {ALL} + C(g)", "ls", {"unpenalized": "C(g)[T.1]"}, {"lam": 99}),
    ),
    ("selective()", Analysis(DATA, f"y ~ {ALL} | g", fit_options=CLUSTERS)),
    ("selective()", Analysis(DATA, f"y ~ {ALL}", fit_options=TWO_WAY)),
    ("bootstrap()", Analysis(DATA, f"y ~ {ALL}", fit_options=TWO_WAY)),
    ("selective()", Analysis(DATA, "event ~ x1", "logit", fit_options=LAGS)),
    ("relax()", Analysis(DATA, f"y ~ {ALL}", fit_options={"max_selected": 1})),
]


@pytest.mark.parametrize(("words", "analysis"), SILENT)
def test_no_note_advises_what_is_refused_or_in_use(words, analysis):
    assert analysis.notes
    assert words not in " ".join(analysis.notes)


@pytest.mark.parametrize("n", [15, 40, 400])
def test_rows_are_named_when_they_move_a_slope_and_only_then(n):
    """A row goes out along x1 by ever more, and off the line. statsmodels refits without it."""
    verdicts = set()
    for distance in 0, 1, 2, 4, 8, 16, 64:
        data = simulate(n, 2, seed=n)
        data.loc[3, ["x1", "y"]] += [distance * data.x1.std(), -distance / 2]
        whole, rest = (smf.ols("y ~ x1 + x2", rows).fit() for rows in (data, data.drop(3)))
        is_named = "drive this fit: 3." in " ".join(Analysis(data, "y ~ .", options=NONE).notes)
        verdicts.add(is_named)
        if is_named:
            assert ((whole.params - rest.params) / whole.bse)[1:].abs().max() > 1
        else:
            assert whole.get_influence().cooks_distance[0][3] < 2.1
    assert verdicts == {True, False}


def test_a_crowd_of_bad_leverage_points_is_counted_and_not_listed():
    data = simulate(300, 3)
    data.loc[:59, "x1"] += 40
    (note,) = berhureg.ols("y ~ .", data, **NONE).fit(solver="newton").notes
    assert note.startswith("60 rows with extreme predictors") and "slope of x1" in note


def test_gaussian_noise_has_its_share_beyond_three_sigma_and_no_note():
    analysis = Analysis(simulate(3000, 3), "y ~ .", "huber", NONE)
    assert len(analysis.results.outliers()) > 0
    assert len(analysis.notes) == 1
    assert "beyond 3 sigma" in Analysis(simulate(3000, 3, tails=3), "y ~ .", "huber", NONE).notes[0]


def test_the_note_on_influential_rows_sees_through_a_bundle():
    data = simulate(80, 4, correlation=0.0).assign(y=np.sin(np.arange(80.0)))
    data[:1] += data.std() * [40, 40, 40, 40, 9]
    res = Analysis(data, "y ~ .", "huber").results.relax()
    assert res.bundles
    assert "drive this fit" in " ".join(res.notes)


@pytest.mark.parametrize("family", [sm.families.Binomial, sm.families.Poisson])
def test_the_suspects_have_statsmodels_cooks_distances(family, monkeypatch):
    found = []
    distances = influence._Step.distances
    monkeypatch.setattr(
        influence._Step, "distances", lambda step, _: found.append(distances(step, 1.0)) or found[0]
    )
    loss = "logit" if family is sm.families.Binomial else "poisson"
    assert Analysis(DATA, "event ~ x1 + x2", loss, NONE | {"offset": "x3"}).results.converged
    peer = smf.glm("event ~ x1 + x2", DATA, family=family(), offset=DATA.x3).fit()
    np.testing.assert_allclose(found[0], peer.get_influence().cooks_distance[0], rtol=1e-3)


@pytest.mark.parametrize("cov_type", ["HC1", "HC3"])
def test_a_gross_row_does_not_hide_behind_the_robust_errors_that_it_inflates(cov_type):
    data = simulate(40, 2)
    data.loc[3, "x1"] += 9 * data.x1.std()
    assert (
        "drive this fit: 3." in Analysis(data, "y ~ .", "ls", NONE, {"cov_type": cov_type}).notes[0]
    )


def test_suspects_that_move_nothing_are_not_named(monkeypatch):
    monkeypatch.setattr(influence, "rows_that_hold", lambda *_: (np.arange(2), np.arange(1, 2)))
    assert not Analysis(DATA, f"y ~ {ALL}", options=NONE).results.notes


def test_rows_that_pull_opposite_ways_do_not_hide_each_other():
    data = simulate(60, 2)
    data.loc[3, ["x1", "y"]] += [6 * data.x1.std(), -3]
    data.loc[60] = data.loc[3]
    data.loc[60, "y"] = 2 * smf.ols("y ~ x1 + x2", data.drop([3, 60])).fit().predict(data)[3]
    data.loc[60, "y"] -= data.y[3]
    assert re.search(r"drive this fit: (3|60)\.", Analysis(data, "y ~ .", "ls", NONE).notes[0])


@pytest.mark.parametrize("loss", ["ls", "huber"])
def test_absorbed_effects_name_the_rows_that_dummies_do(loss):
    data = simulate(100, 2).assign(g=np.arange(100) % 5)
    data.loc[:5, "x1"] += 12 * data.x1.std()
    for right in "x1 + x2 | g", "x1 + x2 + C(g)":
        rows = re.search("fit: (.*?)\\. ", Analysis(data, f"y ~ {right}", loss, NONE).notes[0])[1]
        assert sorted(rows.split(", ")) == list("012345")
