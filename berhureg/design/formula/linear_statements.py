"""Read linear statements about named coefficients, such as ``"a + b = 0"`` or ``"a >= 2*b"``."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from patsy import DesignInfo, PatsyError

from berhureg.errors import InputError, suggest

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RELATION = re.compile(r"(<=|>=|==|=|<|>)")


class Statement(NamedTuple):
    """``row @ params`` equals `value`, or is at most `value`."""

    row: np.ndarray
    value: float
    equal: bool


def read_statements(text: str, names: Sequence[str], option: str) -> list[Statement]:
    """Read comma-separated, possibly chained, statements. A bare expression equals 0."""
    positions = {name: position for position, name in enumerate(names)}
    used: dict[str, int] = {}

    def placeholder(match: re.Match[str]) -> str:
        name = match["quoted"] or match["known"] or match["unknown"]
        if name is None:
            return match[0]
        if name not in positions:
            raise InputError(
                f"{option}: {name!r} in {text!r} is not a coefficient.{suggest(name, names)}"
            )
        used[f"v{positions[name]}_"] = positions[name]
        return f" v{positions[name]}_ "

    # Names go first, since they may hold commas and comparisons of their own.
    present = [name for name in names if name in text and not re.fullmatch(_NUMBER, name)]
    known = "|".join(map(re.escape, sorted(filter(None, present), key=len, reverse=True)))
    pattern = (
        rf"(?P<known>{known or '(?!)'})(?![\w.\[])|`(?P<quoted>[^`]+)`|{_NUMBER}"
        r"|(?P<unknown>[^\W\d][\w.]*(?:\([^)]*\))?(?:\[[^\]]*\])?)"
    )
    plain = re.sub(pattern, placeholder, text)
    if not used:
        raise InputError(f"{option}: {text!r} names no coefficient.")

    statements = []
    for clause in plain.split(","):
        parts = _RELATION.split(clause)
        parts = parts if len(parts) > 1 else [clause, "=", "0"]
        for left, relation, right in zip(parts[:-1:2], parts[1::2], parts[2::2], strict=True):
            try:
                parsed = DesignInfo(list(used)).linear_constraint(f"{left} = {right}")
            except (PatsyError, RecursionError) as error:
                raise InputError(
                    f"{option}: cannot read {text!r} as linear in the coefficients. Write it "
                    "like 'a + 2*b = 0' or 'a >= b'."
                ) from error
            sign = -1.0 if ">" in relation else 1.0
            row = np.zeros(len(names))
            row[list(used.values())] = sign * parsed.coefs[0]
            value = sign * float(parsed.constants[0, 0])
            if not np.isfinite([*parsed.coefs[0], value]).all():
                raise InputError(f"{option}: {text!r} holds a number that is not finite.")
            statements.append(Statement(row, value, relation in ("=", "==")))
    return statements
