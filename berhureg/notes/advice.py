"""Tell whether a piece of advice can be followed, by the checks that would refuse it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from berhureg.errors import InputError
from berhureg.fit.value import Fit
from berhureg.options.refusals import check_options


def passes(check: Callable[..., Any], *arguments: Any) -> bool:
    """Tell whether a check accepts these arguments."""
    try:
        check(*arguments)
    except InputError:
        return False
    return True


def allows(fit: Fit, **changes: Any) -> bool:
    """Tell whether the fit's model could be built with these changes to its options."""
    options = replace(fit.model.options, **changes)
    return fit.totals is not None or passes(check_options, fit.model.design, options)
