"""Expand a formula's operators into terms, as R does."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from berhureg.design.data import limits
from berhureg.design.formula.tokens import CLOSING, OPENING, Token, split, syntax_error
from berhureg.errors import FormulaError, InputError, warn

# A term is a product of variables, which are numbered. As `a:b` is `b:a`, a set of terms maps each
# term's variables to the order in which they were first written.
Term = tuple[int, ...]
Terms = dict[frozenset[int], Term]

_TERM_OPERATORS = frozenset({"+", "-", "*", "/", ":", "^", "**", "%in%", "~"})
_LOGICAL_WORDS = frozenset({"and", "or", "not", "in", "if"})


@dataclass
class RightSide:
    """The expanded right side of a formula.

    Attributes
    ----------
    terms : dict
        The terms that remain, in the order written.
    intercept : bool
        False after ``- 1`` or ``+ 0``.
    written : set of int
        Variables that were added by name, and not only by the dot.
    absent : list of tuple
        Terms that were subtracted without being there.
    """

    terms: Terms = field(default_factory=dict)
    intercept: bool = True
    written: set[int] = field(default_factory=set)
    absent: list[Term] = field(default_factory=list)


def split_sides(formula: str, takes_pair: bool = False) -> tuple[list[Token], list[Token]]:
    """Return the tokens of the response, which is one expression, and those of the right side."""
    if not isinstance(formula, str):
        raise InputError(
            f"The formula must be a string such as 'y ~ x', not a {type(formula).__name__}."
        )
    tokens = split(formula)
    tildes = [at for at in _outermost(tokens) if tokens[at].symbol == "~"]
    if len(tildes) > 1:
        raise syntax_error(formula, tokens[tildes[1]].start, "A formula has only one '~'.")
    if not tildes or tildes[0] == 0:
        raise FormulaError("The formula needs a response, then '~', then terms, as in 'y ~ x'.")
    left = tokens[: tildes[0]]
    right = tokens[tildes[0] + 1 :]
    while len(left) > 2 and left[0].symbol == "(" and _outermost(left) == [0]:
        left = left[1:-1]
    for at in _outermost(left):
        if left[at].symbol in _TERM_OPERATORS and takes_pair and at == pair_sign(left):
            continue
        if left[at].symbol in _TERM_OPERATORS | {".", "|", ","}:
            raise syntax_error(
                formula,
                left[at].start,
                "The left side must be one response. Wrap arithmetic in I(), as in "
                "'I(a + b) ~ x', or fit one model per response.",
            )
    return left, right


def pair_sign(left: Sequence[Token]) -> int | None:
    """Return the position of the ``+`` in a left side such as ``successes + failures``."""
    signs = [at for at in _outermost(left) if left[at].symbol == "+"]
    return signs[0] if len(signs) == 1 and 0 < signs[0] < len(left) - 1 else None


def split_absorbed(formula: str, right: list[Token]) -> tuple[list[Token], list[Token]]:
    """Return the tokens of a right side before its ``|``, and those of the factors after it."""
    bars = [at for at in _outermost(right) if right[at].symbol == "|"]
    if not bars:
        return right, []
    if len(bars) > 1 or bars[0] == len(right) - 1:
        problem = "A formula has one '|', before the factors to absorb: 'y ~ x | firm + year'."
        raise syntax_error(formula, right[bars[-1]].start, problem)
    return right[: bars[0]], right[bars[0] + 1 :]


def _outermost(tokens: Sequence[Token]) -> list[int]:
    """Return the positions of the tokens that no bracket encloses, closing brackets aside."""
    positions = []
    depth = 0
    for at, token in enumerate(tokens):
        if depth == 0:
            positions.append(at)
        depth += (token.symbol in OPENING) - (token.symbol in CLOSING)
    return positions


class Expander:
    """Parses a right side and expands it in one pass.

    Operators bind in R's order: ``^``, then ``:``, ``%in%``, ``*`` and ``/``, ``+`` and ``-``.
    Only parentheses recurse, so a formula may have any number of terms.

    `tokens` are the right side of `formula`. `variable` returns the number of the variable that
    some tokens spell, and `dot` those that ``.`` stands for.
    """

    def __init__(
        self,
        formula: str,
        tokens: Sequence[Token],
        variable: Callable[[Sequence[Token]], int],
        dot: Callable[[], Sequence[int]],
    ) -> None:
        self._formula = formula
        self._tokens = [*tokens, Token("operator", ")", len(formula), len(formula))]
        self._variable = variable
        self._dot = dot
        self._at = 0
        self._subtracting = False
        self._generated = 0
        self._result = RightSide()

    def expand(self) -> RightSide:
        """Return the terms."""
        self._result.terms = self._sum()
        self._check_count(len(self._result.terms))
        return self._result

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _take(self, *symbols: str) -> str:
        if (symbol := self._tokens[self._at].symbol) in symbols:
            self._at += 1
            return symbol
        return ""

    def _error(self, problem: str) -> FormulaError:
        return syntax_error(self._formula, self._next.start, problem)

    def _sum(self) -> Terms:
        terms: Terms = {}
        outer = self._subtracting
        while True:
            minus = False
            while sign := self._take("+", "-"):
                minus ^= sign == "-"
            self._subtracting = outer ^ minus
            if self._at_intercept():
                self._result.intercept = (self._next.text == "1") != self._subtracting
                self._at += 1
            elif minus:
                removed = self._product()
                if not removed.keys() & terms.keys():
                    self._result.absent += removed.values()
                for key in removed:
                    terms.pop(key, None)
            else:
                _merge(terms, self._product())
            if self._next.symbol == ")":
                self._subtracting = outer
                return terms
            if self._next.symbol not in ("+", "-"):
                raise self._error("Expected an operator such as '+' here.")

    def _at_intercept(self) -> bool:
        is_flag = self._next.kind == "number" and self._next.text in ("0", "1")
        return is_flag and self._tokens[self._at + 1].symbol in ("+", "-", ")")

    def _product(self) -> Terms:
        terms = self._nesting()
        while operator := self._take("*", "/"):
            right = self._nesting()
            if operator == "*":
                crossed = self._cross(terms, right)
                _merge(terms, right)
            else:
                crossed = self._cross(_collect([terms.values()]), right)
            _merge(terms, crossed)
        return terms

    def _nesting(self) -> Terms:
        terms = self._interaction()
        while self._take("%in%"):
            terms = self._cross(terms, _collect([self._interaction().values()]))
        return terms

    def _interaction(self) -> Terms:
        terms = self._power()
        while self._take(":"):
            terms = self._cross(terms, self._power())
        return terms

    def _power(self) -> Terms:
        first = self._next
        terms = self._operand()
        if not self._take("^", "**"):
            return terms
        exponent = self._next
        if exponent.kind != "number" or not exponent.text.isdigit() or float(exponent.text) < 1:
            raise self._error(
                "In a formula, '^' crosses terms and takes a whole number, as in (a + b)^2. For "
                "a power of a column write I(x^0.5)."
            )
        self._at += 1
        if len(terms) == 1 and exponent.text != "1" and first.symbol != ".":
            text = self._formula[first.start : exponent.end]
            warn(
                f"In a formula '^' crosses terms, so {text} is just the term itself. For a power "
                f"write I({text})."
            )
        orders = range(1, int(min(float(exponent.text), len(terms))) + 1)
        for order in orders:
            self._spend(math.comb(len(terms), order))
        return _collect(
            parts for order in orders for parts in itertools.combinations(terms.values(), order)
        )

    def _operand(self) -> Terms:
        if self._take("("):
            terms = self._sum()
            self._at += 1
            return terms
        if self._take("."):
            variables = self._dot()
            self._spend(len(variables))
            return {frozenset((variable,)): (variable,) for variable in variables}
        variable = self._variable(self._expression())
        if not self._subtracting:
            self._result.written.add(variable)
        return {frozenset((variable,)): (variable,)}

    def _expression(self) -> Sequence[Token]:
        """Take the tokens of one variable: up to a term operator outside all brackets."""
        first = self._at
        depth = 0
        loose = None
        while depth or not (self._next.symbol in _TERM_OPERATORS or self._next.symbol == ")"):
            token = self._next
            if depth == 0 and token.symbol in ("|", "||"):
                raise self._error(
                    "Random effects are not supported. For a fixed effect per group write C(g), "
                    "or absorb it with 'y ~ x | g'; for a logical 'or' write I(a | b)."
                )
            is_word = token.kind == "name" and token.text in _LOGICAL_WORDS
            if depth == 0 and (is_word or (token.symbol and token.symbol not in OPENING)):
                loose = token
            depth += (token.symbol in OPENING) - (token.symbol in CLOSING)
            self._at += 1
        tokens = self._tokens[first : self._at]
        if not tokens:
            raise self._error("A term is missing here. For the intercept alone write 'y ~ 1'.")
        if len(tokens) == 1 and tokens[0].kind == "number":
            self._at = first
            raise self._error(
                "A number is not a term, apart from '+ 1', '- 1' and '+ 0' for the intercept. "
                "Wrap arithmetic in I(), and put a column's name in backticks."
            )
        alone = self._tokens[first - 1].symbol in ("(", ")") and self._next.symbol == ")"
        if loose and len(tokens) > 1 and not alone:
            # R reads `a + x > 0` as one comparison, and statsmodels as two terms.
            raise syntax_error(
                self._formula,
                loose.start,
                f"{loose.text!r} is not a formula operator. Join terms with '+', and wrap a "
                "calculation or comparison in I().",
            )
        return tokens

    def _cross(self, left: Terms, right: Terms) -> Terms:
        self._spend(len(left) * len(right))
        return _collect(itertools.product(left.values(), right.values()))

    def _spend(self, count: int) -> None:
        """Account for terms before they are generated."""
        self._generated += count
        self._check_count(count)
        if self._generated > 2 * limits.MAX_COLUMNS:
            self._check_count(self._generated)

    def _check_count(self, count: int) -> None:
        if count > limits.MAX_COLUMNS:
            raise FormulaError(
                f"The formula expands to {count:,} terms or more, and the limit is "
                f"{limits.MAX_COLUMNS:,} columns. Lower the power, or cross fewer columns, as in "
                "'. + (a + b + c)^2'."
            )


def _merge(terms: Terms, more: Terms) -> None:
    for key, term in more.items():
        terms.setdefault(key, term)


def _collect(products: Iterable[Iterable[Term]]) -> Terms:
    """Multiply out each group of terms."""
    terms: Terms = {}
    for parts in products:
        term = tuple(dict.fromkeys(itertools.chain.from_iterable(parts)))
        if len(term) > limits.MAX_VARIABLES_PER_TERM:
            raise FormulaError(
                f"An interaction in the formula passes the limit of "
                f"{limits.MAX_VARIABLES_PER_TERM} variables. Join terms with '+', not ':' or '/'."
            )
        if term:
            terms.setdefault(frozenset(term), term)
    return terms
