"""Which terms a term rests on, and so brings with it into a model."""

from __future__ import annotations

from typing import NamedTuple

from berhureg.design.encoding.design import Design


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
