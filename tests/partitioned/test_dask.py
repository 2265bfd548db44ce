"""A fit whose rows stay in a Dask frame equals the fit in memory, or is refused."""

import pickle
import re
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special
from support import model

import berhureg
from berhureg.design.data import limits
from berhureg.families.negative_binomial import NegativeBinomial
from berhureg.partitioned import meats
from berhureg.partitioned.expansions import Expander
from berhureg.partitioned.newton import sample_fit
from berhureg.partitioned.reading import stacked
from berhureg.partitioned.transforms import Quadrature

N = 4000
ROWS = np.arange(N)
FORMULA = "y ~ a + b + c + t + g"
BY_SITE = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}


def table(loss="huber"):
    """The level Z has the last 12 rows, t grows with the row, and c has missing values."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(N, 3)) + rng.normal(size=(N, 1)) / 2, columns=list("abc"))
    data["t"] = 2e6 + ROWS / N
    data["g"] = np.where(ROWS < N - 12, rng.choice(list("ABC"), N), "Z")
    data = data.assign(site=rng.integers(60, size=N), day=ROWS % 23, k=1 + ROWS % 3)
    data = data.assign(w=rng.uniform(0.3, 3, N), o=rng.normal(size=N) / 5, ok=ROWS % 7 > 0)
    eta = 0.6 * data.a - 0.3 * data.b + 0.5 * (data.g == "B") + 0.5 * (data.g == "Z")
    draws = {
        "logit": rng.binomial(1, special.expit(eta)),
        "poisson": rng.poisson(np.exp(eta)),
        "gamma": rng.gamma(2, np.exp(eta)),
    }
    return data.assign(y=draws.get(loss, eta + rng.standard_t(3, N)), c=data.c.mask(ROWS % 37 == 0))


def frame(data, cuts=(1500,)):
    edges = [0, *cuts, len(data)]
    parts = [dask.delayed(data.iloc[low:high]) for low, high in pairwise(edges)]
    return dd.from_delayed(parts, data.iloc[:0], verify_meta=False)


def both(data, loss="huber", formula=FORMULA, tuning=None, cuts=(1500,), **options):
    tuning = tuning or {}
    remote = model(frame(data, cuts), loss, formula, engine="dask", **options).fit(**tuning)
    return remote, model(data, loss, formula, **options).fit(**tuning)


def assert_equal(found, expected):
    assert found.duality_gap <= 1e-8
    for name in ("params", "bse", "pvalues"):
        pd.testing.assert_series_equal(
            getattr(found, name), getattr(expected, name), rtol=1e-6, atol=1e-9
        )
    for name in ("nobs", "df_resid", "scale", "scale_se", "sigma", "objective"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-6, nan_ok=True)
    assert found.rsquared == pytest.approx(expected.rsquared, abs=1e-4)


def assert_close(found, expected):
    assert found.selected == expected.selected
    assert ((found.params - expected.params).abs() / expected.bse).max() < 0.1
    pd.testing.assert_series_equal(found.bse, expected.bse, rtol=0.01)


GIVEN = {
    "precisions": ("ls", {"weights": "w", "offset": "o"}, {"cov_type": "HC2"}),
    "frequencies": ("huber", {"freq_weights": "k", "subset": "ok"}, {}),
    "two-way clusters": ("huber", {}, BY_SITE | {"cov_kwds": {"groups": ["site", "day"]}}),
    "terms": ("huber", {"select": "terms", "weights": "w"}, {"cov_type": "HC3"}),
    "no intercept": ("huber", {"formula": "y ~ 0 + g + a + b", "unpenalized": "g"}, {}),
    "relative weights": ("logit", {"weights": "w"}, {}),
    "counts": ("logit", {"weights": "k", "standardize": False}, {}),
    "trials": ("logit", {"formula": "cbind(y * k, day % 3) ~ a + b"}, {}),
    "labels": ("logit", {"formula": "C(np.where(y, 'yes', 'no')) ~ a * g"}, BY_SITE),
    "exposure": ("poisson", {"exposure": "w"}, {"cov_type": "HC1"}),
    "dispersion": ("gamma", {"weights": "w"}, {}),
    "ridge": ("gamma", {"penalty": "ridge"}, {"cov_type": "HC0"}),
    "elastic net": ("ls", {"penalty": "elastic-net"}, {"lam2": 40.0}),
    "moments": (
        "ls",
        {"formula": "y ~ scale(a) * g + poly(b, 3) + I((c - mean(c))**2 / sd(c))"},
        {},
    ),
    "nested": ("ls", {"formula": "scale(y) ~ center(center(a)**2) + bs(b, knots=[0])"}, {}),
    "dot": ("ls", {"formula": "y ~ . - site - day", "weights": "w"}, BY_SITE),
    "rare computed levels": ("ls", {"formula": "y ~ b + C(np.floor(a * b / 2))"}, {}),
}


@pytest.mark.parametrize("case", GIVEN)
def test_at_a_given_level_it_equals_the_fit_in_memory(case):
    loss, options, tuning = GIVEN[case]
    options = {"penalty": "berhu", **options}
    found, expected = both(table(loss), loss, tuning={"lam": 8.0, **tuning}, **options)
    assert_equal(found, expected)
    assert found.n_passes <= 12
    if loss != "huber":
        assert found.llf == pytest.approx(expected.llf, rel=1e-8)


@pytest.mark.parametrize(
    ("loss", "options"), [("tweedie", {"var_power": 1.5}), (NegativeBinomial.of(0.4), {})]
)
def test_the_other_families_equal_the_fit_in_memory(loss, options):
    assert_equal(*both(table("poisson"), loss, penalty="lasso", tuning={"lam": 300.0}, **options))


def test_without_a_penalty_it_equals_statsmodels():
    data = table("poisson").dropna().assign(t=lambda data: data.t - 2e6)
    found = berhureg.poisson(FORMULA, frame(data), engine="dask", penalty="none").fit(**BY_SITE)
    theirs = smf.glm(FORMULA, data, family=sm.families.Poisson())
    theirs = theirs.fit(tol=1e-12, cov_type="cluster", cov_kwds={"groups": data.site})
    np.testing.assert_allclose(found.params, theirs.params[found.params.index], atol=1e-8)
    np.testing.assert_allclose(found.bse, theirs.bse[found.params.index], rtol=1e-6)


@pytest.mark.parametrize("loss", ["ls", "huber", "logit", "poisson"])
def test_tuned_and_relaxed_it_is_within_a_tenth_of_a_standard_error(loss):
    data = table(loss).sort_values("y", kind="stable")
    tuning = BY_SITE if loss == "ls" else {}
    found, expected = both(data, loss, tuning=tuning, cuts=(0, 700, 700, 3999))
    assert_close(found, expected)
    assert found.n_passes <= 12
    exact = found.path.table["gap"].dropna()
    assert len(exact) == 5 and exact.max() <= 1e-8 and found.lam in exact.index
    assert_close(found.relax(), expected.relax())


def test_the_second_stage_sees_clusters_and_bundles():
    rng = np.random.default_rng(1)
    data = table()
    shared = rng.normal(size=(2, 60))[:, data.site]
    data = data.assign(twin=data.a + rng.normal(size=N) / 300, z=shared[0])
    data["y"] += shared[1] + 0.2 * data.z - np.polyfit(*shared, 1)[0] * data.z
    found, expected = (res.relax() for res in both(data, "ls", "y ~ a + twin + z", BY_SITE))
    assert_close(found, expected)
    assert found.bundles == [["a", "twin"]] and "z" not in found.selected
    assert "z" in berhureg.ols("y ~ a + z", frame(data), engine="dask").fit().relax().selected


def test_gross_outliers_and_pure_noise():
    data = table()
    assert_close(*both(data.assign(y=data.y.mask(ROWS % 50 == 0, 1e12))))
    found, expected = both(data.assign(y=data.o))
    assert found.selected == expected.selected == []


def test_the_partitions_change_nothing_even_a_splines_knots():
    data = table()
    first, second = (
        berhureg.rlm("y ~ bs(a, df=5) + g", parts, engine="dask", penalty="none").fit()
        for parts in (frame(data), frame(data.sort_values("b"), (3, 900, 900, 2000)))
    )
    assert_equal(first, second)
    assert "come from a sample" in first.notes[0]


def test_a_sparse_design_and_clusters_in_several_buckets(monkeypatch):
    monkeypatch.setattr(limits, "is_better_sparse", lambda *_: True)
    monkeypatch.setattr(meats, "_CELLS_PER_BUCKET", 1)
    data = table().assign(alone=lambda data: 1.0 * (data.site == 3))
    options = {"formula": "y ~ a + t + C(day) + alone", "penalty": "none", "tuning": BY_SITE}
    assert_equal(*both(data, "ls", cuts=(900, 2000), **options))
    found, expected = both(data, "ls", **options | {"formula": "y ~ 0 + C(alone):a"})
    assert_equal(found, expected)
    assert found.bse.isna().tolist() == [False, True]


def test_cluster_labels_may_change_their_type_between_partitions():
    data = table().dropna()
    parts = data.iloc[:1500].astype({"site": float}), data.iloc[1500:]
    mixed = dd.from_delayed(list(map(dask.delayed, parts)), data.iloc[:0], verify_meta=False)
    found = berhureg.ols(FORMULA, mixed, engine="dask", penalty="none").fit(**BY_SITE)
    assert_equal(found, berhureg.ols(FORMULA, data, penalty="none").fit(**BY_SITE))


@pytest.mark.parametrize("n_rows", [12, 900])
def test_a_level_that_separates_is_named_and_has_no_standard_error(n_rows):
    data = table("logit").assign(g=np.where(N - n_rows > ROWS, "A", "Z"))
    data.loc[data.g == "Z", "y"] = 0
    with pytest.warns(berhureg.DataWarning, match=r"Separation.*g\[T.Z\]"):
        res = berhureg.logit(FORMULA, frame(data), engine="dask", penalty="none").fit()
    assert list(res.bse.index[res.bse.isna()]) == ["g[T.Z]"]


def test_the_summary_counts_all_the_rows():
    data = table("poisson").assign(y=lambda data: 2 * data.y, b=lambda data: data.b.mask(~data.ok))
    with pytest.warns(
        berhureg.DataWarning, match=f"in {(data.dropna().a < -2).sum()} rows|undefined"
    ):
        found, expected = both(data, "poisson", "y ~ np.sqrt(a + 2) + b + c", penalty="none")
    texts = (
        re.sub(r"Solver: +\w+(, \d+ passes)?", "", str(r.summary())) for r in (found, expected)
    )
    first, second = (text.partition("Notes:")[0].split() for text in texts)
    assert first == second
    assert expected.notes[0].startswith(found.notes[0])
    assert "overdispersed, with 2." in found.notes[1]


@pytest.fixture
def counts():
    return both(table("poisson"), "poisson", tuning={"lam": 30.0}, penalty="lasso", exposure="w")


def test_predictions_and_residuals_are_lazy(counts):
    found, expected = counts
    new = table("poisson").iloc[-300:]
    for lazy, values in [
        (found.resid, expected.resid),
        (found.predict(which="linear"), expected.predict(which="linear")),
        (found.predict(frame(new, (0, 100))), expected.predict(new)),
    ]:
        assert isinstance(lazy, dd.Series)
        pd.testing.assert_series_equal(lazy.compute(), values, atol=1e-6, check_index_type=False)
    with pytest.raises(berhureg.InputError, match="no column 'a'"):
        found.predict(frame(new.drop(columns="a"), ()))


def test_a_saved_result_opens_whole_without_its_frame(counts, tmp_path):
    found, expected = counts
    found.save(tmp_path / "fit.zip")
    assert (tmp_path / "fit.zip").stat().st_size < 20_000
    new = table("poisson").head()
    for loaded in (berhureg.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(found))):
        assert str(loaded.summary()) == str(found.summary())
        intervals = (res.get_prediction(new).summary_frame() for res in (loaded, expected))
        pd.testing.assert_frame_equal(*intervals, rtol=1e-6)
        for call in (loaded.relax, loaded.predict, loaded.model.fit):
            with pytest.raises(berhureg.InputError, match="does not keep its Dask frame"):
                call()


def test_every_member_is_right_or_refused(counts):
    found, expected = counts
    refused = set()
    for name in (name for name in dir(expected) if not name.startswith("_")):
        try:
            value = getattr(found, name)
        except berhureg.InputError:
            refused.add(name)
            continue
        if isinstance(value, float | pd.Series) and name != "duality_gap":
            np.testing.assert_allclose(value, getattr(expected, name), 1e-5, 1e-9, err_msg=name)
    assert {"leverage", "deviance", "ssr", "llnull"} <= refused
    for call in (found.bootstrap, found.selective, found.get_margeff, found.get_prediction):
        with pytest.raises(berhureg.InputError, match="needs the rows in memory"):
            call()
    tests = (res.wald_test_terms().table["statistic"].astype(float) for res in counts)
    np.testing.assert_allclose(*tests, rtol=1e-5)


def test_it_stands_in_a_table_beside_the_fit_in_memory(counts):
    rows = str(berhureg.summary_col(list(counts))).splitlines()
    (explained,) = (row.split()[-2:] for row in rows if row.startswith("Deviance explained"))
    assert explained[0] == explained[1]


def test_skewed_outliers_call_for_the_same_columns_as_in_memory():
    data = table().assign(y=lambda data: data.a + np.exp(data.o * 5) * (1 + (data.b > 0)))
    rows = model(frame(data), engine="dask", formula=FORMULA)._value.rows
    expander = Expander(rows, False)
    fit = sample_fit(expander, np.arange(7))
    small = expander.condensed(expander.expand([fit])[0], fit)
    whole = expander.coding.problem(stacked([part for _, part in expander.coding.read(data)]))
    sums = []
    for problem in (small, whole):
        resid = problem.residuals(fit.coefs)
        clipped = problem.winsorized(resid, fit.scale / problem.family.typical_scale(1.0))
        loss = problem.loss.row_values(resid, 0.0, fit.scale)
        freq = np.ones(N)[: len(resid)] if problem.freq is None else problem.freq
        sums.append((freq @ loss, freq @ clipped**2, (freq * clipped) @ problem.matrix))
    assert sums[0][0] == pytest.approx(sums[1][0], rel=1e-12)
    assert sums[0][1] == pytest.approx(sums[1][1], rel=0.02)
    np.testing.assert_allclose(sums[0][2], sums[1][2], atol=0.2 * np.sqrt(sums[1][1]))


def test_tied_responses_are_noted():
    data = table().assign(y=lambda data: data.y.clip(-0.1))
    res = berhureg.rlm(FORMULA, frame(data), engine="dask", penalty="none").fit()
    assert any(note.startswith("The response is -0.1 in 4") for note in res.notes)


def unreadable():
    def fail():
        raise AssertionError("a pass was made")

    return dd.from_delayed([dask.delayed(fail)()], table().iloc[:0])


@pytest.mark.parametrize(
    ("options", "tuning", "words"),
    [
        ({"loss": "quantile"}, {}, "no curvature"),
        ({"loss": "negativebinomial"}, {}, "alpha to be given"),
        ({"M": 0.9}, {}, "M above 1"),
        ({"formula": "y ~ a | g"}, {}, "absorbed"),
        ({"resistant": True}, {}, "`resistant`"),
        ({"missing": "impute"}, {}, "missing='impute'"),
        ({"bounds": {"a": (0, None)}}, {}, "`bounds`"),
        ({"weights": np.ones(N)}, {}, "name of a column"),
        ({"offset": "nowhere"}, {}, "no column 'nowhere'"),
        ({}, {"criterion": "cv"}, "cross-validation"),
        ({}, {"cv": 10}, "cross-validation"),
        ({}, {"max_selected": 2}, "`max_selected`"),
        ({}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}, "lags"),
        ({}, BY_SITE | {"cov_type": "CR3"}, "CR3"),
        ({}, BY_SITE | {"cov_kwds": {"groups": ROWS}}, "name of a column"),
    ],
)
def test_what_it_cannot_do_is_refused_before_any_pass(options, tuning, words):
    with pytest.raises(berhureg.InputError, match=words):
        model(unreadable(), engine="dask", **options).fit(**tuning)


@pytest.mark.parametrize(
    ("formula", "changes", "words"),
    [
        ("y ~ I(a - a.mean())", {}, "depends on other rows"),
        ("y ~ b.fillna(b.median())", {"b": lambda d: d.b.mask(ROWS == 3000)}, "on other rows"),
        ("y ~ b.ffill()", {"b": lambda d: d.b.mask(ROWS == 3000)}, "on other rows"),
        ("y.diff() ~ a", {}, "depends on other rows"),
        ("y ~ a", {"a": np.where(ROWS == 7, np.inf, ROWS)}, "inf in row 7"),
        ("y ~ a", {"y": 1.0 * (ROWS % 5 == 0) * ROWS}, "scale is 0"),
        ("y ~ a", {"site": np.where(ROWS == 9, np.nan, ROWS)}, "missing in row 9"),
    ],
)
@pytest.mark.filterwarnings("ignore::berhureg.DataWarning")
def test_bad_data_are_refused(formula, changes, words):
    with pytest.raises(berhureg.InputError, match=words):
        berhureg.rlm(formula, frame(table().assign(**changes)), engine="dask").fit(**BY_SITE)


@pytest.mark.parametrize("name", ["y", "a"])
def test_a_frame_that_changes_between_passes_is_refused(name):
    rng = np.random.default_rng(0)
    data = table()
    noisy = frame(data).map_partitions(
        lambda part: part.assign(**{name: rng.random(len(part))}), meta=data
    )
    with pytest.raises(berhureg.InputError, match="other rows in this pass"):
        berhureg.ols(FORMULA, noisy, engine="dask").fit()


def test_a_pandas_frame_is_refused_and_a_design_too_large_points_here():
    with pytest.raises(berhureg.InputError, match="takes a Dask data frame"):
        berhureg.ols(FORMULA, table(), engine="dask")
    with pytest.raises(berhureg.InputError, match="engine='dask'"):
        limits.check_size(10**8, 50)


def test_it_runs_on_an_active_client_and_shows_its_passes(tmp_path, capsys):
    from distributed import Client

    data = table()
    dd.from_pandas(data, 2).to_parquet(tmp_path)
    local = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "n_workers": 1}
    local |= {"protocol": "tcp://"}
    built = berhureg.ols(FORMULA, dd.read_parquet(tmp_path), engine="dask", penalty="none")
    with dask.config.set(scheduler=None), Client(**local) as client:
        found = built.fit(progress=True)
        assert client.cluster.scheduler.n_tasks >= 2 * found.n_passes
    assert "pass" in capsys.readouterr().err
    assert_equal(found, berhureg.ols(FORMULA, data, penalty="none").fit())


@pytest.mark.parametrize("values", [np.exp(np.sin(ROWS) * 3), 1.0 * (ROWS % 2), np.full(N, 7.0)])
def test_merged_quadratures_keep_the_moments(values):
    first, second = (Quadrature(part, np.ones(len(part)), 4) for part in np.split(values, [900]))
    merged = first.condensed() + second.condensed()
    powers = np.arange(8)[:, None]
    np.testing.assert_allclose(merged.values**powers @ merged.counts, (values**powers).sum(1), 1e-9)
