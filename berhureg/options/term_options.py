"""The options that select whole terms, or whole groups of an array's columns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy import sparse

from berhureg.design import Design, lower_columns, term_margins
from berhureg.design.data.columns import as_series, factorize
from berhureg.errors import InputError, listing
from berhureg.preprocessing.inputs import Terms


def with_groups(design: Design, groups: Any) -> Design:
    """Return the design whose terms are the groups of columns that share a label."""
    if groups is None:
        return design
    given = design.recipe.array_columns
    if given is None:
        raise InputError(
            "`groups` is for arrays, and labels their columns. With a formula, use "
            "select='terms'. For clusters of rows, use fit(groups=...) or cov_type='cluster'."
        )
    predictors = [name for name in given if name in design.recipe.copied]
    groups = _label_per_column(design, groups, predictors)
    codes, found = factorize(as_series(groups, "groups"))
    if len(codes) != len(predictors) or (codes < 0).any():
        raise InputError(
            f"groups needs a label for each of the {len(predictors):,} columns of exog, and has "
            f"{np.count_nonzero(codes >= 0):,}. The columns are {listing(predictors)}."
        )
    members: list[list[int]] = [[] for _ in found]
    for name, code in zip(predictors, codes, strict=True):
        if (column := design.recipe.copied[name]) != design.intercept:
            members[code].append(column)
    terms: dict[str, tuple[int, ...]] = {}
    if design.intercept is not None:
        terms[design.exog_names[design.intercept]] = (design.intercept,)
    for label, columns in zip(found, members, strict=True):
        if columns and terms.setdefault(str(label), tuple(columns)) != tuple(columns):
            raise InputError(f"groups: two terms would both be named {str(label)!r}. Rename one.")
    return replace(design, terms=terms)


def _label_per_column(design: Design, groups: Any, predictors: list[str]) -> Any:
    """Read `groups` in this package's formats, and in those of skglm, celer and grpreg."""
    count = len(predictors)
    if isinstance(groups, pd.Series) and not isinstance(groups.index, pd.RangeIndex):
        groups = groups.to_dict()
    if isinstance(groups, int | np.integer) and groups > 0 and count % groups == 0:
        return np.arange(count) // groups
    if sparse.issparse(groups) or not (is_list_like(groups) or hasattr(groups, "to_numpy")):
        raise InputError(
            f"groups must label each of the {count:,} columns of exog, list the columns of each "
            f"group, or be a size that divides {count:,}, and it is {groups!r}."
        )
    if isinstance(groups, Mapping):
        are_lists = [
            is_list_like(value) and not isinstance(value, tuple) for value in groups.values()
        ]
        if not any(are_lists):
            return _labelled(
                design, [(label, [name]) for name, label in groups.items()], predictors
            )
        if not all(are_lists):
            raise InputError("groups must give each column one label: groups cannot overlap.")
        return _labelled(design, groups.items(), predictors)
    if isinstance(groups, pd.Series | pd.DataFrame) or hasattr(groups, "to_numpy"):
        return groups
    entries = list(groups)
    is_column_vector = len(entries) == count and all(np.shape(e) == (1,) for e in entries)
    are_labels = len(entries) == count and all(isinstance(e, tuple) for e in entries)
    if entries and all(map(is_list_like, entries)) and not (is_column_vector or are_labels):
        named = ((f"group {number}", columns) for number, columns in enumerate(entries))
        return _labelled(design, named, predictors)
    are_sizes = all(isinstance(entry, int | np.integer) and entry > 0 for entry in entries)
    if len(entries) < count and are_sizes and sum(entries) == count:
        return np.repeat(np.arange(len(entries)), entries)
    if len(entries) != count or (
        any(map(is_list_like, entries)) and not (is_column_vector or are_labels)
    ):
        raise InputError(
            f"groups needs a label for each of the {count:,} columns of exog, and has "
            f"{len(entries):,} entries. The columns are {listing(predictors)}."
        )
    return groups


def _labelled(
    design: Design, groups: Iterable[tuple[Any, Any]], predictors: list[str]
) -> list[Any]:
    """Give the columns of each group its label, and any other column its own name."""
    labels: dict[int, Any] = {}
    for label, names in groups:
        for column in design.columns_of(list(names), "groups"):
            if labels.setdefault(column, label) != label:
                name = design.exog_names[column]
                raise InputError(
                    f"groups puts the column {name!r} in two groups, but groups cannot overlap."
                )
    return [labels.get(design.recipe.copied[name], name) for name in predictors]


def whole_terms(design: Design) -> Terms:
    """Label each column with its term, and find the terms' margins."""
    labels = np.zeros(len(design.exog_names), dtype=int)
    margins = term_margins(design)
    for name, columns in design.terms.items():
        labels[list(columns)] = columns[0]
        if len(columns) > 1:
            margins.setdefault(name, [])
    composite = [[design.terms[n][0] for n in (name, *its)] for name, its in margins.items()]
    return Terms(labels, composite)


def hierarchy(design: Design, terms: Terms | None) -> Terms | None:
    """Make each power and interaction require its lower-order terms (columns, if no `terms`)."""
    lower = lower_columns(design)
    if not lower:
        return terms
    labels = np.arange(len(design.exog_names)) if terms is None else terms.labels
    margins = {term[0]: set(term[1:]) for term in (terms.composite if terms else ())}
    for column, below in lower.items():
        margins.setdefault(int(labels[column]), set()).update(labels[list(below)].tolist())

    def closure(label: int) -> list[int]:
        reached = [label]
        for known in reached:
            reached += sorted(margins.get(known, set()).difference(reached))
        return reached

    return Terms(labels, sorted(map(closure, margins), key=len))


def weights_by_term(design: Design, terms: Terms, weights: np.ndarray) -> np.ndarray:
    """Check that a term's columns are penalized alike.

    If a term is unpenalized, its marginal (lower-order) terms become unpenalized too.
    """
    if (uneven := weights != weights[terms.labels]).any():
        name = next(name for name, columns in design.terms.items() if uneven.argmax() in columns)
        numbered = listing((repr(label) for label in design.terms if label.isdigit()), 3)
        hint = f" A number is a column's position: for a group, write {numbered}." * bool(numbered)
        raise InputError(
            f"The term {name!r} is selected as a whole, so `unpenalized` and `penalty_weights` "
            f"must treat its columns alike. Name the term, not some of its columns.{hint}"
        )
    return np.where(terms.closure(weights == 0) & np.isfinite(weights), 0.0, weights)


def factor_terms(design: Design) -> list[list[int]]:
    """Return the columns of each term that consists of factors alone."""
    blocks = design.recipe.blocks
    starts = {b.start for b in blocks if b.parts and all(part.coding for part in b.parts)}
    return [list(columns) for columns in design.terms.values() if columns[0] in starts]
