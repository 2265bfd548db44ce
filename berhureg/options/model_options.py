"""A model's options, checked and matched to the design's columns."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Annotated, Any, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from berhureg.design import Design
from berhureg.design.formula.linear_statements import Statement, read_statements
from berhureg.errors import InputError, listing
from berhureg.families import Family
from berhureg.families.registry import family_for
from berhureg.families.requirements import check_parameters
from berhureg.objective.losses import Loss
from berhureg.objective.penalties import PENALTIES
from berhureg.objective.problem import Constraints
from berhureg.options import checks
from berhureg.options.checks import Option
from berhureg.options.term_options import factor_terms, weights_by_term, whole_terms
from berhureg.preprocessing.inputs import Estimator
from berhureg.tuning.pilots import PILOTS
from berhureg.tuning.preparation import check_feasible

PerRow = ArrayLike | str | None


def _resistance(name: str, value: object) -> bool | str:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value == "cells":
        return value
    raise InputError(f"{name} must be True or False, or 'cells', not {value!r}.")


class RowKeywords(TypedDict, total=False):
    """The options that apply to rows. They are checked against the data, in `design`."""

    weights: Annotated[PerRow, Option()]
    freq_weights: Annotated[PerRow, Option()]
    offset: Annotated[PerRow, Option()]
    exposure: Annotated[PerRow, Option()]
    subset: Annotated[PerRow, Option()]
    missing: Annotated[str, Option("drop")]


class SharedKeywords(RowKeywords, total=False):
    """The options of the functions that are named for a loss."""

    penalty: Annotated[str, Option("adaptive-berhu", checks.one_of(PENALTIES))]
    M: Annotated[float, Option(1.345, checks.positive_number)]
    L: Annotated[float, Option(1.345, checks.positive_number)]
    gamma: Annotated[float, Option(1.0, checks.positive_number)]
    standardize: Annotated[bool, Option(True, checks.flag)]
    pilot: Annotated[str, Option("auto", checks.one_of(PILOTS))]
    select: Annotated[str, Option("columns", checks.one_of(("columns", "terms")))]
    groups: Annotated[Mapping[Any, Hashable] | ArrayLike | None, Option()]
    resistant: Annotated[bool | str, Option(False, _resistance)]
    penalty_weights: Annotated[Mapping[Any, float] | ArrayLike | None, Option()]
    unpenalized: Annotated[Hashable | Sequence[Hashable] | None, Option()]
    bounds: Annotated[Mapping[Any, tuple[float | None, float | None]] | None, Option()]
    constraints: Annotated[str | Sequence[str] | None, Option()]
    engine: Annotated[str, Option("memory", checks.one_of(("memory", "dask")))]


class ModelKeywords(SharedKeywords, total=False):
    """Every option of a model. `berhureg.PenalizedHuber` describes them."""

    q: Annotated[float, Option(0.5, checks.probability)]
    var_power: Annotated[float | None, Option(None, checks.optional(checks.positive_number))]


def resolve_model_options(
    design: Design, loss: str | Loss | Family, keywords: Mapping[str, Any]
) -> Estimator:
    """Check the user's keywords against each other and against the design."""
    given = checks.resolve(ModelKeywords, keywords)
    penalty = given["penalty"]
    own_weights = given["penalty_weights"]
    adaptive = PENALTIES[penalty].pilot is not None and own_weights is None
    weights = _weights(design, penalty, own_weights, given["unpenalized"])
    terms = None
    if given["select"] == "terms" or given["groups"] is not None:
        terms = whole_terms(design)
        weights = weights_by_term(design, terms, weights)
    return Estimator(
        family=resolve_family(loss, keywords),
        **{
            name: given[name]
            for name in ("penalty", "M", "L", "q", "gamma", "standardize", "resistant")
        },
        pilot=given["pilot"] if adaptive else None,
        weights=weights,
        terms=terms,
        factors=factor_terms(design),
        constraints=_constraints(design, given["bounds"], given["constraints"]),
    )


def resolve_family(loss: str | Loss | Family, keywords: Mapping[str, Any]) -> Family:
    """Return the family that the `loss` argument stands for."""
    given = checks.resolve(ModelKeywords, keywords)
    family = family_for(loss, given)
    check_parameters(family, given["q"], given["var_power"], given["exposure"] is not None)
    return family


def _weights(design: Design, penalty: str, given: Any, unpenalized: Any) -> np.ndarray:
    kind = PENALTIES[penalty]
    names = design.names.to_numpy()
    slopes = design.slopes
    weights = np.full(len(names), np.nan if given is not None and kind.pilot else 1.0)
    if isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex):
        given = given.to_numpy()
    if isinstance(given, Mapping | pd.Series):
        positions = {name: [position] for position, name in enumerate(names)}
        values = checks.non_negative_array("penalty_weights", [v for _, v in given.items()], True)
        for name, value in zip(given.keys(), values, strict=True):
            weights[positions.get(name) or design.columns_of(name, "penalty_weights")] = value
        own = len(names) == len(design.recipe.array_columns or ())
        named = not slopes.all() and names[design.intercept] in given
        if named and not own and weights[design.intercept]:
            raise InputError("penalty_weights: the intercept is never penalized. Leave it out.")
    elif given is not None:
        values = checks.non_negative_array("penalty_weights", given, allow_infinite=True)
        if len(values) == len(names) == len(design.recipe.array_columns or ()):
            values = values[slopes]  # one per column of exog, of which one turned out constant
        if len(values) != slopes.sum():
            raise InputError(
                f"penalty_weights has {len(values)} values, and needs one for each of the "
                f"{slopes.sum()} columns other than the intercept: {listing(names[slopes])}."
            )
        weights[slopes] = values

    weights[~slopes] = 0.0
    if unpenalized is not None:
        weights[design.columns_of(unpenalized, "unpenalized")] = 0.0
    if np.isnan(weights).any():
        raise InputError(
            f"penalty_weights replaces the pilot estimate, so it needs a weight for "
            f"{listing(names[np.isnan(weights)])} too. To keep the pilot estimate and force a "
            "column into the model, use `unpenalized`."
        )
    penalized = (weights > 0) & np.isfinite(weights)
    if kind.is_ridge and not np.allclose(weights[penalized], 1.0):
        raise InputError(
            "Ridge has no weights: penalty_weights must be 0 (unpenalized), 1 or inf (left out)."
        )
    return weights if kind.penalizes else np.where(penalized, 0.0, weights)


def _constraints(design: Design, bounds: Any, constraints: Any) -> Constraints | None:
    statements = [] if bounds is None else list(_bound_statements(design, bounds))
    texts = [] if constraints is None else constraints
    for text in texts if isinstance(texts, list | tuple) else [texts]:
        if not isinstance(text, str):
            raise InputError(f"constraints must be text such as 'a + b = 0', not {text!r}.")
        statements += read_statements(text, design.exog_names, "constraints")
    if not statements:
        return None
    result = Constraints(*map(np.array, zip(*statements, strict=True)))
    check_feasible(result, np.arange(len(design.exog_names)))
    return result


def _bound_statements(design: Design, bounds: Any) -> Iterator[Statement]:
    if not isinstance(bounds, Mapping):
        raise InputError(f"bounds must be a dict such as {{'x': (0, None)}}, not {bounds!r}.")
    for name, pair in bounds.items():
        try:
            low, high = pair
            low = -math.inf if low is None else float(low)
            high = math.inf if high is None else float(high)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"bounds[{name!r}] must be a pair (low, high) of numbers or None, not {pair!r}."
            ) from error
        if not low <= high or low == math.inf or high == -math.inf:
            raise InputError(f"bounds[{name!r}] is infeasible: nothing lies in ({low}, {high}).")
        for column in design.columns_of(name, "bounds"):
            row = np.eye(1, len(design.exog_names), column)[0]
            if high < math.inf:
                yield Statement(row, high, low == high)
            if -math.inf < low < high:
                yield Statement(-row, -low, False)


def row_options(loss: str | Loss | Family, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that a design is built with."""
    by_cell = _resistance("resistant", keywords.get("resistant", False)) == "cells"
    family = resolve_family(loss, keywords)
    return {**checks.resolve(RowKeywords, keywords), "by_cell": by_cell, "binary": family.is_binary}
