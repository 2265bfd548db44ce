"""In the second stage, powers and interactions are judged net of their lower terms."""

import numpy as np
import pandas as pd
import pytest
from support import each_loss, fit, model

import berhureg
from berhureg.design import lower_columns

each_select = pytest.mark.parametrize("select", ["columns", "terms"])


def people(seed=0, n=200):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.uniform(20, 65, n), "x": rng.normal(3, 1, n).clip(0.1)})
    return data.assign(
        g=rng.choice(list("abc"), n), dose=np.arange(n) % 3 + 1, y=rng.normal(size=n)
    )


@pytest.mark.parametrize(
    ("right", "column", "lower"),
    [
        ("age + I(age**2)", "I(age ** 2)", ["age"]),
        ("age + I((age - 40)^2)", -1, ["age"]),
        ("age + sq", "sq", ["age"]),
        ("age + sq + I(age**4)", -1, ["age", "sq"]),
        ("dose + I(dose**2)", -1, ["dose"]),
        ("log(x) + I(log(x)**2)", -1, ["log(x)"]),
        ("poly(age, 3)", -1, ["poly(age, 3)[0]", "poly(age, 3)[1]"]),
        ("age + x + I(age * x)", -1, ["age", "x"]),
        ("g * age", "g[T.c]:age", ["g[T.c]", "age"]),
        ("g / age", "g[a]:age", ["g[T.b]", "g[T.c]"]),
        ("x * (age + sq)", "x:sq", ["x", "age", "sq", "x:age"]),
        ("age + log(age) + I(age + 2000) + log(age + 2000) + x + I(age / x)", None, None),
    ],
)
def test_what_a_column_rests_on(right, column, lower):
    data = people().assign(sq=lambda d: (d.age**2 / 100).astype("float32"))
    design = model(data, formula=f"y ~ {right}")._value.design
    names = design.exog_names
    found = {names[j]: {names[k] for k in below} for j, below in lower_columns(design).items()}
    assert (
        found == {} if column is None else found[names[-1] if column == -1 else column] == {*lower}
    )


@each_loss
@each_select
def test_a_straight_line_gets_no_curvature_and_no_interaction(loss, select):
    kept = []
    for seed in range(6):
        data = people(seed).assign(y=lambda d: d.y + 0.05 * d.age, sq=lambda d: d.age**2)
        res = fit(data, loss, "y ~ g * age + sq + x", select=select).relax()
        kept.append(res.selected)
        assert not res.bundles
    assert kept.count(["age"]) >= 5


@each_loss
@each_select
def test_they_bring_their_lower_terms_at_any_origin(loss, select):
    data = people(1).assign(
        y=lambda d: d.y + 0.01 * (d.age - 42.5) ** 2 + 2 * (d.g == "b") * (d.x - 3)
    )
    formula = "y ~ g * x + age + I(age**2) + dose"
    first, second = (
        fit(table, loss, formula, select=select).relax()
        for table in (data, data.assign(age=data.age + 1950, x=data.x - 3))
    )
    assert first.selected == second.selected
    assert {"age", "I(age ** 2)", "g[T.b]", "x", "g[T.b]:x"} <= set(first.selected)
    np.testing.assert_allclose(first.fittedvalues, second.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("terms", ["type * period + built", "type * built + period"])
@pytest.mark.filterwarnings("ignore::berhureg.DataWarning")
def test_an_idle_interaction_hides_no_main_effect_of_counts(terms):
    """McCullagh and Nelder keep the three main effects, which take the deviance from 146 to 39."""
    ships = berhureg.datasets.load_ships()
    model = berhureg.poisson(f"incidents ~ {terms}", ships, exposure="months", select="terms")
    res = model.fit().relax()
    assert set(res.selected_terms) == {"type", "period", "built"}
    assert res.refit().deviance == pytest.approx(38.695, abs=1e-3)
