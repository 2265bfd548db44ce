"""The package's exceptions and warnings, and helpers for writing their messages."""

from __future__ import annotations

import difflib
import inspect
import os
import sys
import warnings
from collections.abc import Iterable

_PACKAGE_FOLDER = os.path.dirname(os.path.abspath(__file__)) + os.sep


class BerhuregError(Exception):
    """Base class of every exception that berhureg raises."""


class InputError(BerhuregError, ValueError):
    """The data or an option cannot be used as given."""


class FormulaError(InputError):
    """The formula cannot be parsed or evaluated."""


class UnknownOptionError(InputError, TypeError):
    """A keyword that the function does not take."""


class SolverError(BerhuregError, RuntimeError):
    """No solver produced a usable fit."""


class StorageError(BerhuregError, ValueError):
    """A model or result cannot be saved or loaded."""


class MissingDependencyError(BerhuregError, ImportError):
    """An optional package is needed and is not installed."""


class BerhuregWarning(UserWarning):
    """Base class of every warning that berhureg issues."""


class DataWarning(BerhuregWarning):
    """The data were usable, but may not have been read as the user intended."""


class ConvergenceWarning(BerhuregWarning):
    """A fit did not converge: its duality gap is still above the tolerance."""


class TuningWarning(BerhuregWarning):
    """The chosen value of the penalty parameter λ may not be the best one."""


def warn(message: str, category: type[BerhuregWarning] = BerhuregWarning) -> None:
    """Issue a warning that points at the user's line rather than at ours."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        level = level + 1
        frame = frame.f_back
    try:
        warnings.warn(message, category, stacklevel=level)
    except ValueError:
        if stderr_is_open():
            raise


def stderr_is_open() -> bool:
    """Tell whether anything can be written to stderr, which daemons close or remove."""
    return sys.stderr is not None and getattr(sys.stderr, "closed", False) is not True


def suggest(name: object, known: Iterable[object]) -> str:
    """Return `` Did you mean 'x'?`` for the known name nearest to `name`, or ``""``."""
    by_folded = {str(candidate).casefold(): str(candidate) for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def listing(names: Iterable[object], limit: int = 8) -> str:
    """Join names with commas, cut short after `limit` of them."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def check_choice(option: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`, and raise an error that lists them if not."""
    allowed = list(choices)
    if isinstance(value, str) and value in allowed:
        return value
    raise InputError(
        f"Unknown {option} {value!r}.{suggest(value, allowed)} "
        f"The choices are {', '.join(map(repr, allowed))}."
    )
