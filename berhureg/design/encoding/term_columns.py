"""Lay terms out as named columns, in statsmodels' order, and fill those columns."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy.desc import Term as PatsyTerm
from patsy.redundancy import pick_contrasts_for_term

from berhureg.design.data import limits
from berhureg.design.data.rows import refuse_infinite
from berhureg.design.encoding.contrasts import Coding, code_factor
from berhureg.design.formula.operators import Term
from berhureg.design.formula.terms import INTERCEPT
from berhureg.design.formula.variables import Variable
from berhureg.errors import FormulaError, InputError
from berhureg.matrices import Matrix


class Part(NamedTuple):
    """One variable of a product, with its coding if it is a factor."""

    variable: Variable
    coding: Coding | None

    @property
    def width(self) -> int:
        """The number of its columns."""
        return len(self.coding.suffixes) if self.coding else self.variable.width

    @property
    def is_dummies(self) -> bool:
        """Whether each row has a 1 in at most one of its columns, and else 0."""
        return self.coding is not None and self.coding.table.ndim == 1

    def label(self, position: int) -> str:
        """Name one of its columns."""
        if self.coding:
            return self.variable.name + self.coding.suffixes[position]
        return self.variable.name + (f"[{position}]" if self.variable.width > 1 else "")


class Block(NamedTuple):
    """Adjacent columns: all products of one column of each part. No parts is the intercept."""

    start: int
    parts: tuple[Part, ...]

    @property
    def stop(self) -> int:
        """The position after its last column."""
        return self.start + math.prod(part.width for part in self.parts)

    @property
    def has_dummies(self) -> bool:
        """Whether dummies make most of its cells 0."""
        return any(part.is_dummies for part in self.parts)

    @property
    def n_stored(self) -> int:
        """The most cells of a row that are not 0."""
        return math.prod(part.width for part in self.parts if not part.is_dummies)

    def columns(self) -> Iterator[tuple[int, tuple[int, ...]]]:
        """Yield each column's position and its column of each part, the first varying fastest."""
        ranges = [range(part.width) for part in reversed(self.parts)]
        for position, picks in enumerate(itertools.product(*ranges), self.start):
            yield position, picks[::-1]


@dataclass
class Layout:
    """The columns of a design. `copied` and `blocks` are as in the `Recipe`."""

    names: list[str] = field(default_factory=list)
    terms: dict[str, tuple[int, ...]] = field(default_factory=dict)
    copied: dict[str, int] = field(default_factory=dict)
    blocks: list[Block] = field(default_factory=list)

    @property
    def n_stored(self) -> int:
        """The most cells of a row that are not 0."""
        return len(self.copied) + sum(block.n_stored for block in self.blocks)


def lay_out(
    terms: Sequence[Term],
    variables: Sequence[Variable],
    contrasts: Mapping[int, Any],
    copied: set[int],
    n_rows: int,
    absorbs: bool,
    incomplete: set[int],
) -> Layout:
    """Order the terms and code their factors without redundancy, by patsy's rules.

    Variables go by their position in `variables`. `contrasts` has an entry, perhaps None, for each
    factor, and `copied` are the plain numeric columns. The empty term is the intercept, which
    gets no column if the formula `absorbs` factors. The `incomplete` factors have missing values.
    """
    _check_fewest_columns(terms, variables, contrasts, n_rows)
    # A plain column that no product uses needs no coding, and on wide data that is nearly all.
    alone = copied.difference(*(term for term in terms if len(term) > 1))
    groups: dict[frozenset[int] | int, list[Term]] = {frozenset(): []}
    for term in terms:
        if term and term[0] in alone:
            groups[term[0]] = []
        else:
            groups.setdefault(frozenset(term).difference(contrasts), []).append(term)
    codings: dict[tuple[int, bool], Coding] = {}

    def part(number: int, full: bool | None) -> Part:
        variable = variables[number]
        if full is None or variable.levels is None:
            return Part(variable, None)
        if (number, full) not in codings:
            codings[number, full] = code_factor(
                variable.levels, contrasts[number], full, variable.name, number in incomplete
            )
        return Part(variable, codings[number, full])

    # Count first, as naming the columns of an oversized design could take for ever.
    planned: list[tuple[str, int, list[Block] | None]] = []
    width = stored = 0
    for numeric, group in groups.items():
        if isinstance(numeric, int):
            planned.append((variables[numeric].name, width, None))
            width += 1
            stored += 1
            continue
        spanned: set[Any] = set()
        for term in sorted(group, key=len):
            name = _term_name(term, variables)
            start = width
            blocks = []
            for full in _factor_codings(term, numeric, spanned, len(group) == 1, name):
                parts = tuple(part(n, full.get(n)) for n in term if n in numeric or n in full)
                blocks.append(Block(width, parts))
            if absorbs and not term:
                continue
            for at, block in enumerate(blocks):
                blocks[at] = block._replace(start=width)
                width = blocks[at].stop
                stored += block.n_stored
            limits.check_size(n_rows, width, stored=stored)
            is_copy = len(term) == 1 and term[0] in copied
            planned.append((name, start, None if is_copy else blocks))
    limits.check_size(n_rows, width, stored=stored)
    return _name_columns(planned)


def _term_name(term: Term, variables: Sequence[Variable]) -> str:
    return ":".join([variables[number].name for number in term]) if term else INTERCEPT


def _check_fewest_columns(
    terms: Sequence[Term], variables: Sequence[Variable], contrasts: Mapping[int, Any], n_rows: int
) -> None:
    """Refuse early what must be too large, as coding many crossed factors is slow."""
    widths = [variable.width for variable in variables]
    for number, contrast in contrasts.items():
        if contrast is None:
            widths[number] = max(1, len(variables[number].levels or ()) - 1)
    sizes = [math.prod(map(widths.__getitem__, term)) for term in terms]
    widest = _term_name(terms[sizes.index(most := max(sizes))], variables)
    culprit = f" {widest} alone gives {most:,}." if most > 1 else ""
    limits.check_size(n_rows, sum(sizes), culprit, stored=len(terms))


def _factor_codings(
    term: Term, numeric: frozenset[int], spanned: set[Any], alone: bool, name: str
) -> list[dict[int, bool]]:
    """For each block of a term, say which factors it has and whether they are coded in full."""
    if alone and len(term) == len(numeric):
        return [{}]
    if len(term) - len(numeric) > limits.MAX_FACTORS_PER_TERM:
        raise FormulaError(
            f"The term {name} crosses {len(term) - len(numeric)} factors, and the limit is "
            f"{limits.MAX_FACTORS_PER_TERM}. Cross fewer, or combine some into one column."
        )
    return list(pick_contrasts_for_term(PatsyTerm(term), numeric, spanned))


def _name_columns(planned: Iterable[tuple[str, int, list[Block] | None]]) -> Layout:
    layout = Layout()
    for name, start, blocks in planned:
        if blocks is None:
            layout.copied[name] = start
            layout.names.append(name)
        for block in blocks or ():
            layout.blocks.append(block)
            for _, picks in block.columns():
                labels = [part.label(pick) for part, pick in zip(block.parts, picks, strict=True)]
                layout.names.append(":".join(labels) if labels else INTERCEPT)
        if name in layout.terms:
            raise _clash(name)
        layout.terms[name] = (start,) if blocks is None else tuple(range(start, len(layout.names)))
    if len(set(layout.names)) < len(layout.names):
        raise _clash(Counter(layout.names).most_common(1)[0][0])
    return layout


def _clash(name: str) -> InputError:
    return InputError(
        f"Two parts of the model would both be named {name!r}. Rename the column or the level "
        "that has this name."
    )


def fill(
    blocks: Iterable[Block],
    encoded: Mapping[Variable, np.ndarray],
    targets: np.ndarray,
    out: np.ndarray,
    index: pd.Index,
) -> None:
    """Write design column j into column ``targets[j]`` of `out`, unless that is negative."""
    with np.errstate(over="ignore", invalid="ignore"):
        for block in blocks:
            for position, picks in block.columns():
                if targets[position] < 0:
                    continue
                column = out[:, targets[position]]
                column[:] = 1
                for (variable, coding), pick in zip(block.parts, picks, strict=True):
                    values = encoded[variable]
                    column *= coding.column(values, pick) if coding else values[:, pick]
                    if len(picks) > 1 and np.isinf(column).any():
                        name = ":".join(part.variable.name for part in block.parts)
                        refuse_infinite(column, [name], index)


def find_constant(matrix: Matrix, names: Sequence[str]) -> int | None:
    """Return the position of the non-zero constant column best suited to be the intercept."""
    some = matrix.block(slice(None, None, max(1, matrix.shape[0] // 8)))
    first = some[0]
    likely = np.flatnonzero((first != 0) & (some == first).all(axis=0))
    constant = [at for at in likely.tolist() if (matrix.column(at) == first[at]).all()]
    return min(
        constant,
        key=lambda at: (names[at] not in (INTERCEPT, "const"), first[at] != 1),
        default=None,
    )
