"""Sparse designs give what dense ones give, and are never made dense on the way."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import each_loss, model, simulate

import berhureg
from berhureg.design.data import limits
from berhureg.matrices import ALL, SparseMatrix, grams
from berhureg.matrices.data import Data
from berhureg.sklearn import PenalizedHuberRegressor
from berhureg.tuning import information

RNG = np.random.default_rng(0)
DATA = simulate(900, 3, tails=3).assign(
    g=RNG.geometric(0.08, 900), h=RNG.choice(list("abcdef"), 900), w=RNG.uniform(0.5, 2, 900)
)
DATA["y"] += 3 * (DATA.g % 5 == 2) + 2 * (DATA.h == "c")
DATA["x2"] += 1e7
FORMULA = "y ~ x1 + x2 + x3 + C(g) + h + h:x1"
CLUSTERS = {"groups": np.arange(900) // 20}
CASES = {
    "default": ({}, {}, None),
    "weights": ({"weights": "w", "freq_weights": 1 + np.arange(900) % 2}, {}, None),
    "no intercept": ({"formula": "y ~ 0 + C(g) + x1 + C(h, Sum):x3"}, {}, None),
    "unpenalized": ({"unpenalized": ["x2", "h"]}, {"cov_type": "HC3"}, None),
    "no penalty": ({"penalty": "none"}, {"cov_type": "cluster", "cov_kwds": CLUSTERS}, None),
    "ridge": ({"penalty": "ridge"}, {"lam": [1.0, 30.0, 900.0], "criterion": "aic"}, None),
    "terms": ({"select": "terms"}, {"lam": 20.0}, None),
    "bounds": ({"bounds": {"x3": (None, 0)}, "formula": "y ~ x1 + x3 + h"}, {"lam": 20.0}, None),
    "folds": ({"penalty": "berhu"}, {"cv": 2, "lam": [3.0, 30.0, 100.0]}, None),
    "relax": ({}, {"cov_type": "CR3", "cov_kwds": CLUSTERS}, lambda res: res.relax()),
    "resistant": ({"resistant": True, "formula": "y ~ x1 + x2 + h"}, {"lam": 9.0}, None),
}


@pytest.fixture
def store_sparse(monkeypatch):
    return lambda: monkeypatch.setattr(limits, "is_better_sparse", lambda *_: True)


def run(case, loss):
    options, fit_options, call = CASES[case]
    solver = "auto" if "bounds" in options else "newton"
    res = model(DATA, loss, **{"formula": FORMULA} | options).fit(solver=solver, **fit_options)
    return call(res) if call else res


def assert_same(res, expected, data):
    assert res.model._value.design.matrix.is_sparse
    assert not expected.model._value.design.matrix.is_sparse
    assert res.selected == expected.selected
    assert res.path.table["gap"].max() < 1e-7
    np.testing.assert_allclose(res.predict(data), expected.fittedvalues, atol=1e-6)
    np.testing.assert_allclose(res.params[1:], expected.params[1:], atol=1e-6)
    np.testing.assert_allclose(res.bse, expected.bse, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::berhureg.TuningWarning")
@each_loss
@pytest.mark.parametrize("case", CASES)
@pytest.mark.usefixtures("short_grid")
def test_a_sparse_design_equals_the_dense_one(case, loss, store_sparse):
    if (case, loss) == ("no penalty", "huber"):
        case = "default"  # a level with two outlying rows has no one estimate
    expected = run(case, loss)
    frame = expected.get_prediction(DATA[:50]).summary_frame()
    store_sparse()
    res = pickle.loads(pickle.dumps(run(case, loss)))
    assert_same(res, expected, DATA)
    assert case == "bounds" or (res.path.table["solver"] == "newton").all()
    np.testing.assert_array_equal(res.model.exog, expected.model.exog)
    np.testing.assert_allclose(res.leverage, expected.leverage, atol=1e-7)
    np.testing.assert_allclose(res.get_prediction(DATA[:50]).summary_frame(), frame, atol=1e-5)


@each_loss
@pytest.mark.parametrize("most_pairs", [0, 99])
def test_conjugate_gradients_equal_the_dense_route(loss, most_pairs, store_sparse, monkeypatch):
    expected = run("weights", loss)
    store_sparse()
    monkeypatch.setattr(grams, "_WIDEST_COMPLEMENT", 0)
    monkeypatch.setattr(grams, "_MOST_PAIRS", most_pairs)
    monkeypatch.setattr(grams.BlockGram, "solver", None)
    assert_same(run("weights", loss), expected, DATA)


def sparse_data(n=3000, p=300, seed=1):
    rng = np.random.default_rng(seed)
    X = sparse.csr_array(rng.normal(size=(n, p)) * (rng.random((n, p)) < 0.02))
    return X[:, :10] @ np.full(10, 2.0) + rng.normal(size=n), X


@each_loss
def test_a_huge_problem_finds_the_effects_with_no_array_of_its_size(
    loss, store_sparse, monkeypatch
):
    y, X = sparse_data()
    store_sparse()
    monkeypatch.setattr("berhureg.matrices.data.WIDEST_SQUARE", 100)
    monkeypatch.setattr(information, "_TURN_COLUMNS", 30)
    monkeypatch.setattr(Data, "gram", property(_unless_narrow(Data.gram.func)))
    monkeypatch.setattr(SparseMatrix, "block", _unless_large(SparseMatrix.block))
    for penalty in ("adaptive-berhu", "adaptive-lasso"):
        res = berhureg.PenalizedHuber(y, X, loss, penalty=penalty).fit()
        assert res.converged
        assert res.relax().selected == [f"x{j}" for j in range(1, 11)]
    assert len(res.path.lams) < 100
    monkeypatch.setattr(information, "_TURN_COLUMNS", 999)
    assert res.lam == res.model.fit().lam
    np.testing.assert_allclose(res.predict(X), res.fittedvalues)
    assert (res.bootstrap(2).selection_frequency[1:11] == 1).all()


def _unless_narrow(gram):
    return lambda self: gram(self) if self.width <= 100 else pytest.fail("a square array")


def _unless_large(block):
    def guarded(self, rows=ALL, columns=ALL):
        values = block(self, rows, columns)
        assert values.size <= 200_000
        return values

    return guarded


def test_the_krylov_pilot_is_near_the_exact_one(store_sparse, monkeypatch):
    y, X = sparse_data()
    options = {"loss": "ls", "pilot": "ridge"}
    exact = berhureg.PenalizedHuber(y, X, **options).fit(50.0, solver="newton")
    store_sparse()
    monkeypatch.setattr("berhureg.matrices.data.WIDEST_SQUARE", 100)
    res = berhureg.PenalizedHuber(y, X, **options).fit(50.0)
    ratios = res.penalty_weights[:10] / exact.penalty_weights[:10]
    assert 0 < (ratios - 1).abs().max() < 0.02


def test_sparse_input_is_checked_and_not_changed(store_sparse):
    y, X = sparse_data(400, 30)
    X = sparse.coo_matrix(sparse.hstack([X, np.full((400, 1), 2.0)]))
    X.data[0] = np.nan
    given = X.copy()
    expected = berhureg.PenalizedHuber(y, X, missing="drop").fit(solver="newton")
    store_sparse()
    res = berhureg.PenalizedHuber(y, X, missing="drop").fit()
    assert list(res.params.index) == list(expected.params.index)
    np.testing.assert_allclose(res.params, expected.params, atol=1e-6)
    assert np.array_equal(X.data, given.data, equal_nan=True)
    with pytest.raises(berhureg.InputError, match=r"is missing \(NaN\) in row"):
        berhureg.PenalizedHuber(y, X)
    with pytest.raises(berhureg.InputError, match="30 columns, but the model was given 31"):
        res.predict(X.tocsr()[:, 1:])
    X.data[0] = np.inf
    with pytest.raises(berhureg.InputError, match="is inf in row"):
        berhureg.PenalizedHuber(y, X)


def untidy(form, kind):
    """Return a response, and a matrix that keeps as many flaws as its format can hold.

    They are indices out of order, cells stored twice, and stored zeros.
    """
    rng = np.random.default_rng(0)
    values = rng.normal(size=240) * (np.arange(240) % 7 > 0)
    rows, columns = np.repeat(np.arange(60), 4), rng.integers(6, size=240)
    by_column = np.lexsort((-rows, columns))
    starts = np.searchsorted(columns[by_column], np.arange(7))
    coordinates = sparse.coo_array((values, (rows, columns)), (60, 6))
    stored = {
        "csr": (values, columns, np.arange(0, 241, 4)),
        "bsr": (values.reshape(-1, 1, 1), columns, np.arange(0, 241, 4)),
        "csc": (values[by_column], rows[by_column], starts),
        "coo": (values, (rows, columns)),
    }
    y = coordinates @ np.arange(6.0) + rng.normal(size=60)
    build = getattr(sparse, f"{form}_{kind}")
    return y, build(stored[form], shape=(60, 6)) if form in stored else build(coordinates)


def stored_bytes(matrix):
    if matrix.format == "dok":
        return pickle.dumps(list(matrix.items()))
    parts = ("data", "indices", "indptr", "row", "col", "rows", "offsets")
    return [pickle.dumps(getattr(matrix, part, None)) for part in parts]


@pytest.mark.parametrize("stays_sparse", [False, True])
@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
def test_no_bit_of_the_users_matrix_changes(form, kind, stays_sparse, store_sparse):
    y, X = untidy(form, kind)
    before = stored_bytes(X)
    cells = X.copy().toarray()
    expected = cells @ np.linalg.lstsq(cells, y, rcond=None)[0]
    if stays_sparse:
        store_sparse()
    res = berhureg.PenalizedHuber(y, X, "ls", False, penalty="none").fit(solver="newton")
    estimator = PenalizedHuberRegressor(loss="ls", penalty="none", fit_intercept=False)
    assert res.model._value.design.matrix.is_sparse == stays_sparse
    assert stored_bytes(X) == before
    for predict in (
        res.predict,
        lambda X: res.get_prediction(X).predicted_mean,
        lambda X: estimator.fit(X, y).predict(X),
    ):
        np.testing.assert_allclose(predict(X), expected, atol=1e-6)
        assert stored_bytes(X) == before


def test_new_rows_with_holes_or_new_levels(store_sparse):
    store_sparse()
    res = run("default", "ls")
    new = DATA[:4].assign(g=[1, np.nan, 2, 3], x1=[0, 0, np.nan, 0])
    assert res.predict(new).isna().tolist() == [False, True, True, False]
    with pytest.raises(berhureg.InputError, match="not one of its levels"):
        res.predict(DATA[:4].assign(g=999))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resistant": True}, "`resistant` needs it as an array"),
        ({"missing": "impute"}, "Imputing values needs it as an array"),
        ({"penalty": "none"}, "Absorb the large factors"),
        ({"select": "terms"}, "Absorb it"),
    ],
)
def test_the_size_limit_counts_what_is_stored(options, message):
    data = pd.DataFrame({"g": np.arange(150_000) % 7000, "y": np.arange(150_000.0) % 11})
    with pytest.raises(berhureg.InputError, match=message):
        berhureg.ols("y ~ C(g)", data, **options)
    if "resistant" in options:
        built = berhureg.ols("y ~ C(g)", data)
        assert "150000 rows" in repr(built).replace(",", "")
        with pytest.raises(berhureg.InputError, match="`exog` would be an array"):
            _ = built.exog


@pytest.mark.parametrize("seed", range(4))
def test_both_forms_of_the_gram_matrix_solve_as_numpy_does(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    cells = np.hstack([np.eye(9)[rng.integers(9, size=80)], rng.normal(size=(80, 3)).round()])
    matrix = SparseMatrix.of(sparse.csr_array(cells))
    assert matrix.disjoint.tolist() == list(range(9))
    first, weights = rng.uniform(1, 2, (2, 80))
    weights[10:] = first[10:]
    kept = np.sort(rng.permutation(12)[:8])
    added, right = rng.uniform(size=(2, 8))
    expected = (cells.T * weights @ cells)[np.ix_(kept, kept)]
    for widest, kind in ((400, grams.BlockGram), (0, grams.IterativeGram)):
        monkeypatch.setattr(grams, "_WIDEST_COMPLEMENT", widest)
        gram = grams.gram_of(matrix, first, 0).reweighted(weights).on(kept)
        assert isinstance(gram, kind)
        np.testing.assert_allclose(gram.dense(), expected, atol=1e-10)
        solved = gram.solver(added, np.full(8, 1e-13), 1e-12)(right)
        np.testing.assert_allclose(solved, np.linalg.solve(expected + np.diag(added), right))


def spoilt(kind):
    """Over 64 columns, so that their rank is judged from the Gram matrix."""
    rng = np.random.default_rng(0)
    X = rng.random((500, 70)) * (rng.random((500, 70)) < 0.15)
    y = 4 * X[:, 2] + 2 * X[:, -1] + rng.normal(size=500)
    changes = {
        "empty": {0: 0.0, 6: 0.0},
        "constant": {5: 3.0, 9: 0.1},
        "duplicate": {7: X[:, 2], 30: -2 * X[:, 3]},
        "sum": {8: X[:, 2] + X[:, 4]},
        "units": {2: 1e9 * X[:, 2], 3: 1e-9 * X[:, 3], 6: 0.0},
    }
    for column, values in changes[kind].items():
        X[:, column] = values
    return y, X


@pytest.mark.filterwarnings("ignore:Dropped, as collinear")
@pytest.mark.parametrize("penalty", ["none", "lasso"])
@pytest.mark.parametrize("kind", ["empty", "constant", "duplicate", "sum", "units"])
def test_untidy_columns_are_treated_as_dense_ones_are(kind, penalty, store_sparse):
    y, X = spoilt(kind)
    lam = None if penalty == "none" else 20.0
    expected = berhureg.PenalizedHuber(y, X, "ls", penalty=penalty).fit(lam, solver="newton")
    store_sparse()
    res = berhureg.PenalizedHuber(y, sparse.csr_array(X), "ls", penalty=penalty).fit(lam)
    np.testing.assert_allclose(res.params, expected.params, rtol=1e-5)
    np.testing.assert_allclose(res.bse, expected.bse, rtol=1e-5)
    assert res.notes == expected.notes


def test_a_repeated_true_is_true_once(store_sparse):
    words = np.random.default_rng(0).integers(0, 20, (200, 3))
    X = sparse.csr_array((np.ones(600, dtype=bool), words.ravel(), np.arange(0, 601, 3)), (200, 20))
    y = 5.0 * X.toarray()[:, 0] + np.sin(np.arange(200))
    estimator = PenalizedHuberRegressor(loss="ls", lam=5.0, solver="newton")
    expected = estimator.fit(X.toarray(), y).predict(X.toarray())
    store_sparse()
    np.testing.assert_allclose(estimator.fit(X, y).predict(X), expected, atol=1e-7)
    res = berhureg.PenalizedHuber(y, X, "ls").fit(5.0)
    np.testing.assert_allclose(res.predict(X), expected, atol=1e-7)


@pytest.mark.parametrize("fill_value", [0.0, 1.0, np.nan])
def test_a_frame_of_sparse_columns_is_read_as_its_values(fill_value):
    X = pd.get_dummies(DATA.h, drop_first=True, dtype=float)
    held = X.astype(pd.SparseDtype(float, fill_value))
    estimator = PenalizedHuberRegressor(lam=5.0, solver="newton")
    expected = estimator.fit(X, DATA.y).predict(X)
    np.testing.assert_allclose(estimator.fit(held, DATA.y).predict(held), expected)
    res = berhureg.rlm("y ~ .", held.assign(y=DATA.y)).fit(5.0, solver="newton")
    np.testing.assert_allclose(res.predict(held), expected)
