"""Read a formula against a table: its response, terms and offsets, before any value is used."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Hashable, Sequence

from berhureg.design.data.columns import quoted
from berhureg.design.data.spelling import near_twins, twin_hint
from berhureg.design.data.totals import row_counters
from berhureg.design.formula.expressions import Expression
from berhureg.design.formula.operators import (
    Expander,
    RightSide,
    Term,
    pair_sign,
    split_absorbed,
    split_sides,
)
from berhureg.design.formula.scope import Scope
from berhureg.design.formula.tokens import CLOSING, Token, split
from berhureg.design.formula.variables import Variable
from berhureg.errors import DataWarning, FormulaError, warn

INTERCEPT = "Intercept"
_ROW_NUMBER = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__|\.\.\.1|")


class ParsedFormula:
    """A formula whose names are resolved and whose operators are expanded.

    `reserved` are the columns that options name, which the dot leaves out. If it `takes_pair`, the
    response ``s + f`` stands for ``cbind(s, f)``.

    Attributes
    ----------
    variables : list of Variable
        Everything that the formula mentions. The other attributes hold positions in this list.
    response : int
    terms : list of tuple
        With the empty term first if there is an intercept.
    offsets, absorbed : list of int
    from_dot : set of int
        The variables of the terms that only the dot brought in.
    empty : list of str
        The columns without any value, which the dot left out.
    """

    def __init__(
        self, formula: str, scope: Scope, reserved: Collection[str], takes_pair: bool = False
    ) -> None:
        self._formula = formula
        self._scope = scope
        self._numbers: dict[Hashable, int] = {}
        self.variables: list[Variable] = []
        left, right = split_sides(formula, takes_pair)
        if (at := pair_sign(left)) is None:
            self.response = self._variable(left)
        else:
            texts = [formula[part[0].start : part[-1].end] for part in (left[:at], left[at + 1 :])]
            self.response = self._call("cbind", texts, " + ".join(texts))
        right, after_bar = split_absorbed(formula, right)
        self.absorbed = self._take_absorbed(after_bar) if after_bar else []
        read = (name for n in (self.response, *self.absorbed) for name in self.variables[n].columns)
        self._reserved = {*reserved, *read}
        self._dot_variables: list[int] | None = None
        side = Expander(formula, right, self._variable, self._dot).expand()

        self._report_absent(side)
        if side.terms.pop(frozenset([self.response]), None):
            name = self.variables[self.response].name
            warn(f"The response {name!r} is also on the right side, where it is dropped.")
        self._enter_factors_once(side)
        self.empty = self._drop_empty_columns(side)
        self.offsets = self._take_offsets(side)
        if self.absorbed and not side.terms:
            raise FormulaError("The formula needs a term before '|', as in 'y ~ x | firm'.")
        has_constant = side.intercept or bool(self.absorbed)
        self.terms: list[Term] = [*([()] if has_constant else []), *side.terms.values()]
        if not self.terms:
            raise FormulaError(
                "The formula leaves no terms and no intercept. Add a term, or remove '- 1' or '0'."
            )
        in_terms = set().union(*side.terms)
        self.from_dot = in_terms.intersection(self._dot_variables or ()) - side.written
        self.used = sorted({self.response, *in_terms, *self.offsets, *self.absorbed})
        self._check_names(in_terms)

    def _number(self, key: Hashable, name: str, expression: Expression | None = None) -> int:
        if key not in self._numbers:
            self._numbers[key] = len(self.variables)
            self.variables.append(Variable(name, expression))
        return self._numbers[key]

    def _variable(self, tokens: Sequence[Token]) -> int:
        kind, name = tokens[0][:2]
        if len(tokens) == 1 and kind == "string":
            raise FormulaError(
                f"{name} is a string. Quote a column with backticks: `{name[1:-1]}`."
            )
        if len(tokens) == 1 and kind in ("name", "column"):
            # `date.dt.year` is one token, and an expression.
            dotted = kind == "name" and "." in name and name not in self._scope.table
            if not dotted or not self._scope.is_attribute_of_column(name):
                return self._number(self._scope.column(name), name)
        text = self._formula[tokens[0].start : tokens[-1].end]
        expression = Expression(text, tokens, self._scope)
        return self._number(expression.key, expression.name, expression)

    def _take_absorbed(self, tokens: Sequence[Token]) -> list[int]:
        """Read the factors to absorb, as variables apart from any of the same name in the terms."""

        def no_dot() -> list[int]:
            raise FormulaError("After '|', name each factor to absorb: '.' does not go there.")

        known, self._numbers = self._numbers, {}
        # As in fixest, a^b is a:b here.
        tokens = [t._replace(text=":") if t.symbol in ("^", "**") else t for t in tokens]
        terms = Expander(self._formula, tokens, self._variable, no_dot).expand().terms.values()
        numbers = [term[0] if len(term) == 1 else self._combination(term) for term in terms]
        self._numbers = known
        if not numbers:
            raise FormulaError("After '|', name the factors to absorb, joined by '+'.")
        return numbers

    def _combination(self, term: Term) -> int:
        parts = [self.variables[number] for number in term]
        texts = [v.expression.text if v.expression else quoted(v.name) for v in parts]
        return self._call("interaction", texts, ":".join(part.name for part in parts))

    def _call(self, function: str, arguments: list[str], name: str) -> int:
        """Return the variable of a call that an operator stands for."""
        text = f"{function}({', '.join(arguments)})"
        expression = Expression(text, split(text), self._scope)
        return self._number(expression.key, name, expression)

    def _dot(self) -> list[int]:
        if self._dot_variables is None:
            names = [name for name in self._scope.table.names if name not in self._reserved]
            self._dot_variables = [self._number(name, name) for name in names]
        return self._dot_variables

    def _is_offset(self, number: int) -> bool:
        expression = self.variables[number].expression
        return expression is not None and expression.outer_function == "offset"

    def _report_absent(self, side: RightSide) -> None:
        for term in side.absent:
            name = ":".join(self.variables[number].name for number in term)
            if any(map(self._is_offset, term)):
                raise FormulaError(f"{name} cannot be subtracted. Put the minus sign inside it.")
            if name not in self._reserved:
                warn(
                    f"'- {name}' removes nothing, as the terms before it do not include {name}. "
                    "For arithmetic write I(a - b)."
                )
                return

    def _enter_factors_once(self, side: RightSide) -> None:
        """Let ``C(g)`` replace the ``g`` that the dot brought in."""
        for number, variable in enumerate(self.variables):
            if variable.expression is None or not variable.expression.factor_column:
                continue
            column = self._numbers.get(variable.expression.factor_column)
            if column is None or column in side.written:
                continue
            if frozenset([number]) in side.terms:
                side.terms.pop(frozenset([column]), None)
            for key in [key for key in side.terms if number in key and column in key]:
                del side.terms[key]

    def _drop_empty_columns(self, side: RightSide) -> list[str]:
        """Drop empty columns that only the dot brought in, such as a CSV's trailing comma makes."""
        named = {self._numbers.get(name) for name in self._scope.table.empty_columns()}
        empty = (
            set().union(*side.terms).intersection(named, self._dot_variables or ()) - side.written
        )
        for key in [key for key in side.terms if not empty.isdisjoint(key)]:
            del side.terms[key]
        return [self.variables[number].name for number in sorted(empty)]

    def _take_offsets(self, side: RightSide) -> list[int]:
        offsets = {number for number in side.written if self._is_offset(number)}
        taken = [number for number in sorted(offsets) if side.terms.pop(frozenset([number]), None)]
        if offsets and (crossed := offsets.intersection(set().union(*side.terms))):
            name = self.variables[min(crossed)].name
            raise FormulaError(f"{name} cannot be part of an interaction. Add it with '+'.")
        return taken

    def _check_names(self, in_terms: set[int]) -> None:
        if self._numbers.get(INTERCEPT) in in_terms:
            raise FormulaError(
                f"A column is named {INTERCEPT!r}, which is the name of the model's constant. "
                f"Rename the column, or leave it out with '- {INTERCEPT}'."
            )
        names = (self.variables[number].name for number in sorted(self.from_dot | {self.response}))
        twins = near_twins(name for name in names if not name.isascii())
        if twins and (hint := twin_hint(twins[0], twins)):
            warn(f"Two columns read as {twins[0]!r}, and are kept apart.{hint}", DataWarning)
        table = self._scope.table
        dotted = [self.variables[number].name for number in sorted(self.from_dot)]
        counters = row_counters(table, dotted)
        for name in dotted:
            if name in counters or _ROW_NUMBER.fullmatch(name):
                warn(
                    f"Column {name!r} looks like an exported row number, and '.' makes it a "
                    f"predictor. Leave it out with '- {quoted(name)}', or read the file with "
                    f"index_col=0. If you mean it, write '+ {quoted(name)}'.",
                    DataWarning,
                )


def columns_read(formula: str, names: list[str]) -> list[str]:
    """Foresee from a formula's text which of these columns it reads, so as to fetch no others."""
    _, right = split_sides(formula, takes_pair=True)
    removed: Counter[str] = Counter()
    depth = 0
    for before, token, after in zip([None, *right], right, [*right[1:], None], strict=False):
        depth += (token.symbol in ("(", "[", "{")) - (token.symbol in CLOSING)
        stands_alone = not depth and (after is None or after.symbol in ("+", "-"))
        removed[token.text] += bool(stands_alone and before and before.symbol == "-")
    has_dot = any("." in (token.symbol, token.text) for token in right)

    def is_read(name: str) -> bool:
        pattern = rf"(?<![\w.]){re.escape(name)}(?!\w)"
        mentions = len(re.findall(pattern, formula)) if name in formula else 0
        return mentions > removed[name] or (has_dot and not mentions)

    return list(filter(is_read, names))
