"""A formula made from an earlier one, as by R's ``update``."""

from __future__ import annotations

from collections.abc import Container, Mapping
from typing import Any

from berhureg.design.data.columns import quoted
from berhureg.design.formula.tokens import CLOSING, OPENING, Token, split
from berhureg.errors import FormulaError, InputError


def updated_formula(old: str, new: str, columns: Container[str]) -> str:
    """Put each side of `old` in the place of the dots on that side of `new`.

    `columns` are those of the data, which an `old` dot may stand for.
    """
    if not isinstance(new, str):
        raise InputError(
            f"The formula must be a string such as '. ~ . - x', not a {type(new).__name__}. "
            "Give another table as data=."
        )
    old_response, old_right = _cut(old, "~")
    response, right = _cut(new, "~")
    if not right:
        raise FormulaError("The formula needs '~' and then terms, as in '. ~ . - x'.")
    response = _with_dots_as(old_response, response or ".")
    old_terms, old_absorbed = _cut(old_right, "|")
    terms, absorbed = _cut(right, "|")
    # The old dot never stood for the old response.
    if former := [name for name in _names(old_response) - _names(response) if name in columns]:
        without = " - ".join([".", *map(quoted, sorted(former))])
        old_terms = _with_dots_as(without, old_terms, is_sum=True)
    terms = _with_dots_as(old_terms, terms, is_sum=True)
    absorbed = _with_dots_as(old_absorbed, absorbed or ".").lstrip("+ ")
    return f"{response} ~ {terms}" + f" | {absorbed}" * bool(absorbed)


def variables_named(formula: str, namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the caller's variables that a formula may refer to."""
    heads = {name.partition(".")[0] for name in _names(formula)}
    return {name: namespace[name] for name in heads if name in namespace}


def _names(text: str) -> set[str]:
    return {token.text for token in split(text) if token.kind in ("name", "column")}


def _cut(text: str, symbol: str) -> tuple[str, str]:
    """Return what lies before and after the first `symbol` outside all brackets."""
    depth = 0
    for token in split(text):
        depth += (token.symbol in OPENING) - (token.symbol in CLOSING)
        if token.symbol == symbol and not depth:
            return text[: token.start].strip(), text[token.end :].strip()
    return text.strip(), ""


def _with_dots_as(replacement: str, text: str, is_sum: bool = False) -> str:
    """Replace the dots that stand alone. A sum is bracketed, unless it only starts another."""
    edge = Token("operator", "+", 0, 0)
    tokens = [edge, *split(text), edge]
    for at in reversed(range(1, len(tokens) - 1)):
        before, token, after = tokens[at - 1 : at + 2]
        if token.symbol == "." and before.symbol and before.symbol not in CLOSING:
            is_bare = not is_sum or (at == 1 and after.symbol in ("+", "-"))
            inserted = replacement if is_bare else f"({replacement})"
            text = text[: token.start] + inserted + text[token.end :]
    return text
