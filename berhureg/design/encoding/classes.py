"""A response of two classes, coded as 0 and 1, or of successes out of trials."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from berhureg.counts import are_counts
from berhureg.design.data.columns import factorize, kind_of
from berhureg.design.data.foreign import UNDECLARED
from berhureg.design.data.spelling import folded, how_they_differ, near_twins
from berhureg.design.formula.functions import Factor
from berhureg.design.formula.levels import learn_levels, level_codes, level_label
from berhureg.errors import InputError, listing

_FOR_TRIALS = (
    "For successes out of trials, write cbind(successes, failures), or give the proportion of "
    "successes with the whole numbers of trials as `weights`."
)


def trials_of(pair: np.ndarray, name: str) -> np.ndarray:
    """Return the sums of (n × 2) successes and failures, which may be NaN."""
    if pair.shape[1] != 2:
        raise InputError(f"The response {name} has {pair.shape[1]} columns. {_FOR_TRIALS}")
    known = pair[~np.isnan(pair)]
    if not np.isfinite(known).all() or not are_counts(known):
        wrong = next(value for value in known if not are_counts(np.nan_to_num([value], posinf=-1)))
        raise InputError(
            f"The response {name} must count successes and failures, and has the value {wrong:g}."
        )
    if not known.any():
        raise InputError(f"The response {name} has no trials.")
    return np.asarray(pair.round().sum(axis=1))


def two_classes(
    values: pd.Series, name: str, declared: Factor | None, weights: np.ndarray | None
) -> tuple[np.ndarray, str | None]:
    """Return 0/1 codes and the event's label, or proportions if `weights` can be their trials.

    As in R, the event is the second level, and text is sorted without regard to its case.
    """
    factor = Factor(values) if declared is None else replace(declared, values=values)
    found = factorize(values)[1]
    texts = [level for level in found if isinstance(level, str)]
    if len(found) > 2 and (twins := near_twins(texts)):
        difference, remedy = how_they_differ(*twins)
        raise InputError(
            f"The response {name!r} must have two classes, and has {len(found):,} values, of which "
            f"{twins[0]!r} and {twins[1]!r} differ only by {difference}. To merge them, use "
            f"{remedy}."
        )
    is_ordered = kind_of(values) == "categories" and values.cat.categories.name != UNDECLARED
    if factor.levels is None and not is_ordered and len(texts) == len(found):
        factor = replace(factor, levels=sorted(texts, key=lambda text: (folded(text), text)))
    elif factor.levels is None and not is_ordered and kind_of(values) == "categories":
        factor = replace(factor, levels=sorted(found))
    levels = learn_levels(factor, name, is_declared=True)
    labels = [level_label(level).removesuffix(".0") for level in levels]
    if declared is None and _are_shares(values, levels):
        if weights is not None and are_counts(weights) and weights.max() > 1:
            return np.array(values, dtype=float), None
        raise InputError(
            f"The response {name!r} holds proportions ({listing(labels, 5)}), but must have two "
            f"classes. {_FOR_TRIALS} If these are labels, write the response in C()."
        )
    if len(levels) > 2:
        raise InputError(
            f"The response {name!r} must have two classes, and has {len(levels):,} values: "
            f"{listing(labels, 5)}. Make it binary, as in I(y > 0). {_FOR_TRIALS}"
        )
    return 1.0 * level_codes(values, levels, name, None), labels[-1]


def _are_shares(values: pd.Series, levels: Sequence[Any]) -> bool:
    """Tell whether the values are numbers from 0 to 1, with a fraction among them."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return False
    if not all(isinstance(level, Real | Decimal) and 0 <= float(level) <= 1 for level in levels):
        return False
    return any(0 < level < 1 for level in levels)
