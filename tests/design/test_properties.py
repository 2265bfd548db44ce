"""Seeded random formulas: a design or one of our errors, and patsy's columns where it has any."""

import random
import warnings

import numpy as np
import patsy
from design.support import all_columns, build, frame, with_cell

from berhureg.design.formula.functions import CONSTANTS, FUNCTIONS
from berhureg.errors import BerhuregError, BerhuregWarning
from berhureg.storage.design_schema import design_from_state, design_to_state

COLUMNS = ["x", "z", "k", "g", "y", "flag", "`x`"]
ATOMS = [*COLUMNS * 4, *CONSTANTS, "0", "1", "2", "3", "0.5", "1e400", "'a'", "[1, 2]", ".", "typo"]
OPERATORS = [*"+++--**::/^^>&|,~=", "**", "%in%", "%%", "==", " "]
NOISE = [*"()[]{}`'\"\\#$;!@.~\n\0é²", "lambda ", " if ", " for ", "None", "Q(", ".T"]


def random_expression(rng, depth):
    choice = rng.random()
    if depth == 0 or choice < 0.25:
        return rng.choice(ATOMS)
    parts = [random_expression(rng, depth - 1) for _ in range(2)]
    if choice < 0.6:
        arguments = ", ".join(parts[: rng.choice([0, 1, 1, 1, 1, 2, 2])])
        return f"{rng.choice([*FUNCTIONS, *['I'] * 10])}({arguments})"
    joined = rng.choice(OPERATORS).join(parts)
    return f"({joined})" if choice < 0.7 else joined


def random_string(rng):
    response = "y" if rng.random() < 0.85 else random_expression(rng, 1)
    text = f"{response} ~ {random_expression(rng, rng.choice([1, 2, 3]))}"
    while rng.random() < 0.2:
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(NOISE) + text[at + rng.choice([0, 1]) :]
    return text


def check_string(formula, data):
    """Return whether the string gives a design, which must then predict its own rows."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BerhuregWarning)
        try:
            design = build(formula, data)
        except BerhuregError:
            return False
        assert np.isfinite(design.exog).all(), formula
        assert np.isfinite(design.endog).all(), formula
        loaded = design_from_state(design_to_state(design))
        if all(variable.row_wise for variable in design.recipe.variables()):
            rows = all_columns(loaded, data.loc[design.row_labels[::2]])
            np.testing.assert_allclose(
                rows.matrix.block(), design.exog[::2], atol=1e-12, err_msg=formula
            )
    return True


def test_any_string_gives_a_design_or_one_of_our_errors():
    rng = random.Random(0)
    data = with_cell("z", np.nan).assign(flag=[True, False] * 15)
    outcomes = [check_string(random_string(rng), data) for _ in range(1_000)]
    assert 100 < sum(outcomes) < 900


def random_terms(rng, depth):
    if depth == 0:
        return rng.choice(["x", "z", "g", "C(k)", "I(z > 0)", "bs(x, 3)"])
    left, right = (random_terms(rng, rng.randrange(depth)) for _ in range(2))
    form = rng.choice(["{} + {}", "({} + {})", "{} * {}", "{}:{}", "({}) / {}", "({} + {})**2"])
    return form.format(left, right)


def test_random_terms_give_patsys_columns():
    rng, data = random.Random(0), frame()
    for _ in range(60):
        terms = random_terms(rng, 4) + rng.choice(["", " - 1", " + 0", " - x"])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BerhuregWarning)
            design = build(f"y ~ {terms}", data)
        expected = patsy.dmatrix(terms, data)
        assert list(design.exog_names) == expected.design_info.column_names, terms
        np.testing.assert_allclose(design.exog, expected, atol=1e-12, err_msg=terms)
