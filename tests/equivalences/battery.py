"""Every restatement of an analysis, under every loss and every call.

To extend the battery, add a line to `LOSSES`, `CALLS` or `RESTATEMENTS`.
"""

import itertools
import warnings
from collections.abc import Callable, Collection
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars
import pyarrow
from scipy.special import expit

import berhureg
from equivalences import routes
from equivalences.routes import SLOPES, Analysis, unchanged

N_ROWS = 200
N_PREDICTED = 12
# This share of a standard error is far above the solvers' error, and far below what a reader sees.
TOLERANCE = 1e-3


def _with_outliers(signal, rng):
    return signal + rng.standard_t(5, N_ROWS) + 30 * (rng.permutation(N_ROWS) < 10)


# Each loss draws its response from the linear predictor.
LOSSES = {
    "ls": lambda signal, rng: rng.normal(signal),
    "huber": _with_outliers,
    "logit": lambda signal, rng: rng.binomial(1, expit(signal)),
    "poisson": lambda signal, rng: rng.negative_binomial(6, 6 / (6 + 3 * np.exp(signal / 2))),
    "quantile": _with_outliers,
    "gamma": lambda signal, rng: rng.gamma(3, np.exp(signal / 2)),
    "negativebinomial": lambda signal, rng: rng.negative_binomial(3, expit(-signal / 2)),
    "tweedie": lambda signal, rng: rng.gamma(2 * rng.poisson(2 * np.exp(signal / 2))),
}
PARAMETERS = {"tweedie": {"var_power": 1.4}}


def _clustered(data):
    return {"cov_type": "cluster", "cov_kwds": {"groups": data["batch"].to_numpy()}}


# Each call is given `fit`, which takes the options of the model's method, and the table.
CALLS = {
    "fit": lambda fit, data: fit(),
    "cv": lambda fit, data: fit(criterion="cv", cv=3),
    "max_selected": lambda fit, data: fit(max_selected=2),
    "relax": lambda fit, data: fit().relax(),
    "refit": lambda fit, data: fit().refit(),
    "clusters": lambda fit, data: fit(**_clustered(data)).relax(),
    "double_selection": lambda fit, data: fit().double_selection("x1"),
}


@cache
def plain_analysis(loss, seed):
    """Draw a table with what real ones have: near twins, skew, a 0/1 column and unequal sites."""
    rng = np.random.default_rng(seed)
    site = rng.permutation(np.repeat(np.arange(8), [14, 17, 20, 23, 26, 29, 33, 38]))
    site_effect = rng.normal(0, 0.5, 8)[site]
    shared, own, twin, idle = rng.normal(size=(4, N_ROWS))
    data = pd.DataFrame(
        {
            "x1": shared + own / 2 + site_effect,
            "x2": shared + twin / 2,
            "x3": rng.gamma(2, 0.6, N_ROWS),
            "x4": idle,
            "x5": rng.binomial(1, 0.4, N_ROWS),
            "site": site,
            "batch": rng.integers(20, size=N_ROWS),
            "copies": rng.integers(1, 4, N_ROWS),
            "share": rng.uniform(0.3, 2.5, N_ROWS),
            "lot": rng.random(N_ROWS),
        }
    )
    signal = 0.3 + 0.9 * data.x1 - 0.55 * data.x3 + 0.5 * data.x5 + site_effect
    response = LOSSES[loss](signal.to_numpy(), rng)
    return Analysis(loss, data.assign(y=response)).given(**PARAMETERS.get(loss, {}))


class Restatement(NamedTuple):
    """Two changes to the plain analysis that must agree, and where that is meant to hold."""

    second: Callable
    first: Callable = unchanged
    losses: Collection = LOSSES
    but_not: Collection = ()  # these calls


def counted(analysis):
    return analysis.given(freq_weights="copies")


def weighted(analysis):
    return analysis.given(weights="share")


def repeated(analysis):
    return analysis.but(data=analysis.data.loc[analysis.data.index.repeat(analysis.data.copies)])


def with_uncounted_rows(analysis):
    data = analysis.data
    wild = data[::13].assign(x3=-500.0, copies=0).rename(index=lambda label: label + N_ROWS)
    return counted(analysis.but(data=pd.concat([data[:50], wild, data[50:]])))


def _parameters(analysis):
    return PARAMETERS.get(analysis.loss, {})


def absorbed(analysis):
    return analysis.but(right=" + ".join(SLOPES) + " | site", options=_parameters(analysis))


def in_other_units(analysis):
    units = (2e-4, -1.0, 5e3, 1.0, 1.0)
    return analysis.assign(**analysis.data[list(SLOPES)] * np.array(units)).but(units=units)


def with_terms_reversed(analysis):
    return analysis.but(right=" + ".join(analysis.right.split(" + ")[::-1]))


def with_zeros(analysis):
    return analysis.assign(nothing=0.0).but(right=f"nothing + {analysis.right}")


def bounded(analysis):
    # The effect of x1 is positive, and so this bound is never reached.
    return analysis.given(bounds={"x1": (0, None)}).but(solver="auto")


def with_holes(analysis):
    holed = analysis.data.x5.mask(analysis.data.lot < 0.15)
    return analysis.assign(x5=holed).given(missing="impute")


def with_boolean_holes(analysis):
    return with_holes(analysis).assign(x5=lambda data: data.x5.astype("boolean"))


def resistant(analysis):
    """Make bad leverage points of a few rows with low responses, and set them aside."""
    data = analysis.data
    plain = data[~data.index.duplicated()][N_PREDICTED:]
    bad = data.index.isin(plain.y.nsmallest(5).index)
    return analysis.assign(x1=data.x1 + 40 * bad).given(resistant=True)


def by_terms(analysis):
    return analysis.but(options={"select": "terms", **_parameters(analysis)})


def shuffled(analysis):
    return analysis.but(data=analysis.data.sort_values("lot"))


def as_estimator(analysis):
    return analysis.but(route=routes.by_estimator)


def _arrow_table(data):
    return pyarrow.Table.from_pandas(data, preserve_index=False)


RESTATEMENTS = {
    "repeated rows": Restatement(repeated, counted),
    "rows that count 0": Restatement(with_uncounted_rows, counted),
    "weights of 1": Restatement(lambda a: weighted(a.assign(share=1.0))),
    "scale of weights": Restatement(
        lambda a: weighted(a.assign(share=a.data.share * 37)), weighted
    ),
    # A robust covariance tells a heavy row from many rows, and so the clusters do not apply.
    "whole weights": Restatement(
        lambda a: a.given(weights="copies"),
        counted,
        ["logit", "poisson", "negativebinomial"],
        ["clusters"],
    ),
    "absorbed": Restatement(absorbed),
    "units": Restatement(in_other_units),
    "origin": Restatement(lambda a: a.assign(x2=a.data.x2 - 3000)),
    # Random folds are dealt by position.
    "row order": Restatement(shuffled, but_not=["cv"]),
    "row order of terms": Restatement(lambda a: shuffled(by_terms(a)), by_terms, but_not=["cv"]),
    "column order": Restatement(with_terms_reversed),
    "reference level": Restatement(lambda a: a.assign(site=(a.data.site + 3) % 8)),
    "column of zeros": Restatement(with_zeros),
    "slack bound": Restatement(bounded),
    "boolean with holes": Restatement(with_boolean_holes, with_holes),
    "imputed, absorbed": Restatement(lambda a: with_holes(absorbed(a)), with_holes),
    "imputed, repeated": Restatement(
        lambda a: with_holes(repeated(a)), lambda a: with_holes(counted(a))
    ),
    "imputed, saved": Restatement(
        lambda a: with_holes(a).but(stored=routes.through_a_file), with_holes
    ),
    "resistant, repeated": Restatement(
        lambda a: resistant(repeated(a)), lambda a: resistant(counted(a))
    ),
    "resistant, units": Restatement(lambda a: in_other_units(resistant(a)), resistant),
    "resistant, absorbed": Restatement(lambda a: resistant(absorbed(a)), resistant),
    "resistant, saved": Restatement(
        lambda a: resistant(a).but(stored=routes.through_a_file), resistant
    ),
    "default solver": Restatement(lambda a: a.but(solver="auto")),
    "arrays": Restatement(lambda a: a.but(route=routes.by_arrays)),
    "sparse design": Restatement(lambda a: a.but(route=routes.kept_sparse(routes.by_formula))),
    "sparse matrix": Restatement(lambda a: a.but(route=routes.by_sparse_matrix)),
    # The estimators take no cov_type.
    "estimator": Restatement(as_estimator, but_not=["clusters"]),
    "estimator with counts": Restatement(
        lambda a: as_estimator(counted(a)),
        counted,
        [loss for loss in LOSSES if loss not in ("gamma", "tweedie")],
        ["clusters"],
    ),
    # Under the other losses `weights` do not multiply the loss, as sample weights do.
    "estimator with weights": Restatement(
        lambda a: as_estimator(weighted(a)),
        weighted,
        [loss for loss in LOSSES if loss not in ("ls", "huber")],
        ["clusters"],
    ),
    "polars": Restatement(lambda a: a.but(container=polars.from_pandas)),
    "pyarrow": Restatement(lambda a: a.but(container=_arrow_table)),
    "saved": Restatement(lambda a: a.but(stored=routes.through_a_file)),
    "pickled": Restatement(lambda a: a.but(stored=routes.through_pickle)),
}


class Case(NamedTuple):
    restatement: str
    loss: str
    call: str

    def __str__(self):
        return " / ".join(self)


CASES = [
    Case(name, loss, call)
    for name, restatement in RESTATEMENTS.items()
    for loss, call in itertools.product(restatement.losses, CALLS)
    if call not in restatement.but_not
]


class Answer(NamedTuple):
    """The slopes and their errors in the plain units, and predictions for the first rows."""

    slopes: np.ndarray
    errors: np.ndarray
    predictions: np.ndarray


def _of_slopes(values):
    return values.rename({"x5[T.True]": "x5"})[list(SLOPES)].to_numpy()


@cache
def answer(change, loss, call, seed, lam=None):
    """Run a call on a changed analysis. A given `lam` spares the search for it."""
    analysis = change(plain_analysis(loss, seed))
    data = analysis.data
    rows = data[~data.index.duplicated()].loc[range(N_PREDICTED)]
    coded = []

    def fit(**settings):
        result, held = analysis.route(analysis, {"lam": lam, **settings})
        coded.append(held(rows))
        return analysis.stored(result)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # A column of zeros or a level at the grid's end is rightly remarked on, and is no fault.
        warnings.simplefilter("ignore", berhureg.DataWarning)
        warnings.simplefilter("ignore", berhureg.TuningWarning)
        result = analysis.stored(CALLS[call](fit, data))
        return Answer(
            _of_slopes(result.params) * analysis.units,
            _of_slopes(result.bse) * np.abs(analysis.units),
            np.asarray(result.predict(coded[-1])),
        )


class Outcome(NamedTuple):
    """The `kind` is "equal", "differs" or "refused", and the `detail` says how."""

    kind: str
    detail: str = ""


def compare(first, second):
    """Name the first thing in which two answers differ. A missing number agrees with nothing."""
    selected = first.slopes != 0
    if (selected != (second.slopes != 0)).any():
        return Outcome("differs", "other columns are selected")
    errors = first.errors[selected]
    gaps = {
        "slopes": (first.slopes - second.slopes)[selected] / errors,
        "standard errors": (first.errors - second.errors)[selected] / errors,
        # Not every result has errors for its predictions, so that of their mean stands in.
        "predictions": (first.predictions - second.predictions)
        / (np.std(first.predictions) / np.sqrt(N_ROWS)),
    }
    for name, gap in gaps.items():
        if not (largest := np.abs(gap).max(initial=0.0)) <= TOLERANCE:
            return Outcome("differs", f"the {name} are {largest:.2g} standard errors apart")
    return Outcome("equal")


def run(case, seed):
    restatement = RESTATEMENTS[case.restatement]
    try:
        first = answer(restatement.first, case.loss, case.call, seed)
        second = answer(restatement.second, case.loss, case.call, seed)
    except berhureg.InputError as error:
        return Outcome("refused", str(error))
    return compare(first, second)
