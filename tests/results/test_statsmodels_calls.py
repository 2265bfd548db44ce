"""The calls that users of statsmodels and glmnet expect."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, optimize, sparse
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit
from support import M, arrays, each_loss, fit, model, simulate

import berhureg
from berhureg.sklearn import PenalizedHuberRegressor

DATA = simulate(60, 3).assign(
    g=list("abc") * 20, w=np.arange(60) % 4 + 1.0, site=np.arange(60) // 5
)
COVARIANCES = [
    {},
    {"cov_type": "HC1"},
    {"cov_type": "HAC", "cov_kwds": {"maxlags": 0}},
    {"cov_type": "HAC", "cov_kwds": {"maxlags": 3, "use_correction": True}},
    {"cov_type": "HAC", "cov_kwds": {"maxlags": 70}, "use_t": True},
    {"cov_type": "cluster", "cov_kwds": {"groups": DATA.site}},
]


@pytest.mark.parametrize("options", COVARIANCES)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("formula", ["y ~ g * x1 + x2", "y ~ 0 + x1 + x2"])
def test_it_equals_statsmodels_without_a_penalty(formula, weighted, options):
    ours = model(DATA, "ls", formula, penalty="none", weights="w" if weighted else None).fit(
        **options
    )
    theirs = smf.wls(formula, DATA, weights=DATA.w if weighted else 1.0).fit(**options)
    for name in ("llf", "aic", "bic", "fvalue", "f_pvalue", "bse", "pvalues"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-7, err_msg=name)
    more = {"combine_terms": ["x"], "scalar": True}
    pd.testing.assert_frame_equal(
        ours.wald_test_terms(**more).table, theirs.wald_test_terms(**more).table, check_dtype=False
    )


def test_a_constant_held_by_dummies_is_not_tested():
    ours = fit(DATA, "ls", "y ~ 0 + g + x1", penalty="none")
    assert ours.fvalue == pytest.approx(smf.ols("y ~ 0 + g + x1", DATA).fit().fvalue)
    assert np.isnan(fit(DATA, "ls", "y ~ 1").fvalue)


def test_cooks_distance_equals_statsmodels():
    theirs = smf.ols("y ~ g + x1", DATA).fit().get_influence().cooks_distance[0]
    np.testing.assert_allclose(fit(DATA, "ls", "y ~ g + x1", penalty="none").cooks_distance, theirs)


def test_hubers_likelihood_is_that_of_his_law():
    res = fit(DATA)

    def rho(z):
        return np.where(np.abs(z) <= M, z**2 / 2, M * np.abs(z) - M**2 / 2)

    area = integrate.quad(lambda z: np.exp(-rho(z)), -60, 60, points=[-M, M])[0]
    best = optimize.minimize_scalar(
        lambda s: np.sum(rho(res.resid / s) + np.log(s * area)), bounds=(0.1, 9)
    )
    assert res.llf == pytest.approx(-best.fun)


@each_loss
@pytest.mark.parametrize("shape", [(60, 6), (30, 20), (30, 60)])
@pytest.mark.parametrize("penalty", ["adaptive-berhu", "adaptive-elastic-net"])
def test_at_a_level_of_the_path_it_is_that_point(loss, shape, penalty):
    data = simulate(*shape)
    res = model(data, loss, penalty=penalty).fit(criterion="aic")
    lam, params = res.path.lams[20], res.path.params.iloc[20]
    other = res.at(lam)
    np.testing.assert_allclose(other.params, params, atol=1e-6)
    np.testing.assert_allclose(other.penalty_weights, res.penalty_weights, rtol=1e-6)
    assert res.predict(data, lam=lam).equals(other.predict(data))
    assert list(res.predict(data[:2], lam=[lam, 1.0])) == [lam, 1.0]


def test_labels_by_name_follow_the_rows_that_are_dropped():
    data = DATA.assign(x2=DATA.x2.mask(DATA.index % 7 == 0), name=DATA.site.map("s{}".format))
    built, labels = model(data, "ls", "y ~ x1 + x2"), data.name.to_numpy(copy=True)
    data.loc[:, "name"] = "changed later"

    def numbers(given):
        res = built.fit(cv=given, cov_type="cluster", cov_kwds={"groups": given})
        return np.r_[res.bse, res.path.table.criterion, res.bootstrap(2, groups=given).bse]

    np.testing.assert_array_equal(numbers("name"), numbers(labels))
    with pytest.raises(berhureg.InputError, match="Did you mean 'site'"):
        built.fit(cv="sites")


@pytest.mark.parametrize("as_pairs", [False, True])
@pytest.mark.parametrize(
    "splitter", [TimeSeriesSplit(4), GroupKFold(3), ShuffleSplit(3, random_state=0)]
)
def test_any_splits_are_scored_as_scikit_learn_would(splitter, as_pairs):
    data = simulate(60, 3)
    data["y"] = data.x1 + np.random.default_rng(0).uniform(-1, 1, 60)  # no row is an outlier
    (X, y), groups = arrays(data), DATA.site if isinstance(splitter, GroupKFold) else None
    pairs = list(splitter.split(X, y, groups))
    built = model(data, "ls", penalty="ridge", standardize=False)
    res = built.fit([5.0], cv=pairs if as_pairs else splitter, groups=groups)
    errors = [Ridge(5 * len(a) / 60).fit(X[a], y[a]).predict(X[b]) - y[b] for a, b in pairs]
    assert res.path.table.criterion.iloc[0] == pytest.approx(np.mean(np.concatenate(errors) ** 2))
    assert f"{len(pairs)}-fold CV" in str(built.fit(cv=pairs).summary())


def test_pairs_count_the_rows_of_the_data_as_given():
    data = simulate(60, 3)
    data.loc[::7, "x1"] = np.nan
    by_pairs, by_labels = (
        model(data).fit(cv=cv) for cv in (KFold(3).split(data), np.arange(60) // 20)
    )
    pd.testing.assert_frame_equal(by_pairs.path.table, by_labels.path.table)


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        ([([0, 1], [1, 2])], "trains on one"),
        ([([0], [60])], "from 0 to 59"),
        (GroupKFold(), "groups"),
    ],
)
def test_bad_splits_are_refused(cv, message):
    with pytest.raises(berhureg.InputError, match=message):
        model(DATA).fit(cv=cv)


def test_the_estimator_takes_groups_no_cv_and_sparse_rows():
    X, y = arrays(simulate(60, 3))
    grouped = PenalizedHuberRegressor(cv=GroupKFold(12)).fit(X, y, groups=DATA.site)
    assert grouped.lam_ == PenalizedHuberRegressor(cv=DATA.site.to_numpy()).fit(X, y).lam_
    plain = PenalizedHuberRegressor().fit(X, y).predict(X)
    thin = sparse.csr_matrix(X)
    np.testing.assert_allclose(PenalizedHuberRegressor(cv=None).fit(thin, y).predict(thin), plain)
    np.testing.assert_allclose(berhureg.PenalizedHuber(y, thin).fit().predict(thin), plain)
