"""Each feature works with each other one, or refuses with a clear error."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import arrays, model, simulate

import berhureg
from berhureg.design.data import limits
from berhureg.inference.effects import Effects
from berhureg.sklearn import PenalizedHuberRegressor

pytestmark = pytest.mark.usefixtures("short_grid")

ROWS = np.arange(90)
DATA = simulate(90, 4).assign(g=list("abc") * 30)
DATA["y"] += 3 * (DATA.g == "b")
HOLED = DATA.assign(x2=DATA.x2.mask(ROWS % 11 == 0), g=DATA.g.mask(ROWS % 17 == 0))
MISTYPED = DATA.assign(x3=DATA.x3.mask(ROWS % 30 == 4, 99.0))

# name: the model's options, the fit's options, and what is then called
FEATURES = {
    "least squares": ({"loss": "ls"}, {}, None),
    "weights": ({"weights": 1 + ROWS % 3 / 4}, {}, None),
    "frequencies": ({"freq_weights": 1 + ROWS % 2}, {}, None),
    "offset": ({"offset": np.sin(ROWS) / 9}, {}, None),
    "no intercept": ({"formula": "y ~ 0 + ."}, {}, None),
    "unpenalized": ({"unpenalized": "x4"}, {}, None),
    "constraints": ({"bounds": {"x2": (None, 0)}, "constraints": "x3 >= x4"}, {}, None),
    "elastic net": ({"penalty": "elastic-net"}, {"lam2": 0.1, "criterion": "ebic"}, None),
    "clusters": ({}, {"cov_type": "cluster", "cov_kwds": {"groups": ROWS // 4}}, None),
    "terms": ({"select": "terms"}, {}, None),
    "sparse": ({"sparse": True}, {}, None),
    "absorbed": ({"formula": "y ~ . | g"}, {}, None),
    "two-way": ({}, {"cov_type": "cluster", "cov_kwds": {"groups": (ROWS // 4, ROWS % 15)}}, None),
    "resistant": ({"resistant": True}, {}, None),
    "impute": ({"data": HOLED, "missing": "impute"}, {}, None),
    "cells": ({"data": MISTYPED, "resistant": "cells"}, {}, None),
    "CR3": ({}, {"cov_type": "CR3", "cov_kwds": {"groups": ROWS // 4}}, None),
    "HAC": ({}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}, None),
    "splits": ({}, {"cv": [(ROWS[:60], ROWS[60:])], "criterion": "cv"}, None),
    "max_selected": ({}, {"max_selected": 4, "lam": 3.0}, None),
    "relax": ({}, {}, lambda res: res.relax()),
    "at": ({}, {}, lambda res: res.at(res.lam / 2)),
    "refit": ({}, {}, lambda res: res.refit()),
    "double selection": ({}, {"lam": 9.0}, lambda res: res.double_selection("x1")),
    "bootstrap": ({}, {}, lambda res: res.bootstrap(2)),
    "conditional": ({}, {"lam": 9.0}, lambda res: res.selective()),
    "split": ({}, {}, lambda res: res.selective("split", n_splits=3)),
}
NAMES = list(FEATURES)
LAST_STEPS = set(NAMES[-3:])
REFUSED = {
    ("frequencies", "HAC"): "place in time",
    ("HAC", "bootstrap"): "dependence in time",
    ("HAC", "split"): "independent halves",
    ("resistant", "split"): "does not go with resistant",
    **dict.fromkeys(itertools.product(["impute", "cells"], NAMES[-2:]), "with imputed values"),
    **{
        pair: "does not go with absorbed"
        for other in ("constraints", "cells")
        for pair in itertools.permutations(["absorbed", other])
    },
    ("absorbed", "CR3"): "within one cluster",
    **dict.fromkeys(itertools.product(["two-way"], NAMES[-3:]), "wo sets of clusters"),
    ("refit", "conditional"): "before any refit",
    ("refit", "split"): "before any refit",
    ("refit", "double selection"): "before any refit",
    ("constraints", "double selection"): "does not go with bounds",
    **dict.fromkeys(itertools.product(["double selection"], NAMES[-2:]), "makes none"),
}
PAIRS = [
    pair
    for pair in itertools.combinations(NAMES, 2)
    if NAMES.index(pair[1]) >= NAMES.index("terms") and not set(pair) <= LAST_STEPS
]


PLAIN_EFFECT = model(DATA, "ls", penalty="none").fit(solver="newton").params["x1"]


def build(options):
    options = {"data": DATA} | options
    with pytest.MonkeyPatch.context() as patch:
        if options.pop("sparse", False):
            patch.setattr(limits, "is_better_sparse", lambda *_: True)
        return model(**options)


def run(pair):
    first, second = (FEATURES[name] for name in pair)
    solver = "auto" if "constraints" in pair else "newton"
    result = build(first[0] | second[0]).fit(solver=solver, **first[1] | second[1])
    for call in filter(None, (first[2], second[2])):
        result = call(result)
    return result


@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_a_pair_finds_the_effect_and_is_saved_whole(pair):
    if pair in REFUSED:
        with pytest.raises(berhureg.InputError, match=REFUSED[pair]):
            run(pair)
        return
    result = run(pair)
    assert result.params["x1"] == pytest.approx(PLAIN_EFFECT, rel=0.25)
    assert np.isfinite(result.conf_int().loc["x1"]).all()
    back = pickle.loads(pickle.dumps(result))
    assert str(back.summary()) == str(result.summary())
    if isinstance(result, berhureg.PenalizedHuberResults):
        assert result.converged
        data = (FEATURES[pair[0]][0] | FEATURES[pair[1]][0]).get("data", DATA)
        good = result.fittedvalues.index.difference(result.bad_cells["row"])
        pd.testing.assert_series_equal(back.predict(data)[good], result.fittedvalues[good])
        assert np.isfinite([back.llf, back.cooks_distance.max()]).all()
        # A two-way covariance need not be positive definite, and then has no joint test.
        assert "two-way" in pair or np.isfinite(back.fvalue)
        assert "x1" in back.wald_test_terms().table.index
        assert back.term_table().loc["x1", "p_value"] == pytest.approx(result.pvalues["x1"])
        offset = (FEATURES[pair[0]][0] | FEATURES[pair[1]][0]).get("offset", 0)
        offset = offset + sum(
            data[name].map(effects) for name, effects in back.fixed_effects.items()
        )
        coded = back.design_matrix(data) @ back.params + offset
        np.testing.assert_allclose(coded[good], result.fittedvalues[good])


NOISE = np.random.default_rng(1)
RESPONSES = {
    "quantile": DATA.y,
    "logit": DATA.y + NOISE.logistic(size=90) > 2,
    "poisson": NOISE.poisson(np.exp(1 + DATA.y / 4)),
}
NEEDS_NOISE = {"cells", "conditional"}


@pytest.mark.filterwarnings("ignore::berhureg.TuningWarning")
@pytest.mark.parametrize("loss", RESPONSES)
@pytest.mark.parametrize("name", NAMES[1:])
def test_a_feature_with_a_loss_that_is_not_additive(name, loss):
    options, settings, call = FEATURES[name]
    call = (lambda res: res.selective("conditional")) if name == "conditional" else call
    data = options.get("data", DATA).assign(y=RESPONSES[loss])

    def result():
        grid = {"lam": 0.5 if name == "max_selected" else [0.3, 1.0, 3.0]}
        res = build(options | {"data": data, "loss": loss}).fit(**settings | grid)
        return call(res) if call else res

    if name in NEEDS_NOISE or (name, loss) == ("absorbed", "quantile"):
        with pytest.raises(berhureg.InputError, match="a linear fit plus noise|no curvature"):
            result()
        return
    res = result()
    plain = model(DATA.assign(y=RESPONSES[loss]), loss, penalty="none").fit()
    assert abs(res.params["x1"] - plain.params["x1"]) < 2.5 * plain.bse["x1"]
    assert np.isfinite(res.conf_int().loc["x1"]).all()
    back = pickle.loads(pickle.dumps(res))
    assert str(back.summary()) == str(res.summary())
    if isinstance(res, berhureg.PenalizedHuberResults):
        assert res.path.table["gap"].max() < 1e-7
        pd.testing.assert_series_equal(back.predict(data), res.fittedvalues)
        assert np.isfinite([back.llf, back.cooks_distance.max(), back.rsquared]).all()
        assert back.term_table().loc["x1", "p_value"] == pytest.approx(res.pvalues["x1"])


@pytest.mark.parametrize("name", [name for name in NAMES if FEATURES[name][0]] + ["relax"])
def test_a_feature_has_effects_to_draw(name):
    options, settings, call = FEATURES[name]
    res = build(options).fit(**settings | {"lam": 3.0})
    res = call(res) if call else res
    effects = Effects(res._value, None)
    for variable in effects.strongest():
        effect = effects.effect(variable, 0.05)
        assert np.isfinite([effect.means, effect.widths]).all()
    effect = effects.effect("x1", 0.05)
    level = effect.partial - res.resid - res.params["x1"] * DATA.x1
    assert level.std() < 1e-9


def test_everything_at_once_is_drawn_and_saved_to_a_file(tmp_path):
    res = model(DATA, select="terms", resistant=True).fit().relax()
    assert {"g", "x1"} <= {text.get_text() for text in res.plot_path().axes[0].texts}
    assert [len(plot().axes) for plot in (res.plot_coefficients, res.plot_diagnostics)] == [1, 5]
    pyplot.close("all")
    for result in res, res.selective(), res.bootstrap(2):
        result.save(tmp_path / "saved")
        assert berhureg.load(tmp_path / "saved").tidy().equals(result.tidy())


@pytest.mark.parametrize("on", itertools.combinations(["relax", "resistant", "groups"], 2))
def test_the_estimator_is_the_same_model(on):
    X, y = arrays(simulate(tails=2))
    options = {
        "resistant": "resistant" in on,
        "groups": [0, 0, 1, 1, 2, 2] if "groups" in on else None,
    }
    estimator = PenalizedHuberRegressor(relax="relax" in on, **options).fit(X, y)
    res = berhureg.PenalizedHuber(y, X, **options).fit()
    np.testing.assert_allclose(
        estimator.predict(X), (res.relax() if "relax" in on else res).fittedvalues
    )
