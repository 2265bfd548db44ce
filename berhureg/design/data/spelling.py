"""Texts that look alike and are not equal. They are pointed out, and never merged."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable


def _visible(text: str) -> str:
    if text.isascii():
        return text
    text = unicodedata.normalize("NFKC", text)
    return "".join(c for c in text if unicodedata.category(c) != "Cf")


def folded(text: str) -> str:
    """Reduce a text to what a reader sees, without its case."""
    return " ".join(_visible(text).casefold().split())


def near_twins(texts: Iterable[str]) -> tuple[str, str] | None:
    """Return the first two texts that differ only by case, spaces or Unicode form."""
    seen: dict[str, str] = {}
    for text in texts:
        if (first := seen.setdefault(folded(text), text)) != text:
            return first, text
    return None


def how_they_differ(first: str, second: str) -> tuple[str, str]:
    """Say how two nearly identical texts differ, and which pandas call removes the difference."""
    if first.strip().casefold() == second.strip().casefold():
        return "case or outer spaces", ".str.strip().str.lower()"
    if first.casefold().split() == second.casefold().split():
        return "case or spaces", ".str.lower().str.split().str.join(' ')"
    escaped = f"({first!a} and {second!a})"
    normalized = [unicodedata.normalize("NFKC", text) for text in (first, second)]
    if normalized[0].casefold().split() == normalized[1].casefold().split():
        return f"their Unicode form {escaped}", ".str.normalize('NFKC')"
    return f"an invisible Unicode character {escaped}", ".str.replace() to remove it"


def twin_hint(text: str, known: Iterable[str]) -> str:
    """Return a sentence on a known text that reads the same as `text` but for its encoding."""
    for twin in known:
        if twin != text and _visible(twin) == _visible(text):
            difference, remedy = how_they_differ(text, twin)
            return f" It differs from {twin!r} only by {difference}: use {remedy}."
    return ""
