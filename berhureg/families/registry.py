"""The families that a name stands for."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from berhureg.errors import check_choice
from berhureg.families.additive import Gaussian
from berhureg.families.binomial import Binomial
from berhureg.families.foreign import as_loss
from berhureg.families.gamma import Gamma
from berhureg.families.huber import HuberFamily
from berhureg.families.negative_binomial import NegativeBinomial
from berhureg.families.own import family_of
from berhureg.families.poisson import PoissonFamily
from berhureg.families.protocol import Family
from berhureg.families.quantile import QuantileFamily
from berhureg.families.tweedie import tweedie
from berhureg.objective.losses import LOSSES, Huber, Loss, Quantile

FAMILIES: dict[str, Callable[..., Family]] = {
    "ls": lambda **_: Gaussian(),
    "huber": lambda M, **_: HuberFamily(Huber(M)),
    "quantile": lambda q, **_: QuantileFamily(Quantile(q=q)),
    "logit": lambda **_: Binomial(),
    "poisson": lambda **_: PoissonFamily(),
    "gamma": lambda **_: Gamma(),
    "tweedie": tweedie,
    "negativebinomial": NegativeBinomial.of,
}
"""Each is a function of the model's options."""


def family_for(loss: str | Loss | Family, options: Mapping[str, Any]) -> Family:
    """Return the family of a name or a loss, with any parameter from the model's options."""
    if isinstance(loss, Family):
        return loss
    if isinstance(loss, Loss):
        return family_of(loss)
    if not isinstance(loss, str):
        loss, parameters = as_loss(loss)
        options = {**options, **parameters}
    name = check_choice("loss", loss, [*FAMILIES, *LOSSES])
    return FAMILIES[name](**options) if name in FAMILIES else family_of(LOSSES[name](**options))


def is_named(family: Family, options: Mapping[str, Any]) -> bool:
    """Tell whether its loss's name and the model's options would give this family again."""
    name = family.loss.name
    return (name in FAMILIES or name in LOSSES) and family_for(
        name, {**options, **family.parameters}
    ) == family


def resistant(family: Family, M: float) -> Family:
    """Return the family itself if it resists outliers, and else Huber's."""
    return family if family.loss.resists_outliers else HuberFamily(Huber(M))


def bic_for(family: Family) -> str:
    """Name the family's robust BIC, which is the plain one if its loss resists no outlier."""
    return "robust-bic" if family.loss.resists_outliers else "bic"
