"""Calls that were right in the third release keep their numbers.

numbers-3.json was written by running this file on commit 2a3c81c, and is never regenerated.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import berhureg
from berhureg.sklearn import PenalizedHuberRegressor, PenalizedLogisticClassifier

RECORD = Path(__file__).with_name("numbers-3.json")
prostate = berhureg.datasets.load_prostate


def table(n=240, p=6):
    rng = np.random.default_rng([n, p])
    data = pd.DataFrame(rng.normal(size=(n, p)) + 0.4 * rng.normal(size=(n, 1))).add_prefix("x")
    g = rng.choice(list("abcd"), n)
    eta = data.x0 - 0.8 * data.x1 + 0.6 * data.x2 + 0.9 * (g == "b")
    w = rng.uniform(0.5, 2, n)
    return data.assign(
        g=g,
        w=w,
        k=rng.integers(1, 4, n),
        firm=np.arange(n) // 6,
        year=np.arange(n) % 6,
        ols=eta + rng.normal(size=n),
        rlm=eta + rng.standard_t(3, n),
        quantreg=eta + rng.normal(size=n),
        logit=rng.binomial(1, special.expit(eta)),
        poisson=rng.poisson(np.exp(1 + eta / 2)),
        mixed=rng.poisson(np.exp(1 + eta / 2) * rng.gamma(3, 1 / 3, n)),
    )


def model(loss, n=240, p=6, response=None, rest=" + g", **options):
    terms = " + ".join(f"x{j}" for j in range(p))
    return getattr(berhureg, loss)(f"{response or loss} ~ {terms}{rest}", table(n, p), **options)


def estimator(kind, response, weights=None, **options):
    data = table()
    X = data.filter(regex=r"^x")
    return kind(**options).fit(X, data[response], weights and data[weights]).results_


CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
EACH_LOSS = {
    "default": lambda loss: model(loss).fit(),
    "relaxed": lambda loss: model(loss).fit().relax(),
    "refitted": lambda loss: model(loss).fit().refit(),
    "30 columns": lambda loss: model(loss, 400, 30).fit(),
    "30 columns, relaxed": lambda loss: model(loss, 400, 30).fit().relax(),
    "unpenalized": lambda loss: model(loss, penalty="none").fit(),
    "adaptive lasso": lambda loss: model(loss, penalty="adaptive-lasso").fit(),
    "lasso by folds": lambda loss: model(loss, penalty="lasso").fit(cv=3),
    "ridge": lambda loss: model(loss, penalty="ridge").fit(3.0),
    "terms": lambda loss: model(loss, select="terms").fit().relax(),
    "clusters": lambda loss: model(loss).fit(**CLUSTERS).relax(),
    "at most two": lambda loss: model(loss).fit(max_selected=2),
    "frequencies": lambda loss: model(loss, freq_weights="k").fit(),
    "weights, lasso": lambda loss: model(loss, penalty="lasso", weights="w").fit(
        4.0, cov_type="HC1"
    ),
}
CALLS = {
    **{
        f"{loss}: {name}": (lambda call=call, loss=loss: call(loss))
        for name, call in EACH_LOSS.items()
        for loss in ("ols", "rlm", "logit", "poisson", "quantreg")
    },
    "the README's call": lambda: berhureg.rlm("lpsa ~ .", prostate()).fit().relax(),
    "prostate ols": lambda: berhureg.ols("lpsa ~ .", prostate()).fit().relax(),
    "prostate logit": lambda: berhureg.logit("svi ~ .", prostate()).fit(),
    "prostate logit, relaxed": lambda: berhureg.logit("svi ~ .", prostate()).fit().relax(),
    "prostate quantile": lambda: berhureg.quantreg("lpsa ~ .", prostate(), q=0.75).fit(),
    "exposure": lambda: model("poisson", exposure="w").fit().relax(),
    "overdispersed": lambda: model("poisson", response="mixed").fit(),
    "overdispersed, relaxed": lambda: model("poisson", response="mixed").fit().relax(),
    "trials": lambda: model("logit", penalty="none", weights="k").fit(),
    "whole weights of counts": lambda: model("poisson", penalty="none", weights="k").fit(),
    "sampling weights": lambda: model("logit", penalty="none", weights="k").fit(cov_type="HC1"),
    "weighted quantile": lambda: model("quantreg", q=0.8, weights="w").fit(),
    "absorbed": lambda: model("ols", rest=" | firm + year").fit(**CLUSTERS),
    "absorbed huber": lambda: model("rlm", rest=" | firm").fit(),
    "jackknife": lambda: model("ols").fit(cov_type="CR3", cov_kwds={"groups": "firm"}),
    "resistant": lambda: model("rlm", resistant=True).fit().relax(),
    "treatment": lambda: model("ols").fit().double_selection("x2"),
    "huber treatment": lambda: model("rlm").fit().double_selection("x2"),
    "selective": lambda: model("ols", penalty="lasso").fit(60.0).selective(),
    "split": lambda: model("logit").fit().selective(n_splits=3),
    "bootstrap": lambda: model("poisson").fit().bootstrap(3),
    "bootstrap of folds": lambda: model("ols", penalty="lasso").fit(cv=3).bootstrap(3),
    "classifier": lambda: estimator(PenalizedLogisticClassifier, "logit"),
    "classifier of counts": lambda: estimator(PenalizedLogisticClassifier, "logit", "k"),
    "regressor of counts": lambda: estimator(PenalizedHuberRegressor, "rlm", "k"),
    "weighted regressor": lambda: estimator(PenalizedHuberRegressor, "rlm", "w"),
    "weighted least squares": lambda: estimator(PenalizedHuberRegressor, "ols", "w", loss="ls"),
}

NOT_UNIQUE = "It rests on a fit that is one of many, which the solver chose by accident."
OFF_THE_FIT = "Rows that the fit passes through were left 1e-8 away, and counted as others."
CORRECTED = {
    "quantreg: default": (["bse"], OFF_THE_FIT),
    "quantreg: relaxed": (["bse"], OFF_THE_FIT),
    "quantreg: terms": (["bse"], OFF_THE_FIT),
    "weighted quantile": (["bse"], OFF_THE_FIT),
    "quantreg: 30 columns": (["params", "bse", "scalars"], f"{NOT_UNIQUE} {OFF_THE_FIT}"),
    "quantreg: 30 columns, relaxed": (["kept", "params", "bse", "scalars"], OFF_THE_FIT),
    "quantreg: unpenalized": (["params", "bse"], NOT_UNIQUE),
    "quantreg: adaptive lasso": (["scalars"], NOT_UNIQUE),
    "quantreg: frequencies": (["bse"], "Rows on the fit counted once, whatever their frequency."),
    "prostate quantile": (["bse"], "Its spread is unequal (p < 0.01), and it had one bandwidth."),
}
"""The keys whose released values were wrong, and why."""


def numbers(name):
    res = CALLS[name]()
    kept = np.flatnonzero(res.params)
    found = {"kept": kept, "params": res.params.iloc[kept], "bse": res.bse.iloc[kept]}
    if isinstance(res, berhureg.PenalizedHuberResults):
        found["scalars"] = [res.lam, res.rsquared, res.nobs, res.df_resid]
    return {key: np.ravel(values).astype(float).tolist() for key, values in found.items()}


@pytest.mark.parametrize("name", CALLS)
def test_a_released_call_keeps_its_numbers(name):
    found, expected = numbers(name), json.loads(RECORD.read_text())[name]
    assert found.keys() == expected.keys()
    corrected, _ = CORRECTED.get(name, ([], ""))
    for key in expected.keys() - corrected:
        np.testing.assert_allclose(found[key], expected[key], rtol=1e-6, atol=1e-8, err_msg=key)


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(numbers(name))}" for name in CALLS)
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
