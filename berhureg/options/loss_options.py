"""What a loss that is not additive cannot go with."""

from __future__ import annotations

from berhureg.design import Design
from berhureg.errors import InputError
from berhureg.objective.losses import Loss
from berhureg.preprocessing.inputs import Estimator


def check_loss(design: Design, options: Estimator) -> None:
    """Refuse a response, or an option, that the loss has no meaning for."""
    loss = options.loss
    loss.check_response(design.endog, f"The response {design.endog_name!r}")
    if options.resistant:
        require_additive(loss, "`resistant`", "Correct or drop the bad rows yourself.")
    if design.sources is not None:
        require_additive(loss, "missing='impute'", "Fill the holes first, or drop those rows.")
    if design.codes is not None:
        require_additive(loss, "Absorbing factors", "Write C(g), with unpenalized='C(g)'.")


def require_additive(loss: Loss, subject: str, remedy: str) -> None:
    """Raise unless the loss takes the response for a linear fit plus noise of one law."""
    if not loss.is_additive:
        raise InputError(
            f"{subject} needs a response that is a linear fit plus noise, as under ols() and "
            f"rlm(), and does not go with the {loss.title.lower()} loss. {remedy}"
        )
