"""How the summaries write numbers, headings and notes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

from berhureg.errors import listing

NAMES_LISTED = 20


def figure(value: float) -> str:
    """Write a number to about four significant digits."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}"
    if not 1e-3 <= abs(value) < 1e6:
        return f"{value:.2e}"
    return f"{value:.4f}" if abs(value) < 100 else f"{value:.{2 if abs(value) < 1e4 else 0}f}"


def count_text(value: float) -> str:
    """Write a count, with decimals only if it is not whole."""
    return f"{value:.0f}" if float(value).is_integer() else f"{value:.2f}"


def limit_headings(alpha: float) -> list[str]:
    """Return the headings of an interval's two columns."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def shortened(text: str, limit: int) -> str:
    """Cut a text to at most `limit` characters."""
    return text if len(text) <= limit else text[: limit - 3] + "..."


def numbered_notes(notes: Iterable[str]) -> list[str]:
    """Number the notes under their heading, if there are any."""
    numbered = [f"[{number}] {note}" for number, note in enumerate(notes, 1)]
    return ["Notes:", *numbered] if numbered else []


def bundle_line(number: int, members: Sequence[str]) -> str:
    """List a bundle's members, and name its unit."""
    return f"Bundle {number}: {listing(members, NAMES_LISTED)}; per unit of {members[0]}"


def wald_cells(row: Any) -> list[str]:
    """Write an estimate with its standard error, its test and its interval."""
    statistic = f"{row.statistic:.3f}" if abs(row.statistic) < 1e4 else f"{row.statistic:.1e}"
    limits = figure(row.ci_lower), figure(row.ci_upper)
    return [figure(row.coef), figure(row.std_err), statistic, f"{row.p_value:.3f}", *limits]
