"""What a design's columns and terms are made from."""

from __future__ import annotations

from berhureg.design import Design


def columns_read(design: Design) -> list[frozenset[str]]:
    """Return, for each design column, the columns of the data that it is computed from."""
    reads: list[frozenset[str]] = [frozenset()] * len(design.exog_names)
    for name, column in design.recipe.copied.items():
        reads[column] = frozenset([name])
    for block in design.recipe.blocks:
        names = frozenset(name for part in block.parts for name in part.variable.columns)
        reads[block.start : block.stop] = [names] * (block.stop - block.start)
    return reads


def higher_terms(design: Design) -> dict[str, list[str]]:
    """Return, for each term, the interactions that contain it."""
    made_of = {column: {name} for name, column in design.recipe.copied.items()}
    made_of |= {b.start: {part.variable.name for part in b.parts} for b in design.recipe.blocks}
    variables = {
        name: {variable for column in at for variable in made_of.get(column, ())}
        for name, at in design.terms.items()
    }
    is_formula = design.formula is not None
    crossed = {name: own for name, own in variables.items() if len(own) > 1 and is_formula}
    return {
        name: [other for other, its in crossed.items() if own and own < its]
        for name, own in variables.items()
    }
