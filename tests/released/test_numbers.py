"""Calls that were right in the first release keep their numbers.

numbers.json was written by running this file on commit 63ef604, and is never regenerated.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import berhureg

RECORD = Path(__file__).with_name("numbers.json")
PENALTIES = [
    "none",
    "ridge",
    "lasso",
    "adaptive-lasso",
    "elastic-net",
    "adaptive-elastic-net",
    "berhu",
    "adaptive-berhu",
]


def sparse(n, p, seed=0):
    rng = np.random.default_rng([n, p, seed])
    X = rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))
    y = X[:, :3] @ [3, -2, 2.5] + rng.standard_t(5, n)
    return pd.DataFrame(X).add_prefix("x").assign(y=y)


def mixed():
    data, rng = sparse(120, 5), np.random.default_rng(1)
    data["g"] = rng.choice(list("abcd"), 120)
    data["y"] += 2 * (data.g == "b") + 40 * (data.index % 30 == 0)
    return data.assign(w=rng.uniform(0.5, 2, 120), f=rng.integers(1, 4, 120))


FACTORS = "y ~ g * x0 + x1 + x2 + bs(x3, df=4)"
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(120) % 15}}
prostate = berhureg.datasets.load_prostate

# name: data, formula, the model's options, the fit's options
CALLS = {
    **{f"prostate {p}": (prostate, "lpsa ~ .", {"penalty": p}, {}) for p in PENALTIES},
    **{
        f"prostate by {c}": (prostate, "lpsa ~ .", {}, {"criterion": c})
        for c in ("aic", "ebic", "cv")
    },
    "one standard error": (prostate, "lpsa ~ .", {}, {"rule": "1se", "seed": 3}),
    "fixed level": (prostate, "lpsa ~ .", {"gamma": 2}, {"lam": 5.0, "shrinkage": True}),
    "effective df": (prostate, "lpsa ~ .", {"standardize": False}, {"df": "effective"}),
    "constraints": (
        prostate,
        "lpsa ~ .",
        {"bounds": {"age": (0, None)}, "constraints": "lcavol = lweight"},
        {"lam": 3.0},
    ),
    "factors": (mixed, FACTORS, {"unpenalized": "x1"}, {"cov_type": "HC3"}),
    "weights": (mixed, FACTORS, {"weights": "w", "offset": "x4"}, {"cov_type": "HC1"}),
    "frequencies": (mixed, FACTORS, {"freq_weights": "f"}, CLUSTERS),
    "no intercept": (mixed, "y ~ 0 + g + x0 + x1", {"penalty": "lasso"}, {}),
    "blocks": (lambda: berhureg.datasets.make_block_data(2, 200, seed=1).data, "y ~ .", {}, {}),
    **{
        f"{n} by {p} {penalty}": (lambda n=n, p=p: sparse(n, p), "y ~ .", {"penalty": penalty}, {})
        for n, p in [(20, 12), (40, 30), (100, 45), (60, 200), (5000, 50), (400, 150)]
        for penalty in ("adaptive-berhu", "adaptive-lasso", "lasso")
    },
    "wide ridge": (lambda: sparse(30, 100), "y ~ .", {"penalty": "ridge"}, {}),
    "wide folds": (lambda: sparse(50, 80), "y ~ .", {}, {"cv": 3}),
}
NAMES = [f"{loss}: {name}" for name in CALLS for loss in ("ls", "huber")]


def numbers(name):
    loss, call = name.split(": ")
    make, formula, model_options, fit_options = CALLS[call]
    data = make()
    res = berhureg.PenalizedHuber.from_formula(formula, data, loss, **model_options)
    res = res.fit(**fit_options)
    kept = np.flatnonzero(res.params)
    found = {
        "kept": kept,
        "params": res.params.iloc[kept],
        "bse": res.bse.iloc[kept],
        "scalars": [res.lam, res.lam2, res.sigma, res.rsquared, res.df_resid, len(res.path.lams)],
        "intervals": res.get_prediction(data[:2]).summary_frame(),
    }
    if call in ("prostate adaptive-berhu", "frequencies"):
        found["refit"] = res.refit().tidy().iloc[kept, :4]
        found["bootstrap"] = res.bootstrap(4, seed=1).draws
    return {key: np.ravel(values).astype(float).tolist() for key, values in found.items()}


@pytest.mark.parametrize("name", NAMES)
def test_a_released_call_keeps_its_numbers(name):
    found, expected = numbers(name), json.loads(RECORD.read_text())[name]
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol=1e-6, atol=1e-8, err_msg=key)


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(numbers(name))}" for name in NAMES)
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
