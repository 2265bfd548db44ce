"""What an option or a call requires of the family."""

from __future__ import annotations

from berhureg.errors import InputError
from berhureg.families.protocol import Family


def check_parameters(family: Family, q: float, var_power: float | None, has_exposure: bool) -> None:
    """Refuse the options that belong to another family."""
    title = family.display.title.lower()
    if q != getattr(family.loss, "q", 0.5):
        raise InputError(f"`q` goes with quantreg(), not with the {title} loss.")
    own_power = 2.0 if family.loss.name == "gamma" else family.parameters.get("var_power")
    if var_power not in (None, own_power):
        raise InputError(
            f"var_power={var_power:g} does not go with the {family.display.label} loss."
        )
    if has_exposure and family.display.ratio != "rate_ratio":
        raise InputError(
            f"`exposure` goes with a log link, as in poisson(), not with the {title} loss."
        )


def require_additive(family: Family, subject: str, remedy: str) -> None:
    """Raise unless the family takes the response for a linear fit plus noise."""
    if not family.is_additive:
        raise InputError(
            f"{subject} needs a response that is a linear fit plus noise, as under ols() and "
            f"rlm(), and does not go with the {family.display.title.lower()} loss. {remedy}"
        )


def require_curvature(family: Family, subject: str, remedy: str) -> None:
    """Raise if the loss is piecewise linear, so that its curvature must be estimated."""
    if not family.loss.linear_beyond(1.0):
        raise InputError(
            f"{subject} does not go with the {family.display.title.lower()} loss, which has no "
            f"curvature to weigh the rows by. {remedy}"
        )


def require_least_squares(family: Family, message: str) -> None:
    """Raise with this message unless the exact theory of least squares holds."""
    if not family.loss.is_quadratic:
        raise InputError(message)
