"""The family of a loss that comes without one.

A plain `Loss` is taken for that of a linear fit plus noise. A `QuasiLikelihood` brings its own
`expansion`, and a `Canonical` loss is a likelihood with a dispersion of 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from berhureg.errors import InputError
from berhureg.families.additive import Additive, Gaussian, title_of
from berhureg.families.binomial import Binomial
from berhureg.families.display import Check, Display
from berhureg.families.glm import Discrete, glm_display
from berhureg.families.huber import HuberFamily
from berhureg.families.poisson import PoissonFamily
from berhureg.families.protocol import Family
from berhureg.families.quantile import QuantileFamily
from berhureg.objective.losses import Huber, LeastSquares, Loss, Quantile
from berhureg.objective.losses.canonical import Canonical
from berhureg.objective.losses.deviance import Deviance
from berhureg.objective.losses.logistic import Logistic
from berhureg.objective.losses.poisson import Poisson
from berhureg.objective.losses.protocol import Expansion
from berhureg.objective.losses.quasi import QuasiLikelihood
from berhureg.objective.problem import Problem

_HOOKS = (
    "check_response",
    "level",
    "mean",
    "residuals",
    "spread",
    "typical_scale",
    "typical_curvature",
    "expansion",
    "linked",
    "reported_scale",
    "scale_error",
    "log_likelihood",
    "figures",
    "remarks",
)
"""The methods of a family that such a loss may have itself."""


class _Own:
    """Hands over to the loss whatever it can answer."""

    loss: Any

    def __post_init__(self) -> None:
        for name in _HOOKS:
            if hasattr(self.loss, name):
                object.__setattr__(self, name, getattr(self.loss, name))


@dataclass(frozen=True)
class _OwnAdditive(_Own, Additive[Any]):
    pass


@dataclass(frozen=True)
class _OwnQuasi(_Own, Family[Any]):
    dispersion = None
    has_scale = False

    @property
    def display(self) -> Display:
        title = title_of(self.loss)
        return Display(title, title, f"{title} loss")

    def expansion(self, problem: Problem, predictor: np.ndarray, df: float) -> Expansion:
        raise InputError(f"The loss {self.loss.name!r} needs an `expansion`.")


@dataclass(frozen=True)
class _OwnCanonical(_Own, Discrete[Any]):
    checks = (Check.INFLUENCE,)
    level = Family.level
    figures = Family.figures
    log_likelihood = Family.log_likelihood

    @property
    def display(self) -> Display:
        title = title_of(self.loss)
        return glm_display(title, error=f"{title} loss", explained="R-squared")

    def link(self, mean: np.ndarray) -> np.ndarray:
        raise InputError(f"The loss {self.loss.name!r} has no link function.")

    def tails(
        self, response: np.ndarray, eta: np.ndarray, freq: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        return self.loss.tails(response, eta)


def family_of(loss: Loss) -> Family:
    """Return the family that goes with a loss."""
    if isinstance(loss, Deviance) and not isinstance(loss, Canonical):
        raise InputError(
            f"The deviance {loss.name!r} does not state its link or its dispersion. Pass an "
            "instance of its family as `loss`."
        )
    ours: dict[type, Callable[[Any], Family]] = {
        LeastSquares: Gaussian,
        Huber: HuberFamily,
        Quantile: QuantileFamily,
        Logistic: Binomial,
        Poisson: PoissonFamily,
        Canonical: _OwnCanonical,
        QuasiLikelihood: _OwnQuasi,
        Loss: _OwnAdditive,
    }
    return next(ours[kind] for kind in type(loss).__mro__ if kind in ours)(loss)
