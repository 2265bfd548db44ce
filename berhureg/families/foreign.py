"""Families as statsmodels and R name them."""

from __future__ import annotations

from typing import Any

from berhureg.errors import InputError

LOSS_NAMES = {
    "gaussian": "ls",
    "binomial": "logit",
    "poisson": "poisson",
    "negativebinomial": "negativebinomial",
    "gamma": "gamma",
    "tweedie": "tweedie",
}
"""The loss of each family that `glm` takes."""

_LINKS = {"gaussian": "identity", "binomial": "logit"}
"""The other families have the log link."""


def as_loss(family: Any) -> tuple[Any, dict[str, Any]]:
    """Return the name and the parameters of statsmodels' family. Anything else is handed back."""
    if isinstance(family, type) and family.__module__.startswith("statsmodels"):
        raise InputError(f"Give an instance of the family: {family.__name__}(), with parentheses.")
    if not type(family).__module__.startswith("statsmodels") or not hasattr(family, "link"):
        return family, {}
    kind = type(family).__name__
    if kind.lower() not in LOSS_NAMES:
        raise InputError(
            f"The {kind} family is not available. The choices are {', '.join(LOSS_NAMES)}."
        )
    link = type(family.link).__name__
    ours = _LINKS.get(kind.lower(), "log")
    if link.lower() != ours:
        raise InputError(
            f"The {kind} family is fitted with the {ours} link only, and this one has the link "
            f"{link}. Give it link=sm.families.links.{ours.title()}()."
        )
    names = [name for name in ("alpha", "var_power") if hasattr(family, name)]
    return LOSS_NAMES[kind.lower()], {name: float(getattr(family, name)) for name in names}
