"""Write peer_figures.json: glum's lasso paths and pyfixest's absorbed fits of table.csv."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
COLUMNS = ["x1", "x2", "x3", "x4"]
ALPHAS = [0.2, 0.05, 0.01, 0.001]


def table():
    data = pd.read_csv(HERE / "table.csv")
    trials = data["count"] + np.ceil(2 * data.w)
    return data.assign(
        cost=np.exp(data.y / 3),
        claims=data["count"] * data.w,
        trials=trials,
        share=data["count"] / trials,
        firm=data.index // 30,
        year=data.index % 3,
    )


def main():
    import glum
    import pyfixest

    data = table()
    figures = {"versions": {"glum": glum.__version__, "pyfixest": pyfixest.__version__}}
    for response, family, link, weights in [
        ("cost", "gamma", "log", "w"),
        ("claims", glum.TweedieDistribution(1.5), "log", "w"),
        ("count", glum.NegativeBinomialDistribution(0.5), "log", "w"),
        ("share", "binomial", "logit", "trials"),
    ]:
        path = glum.GeneralizedLinearRegressor(
            family=family, link=link, l1_ratio=1, alpha=ALPHAS, alpha_search=True, gradient_tol=1e-9
        ).fit(data[COLUMNS], data[response], sample_weight=data[weights])
        figures[response] = np.c_[path.intercept_path_, path.coef_path_].tolist()
    right = " ~ x1 + x2 + x3 + x4 | firm + year"
    options = {"vcov": {"CRV1": "firm"}, "fixef_tol": 1e-11, "iwls_tol": 1e-11}
    fits = {
        "fepois": pyfixest.fepois("count" + right, data, **options),
        "feglm": pyfixest.feglm("event" + right, data, "logit", **options),
    }
    figures |= {name: [fit.coef().tolist(), fit.se().tolist()] for name, fit in fits.items()}
    (HERE / "peer_figures.json").write_text(json.dumps(figures) + "\n")


if __name__ == "__main__":
    main()
