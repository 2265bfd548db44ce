"""`max_selected` against a search of all subsets."""

import itertools
import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from support import each_loss, model, simulate

import berhureg


def dense(seed):
    """Eight correlated columns, which all matter."""
    data = simulate(150, 8, seed, correlation=0.5)
    X = data.drop(columns="y")
    return data.assign(y=data.y + (X / X.std()) @ np.linspace(0.6, 1.5, 8))


@pytest.mark.parametrize("most", [1, 3])
def test_it_keeps_the_best_subset(most):
    data = dense(most)
    best = min(
        itertools.combinations(data.columns[:-1], most),
        key=lambda names: smf.ols("y ~ " + "+".join(names), data).fit().ssr,
    )
    res = model(data, "ls").fit(max_selected=most, solver="newton")
    assert res.selected == res.relax().selected == list(best)
    assert f"Without max_selected={most}" in " ".join(res.notes)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(res)).at(res.lam).params, res.params)


@each_loss
def test_a_limit_that_does_not_bind_changes_nothing(loss):
    free = model(simulate(), loss).fit(solver="newton")
    res = model(simulate(), loss).fit(solver="newton", max_selected=len(free.selected))
    assert res.params.equals(free.params)
    assert res.relax().params.equals(free.relax().params)
    assert res.notes == free.notes


def test_terms_count_once_with_their_margins_and_free_columns_not_at_all():
    data = dense(0).assign(g=list("abcde") * 30)
    data["y"] += 9 * (data.g == "b") * (1 + data.x1 - data.x1.mean())
    built = model(data, formula="y ~ . + g:x1", select="terms", unpenalized="x8")
    res = built.fit(3.0, max_selected=3, solver="newton")
    assert set(res.selected_terms) == set(res.relax().selected_terms) == {"g", "x1", "g:x1", "x8"}
    res = built.fit(3.0, max_selected=2, solver="newton")
    assert len(res.selected_terms) == len(res.relax().selected_terms) == 3


def test_a_bundle_counts_its_columns_and_resamples_keep_to_the_limit():
    data = dense(0)
    twins = {f"t{j}": data.x1 + 0.01 * np.sin(j * np.arange(150.0)) for j in (1, 2, 3)}
    res = model(data.assign(**twins)).fit(3.0, max_selected=3, solver="newton").relax()
    assert len(res.selected) == 3
    assert ((res.bootstrap(3).draws.drop(columns="Intercept") != 0).sum(axis=1) <= 3).all()


def test_what_cannot_be_limited_is_refused():
    data = simulate()
    assert model(data).fit(1.0, max_selected=0, solver="newton").selected == []
    with pytest.raises(berhureg.InputError, match="penalty='ridge' does not select"):
        model(data, penalty="ridge").fit(max_selected=2)
    with pytest.raises(berhureg.InputError, match="max_selected must be a whole number"):
        model(data).fit(max_selected=1.5)
    with pytest.raises(berhureg.InputError, match="constraints keep 2"):
        model(data, bounds={"x1": (1, 9), "x3": (1, 9)}).fit(1.0, max_selected=1)
