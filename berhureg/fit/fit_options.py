"""The options of `fit`, checked and with their defaults filled in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from berhureg.design import Design
from berhureg.design.data.columns import factorize
from berhureg.errors import InputError, check_choice
from berhureg.fit import checks
from berhureg.fit.model_options import ModelOptions
from berhureg.fit.sandwich import COV_TYPES, CovarianceOptions
from berhureg.solvers.path import SOLVERS
from berhureg.tuning.information import CRITERIA
from berhureg.tuning.inputs import Tuning

DEFAULT_FOLDS = 5


@dataclass(frozen=True, eq=False)
class FitOptions:
    """How to choose the coefficients, and how to estimate their covariance."""

    tuning: Tuning
    covariance: CovarianceOptions


def resolve_fit_options(
    design: Design, model: ModelOptions, given: Mapping[str, Any]
) -> FitOptions:
    """Check the user's keywords against each other and against the model."""
    return FitOptions(_tuning(design, model, given), resolve_covariance(design, given))


def _tuning(design: Design, model: ModelOptions, given: Mapping[str, Any]) -> Tuning:
    family = model.family
    lams = _grid("lam", given["lam"], family.penalizes, model.penalty)
    lam2s = _grid("lam2", given["lam2"], family.has_lam2, model.penalty)
    rule = check_choice("rule", given["rule"], ("min", "1se"))
    folds = _folds(design, given["cv"])
    df = given["df"]
    effective = (
        family.is_ridge if df is None else check_choice("df", df, ("count", "effective")) != "count"
    )

    criterion = given["criterion"]
    asks_for_cv = rule == "1se" or not isinstance(folds, int) or folds != DEFAULT_FOLDS
    if criterion is not None:
        check_choice("criterion", criterion, CRITERIA)
        if asks_for_cv and criterion != "cv":
            raise InputError(f"`cv` and `rule` go with criterion='cv', not with {criterion!r}.")
    elif asks_for_cv:
        criterion = "cv"
    elif any(grid is None or len(grid) > 1 for grid in (lams, lam2s)):
        criterion = "cv" if family.is_ridge or family.has_lam2 else "robust-bic"
    if criterion == "robust-bic" and model.loss == "ls":
        criterion = "bic"

    solver = check_choice("solver", given["solver"], SOLVERS)
    if solver == "newton" and model.constraints is not None:
        raise InputError("Bounds and constraints need solver='cvxpy' or 'auto', not 'newton'.")
    return Tuning(
        lams=None if lams is None else lams[::-1].copy(),
        lam2s=lam2s,
        criterion=criterion,
        effective_df=effective,
        folds=folds,
        rule=rule,
        solver=solver,
        seed=checks.whole_number("seed", given["seed"], 0),
    )


def _grid(name: str, values: Any, applies: bool, penalty: str) -> np.ndarray | None:
    if values is None:
        return None if applies else np.zeros(1)
    grid = np.unique(checks.non_negative_array(name, values))
    if not grid.size:
        raise InputError(
            f"{name} is empty. Give at least one value, or None for the automatic grid."
        )
    if not applies and grid.any():
        raise InputError(f"penalty={penalty!r} has no {name}. Leave it out, or change the penalty.")
    return grid


def _folds(design: Design, cv: Any) -> int | np.ndarray:
    if np.ndim(cv) == 0 and not isinstance(cv, str):
        return checks.whole_number("cv", cv, 2)
    return group_codes(design, cv, "cv")


def group_codes(design: Design, labels: Any, option: str) -> np.ndarray:
    """Number the groups that a label per row defines."""
    codes, levels = factorize(design.align(labels, option))
    if len(levels) < 2:
        raise InputError(f"{option} needs at least 2 distinct labels, and has {len(levels)}.")
    return codes


def resolve_covariance(design: Design, given: Mapping[str, Any]) -> CovarianceOptions:
    """Check `cov_type`, `cov_kwds`, `shrinkage` and `use_t`."""
    kind = "oracle" if given["cov_type"] == "nonrobust" else given["cov_type"]
    check_choice("cov_type", kind, COV_TYPES)
    keywords = {} if given["cov_kwds"] is None else given["cov_kwds"]
    if not isinstance(keywords, Mapping):
        raise InputError(f"cov_kwds must be a dict, not {type(keywords).__name__}.")
    if keywords and kind != "cluster":
        raise InputError(f"cov_kwds goes with cov_type='cluster', not with {kind!r}.")
    for key in keywords:
        check_choice("key of cov_kwds", key, ("groups", "use_correction"))
    if kind == "cluster" and "groups" not in keywords:
        raise InputError("cov_type='cluster' needs cov_kwds={'groups': <a label per row>}.")
    shrinkage, use_t = given["shrinkage"], given["use_t"]
    return CovarianceOptions(
        kind=kind,
        groups=group_codes(design, keywords["groups"], "groups") if kind == "cluster" else None,
        use_correction=checks.flag("use_correction", keywords.get("use_correction", True)),
        shrinkage=None if shrinkage is None else checks.flag("shrinkage", shrinkage),
        use_t=kind == "oracle" if use_t is None else checks.flag("use_t", use_t),
    )
