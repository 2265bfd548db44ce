"""Models and results survive files, pickles and copies."""

import copy
import inspect
import io
import json
import pickle
import pickletools
import subprocess
import sys
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

import berhureg
from berhureg.storage import schema

FIXTURES = Path(__file__).parent.parent / "fixtures"
FORMULA = "lpsa ~ poly(lcavol, 2) + scale(lweight) + bs(age, df=4) + C(svi) + I(lcp * unit)"


@pytest.fixture
def res(prostate):
    unit = 2.0  # noqa: F841 (the formula reads it)
    data = prostate.assign(secret=987654.321)
    built = berhureg.rlm(FORMULA, data, weights="gleason", unpenalized="svi")
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": data.age // 5}}
    return built.fit(cv=np.arange(97) % 3, solver="newton", **clusters)


def through_file(thing, path):
    thing.save(path)
    return berhureg.load(path)


def through_joblib(thing, path):
    joblib.dump(thing, path)
    return joblib.load(path)


ROUTES = {
    "save": through_file,
    "joblib": through_joblib,
    "pickle": lambda thing, _: pickle.loads(pickle.dumps(thing)),
    "deepcopy": lambda thing, _: copy.deepcopy(thing),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_result_comes_back_whole(res, route, prostate, tmp_path):
    back = ROUTES[route](res, tmp_path / "saved")
    assert str(back.summary()) == str(res.summary())
    for read in (
        lambda r: r.path.table,
        lambda r: r.cov_params(),
        lambda r: r.get_prediction(prostate[::9]).summary_frame(),
        lambda r: r.outliers(2),
        lambda r: r.refit().tidy(),
        lambda r: r.bootstrap(2).draws,
    ):
        pd.testing.assert_frame_equal(read(back), read(res), check_exact=True)


@pytest.mark.parametrize("route", ROUTES)
def test_a_model_comes_back_whole(route, prostate, tmp_path):
    built = berhureg.PenalizedHuber(
        prostate.lpsa, prostate[["lcavol", "age"]], M=2.0, bounds={"age": (0.01, None)}
    )
    back = ROUTES[route](built, tmp_path / "saved")
    assert str(back.fit(1.0).summary()) == str(built.fit(1.0).summary())


@pytest.mark.parametrize("route", ROUTES)
def test_a_bootstrap_comes_back_whole(res, route, tmp_path):
    boot = res.bootstrap(3)
    back = ROUTES[route](boot, tmp_path / "saved")
    pd.testing.assert_frame_equal(back.draws, boot.draws, check_exact=True)
    assert str(back.summary()) == str(boot.summary())


def test_a_new_process_prints_and_predicts_the_same(res, prostate, tmp_path):
    res.save(tmp_path / "saved")
    (tmp_path / "pickled").write_bytes(pickle.dumps(res))
    script = """
import pickle, berhureg
unit = 99
for res in (berhureg.load("saved"), pickle.loads(open("pickled", "rb").read())):
    print(res.summary(), res.predict(berhureg.datasets.load_prostate()[:5]).tolist())
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed == f"{res.summary()} {res.predict(prostate[:5]).tolist()}\n" * 2


def test_a_pickle_holds_no_unused_column_and_names_no_internal_class(res):
    pickled = pickle.dumps(res)
    texts = [value for _, value, _ in pickletools.genops(pickled) if isinstance(value, str)]
    assert [text for text in texts if text.startswith("berhureg")] == ["berhureg"]
    assert not {"secret", "pgg45"} & set(texts)
    assert np.float64(987654.321).tobytes() not in pickled


def test_a_local_function_can_be_copied_but_not_saved(prostate, tmp_path):
    def double(values):
        return 2 * values

    res = berhureg.ols("lpsa ~ double(lcavol)", prostate).fit(1.0)
    assert copy.deepcopy(res).predict(prostate).equals(res.predict(prostate))
    with pytest.raises(berhureg.StorageError, match="Cannot save 'double'"):
        res.save(tmp_path / "saved")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda state: state.update(format=9), "format 9 by a newer berhureg"),
        (lambda state: state.pop("record"), "damaged or incomplete"),
    ],
)
def test_a_newer_or_incomplete_file_is_refused(edit, message, tmp_path):
    buffer = io.BytesIO()
    with (
        zipfile.ZipFile(FIXTURES / "format-1.berhureg") as old,
        zipfile.ZipFile(buffer, "w") as new,
    ):
        for name in old.namelist():
            content = old.read(name)
            if name == "state.json":
                edit(state := json.loads(content))
                content = json.dumps(state)
            new.writestr(name, content)
    (tmp_path / "saved").write_bytes(buffer.getvalue())
    with pytest.raises(berhureg.StorageError, match=message):
        berhureg.load(tmp_path / "saved")


@pytest.mark.parametrize("name", ["format-1.berhureg", "format-1.pickle"])
def test_format_1_still_opens(name, prostate):
    """These files are never regenerated. The JSON holds what the result gave when it was saved."""
    path = FIXTURES / name
    res = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else berhureg.load(path)
    expected = json.loads((FIXTURES / "format-1.json").read_text())
    frame = res.get_prediction(prostate[::20]).summary_frame()
    np.testing.assert_allclose(frame, expected["predictions"], rtol=1e-9)
    np.testing.assert_allclose(res.tidy().iloc[:, :6], np.array(expected["tidy"], float), rtol=1e-9)
    np.testing.assert_allclose(res.path.table["criterion"], expected["criterion"], rtol=1e-12)
    assert res.model.formula in " ".join(str(res.summary()).split())
    np.testing.assert_allclose(res.model.fit(res.lam).params, res.params, atol=1e-7)
    assert res.refit().selected == res.selected


def test_a_format_1_bootstrap_still_opens():
    boot = berhureg.load(FIXTURES / "format-1-bootstrap.berhureg")
    expected = json.loads((FIXTURES / "format-1.json").read_text())
    np.testing.assert_allclose(boot.tidy(), expected["bootstrap"], rtol=1e-12)
    assert "8 clusters" in str(boot.summary())


def test_every_other_pickle_of_format_1_still_opens():
    pickles = pickle.loads((FIXTURES / "format-1-others.pickle").read_bytes())
    old = {name: pickle.loads(content) for name, content in pickles.items()}
    expected = old["expected"]
    with pytest.warns(berhureg.TuningWarning):
        res = old["model"].fit([0.1, 5, 20, 60], criterion="cv")
    np.testing.assert_allclose(res.params, expected["params"], atol=1e-7)
    np.testing.assert_allclose(old["bootstrap"].params, expected["params"])
    np.testing.assert_allclose(old["path"].params, res.path.params, atol=1e-7)
    np.testing.assert_allclose(old["prediction"].summary_frame(), expected["frame"])
    np.testing.assert_allclose(old["estimator"].predict(np.ones((1, 2))), expected["predict"])
    assert "lam=5.0" in repr(old["estimator"])
    assert "Huber Regression Results" in old["summary"].as_text()


def test_the_schema_has_a_key_for_every_field():
    pending = list(schema._KINDS.values())
    for record in pending:
        pending += [part for part in record.parts.values() if part.fields]
        build = record.build
        derived = {"hierarchy", "deals_copies", *["projection"] * (build is schema.Model)}
        fields = set(inspect.signature(build).parameters) - derived
        assert set(record.fields.values()) == fields


@pytest.mark.parametrize("kind", ["results", "selective", "bootstrap"])
def test_format_2_still_opens(kind):
    """A relaxed, resistant fit by terms. Its files and the JSON are never regenerated."""
    saved = berhureg.load(FIXTURES / f"format-2-{kind}.berhureg")
    expected = json.loads((FIXTURES / "format-2.json").read_text())
    table = saved.tidy().select_dtypes("number")
    np.testing.assert_allclose(table, expected[kind], rtol=1e-7)
    if kind == "results":
        assert saved.bundles == [["lcavol", "twin"]]
        assert saved.selected_terms == expected["terms"]
        assert saved.rejected[5] and saved.cov_type == "cluster"
        assert "errors that assume they share" in saved.notes[-1]
        assert saved.tidy_bundles()["statistic"].item() == pytest.approx(saved.tvalues["lcavol"])
        assert saved.at(saved.lam).fittedvalues.corr(saved.fittedvalues) > 0.98
