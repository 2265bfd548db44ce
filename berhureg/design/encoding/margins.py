"""Marginality: the lower-order terms that must be in a model whenever a given term is."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

from berhureg.design.encoding.design import Design
from berhureg.design.encoding.powers import monomials

_MOST_ENUMERATED = 10
"""The highest degree whose divisors are listed: their number doubles with each variable."""


class _Shape(NamedTuple):
    """A term's variables, and for each of its blocks the factors that are coded by contrasts."""

    numeric: frozenset[str]
    factors: frozenset[str]
    contrasted: list[frozenset[str]]

    def rests_on(self, other: _Shape) -> bool:
        if other.numeric | other.factors < self.numeric | self.factors:
            return True
        # In `0 + a + b` the dummies of a hold the constant, against which b is contrasted.
        supplies = any(factors <= self.factors for factors in other.contrasted)
        return supplies and other.numeric == self.numeric


def term_margins(design: Design) -> dict[str, list[str]]:
    """Return the margins of each term that is more than one numeric variable, margins first."""
    blocks = {block.start: block for block in design.recipe.blocks if block.parts}
    shapes = {name: _Shape(frozenset([name]), frozenset(), []) for name in design.recipe.copied}
    composite = []
    for name, columns in design.terms.items():
        own = [blocks[column].parts for column in columns if column in blocks]
        if not own:
            continue
        parts = [part for block in own for part in block]
        contrasted = [
            frozenset(p.variable.name for p in block if p.width < len(p.variable.levels or ()))
            for block in own
        ]
        factors = frozenset(part.variable.name for part in parts if part.coding)
        numeric = frozenset(part.variable.name for part in parts) - factors
        shapes[name] = _Shape(numeric, factors, contrasted)
        if factors or len(parts) > 1 or len(columns) > 1:
            composite.append(name)

    margins: dict[str, list[str]] = {}
    for name in sorted(composite, key=lambda name: len(shapes[name].numeric)):
        shape = shapes[name]
        known = [*(variable for variable in shape.numeric if variable in shapes), *margins]
        direct = [other for other in known if other != name and shape.rests_on(shapes[other])]
        indirect = (deeper for other in direct for deeper in margins.get(other, ()))
        margins[name] = sorted({*direct, *indirect}, key=design.terms.__getitem__)
    return margins


def lower_columns(design: Design) -> dict[int, set[int]]:
    """Return, for each column of a power or an interaction, its lower-order columns.

    Shifting a variable's origin changes such a column by a linear combination of them.
    """
    names = design.exog_names
    powers = {names[j]: {names[k]: d for k, d in m.items()} for j, m in monomials(design).items()}
    labels = {at: [name] for name, at in design.recipe.copied.items()}
    for block in design.recipe.blocks:
        for column, picks in block.columns():
            labels[column] = [p.label(pick) for p, pick in zip(block.parts, picks, strict=True)]

    degrees: dict[int, Counter[Hashable]] = {}
    for column, parts in labels.items():
        degrees[column] = sum((Counter(powers.get(part, [part])) for part in parts), Counter())
    by_degrees = {frozenset(own.items()): column for column, own in degrees.items() if own}

    lower: dict[int, set[int]] = {}
    for column, own in degrees.items():
        if 1 < own.total() <= _MOST_ENUMERATED:
            choices = itertools.product(*(range(degree + 1) for degree in own.values()))
            keys = (frozenset(p for p in zip(own, c, strict=True) if p[1]) for c in choices)
            lower[column] = {by_degrees[key] for key in keys if key in by_degrees} - {column}
    # Where a margin is coded otherwise than the interaction, no single column of it will do.
    for name, margins in term_margins(design).items():
        for column in design.terms[name]:
            for margin in margins if len(labels[column]) > 1 else ():
                if lower.setdefault(column, set()).isdisjoint(design.terms[margin]):
                    lower[column].update(design.terms[margin])
    return {column: below for column, below in lower.items() if below}
