"""The format's number, and the steps that bring an older state up to it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from berhureg.errors import StorageError

FORMAT = 5

_ADDED_IN_2: dict[str, Any] = {
    "design": {"fingerprints": None, "attached": [], "notes": []},
    "options": {"terms": None, "resistant": False, "factors": []},
    "fit": {"tuning": {"relax": False}, "covariance": {"maxlags": 0}},
    "terms": None,
    "bundles": [],
    "ridge": 0.0,
    "rejected": None,
}
"""For each part of a state, the keys that format 1 lacks and the values that it implied."""
_MODEL_ADDED_IN_3: dict[str, Any] = {
    "design": {
        "sources": None,
        "codes": None,
        "absorbed": [],
        "event": None,
        "exposure_option": False,
    },
    "options": {"q": 0.5},
}
_ADDED_IN_3 = {
    **_MODEL_ADDED_IN_3,
    "model": _MODEL_ADDED_IN_3,
    "fit": {"tuning": {"max_selected": None}, "covariance": {"crossed": None}},
    "effects": None,
    "completion": None,
    "shortlist": None,
    "double_selection": None,
}
"""The same for format 2."""
_ADDED_IN_4 = {"fit": {"covariance": {"k_fixef": None}}, "covariance": {"signs": None}}
"""The same for a result in format 3."""
_MODEL_ADDED_IN_5: dict[str, Any] = {"options": {"parameters": {}}}
_ADDED_IN_5 = {
    **_MODEL_ADDED_IN_5,
    "model": _MODEL_ADDED_IN_5,
    "fit": {"tuning": {"scoring": None}},
    "alpha": None,
    "alpha_se": math.nan,
    "totals": None,
}
"""The same for format 4."""

_BUNDLES_IN_2 = (
    "This result was saved by an earlier release: a bundle's columns have standard errors that "
    "assume they share its effect equally, so each tests the whole bundle. Fit again to get each "
    "column's own standard error."
)


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    """Return a state of any known format in the current one."""
    check_format(state)
    for upgrade in _UPGRADES[state["format"] - 1 :]:
        state = upgrade(state)
    return state


def _from_1_to_2(state: dict[str, Any]) -> dict[str, Any]:
    state = dict(state)
    if state["kind"] == "results":
        state |= state.pop("record")
    if state["kind"] != "bootstrap":
        state["options"] = state.pop("model")
    state = _with_added(state, _ADDED_IN_2)
    if state["kind"] == "results":
        state["model"] = {part: state.pop(part) for part in ("design", "options")}
    return state


def _from_2_to_3(state: dict[str, Any]) -> dict[str, Any]:
    if state["kind"] == "selective":
        return {**state, "response": state["subject"].partition("~")[0].strip(), "nobs": math.nan}
    state = _with_added(state, _ADDED_IN_3)
    if state["kind"] != "results":
        return state
    covariance = state["fit"]["covariance"]
    dependence = None
    if covariance["groups"] is not None or covariance["maxlags"]:
        dependence = {"clusters": covariance["groups"], "maxlags": covariance["maxlags"]}
        dependence["crossed"] = None
    tuning = {**state["fit"]["tuning"], "dependence": dependence}
    notes = [*state["notes"], *[_BUNDLES_IN_2] * bool(state["bundles"])]
    return {**state, "fit": {**state["fit"], "tuning": tuning}, "notes": notes}


def _from_3_to_4(state: dict[str, Any]) -> dict[str, Any]:
    if state["kind"] == "model":
        return {**state, "design": _design_from_3(state["design"])}
    if state["kind"] != "results":
        return state
    state = _with_added(state, _ADDED_IN_4)
    completion = state["completion"] and {**state["completion"], "projection": None, "noise": 0.0}
    model = {**state["model"], "design": _design_from_3(state["model"]["design"])}
    return {**state, "completion": completion, "model": model}


def _from_4_to_5(state: dict[str, Any]) -> dict[str, Any]:
    return _with_added(state, _ADDED_IN_5)


def _design_from_3(design: dict[str, Any]) -> dict[str, Any]:
    """Format 3 imputed no factor, and kept no record of what stood beside an indicator."""
    if not (sources := design["sources"]):
        return design
    values = sources["values"] if sources["modelled"] is None else sources["modelled"]
    columns = np.ma.masked_invalid(values[:, sources["indicators"]])
    defaults = [float(np.ma.average(c, weights=design["freq_weights"])) for c in columns.T]
    return {**design, "sources": {**sources, "defaults": defaults, "imputed_factors": []}}


def _with_added(state: dict[str, Any], added: dict[str, Any]) -> dict[str, Any]:
    filled = {**added, **state}
    for key, part in added.items():
        if isinstance(part, dict) and key in state:
            filled[key] = _with_added(state[key], part)
    return filled


_UPGRADES = [_from_1_to_2, _from_2_to_3, _from_3_to_4, _from_4_to_5]


def check_format(state: Any) -> None:
    """Raise `StorageError` unless this release can read the state."""
    found = state.get("format") if isinstance(state, Mapping) else None
    if type(found) is not int or found < 1:
        raise StorageError(
            "This is not a saved berhureg model or result: it has no format number. Load a file "
            "that save() wrote."
        )
    if found > FORMAT:
        raise StorageError(
            f"This was saved in format {found} by a newer berhureg, and this release reads formats "
            f"up to {FORMAT}. Upgrade berhureg."
        )
