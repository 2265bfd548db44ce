"""Corner cases of the side-by-side tables."""

import pytest
from stargazer.stargazer import Stargazer
from support import fit, model, simulate

import berhureg


def test_a_coefficient_without_a_p_value_gets_no_stars():
    res = model(simulate(), "ls", "y ~ 0 + x1", penalty="none", bounds={"x1": (9, None)}).fit()
    assert "9.000<sup></sup>" in Stargazer([res]).render_html()


@pytest.mark.parametrize("nested", [False, True])
def test_info_dict_sees_the_real_result(nested):
    res = fit(simulate())
    info = {"about": lambda r: f"{r.model.penalty} {len(r.params)} {len(r.model.exog)}"}
    table = berhureg.summary_col([res], info_dict={"PenalizedHuber": info} if nested else info)
    assert "adaptive-berhu 7 80" in table.as_text()


def test_a_fit_without_coefficients_is_a_blank_column():
    empty, full = (model(simulate(), "ls", "y ~ 0 + x1").fit(lam) for lam in (1e9, 1.0))
    table = berhureg.summary_col([empty, full], include_r2=False).tables[0]
    assert list(table.index) == ["x1", ""]
    assert list(table.iloc[:, 0]) == ["", ""]
    assert "R-squared" in berhureg.summary_col(empty).as_text()
    assert "no coefficients" not in Stargazer([empty, full]).render_html()
