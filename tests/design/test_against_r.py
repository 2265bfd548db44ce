"""Least squares on the design gives what R's lm() gives. See r_figures.R for the figures."""

import json
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from design.support import all_columns, build

from berhureg import DataWarning, ols
from berhureg.datasets import load_prostate


def cases(name):
    figures = json.loads((Path(__file__).parent / name).read_text())
    return [pytest.param(case, id=case["formula"]) for case in figures]


def check_fit(design, case):
    offset = 0 if design.offset is None else design.offset
    params, _, rank, _ = np.linalg.lstsq(design.exog, design.endog - offset, rcond=None)
    fitted = design.exog @ params + offset
    sigma = np.sqrt(np.sum((design.endog - fitted) ** 2) / (len(fitted) - rank))
    assert rank == case["rank"]
    assert sigma == pytest.approx(case["sigma"], rel=1e-9)
    np.testing.assert_allclose(fitted[:5], case["fitted"], rtol=1e-8)
    return params


@pytest.mark.parametrize("case", cases("r_lm.json"))
def test_common_formulas_fit_as_in_r(case):
    data = load_prostate()
    model = ols(case["formula"], data, penalty="none")
    collinear = len(model.exog_names) > case["rank"]
    with pytest.warns(DataWarning, match="collinear") if collinear else nullcontext():
        res = model.fit()
    assert (res.nobs, res.nobs - res.df_resid) == (case["nobs"], case["rank"])
    assert res.sigma == pytest.approx(case["sigma"], rel=1e-9)
    np.testing.assert_allclose(res.fittedvalues[:5], case["fitted"], rtol=1e-8)
    np.testing.assert_allclose(res.predict(data[:5]), case["fitted"], rtol=1e-8)


@pytest.mark.parametrize("case", cases("r_figures.json"))
def test_r_idioms_fit_and_predict_as_in_r(case):
    data = load_prostate()
    data["grade"] = data.gleason.map({6: "low", 7: "mid", 8: "high", 9: "high"})
    design = build(case["formula"], data)
    params = check_fit(design, case)
    new = data.iloc[[2, 39, 96]].assign(age=[45.5, 66, 85], lweight=lambda d: d.lweight + 0.3)
    rows = all_columns(design, new)
    np.testing.assert_allclose(
        rows.matrix.block() @ params + rows.offset, case["predicted"], rtol=1e-8
    )


# A penalty depends on the basis, and not only on the space that it spans.
@pytest.mark.parametrize(
    ("term", "first_row"),
    [
        ("poly(age, 3)", [-0.190083054848, 0.0643987880471, 0.150987528722]),
        ("ns(age, df = 3)", [-0.115966955436, 0.38131301575, -0.231511473848]),
        ("bs(age, df = 4)", [0.543753246191, 0.191070810249, 0.0210353185596, 0]),
        ("scale(age)", [-1.86242597251]),
    ],
)
def test_bases_are_those_of_r(term, first_row):
    design = build(f"lpsa ~ 0 + {term}", load_prostate())
    np.testing.assert_allclose(design.exog[0], first_row, rtol=1e-9, atol=1e-12)
