"""The functions and constants that every formula knows."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from berhureg.design.data.columns import factorize
from berhureg.design.formula import transforms


@dataclass(frozen=True)
class Factor:
    """Values that the formula declares to be a factor, and how to order and code them."""

    values: Any
    contrast: Any = None
    levels: Any = None
    first: Any = None


def C(data: Any, contrast: Any = None, levels: Any = None) -> Factor:
    """Declare a factor, as in patsy."""
    factor = data if isinstance(data, Factor) else Factor(data)
    return replace(
        factor,
        contrast=factor.contrast if contrast is None else contrast,
        levels=factor.levels if levels is None else list(levels),
    )


def factor(x: Any, levels: Any = None, labels: Any = None, *, ordered: bool = False) -> Factor:
    """Declare a factor, as in R. An ordered one has polynomial contrasts."""
    if labels is not None:
        if levels is None or len(levels) != len(labels):
            raise ValueError("labels needs levels, with one label per level")
        renamed = dict(zip(levels, labels, strict=True))
        x = pd.Series(x).astype(object)
        if len(unknown := x[x.notna() & ~x.isin(list(renamed))]):
            raise ValueError(f"the value {unknown.iloc[0]!r} is not among the levels")
        x = x.map(renamed)
        levels = dict.fromkeys(labels)
    return C(x, patsy.Poly if ordered else None, levels)


def relevel(x: Any, ref: Any) -> Factor:
    """Make `ref` the reference level."""
    return replace(C(x), first=ref)


def log(x: Any, base: float | None = None) -> Any:
    """Take the logarithm, natural unless a base is given."""
    return np.log(number(x)) if base is None else np.log(number(x)) / np.log(base)


def as_numeric(x: Any) -> Any:
    """Convert booleans or text to numbers."""
    if isinstance(x, Factor) or isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise ValueError(
            "R would number the levels of a factor; convert the column yourself, with "
            ".astype(float) for its values or .cat.codes for its codes"
        )
    if np.asarray(x).dtype.kind in "mM":
        raise ValueError("dates and durations need a unit, as in x.dt.year or x.dt.days")
    if np.asarray(x).dtype.kind in "OU":
        x = pd.to_numeric(x, errors="coerce")
    return x * 1.0


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """Choose row by row."""
    choices = [np.asarray(number(choice)) for choice in (yes, no)]
    if any(choice.dtype.kind in "OU" for choice in choices):
        choices = [choice.astype(object) for choice in choices]
    return np.where(_truth(test), *choices)


def combine(*values: Any) -> list[Any]:
    """R's ``c``."""
    return [item for value in values for item in (value if np.ndim(value) else [value])]


def number(x: Any) -> Any:
    """Count True as 1, as R does: NumPy's sum of two booleans is their logical 'or'."""
    return x * 1.0 if getattr(getattr(x, "dtype", None), "kind", "") == "b" else x


def _truth(x: Any) -> np.ndarray:
    values = x.to_numpy(dtype=float, na_value=np.nan) if isinstance(x, pd.Series) else np.asarray(x)
    # Python would take & and | of other integers bit by bit, and R would test them against 0.
    if not ((values == 0) | (values == 1) | pd.isna(values)).all():
        raise ValueError("a condition must be True or False; write a comparison such as x != 0")
    return values == 1


def _is_in(x: Any, values: Any) -> np.ndarray:
    return pd.Series(x).isin([values] if np.isscalar(values) else values).to_numpy()


def _elementwise(function: Callable[..., Any]) -> Callable[[Any], Any]:
    """Take one argument only, since NumPy would write its result into a second."""
    return lambda x: function(number(x))


def interaction(*parts: Any) -> Factor:
    """Return the factor whose levels are the combinations that occur, labelled as ``a:b``."""
    columns = [part.values if isinstance(part, Factor) else part for part in parts]
    numbered = [factorize(pd.Series(column)) for column in columns]
    codes = np.column_stack([own for own, _ in numbered])
    combined = np.zeros(len(codes), dtype=np.int64)
    for own, found in numbered:
        combined = pd.factorize(combined * (len(found) + 1) + own + 1)[0]
    firsts = codes[np.unique(combined, return_index=True)[1]]
    texts = [[*map(_part_label, found), ""] for _, found in numbered]
    labels = [":".join(own[code] for own, code in zip(texts, row, strict=True)) for row in firsts]
    return Factor(np.array([*labels, None], object)[np.where(codes.min(axis=1) < 0, -1, combined)])


def _part_label(level: Any) -> str:
    """Write 1 and 1.0 alike, and keep a colon within a level from joining two."""
    is_whole = isinstance(level, float) and level.is_integer()
    return str(int(level) if is_whole else level).replace("\\", "\\\\").replace(":", "\\:")


OPERATORS: dict[str, Callable[..., Any]] = {
    "_and": lambda *parts: functools.reduce(np.logical_and, map(_truth, parts)),
    "_or": lambda *parts: functools.reduce(np.logical_or, map(_truth, parts)),
    "_not": lambda x: ~_truth(x),
    "_in": _is_in,
    "_number": number,
    # Powers of Python's integers have no bound on their size or their cost.
    "_exponent": lambda x: float(x) if isinstance(x, int) else number(x),
}

FACTOR_FUNCTIONS: dict[str, Callable[..., Factor]] = {
    "C": C,
    "factor": factor,
    "as.factor": factor,
    "interaction": interaction,
    "ordered": functools.partial(factor, ordered=True),
    "relevel": relevel,
}

# These take a `transforms.Memory` first.
STATEFUL: dict[str, Callable[..., Any]] = {
    "center": transforms.center,
    "standardize": transforms.standardize,
    "scale": transforms.scale,
    "poly": transforms.poly,
    "bs": transforms.bs,
    "ns": transforms.ns,
    "cr": transforms.regression_spline(patsy.cr, cyclic=False),
    "cc": transforms.regression_spline(patsy.cc, cyclic=True),
    "te": transforms.te,
    "mean": transforms.summary(transforms.mean, 1),
    "median": transforms.summary(np.median),
    "sd": transforms.summary(transforms.standard_deviation, 2),
    "min": transforms.summary(np.min),
    "max": transforms.summary(np.max),
}

_UFUNCS = ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "floor", "trunc")
_UFUNCS_OF_ANGLES = ("sin", "cos", "tan", "tanh")

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **FACTOR_FUNCTIONS,
    **STATEFUL,
    **{name: _elementwise(getattr(np, name)) for name in _UFUNCS + _UFUNCS_OF_ANGLES},
    "I": lambda x: x,
    "offset": lambda x: x,
    "log": log,
    "ceiling": _elementwise(np.ceil),
    "asin": _elementwise(np.arcsin),
    "atan": _elementwise(np.arctan),
    "asinh": _elementwise(np.arcsinh),
    "round": lambda x, digits=0: np.round(x, digits),
    "pmin": lambda *parts: functools.reduce(np.minimum, parts),
    "pmax": lambda *parts: functools.reduce(np.maximum, parts),
    "ifelse": ifelse,
    "c": combine,
    "cbind": lambda *parts: np.column_stack([number(part) for part in parts]),
    "as.numeric": as_numeric,
    "as.integer": lambda x: np.trunc(as_numeric(x)),
    "is.na": pd.isna,
    "Treatment": patsy.Treatment,
    "Sum": patsy.Sum,
    "Helmert": patsy.Helmert,
    "Diff": patsy.Diff,
    "Poly": patsy.Poly,
    "ContrastMatrix": patsy.ContrastMatrix,
}

CONSTANTS: dict[str, Any] = {
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "NA": np.nan,
    "NULL": None,
    "Inf": np.inf,
    "pi": np.pi,
    "contr.treatment": patsy.Treatment,
    "contr.sum": patsy.Sum,
    "contr.helmert": patsy.Helmert,
    "contr.poly": patsy.Poly,
}

# Found last, as if the caller had defined them.
DEFAULT_VARIABLES: dict[str, Any] = {
    "np": np,
    "pd": pd,
    **{known.__name__: known for known in (bool, int, float, str, list, tuple, range, len, zip)},
    **{known.__name__: known for known in (dict, set, sorted, map, pow, sum)},
}

# A column that passes through one of these may be missing without its row being dropped.
MISSING_HANDLERS = frozenset(
    {"is.na", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
    | {"fillna", "ffill", "bfill", "interpolate", "combine_first"}
)
