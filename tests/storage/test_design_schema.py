"""A design survives as plain data."""

import datetime
import decimal
import json
import uuid
import zipfile

import numpy as np
import pandas as pd
import patsy
import pytest
import scipy.special
import scipy.stats
from design import support
from design.support import N, all_columns, assert_same, build, frame, with_cell

from berhureg.design import design_from_arrays
from berhureg.errors import StorageError
from berhureg.storage.archive import read_state, write_state
from berhureg.storage.design_schema import design_from_state, design_to_state
from berhureg.storage.migrations import FORMAT

DATES = pd.date_range("2020-03-20", periods=N, name="when")


@pytest.fixture
def reload(tmp_path):
    def through_a_file(design):
        write_state({"format": FORMAT, "design": design_to_state(design)}, tmp_path / "saved")
        return design_from_state(read_state(tmp_path / "saved")["design"])

    return through_a_file


NAMESPACE = {
    "knots": np.array([2.0, 3.0]),
    "order": ("c", "a", "b"),
    "scores": {"a": 1.0, "b": 4.0, "c": float("5")},
    "means": pd.Series({"a": 1.0, "b": 4.0, "c": 9.0}),
    "start": pd.Timestamp("2020-01-01"),
    "coding": patsy.Treatment("b"),
    "cube": support.cube,
    "expit": scipy.special.expit,
    "stats": scipy.stats,
    "outside": np.arange(N),
}


@pytest.mark.parametrize(
    "terms",
    [
        ". - when",
        "g * C(k, Sum) * x",
        "poly(x, 3) + scale(z) + center(k) + I(x - mean(x))",
        "bs(x, knots=knots) + ns(z, 3) + te(cr(x, 3), cc(z, 3), constraints='center')",
        "C(g, coding, levels=order) + offset(log(x))",
        "g.map(scores) + g.map(means)",
        "cube(x) + expit(z) + np.log(x) + stats.norm.cdf(z)",
        "pd.cut(x, [0, 3, 9]) + C(when > start) + I((when - start).dt.days)",
        "C(when) + I(class * `a b`) + I(k * outside)",
        "I(x - x.mean()) + ifelse(is.na(x), 0, x)",
    ],
)
def test_a_loaded_design_is_the_same_and_predicts_the_same(terms, reload):
    data = with_cell("y", np.nan).assign(when=DATES[np.arange(N) % 2], **{"class": 2, "a b": 3})
    design = build(f"y ~ {terms}", data, NAMESPACE, weights="x", freq_weights="k", offset="z")
    loaded = reload(design)
    assert_same(loaded, design)
    for name in ("endog_name", "intercept", "terms", "n_missing", "formula"):
        assert getattr(loaded, name) == getattr(design, name)
    for name in ("weights", "freq_weights", "offset"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(design, name))
    assert loaded.exog.flags.f_contiguous
    assert not loaded.exog.flags.writeable
    assert list(loaded.align(list(data.g), "cv")) == list(data.g[design.row_labels])
    new = data.assign(outside=1) if "x.mean" in terms else data.loc[design.row_labels]
    expected, found = (all_columns(d, new.assign(outside=1)) for d in (design, loaded))
    np.testing.assert_array_equal(found.matrix.block(), expected.matrix.block())
    np.testing.assert_array_equal(found.offset, expected.offset)


def test_a_design_from_arrays_keeps_its_layout(reload):
    design = reload(design_from_arrays(frame().y, frame()[["x", "z"]]))
    assert all_columns(design, {"z": 6, "x": 5}).matrix.block().tolist() == [[1, 5, 6]]
    assert design.columns_of(0, "unpenalized") == [1]


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(0, 2 * N, 2, name="row"),
        pd.Index([None, *(f"r{i}" for i in range(1, N))]),
        pd.Index([f"r{i}" for i in range(N)], dtype="string"),
        pd.Index([f"r{i}" for i in range(N)], dtype=object),
        pd.Index([None, *range(1, N)], dtype="Int64"),
        pd.Index([np.nan, *range(1, N)]),
        pd.Index([1, "a", (2, "b"), b"c", decimal.Decimal("1.5"), uuid.UUID(int=1)] * 5),
        pd.Index(DATES.date),
        DATES,
        DATES.as_unit("s").tz_localize("Europe/Paris"),
        DATES.tz_localize("UTC"),
        DATES.tz_localize(datetime.timezone(datetime.timedelta(hours=-3.5))),
        DATES - DATES[0],
        DATES.to_period("M"),
        pd.interval_range(0, N),
        pd.CategoricalIndex(list("ba") * 15, categories=["b", "a"], ordered=True),
        pd.MultiIndex.from_arrays([list("ab") * 15, DATES], names=["site", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_row_labels_survive(index, reload):
    design = build("y ~ log(x)", frame().set_axis(index))
    labels = reload(design).row_labels
    pd.testing.assert_index_equal(labels, index, exact=True)
    assert getattr(labels, "freq", None) == getattr(index, "freq", None)


def test_the_state_holds_no_unused_column_and_names_no_class_of_ours(tmp_path):
    data = frame(secret=123456.789, private="confidential")
    state = design_to_state(
        build("y ~ . - secret - private + log(x)", data, {"unused": "classified"})
    )
    write_state({**state, "format": FORMAT, "formula": None}, tmp_path / "saved")
    with zipfile.ZipFile(tmp_path / "saved") as archive:
        content = b"".join(archive.read(name) for name in archive.namelist())
        assert json.loads(archive.read("state.json"))["endog_name"] == "y"
    for word in (b"secret", b"private", b"confidential", b"classified", b"berhureg"):
        assert word not in content
    assert np.float64(123456.789).tobytes() not in content


class Scaler:
    def apply(self, values):
        return 2 * values


def in_main(values):
    return 2 * values


in_main.__module__ = "__main__"


@pytest.mark.parametrize("function", [lambda values: 2 * values, Scaler().apply, in_main])
def test_a_function_that_cannot_be_imported_is_refused_by_name(function):
    design = build("y ~ twice(x)", namespace={"twice": function})
    with pytest.raises(StorageError, match=r"Cannot save 'twice' in twice\(x\).*import"):
        design_to_state(design)
    assert all_columns(design, {"x": 4}).matrix.block().tolist() == [[1, 8]]


def test_a_function_that_changed_or_vanished_is_noticed_on_loading(monkeypatch):
    state = design_to_state(build("y ~ cube(x)", namespace=NAMESPACE))
    monkeypatch.setattr(support, "cube", np.square)
    with pytest.raises(StorageError, match=r"cube\(x\) no longer gives"):
        design_from_state(state)
    monkeypatch.delattr(support, "cube")
    with pytest.raises(StorageError, match="support.cube, which cannot be imported"):
        design_from_state(state)


@pytest.mark.parametrize("damage", [{"exog_names": ["x"]}, {"blocks": [{}]}, {"terms": None}])
def test_an_inconsistent_state_is_refused(damage):
    with pytest.raises(StorageError, match="cannot be rebuilt"):
        design_from_state(design_to_state(build("y ~ x + g")) | damage)
