"""Files and pickles of formats 3 and 4 open, and give what they gave when they were saved.

The fixtures were written by running this file on commits 2a3c81c and 0e91e09, and are never
regenerated.
"""

import io
import json
import pickle
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import berhureg
from berhureg.sklearn import PenalizedHuberRegressor, PenalizedLogisticClassifier
from berhureg.storage.migrations import FORMAT

FIXTURES = Path(__file__).parent.parent / "fixtures"
TERMS = " ~ x1 + x2 + x3 + g"


def table():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(90, 3)), columns=["x1", "x2", "x3"])
    data["twin"] = data.x1 + 0.05 * rng.normal(size=90)
    data["g"] = rng.choice(list("abc"), 90)
    data["firm"], data["year"] = np.divmod(np.arange(90), 6)
    data["w"] = rng.uniform(0.5, 2, 90)
    data["k"] = rng.integers(1, 4, 90)
    eta = data.x1 - 0.7 * data.x2 + (data.g == "b")
    data["y"] = eta + rng.normal(size=90)
    data["event"] = np.where(eta + rng.logistic(size=90) > 0, "yes", "no")
    data["count"] = rng.poisson(data.w * np.exp(eta / 2))
    data["holed"] = data.x1.mask(data.index % 7 == 0)
    data["label"] = data.g.mask(data.index % 11 == 0)
    data["wage"] = (5 + data.x3).mask(data.g == "b")
    data["typo"] = data.x2.mask(data.index == 4, 99.0)
    return data


def results(data):
    """Every kind of result that format 3 added."""
    holes = "y ~ holed + I(holed**2) + np.log(wage) + x2 + label"
    two_way = {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}}
    jackknife = {"cov_type": "CR3", "cov_kwds": {"groups": "firm"}}
    return {
        "logit": berhureg.logit("event" + TERMS, data).fit().relax(),
        "weighted logit": berhureg.logit("event" + TERMS, data, weights="w").fit(),
        "logit of trials": berhureg.logit("event" + TERMS, data, weights="k").fit(cv=3),
        "poisson": berhureg.poisson("count" + TERMS, data, exposure="w").fit(),
        "quantile": berhureg.quantreg("y" + TERMS, data, q=0.7, weights="w").fit(),
        "imputed": berhureg.rlm(holes, data, missing="impute").fit(),
        "imputed terms": berhureg.ols(holes, data, missing="impute", select="terms").fit().relax(),
        "cells": berhureg.ols("y ~ x1 + typo + x3", data, resistant="cells").fit(),
        "absorbed": berhureg.ols("y ~ x1 + x2 + x3 | firm + year", data).fit(**two_way),
        "absorbed huber": berhureg.rlm("y ~ x1 + x2 + x3 | firm", data).fit(**jackknife),
        "bundled": berhureg.ols("y ~ x1 + twin + x2 + x3", data).fit().relax(),
        "at most two": berhureg.rlm("y" + TERMS, data).fit(max_selected=2),
        "treatment": berhureg.ols("y" + TERMS, data).fit().double_selection("x2"),
    }


def results_of_format_4(data):
    """Those that hold what format 4 added or changed."""
    nonnested = {"cov_type": "cluster", "cov_kwds": {"groups": "firm", "k_fixef": "nonnested"}}
    gamma = berhureg.PenalizedHuber.from_formula("np.exp(y / 3)" + TERMS, data, "gamma")
    earlier = results(data)
    return {
        "gamma": gamma.fit(),
        "nonnested": berhureg.ols("y ~ x1 + x2 | firm", data).fit(**nonnested),
        **{name: earlier[name] for name in ("logit", "quantile", "imputed", "bundled")},
    }


def sparse_rows():
    rng = np.random.default_rng(3)
    return sparse.csr_array(rng.random((400, 30)) * (rng.random((400, 30)) < 0.05))


def others(data):
    from berhureg.design.data import limits

    X = sparse_rows()
    y = 4 * X.toarray()[:, 0] + np.random.default_rng(4).normal(0, 0.3, 400)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "is_better_sparse", lambda *_: True)
        held_sparse = berhureg.PenalizedHuber(y, X, "ls").fit()
    assert held_sparse._value.design.matrix.is_sparse
    res = berhureg.poisson("count" + TERMS, data).fit()
    return {
        "sparse": held_sparse,
        "bootstrap": res.bootstrap(3),
        "selective": res.selective(n_splits=3),
    }


def readings(saved, data):
    """What a user can read off a saved result without fitting again."""
    found = {"tidy": saved.tidy().select_dtypes("number")}
    if isinstance(saved, berhureg.PenalizedHuberResults):
        rows = data[:15] if saved.model.formula else sparse_rows()[:15]
        found |= {
            "predict": saved.predict(rows),
            "fitted": saved.fittedvalues,
            "pearson": saved.resid_pearson,
            "covariance": saved.cov_params(),
            "path": saved.path.table["criterion"],
            "scalars": [saved.lam, saved.nobs, saved.df_resid, saved.rsquared, saved.llf],
        }
        if not saved.fixed_effects:
            found["intervals"] = saved.get_prediction(rows).summary_frame()
    numbers = {key: np.ravel(values).astype(float).tolist() for key, values in found.items()}
    return {"numbers": numbers, "notes": getattr(saved, "notes", [])}


def member(name, number=3):
    with zipfile.ZipFile(FIXTURES / f"format-{number}.zip") as archive:
        return archive.read(name)


EXPECTED = {
    number: json.loads(member("expected.json", number)) for number in (3, 4) if number < FORMAT
}
DATA = pd.read_csv(io.BytesIO(member("table.csv"))) if EXPECTED else None


def opened(name, suffix, folder, number=3):
    content = member(name + suffix, number)
    if suffix == ".pickle":
        return pickle.loads(content)
    (folder / "saved").write_bytes(content)
    return berhureg.load(folder / "saved")


@pytest.mark.parametrize("suffix", [".berhureg", ".pickle"])
@pytest.mark.parametrize(
    ("number", "name"), [(n, name) for n in EXPECTED for name in EXPECTED[n]["results"]]
)
def test_a_result_opens_whole(number, name, suffix, tmp_path):
    saved = opened(name, suffix, tmp_path, number)
    expected = EXPECTED[number]["results"][name]
    for result in saved, pickle.loads(pickle.dumps(saved)):
        found = readings(result, DATA)
        assert found["notes"] == expected["notes"]
        for key, values in expected["numbers"].items():
            np.testing.assert_allclose(found["numbers"][key], values, 1e-8, 1e-10, err_msg=key)
    assert str(saved.summary()) == str(result.summary())


@pytest.mark.parametrize("suffix", [".berhureg", ".pickle"])
@pytest.mark.parametrize("number", EXPECTED)
def test_a_model_opens_and_fits(number, suffix, tmp_path):
    res = opened("model", suffix, tmp_path, number).fit(2.0)
    np.testing.assert_allclose(res.params, EXPECTED[number]["model"], atol=1e-7)


def test_an_imputed_result_goes_on_with_its_rows_and_its_model_imputes_afresh(tmp_path):
    saved = opened("imputed", ".berhureg", tmp_path)
    np.testing.assert_allclose(saved.refit().design_matrix(DATA), saved.design_matrix())
    afresh = saved.model.fit(solver="newton")
    assert list(afresh.params.index) == list(saved.params.index)
    np.testing.assert_allclose(afresh.predict(DATA), afresh.fittedvalues)
    assert not np.allclose(afresh.design_matrix(), saved.design_matrix())


@pytest.mark.parametrize("number", EXPECTED)
def test_the_estimators_open_and_predict(number):
    classifier, regressor = pickle.loads(member("estimators.pickle", number))
    X = DATA[["x1", "x2", "x3"]]
    np.testing.assert_allclose(classifier.predict_proba(X)[:, 1], EXPECTED[number]["classifier"])
    np.testing.assert_allclose(regressor.predict(X), EXPECTED[number]["regressor"])
    assert all("x1" in str(each.results_.summary()) for each in (classifier, regressor))


def write_fixture():
    text = table().round(4).to_csv(index=False)
    data = pd.read_csv(io.StringIO(text))
    saved = results(data) | others(data) if FORMAT == 3 else results_of_format_4(data)
    model = berhureg.poisson("count" + TERMS, data, exposure="w", bounds={"x3": (0, None)})
    X = data[["x1", "x2", "x3"]]
    classifier = PenalizedLogisticClassifier().fit(X, data.event, data.w)
    regressor = PenalizedHuberRegressor(loss="quantile", q=0.3).fit(X, data.y, data.k)
    expected = {
        "results": {name: readings(result, data) for name, result in saved.items()},
        "model": model.fit(2.0).params.tolist(),
        "classifier": classifier.predict_proba(X)[:, 1].tolist(),
        "regressor": regressor.predict(X).tolist(),
    }
    with (
        zipfile.ZipFile(FIXTURES / f"format-{FORMAT}.zip", "x", zipfile.ZIP_DEFLATED) as archive,
        tempfile.TemporaryDirectory() as folder,
    ):
        for name, thing in (saved | {"model": model}).items():
            thing.save(Path(folder, "saved"))
            archive.write(Path(folder, "saved"), f"{name}.berhureg")
            archive.writestr(f"{name}.pickle", pickle.dumps(thing))
        archive.writestr("estimators.pickle", pickle.dumps([classifier, regressor]))
        archive.writestr("table.csv", text)
        archive.writestr("expected.json", json.dumps(expected))


if __name__ == "__main__":
    write_fixture()
