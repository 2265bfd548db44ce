"""The options of `fit`, checked and with their defaults filled in."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from berhureg.covariance.options import COV_TYPES, K_FIXEF, CovarianceOptions, needs_residuals
from berhureg.design import Design
from berhureg.errors import InputError, check_choice
from berhureg.families import Family
from berhureg.families.blurred import covariance_if_imputed
from berhureg.families.registry import bic_for
from berhureg.families.response import without_offset
from berhureg.families.weighting import Weighting, weighting
from berhureg.options import checks
from berhureg.options.checks import Option, one_of, optional
from berhureg.options.folds import DEFAULT_FOLDS, cluster_codes, group_codes, resolve_folds
from berhureg.preprocessing.dependence import Dependence, renumbered
from berhureg.preprocessing.inputs import Estimator, Tuning
from berhureg.solvers.plan import SOLVERS
from berhureg.tuning.information import CRITERIA
from berhureg.tuning.scoring import scorer_for

_CLUSTERED = ("cluster", "CR3")
_COV_KEYWORDS = {
    **dict.fromkeys(_CLUSTERED, ("groups", "a label per row")),
    "HAC": ("maxlags", "a number of lags"),
}


class FitKeywords(TypedDict, total=False):
    """The options of `berhureg.PenalizedHuber.fit`, which describes them."""

    lam2: Annotated[ArrayLike | None, Option()]
    criterion: Annotated[str | None, Option(None, optional(one_of(CRITERIA)))]
    df: Annotated[str | None, Option(None, optional(one_of(("count", "effective"))))]
    cv: Annotated[Any, Option(DEFAULT_FOLDS)]
    groups: Annotated[ArrayLike | str | None, Option()]
    rule: Annotated[str, Option("min", one_of(("min", "1se")))]
    scoring: Annotated[Any, Option()]
    max_selected: Annotated[int | None, Option(None, optional(checks.whole_number))]
    cov_type: Annotated[str, Option("oracle")]
    cov_kwds: Annotated[Mapping[str, Any] | None, Option()]
    shrinkage: Annotated[bool | None, Option(None, optional(checks.flag))]
    use_t: Annotated[bool | None, Option(None, optional(checks.flag))]
    solver: Annotated[str, Option("auto", one_of(SOLVERS))]
    seed: Annotated[int, Option(0, checks.whole_number)]
    n_jobs: Annotated[int | None, Option()]
    progress: Annotated[bool | Literal["auto"], Option("auto")]
    disp: Annotated[bool | int | None, Option()]


@dataclass(frozen=True, eq=False)
class FitOptions:
    """How to choose the coefficients, and how to estimate their covariance."""

    tuning: Tuning
    covariance: CovarianceOptions

    def on_rows(self, rows: np.ndarray | slice) -> "FitOptions":
        """Return the options for a sample of some of the rows."""
        given = self.covariance
        groups, crossed = (renumbered(labels, rows) for labels in (given.groups, given.crossed))
        return FitOptions(self.tuning.on_rows(rows), replace(given, groups=groups, crossed=crossed))


def resolve_fit_options(
    design: Design, model: Estimator, lam: Any, given: Mapping[str, Any]
) -> FitOptions:
    """Check the resolved keywords against each other and against the model."""
    lams = _grid("lam", lam, model.penalty_kind.penalizes, model.penalty)
    lam2s = _grid("lam2", given["lam2"], model.penalty_kind.has_lam2, model.penalty)
    folds = resolve_folds(design, given["cv"], given["groups"], given["seed"])
    if given["solver"] == "newton" and model.constraints is not None:
        raise InputError("Bounds and constraints need solver='cvxpy' or 'auto', not 'newton'.")
    if given["max_selected"] is not None and not model.penalty_kind.selects:
        raise InputError(
            f"max_selected limits variable selection, but penalty={model.penalty!r} does not "
            "select variables. Use BerHu, the lasso or the elastic net."
        )
    has_choice = any(grid is None or len(grid) > 1 for grid in (lams, lam2s))
    usual_folds = isinstance(given["cv"], int | np.integer | None) and given["cv"] in (
        None,
        DEFAULT_FOLDS,
    )
    # With another criterion or a fixed λ, `groups` does not ask for cross-validation. It only
    # tells the second stage which rows form clusters.
    by_groups = given["groups"] is not None and given["criterion"] is None and has_choice
    asks_for_cv = given["rule"] == "1se" or not usual_folds or by_groups
    scoring = _scoring(design, model.family, given["scoring"])
    asks_for_cv |= scoring is not None
    covariance = resolve_covariance(design, model.family, given)
    tuning = Tuning(
        lams=None if lams is None else lams[::-1].copy(),
        lam2s=lam2s,
        criterion=_criterion(model, given["criterion"], asks_for_cv, has_choice),
        effective_df=given["df"] == "effective" if given["df"] else model.penalty_kind.is_ridge,
        folds=folds,
        scoring=scoring,
        dependence=_dependence(design, model.family, covariance, given["groups"]),
        **{name: given[name] for name in ("rule", "solver", "seed", "max_selected")},
    )
    return FitOptions(tuning, covariance)


def _scoring(design: Design, family: Family, scoring: Any) -> Any:
    """Check a scorer. The deviance is the held-out loss itself, so it needs no scorer."""
    if scoring is None or (isinstance(scoring, str) and scoring == "deviance"):
        return None
    scorer_for(scoring)
    if without_offset(family, design.endog, design.offset)[1] is not design.offset:
        raise InputError(
            "Under this loss, `scoring` does not go with an offset. Subtract the offset from the "
            "response instead."
        )
    return scoring


def _dependence(
    design: Design, family: Family, covariance: CovarianceOptions, groups: Any
) -> Dependence | None:
    """Take the covariance's clusters or lags, or else the clusters of the cross-validation.

    If the user asks for robust standard errors together with precision weights, the weights are
    not assumed to be the true inverse variances.
    """
    if covariance.groups is not None or covariance.maxlags:
        return covariance.dependence
    if groups is not None:
        return Dependence(group_codes(design, groups, "groups"))
    reading = weighting(family, design.endog, design.weights, covariance.kind)
    is_precision = reading is Weighting.PRECISION
    return Dependence() if is_precision and covariance.kind != "oracle" else None


def _criterion(model: Estimator, name: Any, asks_for_cv: bool, has_choice: bool) -> str | None:
    if asks_for_cv and name not in (None, "cv"):
        raise InputError(f"`cv`, `rule` and `scoring` go with criterion='cv', not with {name!r}.")
    if name is None and (asks_for_cv or has_choice):
        by_cv = asks_for_cv or model.penalty_kind.is_ridge or model.penalty_kind.has_lam2
        name = "cv" if by_cv else "robust-bic"
    return bic_for(model.family) if name == "robust-bic" else name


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


def resolve_covariance(
    design: Design, family: Family, given: Mapping[str, Any]
) -> CovarianceOptions:
    """Check `cov_type` and `cov_kwds` against each other and the design."""
    kind = checks.text("cov_type", given["cov_type"])
    kind = "oracle" if kind == "nonrobust" else kind
    check_choice("cov_type", kind, COV_TYPES)
    if kind == "oracle" and design.sources is not None and design.sources.holes.any():
        kind = covariance_if_imputed(family)
    if not needs_residuals(kind, family):
        # The model-based variance is not valid for a score that is multiplied by relative weights.
        reading = weighting(family, design.endog, design.weights, kind)
        kind = "HC1" if reading is Weighting.RELATIVE else kind
    keywords = {} if given["cov_kwds"] is None else given["cov_kwds"]
    if not isinstance(keywords, Mapping):
        raise InputError(f"cov_kwds must be a dict, not {type(keywords).__name__}.")
    if keywords and kind not in _COV_KEYWORDS:
        raise InputError(
            f"cov_kwds goes with cov_type='cluster', 'CR3' or 'HAC', not with {kind!r}."
        )
    if kind in _COV_KEYWORDS:
        needed, meaning = _COV_KEYWORDS[kind]
        for key in keywords:
            known = needed, "use_correction", *["k_fixef"] * (kind == "cluster")
            check_choice("key of cov_kwds", key, known)
        if needed not in keywords:
            raise InputError(f"cov_type={kind!r} needs cov_kwds={{{needed!r}: <{meaning}>}}.")
    if (k_fixef := keywords.get("k_fixef")) is not None:
        check_choice("k_fixef", k_fixef, K_FIXEF)
        if design.codes is None and k_fixef != "full":
            raise InputError(
                "k_fixef says how to count absorbed effects, and this model has none. Dummies "
                "are always counted. To use k_fixef, absorb the factor, as in 'y ~ x | g'."
            )
    if kind == "HAC" and design.freq_weights is not None:
        raise InputError(
            "cov_type='HAC' needs each row's place in time, so it cannot be used with freq_weights."
        )
    clusters = cluster_codes(design, keywords["groups"]) if kind in _CLUSTERED else []
    if kind == "CR3" and len(clusters) > 1:
        raise InputError("cov_type='CR3' takes one set of clusters. For two, use 'cluster'.")
    use_t = kind == "CR3" or (kind == "oracle" and needs_residuals(kind, family))
    return CovarianceOptions(
        kind=kind,
        groups=clusters[0] if clusters else None,
        crossed=clusters[1] if len(clusters) > 1 else None,
        maxlags=checks.whole_number("maxlags", keywords.get("maxlags", 0)),
        use_correction=checks.flag("use_correction", keywords.get("use_correction", kind != "HAC")),
        k_fixef=k_fixef,
        shrinkage=given["shrinkage"],
        use_t=use_t if given["use_t"] is None else given["use_t"],
    )


def revised_covariance(
    design: Design, family: Family, old: CovarianceOptions, cov_type: Any, cov_kwds: Any, use_t: Any
) -> CovarianceOptions:
    """Change a fit's covariance options by those of the keywords that are not None."""
    keywords = {"cov_type": cov_type or old.kind, "cov_kwds": cov_kwds, "use_t": use_t}
    given = checks.resolve(FitKeywords, keywords)
    if cov_type is not None or cov_kwds is not None:
        return resolve_covariance(design, family, given)
    return old if use_t is None else replace(old, use_t=given["use_t"])
