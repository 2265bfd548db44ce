"""Checks on single arguments, with errors that name the argument."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar, get_args, get_type_hints

import numpy as np

from berhureg.errors import InputError, UnknownOptionError, check_choice
from berhureg.options.habits import option_hint

P = ParamSpec("P")
T = TypeVar("T")


class Option(NamedTuple):
    """A keyword's default, and the function of its name and value that checks it.

    Options are declared as ``name: Annotated[type, Option(...)]`` in a ``TypedDict``.
    """

    default: Any = None
    check: Callable[[str, Any], Any] = lambda name, value: value


@functools.cache
def declared(keywords: type) -> dict[str, Option]:
    """Return the `Option` of each keyword in a ``TypedDict``."""
    hints = get_type_hints(keywords, include_extras=True)
    return {name: get_args(hint)[1] for name, hint in hints.items()}


def resolve(keywords: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in the defaults of the declared keywords, and check each value by itself."""
    return {
        name: option.check(name, given.get(name, option.default))
        for name, option in declared(keywords).items()
    }


def takes(keywords: type, **defaults: Any) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Spell a function's ``**options`` out in its signature, for `help` and for notebooks."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(function)
        *parameters, _ = signature.parameters.values()
        for name, option in declared(keywords).items():
            default = defaults.get(name, option.default)
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            )
        function.__dict__["__signature__"] = signature.replace(parameters=parameters)
        return known_keywords(function)

    return decorate


def known_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Make a misspelled keyword raise our error, which names the nearest one."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            if name not in known:
                raise UnknownOptionError(
                    f"Unknown option {name!r}.{option_hint(name, known)} "
                    f"{function.__qualname__.removesuffix('.__init__')} takes {', '.join(known)}."
                )
        return function(*args, **kwargs)

    return checked


def one_of(choices: Iterable[str]) -> Callable[[str, Any], str]:
    """Return the check that a value is one of these."""
    return functools.partial(check_choice, choices=choices)


def optional(check: Callable[[str, Any], T]) -> Callable[[str, Any], T | None]:
    """Let a check pass None too."""
    return lambda name, value: None if value is None else check(name, value)


def positive_number(name: str, value: object) -> float:
    """Return `value` as a float if it is finite and above 0."""
    if (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and 0 < float(value) < math.inf
    ):
        return float(value)
    raise InputError(f"{name} must be a positive, finite number, not {value!r}.")


def probability(name: str, value: object) -> float:
    """Return `value` as a float if it lies strictly between 0 and 1."""
    if isinstance(value, numbers.Real) and 0 < float(value) < 1:
        return float(value)
    raise InputError(f"{name} must be one number between 0 and 1, such as 0.9, not {value!r}.")


def whole_number(name: str, value: object, least: int = 0) -> int:
    """Return `value` as an int if it is a whole number of at least `least`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def flag(name: str, value: object) -> bool:
    """Return `value` if it is True or False."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise InputError(f"{name} must be True or False, not {value!r}.")


def text(name: str, value: object) -> str:
    """Return `value` if it is a string."""
    if isinstance(value, str):
        return value
    raise InputError(f"{name} must be text, not a {type(value).__name__}.")


def listed(name: str, values: Any) -> list[Any]:
    """Return a sequence as a list. None is an empty one, and a string is one entry."""
    if values is None or isinstance(values, str):
        return [] if values is None else [values]
    if isinstance(values, Iterable) and getattr(values, "ndim", 1) == 1:
        return list(values)
    raise InputError(f"{name} must be a list, not a {type(values).__name__}.")


def significance(alpha: object) -> float:
    """Return `alpha` if it lies strictly between 0 and 1."""
    if isinstance(alpha, numbers.Real) and 0 < float(alpha) < 1:
        return float(alpha)
    raise InputError(f"alpha must lie between 0 and 1 (0.05 for 95% intervals), not {alpha!r}.")


def non_negative_array(name: str, values: object, allow_infinite: bool = False) -> np.ndarray:
    """Return a number or a flat sequence as a 1-D float array with no negative entry."""
    try:
        array = np.atleast_1d(np.array(values, dtype=float))
        usable = array.ndim == 1 and not isinstance(values, str | bool)
    except (TypeError, ValueError, OverflowError):
        usable = False
    if not usable:
        raise InputError(f"{name} must be a number or a flat sequence of numbers, not {values!r}.")
    bad = ~(array >= 0) | (np.isinf(array) & (not allow_infinite))
    if bad.any():
        what = "negative" if array[bad][0] < 0 else "not a finite number"
        raise InputError(f"{name} must be 0 or more, and {array[bad][0]:g} is {what}.")
    return array


def execution_options(n_jobs: object, progress: object) -> None:
    """Check the two options that affect how the computation runs, but not its result."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be None or a non-zero whole number, not {n_jobs!r}.")
    if not isinstance(progress, bool) and not (isinstance(progress, str) and progress == "auto"):
        raise InputError(f"progress must be 'auto', True or False, not {progress!r}.")
