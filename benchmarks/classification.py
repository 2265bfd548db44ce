"""The held-out loss of `logit` on public data sets, beside cv.glmnet's.

Writes classification.md. It needs the `bench` extra, and R with glmnet.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from common import markdown, run_all, simulation_options
from other_losses import held_out_deviances
from public_tables import load
from sklearn.model_selection import StratifiedKFold

import berhureg

# table: its response, and then any columns that are left out as labels or as copies of it
SEEN = {
    "MASS/Pima.te": "type",
    "MASS/biopsy": "class ID",
    "MASS/birthwt": "low bwt",
    "ISLR/Default": "default",
    "ISLR/OJ": "Purchase",
    "ISLR/College": "Private",
    "carData/Mroz": "lfp",
    "AER/SwissLabor": "participation",
    "AER/HMDA": "deny",
    "AER/CreditCard": "card",
    "dslabs/brca": "y",
    "DAAG/ais": "sex",
    "MASS/crabs": "sex index",
    "palmerpenguins/penguins": "sex",
    "openintro/bdims": "sex",
    "modeldata/attrition": "Attrition",
    "modeldata/cells": "class case",
    "modeldata/credit_data": "Status",
    "modeldata/ischemic_stroke": "stroke",
    "modeldata/steroidogenic_toxicity": "class",
    "openintro/email": "spam time",
    "DAAG/frogs": "pres.abs",
    "DAAG/possum": "Pop case site",
    "DAAG/leafshape": "arch",
    "DAAG/dengue": "NoYes",
    "Stat2Data/ICU": "Survive ID",
    "Stat2Data/Gunnels": "Gunnel",
    "Stat2Data/BlueJays": "KnownSex BirdID Sex",
    "Stat2Data/LeveeFailures": "Failure",
    "Stat2Data/Backpack": "BackProblems",
    "ISLR/Weekly": "Direction Today",
    "ISLR/Credit": "Student ID",
    "ISLR/Carseats": "US",
    "ISLR/Hitters": "League",
    "AER/HousePrices": "prefer",
    "AER/CPS1985": "union",
    "AER/PSID1976": "participation wage repwage",
    "MASS/Boston": "chas",
    "datasets/infert": "case",
    "rpart/stagec": "pgstat",
    "openintro/hsb2": "gender id",
    "DAAG/nsw74psid1": "trt",
    "datasets/mtcars": "am",
    "HSAUR/plasma": "ESR",
}
"""The rules for near separation were chosen with these tables in view."""
UNSEEN = {
    "openintro/births14": "lowbirthweight weight",
    "openintro/evals": "cls_credits course_id prof_id",
    "openintro/mariokart": "cond id title",
    "openintro/acs12": "disability",
    "Stat2Data/Hoops": "WinLoss Game Opp",
    "Stat2Data/Hawks": (
        "Age BandNumber CaptureTime ReleaseTime Sex StandardTail Tarsus WingPitFat KeelFat Crop"
    ),
    "Stat2Data/InsuranceVote": "InsVote Dist. Party",
    "modeldata/mlc_churn": "churn state",
    "modeldata/two_class_dat": "Class",
    "AER/USSeatBelts": "speed70 state",
    "AER/Guns": "law state",
    "AER/PSID1982": "union",
    "AER/Journals": "society title publisher field",
    "ggplot2/midwest": "inmetro PID county category",
    "MASS/Melanoma": "ulcer",
    "survival/pbc": "ascites id",
    "carData/Wells": "switch",
    "robustbase/foodstamp": "participation",
    "robustbase/vaso": "Y",
    "HSAUR/water": "location town",
}
TITLES = ("Data sets used in development", "Other data sets")
HEADER = ["data set", "response", "observations", "predictors", "glmnet's deviance"]
HEADER += ["ratio, default", "ratio, `relax()`"]
OPENING = """\
# Prediction by logistic regression, compared with glmnet

Written by `python benchmarks/classification.py`.

Each data set comes from an R package, and is named as package/data set. Its binary response is
regressed on the other variables, using the complete cases. Some variables, such as identifiers and
those that restate the response, are left out; the script lists them. Prediction error is the
held-out deviance per observation in stratified five-fold cross-validation.

- **predictors** is the number of columns of the design matrix, without the intercept.
- **glmnet's deviance** is the prediction error of the lasso from `cv.glmnet` at `lambda.min`.
- **ratio, default** is the prediction error of berhureg's default `logit` fit divided by glmnet's.
  A ratio below 1 favours berhureg.
- **ratio, `relax()`** is the same after `relax()`, a second stage that selects the predictors
  again.

berhureg's rules for nearly separated classes were developed on the first group of data sets, and
not on the second.
"""
SECTION = """\
## {title}

Over these {count} data sets, the median ratio is {medians[0]:.2f} for the default fit and
{medians[1]:.2f} after `relax()`. The ratio exceeds 1.25 on {counts[0]} of them for the default
fit, and on {counts[1]} after `relax()`.

{table}"""


def table_run(name: str, columns: str) -> list[dict[str, Any]]:
    """Score the default fit and its second stage over five folds."""
    warnings.simplefilter("ignore", berhureg.DataWarning)
    response, *dropped = columns.split()
    table = load(*name.split("/"))
    assert table is not None
    model = berhureg.logit(f"`{response}` ~ .", table.drop(columns=dropped))
    splitter = StratifiedKFold(5, shuffle=True, random_state=0)
    peer, default, relaxed = held_out_deviances("logit", model, splitter)
    rows, width = model.exog.shape
    return [
        {
            "table": name,
            "response": response,
            "rows": rows,
            "columns": width - 1,
            "glmnet's deviance": round(peer, 3),
            "default": default / peer,
            "`relax()`": relaxed / peer,
        }
    ]


def main() -> None:
    """Run everything, and write the report."""
    options = simulation_options(__doc__)
    parts = []
    for title, tables in zip(TITLES, (SEEN, UNSEEN), strict=True):
        tasks = list(tables.items())[: 2 if options.quick else None]
        found = run_all(table_run, tasks, options.jobs, title)
        ratios = found[["default", "`relax()`"]]
        medians = np.median(ratios, axis=0)
        counts = (ratios > 1.25).sum().tolist()
        found[ratios.columns] = ratios.map("{:.2f}".format)
        table = markdown(HEADER, found.to_numpy())
        parts.append(
            SECTION.format(
                title=title, count=len(found), medians=medians, counts=counts, table=table
            )
        )
    text = "\n".join([OPENING, *parts])
    (options.out / "classification.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
