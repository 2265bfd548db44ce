"""Translate an expression such as ``I(x^2)`` to Python with R's meaning, and evaluate it."""

from __future__ import annotations

import ast
import functools
import keyword
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from berhureg.design.data import limits
from berhureg.design.data.columns import Values, floats, kind_of
from berhureg.design.formula import functions
from berhureg.design.formula.scope import Meaning, Names
from berhureg.design.formula.tokens import CLOSING, Token, display_name
from berhureg.design.formula.transforms import Memory
from berhureg.errors import BerhuregError, BerhuregWarning, FormulaError

_ESCAPE = re.compile(r"""(?P<known>\\[\n\\'"abfnrtv0-7xNuU])|\\""")
# R's & | ! bind less tightly than comparisons, as Python's words do and its symbols do not.
_SPELLINGS = {
    "^": "**",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
    "%in%": "in",
    "%%": "%",
    "%/%": "//",
    "%*%": "@",
}
_INFIX_WORDS = frozenset({"and", "or", "not", "in", "is", "if", "else", "for"})


class Expression:
    """A calculation on columns, with every name in it resolved.

    The Python code refers to columns and variables by placeholders, so that no column's name is
    ever evaluated.

    Attributes
    ----------
    text : str
        As the user wrote it.
    name : str
        As it labels coefficients.
    key : tuple
        Equal for two spellings of one calculation.
    columns : list of str
        The columns that it reads.
    may_be_missing : set of str
        Those of them whose missing values it handles itself.
    outer_function : str
        The name of our function that is called last, if any.
    factor_column : str
        ``g`` if it merely declares that column a factor, as ``C(g, Sum)`` does.
    compared : dict
        For each column that is compared as it stands with some texts, those texts.
    expects_text : bool
        Whether it may be meant to work on text.
    opaque : bool
        Whether it runs code that may look at other rows than the one it computes.
    """

    def __init__(self, text: str, tokens: Sequence[Token], scope: Names) -> None:
        self.text = text
        self.name = display_name(tokens)
        if len(tokens) > limits.MAX_EXPRESSION_TOKENS:
            raise FormulaError(
                f"The expression {text[:40]}... has {len(tokens):,} names, numbers and symbols, "
                f"and the limit is {limits.MAX_EXPRESSION_TOKENS:,}. Compute it beforehand and add "
                "it to the data."
            )
        self._meanings: dict[str, Meaning] = {}
        self.opaque = False
        source = self._translate(tokens, scope)
        meanings = self._meanings.values()
        self.key = (source, *(meaning[:2] for meaning in meanings))
        self.columns = list(dict.fromkeys(m.name for m in meanings if m.kind == "column"))
        self.expects_text = (
            self.opaque
            or any(token.kind == "string" for token in tokens)
            or any(m.name in ("as.numeric", "as.integer", "is.na") for m in meanings)
            or any(isinstance(m.value, str | list | tuple | set | np.ndarray) for m in meanings)
        )
        try:
            tree = ast.parse(source, "<formula>", mode="eval")
            self._inspect(tree, {token.symbol for token in tokens})
            self._code = compile(_with_r_semantics(tree), "<formula>", "eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            if isinstance(error, BerhuregError):
                raise
            raise FormulaError(f"Cannot read {text!r}. {_syntax_hint(tokens, error)}") from None

    def _translate(self, tokens: Sequence[Token], scope: Names) -> str:
        local_names = _local_names(tokens)
        pieces = []
        padding = Token("operator", "", 0, 0)
        for before, token, after in zip(
            [padding, *tokens], tokens, [*tokens[1:], padding], strict=False
        ):
            text = token.text
            if token.kind == "column":
                text = self._placeholder(Meaning("column", scope.column(text)))
            elif token.kind == "string" and not text.startswith("r"):
                # Python would warn of the backslash in a pattern such as "\d", and then keep it.
                text = _ESCAPE.sub(lambda match: match["known"] or "\\\\", text)
            elif token.kind != "name":
                text = _SPELLINGS.get(token.symbol, text)
                self.opaque |= token.symbol in ("%*%", "@")
            elif after.symbol == "=":
                text = text.replace(".", "_")
            elif _is_attribute(token, before) or text.partition(".")[0] in local_names:
                self.opaque = True
            elif not _is_syntax(token, after, scope):
                text = self._placeholder(scope.resolve(text, called=after.symbol == "("))
            pieces.append(text)
        return " ".join(pieces)

    def _placeholder(self, meaning: Meaning) -> str:
        if meaning.kind == "variable" and (callable(meaning.value) or meaning.attributes):
            attributes = meaning.attributes.split(".")[1:]
            function = functools.reduce(getattr, attributes, meaning.value)
            self.opaque |= not isinstance(function, np.ufunc)
        else:
            self.opaque |= bool(meaning.attributes)
        placeholder = f"_v{len(self._meanings)}"
        self._meanings[placeholder] = meaning
        return placeholder + meaning.attributes

    def _meaning(self, node: ast.AST, kind: str) -> str:
        """Return the column or builtin that a node names, or ``""``."""
        meaning = self._meanings.get(node.id) if isinstance(node, ast.Name) else None
        return meaning.name if meaning and meaning.kind == kind else ""

    def _inspect(self, tree: ast.Expression, symbols: set[str]) -> None:
        self.may_be_missing: set[str] = set()
        self._labels: set[str] = set()
        self.compared: dict[str, set[str]] = {}
        for node in ast.walk(tree):
            self._record_comparison(node)
            self.opaque |= isinstance(node, ast.Subscript | ast.IfExp)
            if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
                searched = ast.walk(node.comparators[0])
                self.opaque |= any(self._meaning(part, "column") for part in searched)
            if _binds_differently(node, symbols):
                raise FormulaError(
                    f"R and Python would group {self.text!r} differently. Add parentheses around "
                    "the operands of %%, %/% or %in%."
                )
            if not isinstance(node, ast.Call):
                continue
            called = self._meaning(node.func, "builtin")
            if called == "offset" and node is not tree.body:
                raise FormulaError(f"In {self.text!r}, offset() must be a term of its own.")
            if called in functions.FACTOR_FUNCTIONS and node.args:
                self._labels.add(getattr(node.args[0], "id", ""))
            if (called or getattr(node.func, "attr", "")) in functions.MISSING_HANDLERS:
                self.may_be_missing |= {self._meaning(part, "column") for part in ast.walk(node)}
        outer = tree.body
        self.outer_function = self._meaning(getattr(outer, "func", tree), "builtin")
        while isinstance(outer, ast.Call) and outer.args:
            if self._meaning(outer.func, "builtin") not in functions.FACTOR_FUNCTIONS:
                break
            outer = outer.args[0]
        self.factor_column = self._meaning(outer, "column")

    def _record_comparison(self, node: ast.AST) -> None:
        if isinstance(node, ast.Compare):
            operands = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ("isin", "eq", "ne"):
            operands = [node.func.value, *node.args]  # type: ignore[attr-defined]
        else:
            return
        values: list[Any] = []
        for part in ast.walk(node):
            meaning = self._meanings.get(getattr(part, "id", ""))
            value = meaning.value if meaning else getattr(part, "value", None)
            values += value if isinstance(value, list | tuple | set) else [value]
        texts = {value for value in values if isinstance(value, str)}
        for operand in operands:
            if texts and (column := self._meaning(operand, "column")):
                self.compared.setdefault(column, set()).update(texts)

    def meanings(self) -> list[Meaning]:
        """Return what each of its names stands for, in the order written."""
        return list(self._meanings.values())

    def computed_columns(self) -> set[str]:
        """Return the columns that it computes with, as opposed to just declaring them factors."""
        return {
            meaning.name
            for placeholder, meaning in self._meanings.items()
            if meaning.kind == "column" and placeholder not in self._labels
        }

    def evaluate(self, inputs: Mapping[str, Values], memory: Memory) -> Any:
        """Run the code on copies of the inputs."""
        names: dict[str, Any] = {"__builtins__": {"__import__": __import__}, **functions.OPERATORS}
        for placeholder, (kind, name, _, value) in self._meanings.items():
            if kind == "column":
                value = _operand(inputs[name], as_labels=placeholder in self._labels)
            elif name in functions.STATEFUL and kind == "builtin":
                value = functools.partial(functions.STATEFUL[name], memory)
            elif kind == "builtin":
                value = functions.FUNCTIONS.get(name) or functions.CONSTANTS[name]
            names[placeholder] = value
        try:
            with np.errstate(all="ignore"):
                return eval(self._code, names)
        except BerhuregWarning:
            raise
        except Exception as error:
            kinds = ", ".join(f"{name!r} holds {kind_of(inputs[name])}" for name in self.columns)
            raise FormulaError(
                f"Cannot evaluate {self.text}: {str(error).rstrip('.') or type(error).__name__}."
                + (f" Column {kinds}." if kinds else "")
            ) from error


def _operand(column: Values, as_labels: bool) -> Any:
    if isinstance(column, pd.DataFrame):
        return column.to_numpy(copy=True)
    if column.dtype.kind in "iu" and not as_labels:  # integers would overflow
        return pd.Series(floats(column), index=column.index)
    return column.copy()


def _is_attribute(token: Token, before: Token) -> bool:
    """Tell ``f(x).abs`` from a column named ``.abs``."""
    return token.text[0] == "." and (before.symbol in CLOSING or before.kind != "operator")


def _is_syntax(token: Token, after: Token, scope: Names) -> bool:
    """Tell Python's keywords from columns named ``class`` or ``lambda``."""
    if not keyword.iskeyword(token.text):
        return False
    opens_lambda = token.text == "lambda" and after.kind == "name"
    return token.text in _INFIX_WORDS or opens_lambda or not scope.has_column(token.text)


def _local_names(tokens: Sequence[Token]) -> set[str]:
    """Return the names that a lambda or a comprehension binds."""
    names = set()
    binding = False
    for token in tokens:
        if token.kind == "name" and token.text in ("lambda", "for", "in"):
            binding = token.text != "in"
        elif binding and token.kind == "name":
            names.add(token.text)
        elif token.symbol != ",":
            binding = False
    return names


def _binds_differently(node: ast.AST, symbols: set[str]) -> bool:
    """Whether R's ``%op%``, which binds tighter than ``*``, meets unparenthesised arithmetic."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod | ast.FloorDiv):
        if not symbols & {"%%", "%/%"} or not isinstance(node.left, ast.BinOp):
            return False
        bare = node.left.col_offset == node.col_offset
        return bare and isinstance(node.left.op, ast.Mult | ast.Div)
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In) and "%in%" in symbols:
        left = node.left
        right = node.comparators[0]
        return (isinstance(left, ast.BinOp) and left.col_offset == node.col_offset) or (
            isinstance(right, ast.BinOp) and right.end_col_offset == node.end_col_offset
        )
    return False


def _call(operator: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(operator, ast.Load()), list(arguments), [])


def _rewritten(node: Any) -> Any:
    if isinstance(node, ast.BoolOp):
        return _call("_and" if isinstance(node.op, ast.And) else "_or", *node.values)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        return _call("_not", node.operand)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        node.operand = _call("_number", node.operand)
    if isinstance(node, ast.Compare) and len(node.ops) == 1:
        if isinstance(node.ops[0], ast.In):
            return _call("_in", node.left, node.comparators[0])
        if isinstance(node.ops[0], ast.NotIn):
            return _call("_not", _call("_in", node.left, node.comparators[0]))
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub | ast.Div):
        node.right = _call("_number", node.right)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        node.right = _call("_exponent", node.right)
    return node


def _with_r_semantics(tree: ast.Expression) -> ast.Expression:
    """Make the logical operators work row by row, and arithmetic count True as 1."""
    # A lambda or a comprehension works on single values, in plain Python.
    scalar_code = ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.SetComp | ast.DictComp
    nodes: list[ast.AST] = [tree]
    for node in nodes:
        nodes += (part for part in ast.iter_child_nodes(node) if not isinstance(part, scalar_code))
    for node in reversed(nodes):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Constant):
            raise FormulaError(
                f"{node.func.value!r}(...) is not a function. For a product write '*'."
            )
        for field, value in ast.iter_fields(node):
            is_list = isinstance(value, list)
            setattr(node, field, list(map(_rewritten, value)) if is_list else _rewritten(value))
    return ast.fix_missing_locations(tree)


def _syntax_hint(tokens: Sequence[Token], error: Exception) -> str:
    if isinstance(error, RecursionError | MemoryError):
        return "It is too long: compute it beforehand and add it to the data."
    if any(token.symbol == ":" for token in tokens):
        return "R's ranges such as 1:3 are not supported: write c(1, 2, 3)."
    return "Join terms with '+', and put a name with spaces or symbols in backticks, as in `a b`."
