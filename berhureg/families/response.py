"""Put a response, its weights and its offset in the form that a problem takes.

A problem's predictor is multiplied by the roots of the weights. Under a location family so is the
response, after the offset is subtracted. Under any other, the response stays as it is, and the loss
keeps the weights and the offset.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from berhureg.errors import InputError
from berhureg.families.protocol import Family
from berhureg.matrices.absorbed import Absorbed
from berhureg.matrices.arrays import LARGEST, ROUNDING, counted

_ABSORBED_EXACTLY = 1e-11
"""The share of the response that absorbing factors can leave where nothing is left."""


def without_offset(
    family: Family, response: np.ndarray, offset: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Subtract an offset from the response, if the family allows. Also returns what is left."""
    if offset is None or not family.is_location:
        return response, offset
    return response - offset, None


def net_of_offset(family: Family, response: np.ndarray, offset: np.ndarray | None) -> np.ndarray:
    """Take off a response what any offset explains of it, in its own units."""
    response, offset = without_offset(family, response, offset)
    if offset is None:
        return response
    return response - family.mean(family.level(response, offset, None) + offset)


def on_rows(
    family: Family, response: np.ndarray, weights: np.ndarray | None, offset: np.ndarray | None
) -> tuple[Family, np.ndarray]:
    """Return the family and the response of rows that have these weights and this offset."""
    response, offset = without_offset(family, response, offset)
    if weights is not None and family.is_location:
        response = response * np.sqrt(weights)
    return replace(family, loss=family.loss.for_rows(weights, offset)), response


def centred_response(
    family: Family,
    response: np.ndarray,
    weights: np.ndarray | None,
    freq: np.ndarray | None,
    offset: np.ndarray | None,
    absorbed: Absorbed,
    has_level: bool,
) -> tuple[Family, np.ndarray, float]:
    """Do as `on_rows`, net of absorbed factors and of a rough intercept, which is returned too."""
    family.check_response(response, "The response")
    level = 0.0
    if has_level:
        counts = freq if family.is_additive or weights is None else counted(weights, freq)
        level = family.level(response, offset, counts)
    if not family.is_location:
        offset = np.zeros(len(response)) if offset is None else offset
        return *on_rows(family, response, weights, offset + level), level
    response = response - level
    peak = np.abs(response).max()
    if peak > LARGEST or 0 < peak < 1 / LARGEST:
        raise InputError(f"The response reaches {peak:.3g}, too extreme to square. Rescale it.")
    if peak <= ROUNDING / 10 * abs(level):
        response[:] = 0.0
    family, response = on_rows(family, response, weights, None)
    if absorbed:
        whole = math.sqrt(np.mean(response**2))
        response = absorbed.net(response)
        # Rows that absorbed factors fit exactly keep rounding error, which must not set the unit.
        response[np.abs(response) <= _ABSORBED_EXACTLY * whole] = 0.0
    return family, response, level


def absorbed_origin(family: Family, response: np.ndarray, level: float) -> np.ndarray:
    """Return what `centred_response` regresses on absorbed factors: the response or `level`."""
    return response if family.is_location else np.full(len(response), level)


def row_deviances(family: Family, response: np.ndarray, predictor: np.ndarray) -> np.ndarray:
    """Return twice each row's loss above its least; under least squares, its squared residual."""
    loss = family.loss
    if loss.is_quadratic:
        return (response - predictor) ** 2
    if family.is_location:
        raise InputError(f"The {family.display.label} loss has no deviance. See rsquared and llf.")
    least = -loss.conjugate(response, np.zeros(len(response))) if family.is_binary else 0.0
    return 2 * np.maximum(loss.row_values(response, predictor, 1.0) - least, 0.0)
