"""Whole terms: the group penalties, and fits that do not depend on the coding."""

import numpy as np
import pandas as pd
import pytest
from support import SELECTING, arrays, berhu_penalty, each_loss, fit, huber_loss, model, simulate

import berhureg

pytestmark = pytest.mark.usefixtures("short_grid")

each_selecting = pytest.mark.parametrize("penalty", SELECTING)


def factors(n=120, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {name: rng.choice(list("pqrs")[:k], n) for name, k in zip("abc", (4, 3, 3), strict=True)}
    )
    data = data.assign(x=rng.normal(size=n), z=rng.normal(size=n))
    return data.assign(y=2 * (data.a == "q") + 2 * data.x * (data.b == "p") + rng.standard_t(5, n))


def fixed(penalty):
    return {"lam2": 1.0, "criterion": "aic"} if "elastic" in penalty else {}


@each_loss
@each_selecting
def test_fitted_values_do_not_depend_on_the_contrasts(loss, penalty):
    formulas = "y ~ a * c + x * b + z", "y ~ C(a, Sum) * C(c, Helmert) + x * relevel(b, 'r') + z"
    first, second = (
        model(factors(), loss, f, penalty=penalty, select="terms").fit(**fixed(penalty))
        for f in formulas
    )
    np.testing.assert_allclose(first.fittedvalues, second.fittedvalues, atol=1e-7)
    np.testing.assert_allclose(first.relax().fittedvalues, second.relax().fittedvalues, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 0 + a + b + x", {}),
        ("y ~ a:b + a:c", {}),
        ("y ~ x:a + x:b", {}),
        ("y ~ a / b + x", {"standardize": False}),
        ("y ~ a * b + x * c", {"unpenalized": "x:c"}),
        ("y ~ a * b * c + x", {"weights": np.arange(1.0, 121)}),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped, as collinear")
def test_nor_on_the_reference_level_whatever_the_formula(formula, options):
    data = factors()
    renamed = data.replace({"p": "w"})
    first, second = (
        model(d, "ls", formula, select="terms", **options).fit(8.0) for d in (data, renamed)
    )
    np.testing.assert_allclose(first.fittedvalues, second.fittedvalues, atol=1e-7)


@each_loss
def test_a_kept_interaction_brings_its_margins(loss):
    data = factors(300)
    data["y"] += 3 * data.z * ((data.c == "p") - 1 / 3)
    res = fit(data, loss, "y ~ a + x * b + z * c + a:c", select="terms")
    for result in res, res.relax(), res.refit():
        assert set(result.selected_terms) == {"a", "b", "c", "x", "x:b", "z", "z:c"}
        assert result.bse.notna().sum() == 14
    assert "Not selected (1): a:c" in str(res.summary())


@each_loss
@each_selecting
def test_with_plain_columns_it_is_the_fit_by_columns(loss, penalty):
    first, second = (
        model(simulate(), loss, penalty=penalty, unpenalized="x5", select=select).fit(
            **fixed(penalty)
        )
        for select in ("columns", "terms")
    )
    np.testing.assert_allclose(first.params, second.params, atol=1e-9)


def orthonormal(n=60, seed=0):
    rng = np.random.default_rng(seed)
    X, groups = (
        rng.normal(size=(n, 9)) + rng.normal(size=(n, 1)),
        np.array([0, 1, 0, 2, 2, 1, 2, 3, 0]),
    )
    for group in range(4):
        block = X[:, groups == group]
        X[:, groups == group] = np.sqrt(n) * np.linalg.qr(block - block.mean(axis=0))[0]
    return X, X[:, 0] - X[:, 2] + 0.5 * X[:, 7] + rng.standard_t(3, n), groups


def test_the_group_lasso_equals_block_soft_thresholding():
    (X, y, groups), lam, beta = orthonormal(), 25.0, np.zeros(9)
    for group in list(range(4)) * 300:
        own = groups == group
        alone = X[:, own].T @ (y - X[:, ~own] @ beta[~own]) / 60
        beta[own] = alone * max(1 - lam * np.sqrt(own.sum()) / 120 / np.linalg.norm(alone), 0)
    res = berhureg.PenalizedHuber(y, X, "ls", penalty="lasso", groups=groups).fit(lam)
    np.testing.assert_allclose(res.params[1:], beta, atol=1e-8)
    assert res.selected_terms == [str(group) for group in np.unique(groups[beta != 0])]


def test_the_objective_is_berhu_on_the_groups_root_mean_squares():
    X, y, groups = orthonormal()
    res = berhureg.PenalizedHuber(y, X, groups=groups).fit(4.0)
    sizes = np.sqrt(res.params[1:].pow(2).groupby(groups).transform("mean")).to_numpy()
    penalty = berhu_penalty(sizes, res.penalty_weights.to_numpy())[0]
    assert res.objective == pytest.approx(huber_loss(res.resid.to_numpy())[0] + 4 * penalty, 1e-9)


@pytest.mark.parametrize("seed", range(24))
def test_both_solvers_agree_on_random_groups(seed):
    rng = np.random.default_rng(seed)
    n, p = [(50, 12), (20, 40), (15, 150)][seed % 3 if seed < 12 else 0]
    X, y = arrays(simulate(n, p, seed, rng.choice([1, 5]), rng.choice([0, 0.99])))
    y = y.clip(np.median(y)) if seed % 5 == 4 else y
    penalty, loss = SELECTING[seed // 2 % 6], ["ls", "huber"][seed % 2]
    built = berhureg.PenalizedHuber(y, X, loss, penalty=penalty, groups=rng.integers(0, p // 3, p))
    options = fixed(penalty)
    path = built.fit(solver="newton", df="effective", **options).path
    assert path.table["gap"].max() <= 1e-6
    for lam in path.lams[[len(path.lams) // 4, len(path.lams) // 2]]:
        fast, conic = (built.fit(lam, solver=name, **options) for name in ("newton", "cvxpy"))
        assert fast.solver == "newton"
        assert fast.objective == pytest.approx(conic.objective, rel=1e-8)


def test_a_partly_selected_factor_points_to_the_option():
    by_columns = fit(factors(300), "ls", "y ~ a + x * b", penalty="adaptive-lasso")
    assert any("select='terms'" in note for note in by_columns.notes)
    assert fit(factors(300), "ls", "y ~ a + x * b", select="terms").notes == []


def test_the_bootstrap_counts_by_term():
    boot = fit(factors(), "ls", "y ~ a + c + z", select="terms").bootstrap(10)
    assert boot.term_frequency["c"] == boot.selection_frequency["c[T.q]"]
    assert [label.get_text() for label in boot.plot().axes[0].get_yticklabels()][:1] == ["a"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: berhureg.ols("y ~ a", factors(), groups=[1]), "for arrays"),
        (
            lambda: berhureg.PenalizedHuber(*arrays(simulate())[::-1], groups=[1, 2]),
            "each of the 6",
        ),
        (lambda: berhureg.ols("y ~ a", factors(), select="terms", unpenalized="a[T.q]"), "alike"),
        (lambda: berhureg.ols("y ~ a", factors(), select="term"), "Did you mean 'terms'"),
    ],
)
def test_a_bad_grouping_is_refused(build, message):
    with pytest.raises(berhureg.InputError, match=message):
        build()


@pytest.mark.parametrize(
    "groups",
    [2, [2, 2, 2], [[0, 1], [2, 3], [4, 5]], {"a": ["x1", "x2"], "b": [2, 3], "c": ["x5", "x6"]}],
)
def test_groups_in_the_spellings_of_other_libraries(groups):
    X, y = arrays(simulate())
    found, expected = (
        berhureg.PenalizedHuber(y, X, groups=g).fit(9.0, solver="newton")
        for g in (groups, list("aabbcc"))
    )
    pd.testing.assert_series_equal(found.params, expected.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [[0, 1], [1, 2]]}, "'x2' in two"),
        ({"groups": {"x1": ["G", "H"], "x2": "G"}}, "cannot overlap"),
        ({"groups": 4}, "a size that divides 6"),
        ({"groups": list(range(80))}, "each of the 6 columns"),
        ({"groups": [0, 0, 1, 1, 2, 2], "unpenalized": [1]}, "write '0', '1'"),
    ],
)
def test_other_groups_get_an_error_about_columns(options, message):
    X, y = arrays(simulate())
    with pytest.raises(berhureg.InputError, match=message):
        berhureg.PenalizedHuber(y, X, **options)


@pytest.mark.parametrize("seed", [2, 20, 35, 46])
def test_relaxed_terms_depend_on_neither_the_order_nor_the_counting_of_rows(seed):
    # In these tables a factor's t is near where the second stage stops shrinking it.
    rng = np.random.default_rng(seed)
    n = rng.integers(25, 90)
    data = pd.DataFrame(
        {name: rng.integers(0, k, n) for name, k in {"a": 4, "b": 5, "c": 3}.items()}
    )
    data = data.assign(x=rng.normal(size=n), z=rng.normal(size=n))
    levels = rng.normal(0, rng.choice([0.6, 1.5, 3]), 4)[data.a] + rng.normal(0, 0.4, 5)[data.b]
    data = data.assign(y=levels + 0.5 * data.x + rng.normal(size=n), copies=1 + (data.x > 1.5))

    def relaxed(rows, **options):
        formula = "y ~ C(a) + C(b) + C(c) + x + z"
        return model(rows, "ls", formula, select="terms", **options).fit(solver="newton").relax()

    plain = relaxed(data).params
    np.testing.assert_allclose(relaxed(data.sample(frac=1, random_state=1)).params, plain, 1e-6)
    np.testing.assert_allclose(relaxed(data.assign(y=-3 * data.y)).params, -3 * plain, 1e-6)
    repeated = relaxed(data.loc[data.index.repeat(data.copies)]).params
    np.testing.assert_allclose(relaxed(data, freq_weights="copies").params, repeated, 1e-6)
