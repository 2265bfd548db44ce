"""The `cv` option: a number of folds, labels, a splitter, or pairs of row positions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from berhureg.design import Design
from berhureg.design.data.columns import factorize
from berhureg.errors import InputError
from berhureg.options import checks
from berhureg.tuning.cross_validation import TESTED, TRAINED

DEFAULT_FOLDS = 5
"""As in scikit-learn. Ten folds would take twice as long, and choose much the same model."""


def group_codes(design: Design, labels: Any, option: str) -> np.ndarray:
    """Number the groups that a label per row, or the column of that name, defines."""
    codes, levels = factorize(design.align(labels, option))
    if len(levels) < 2:
        raise InputError(f"{option} needs at least 2 distinct labels, and has {len(levels)}.")
    return codes


def cluster_codes(design: Design, groups: Any) -> list[np.ndarray]:
    """Number one set of clusters, or two: given as a pair of names or arrays, or as two columns.

    The set with fewer clusters comes first, as it limits the degrees of freedom.
    """
    sets = [groups]
    if isinstance(groups, pd.DataFrame):
        sets = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        sets = list(groups.T)
    elif isinstance(groups, list | tuple) and 0 < len(groups) < min(len(design.endog), 5):
        sets = list(groups) if all(map(np.iterable, groups)) else sets
    if len(sets) > 2:
        raise InputError(f"groups takes one or two sets of clusters, and has {len(sets)}.")
    return sorted((group_codes(design, labels, "groups") for labels in sets), key=np.max)


def resolve_folds(design: Design, cv: Any, groups: Any, seed: int) -> int | np.ndarray:
    """Return a number of folds, a fold per row, or each row's role in each split."""
    codes = None if groups is None else group_codes(design, groups, "groups")
    n_rows = len(design.endog)
    cv = DEFAULT_FOLDS if cv is None else cv
    if len(getattr(cv, "test_fold", ())) == design.input_rows.total:
        cv = list(cv.split())  # a predefined split counts the rows as they were given
    if hasattr(cv, "split") and hasattr(cv, "get_n_splits"):
        try:
            pairs = list(
                cv.split(
                    design.matrix.exported(), design.endog, *([] if codes is None else [codes])
                )
            )
        except ValueError as error:
            raise InputError(f"cv={cv!r} cannot split these {n_rows:,} rows: {error}") from error
        return _roles(pairs, n_rows, slice(None))
    cv = list(cv) if hasattr(cv, "__next__") else cv
    if isinstance(cv, list | tuple) and cv and all(map(_is_pair, cv)):
        return _roles(cv, design.input_rows.total, design.input_rows.used)
    if isinstance(cv, str) or np.iterable(cv):
        return group_codes(design, cv, "cv")
    count = checks.whole_number("cv", cv, 2)
    if codes is None:
        return count
    if count > codes.max() + 1:
        raise InputError(
            f"cv={count} needs as many groups as folds, but there are {codes.max() + 1}."
        )
    return (np.random.default_rng(seed).permutation(codes.max() + 1) % count)[codes]


def _is_pair(item: Any) -> bool:
    is_two = isinstance(item, list | tuple) and len(item) == 2
    return is_two and all(np.iterable(part) and not isinstance(part, str) for part in item)


def _roles(pairs: Any, n_rows: int, used: np.ndarray | slice) -> np.ndarray:
    roles = np.zeros((len(pairs), n_rows), dtype=np.int8)
    for number, (role, pair) in enumerate(zip(roles, pairs, strict=True)):
        train, test = (_positions(part, n_rows, number) for part in pair)
        role[train] = TRAINED
        role[test] = TESTED
        if np.count_nonzero(role) != len(train) + len(test):
            raise InputError(f"Split {number} of cv repeats a row, or trains on one that it tests.")
    return roles[:, used]


def _positions(part: Any, n_rows: int, number: int) -> np.ndarray:
    rows = np.asarray(part)
    rows = np.flatnonzero(rows) if rows.dtype == bool and rows.shape == (n_rows,) else rows
    if (
        rows.ndim != 1
        or not rows.size
        or rows.dtype.kind not in "iu"
        or not 0 <= rows.min() <= rows.max() < n_rows
    ):
        raise InputError(
            f"Split {number} of cv must be two non-empty lists of row positions, from 0 to "
            f"{n_rows - 1:,}: those to train on, and those to test on."
        )
    return rows
