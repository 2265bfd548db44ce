"""The family for a user-defined loss that does not come with one.

A plain `Loss` is taken for that of a linear fit plus noise. A `QuasiLikelihood` brings its own
`expansion`, and a `Canonical` loss is a likelihood with a dispersion of 1. Such a loss may override
the family's members, and may call the family's methods through ``self`` or ``super()``.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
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
from berhureg.matrices.arrays import total
from berhureg.objective.losses import Huber, LeastSquares, Loss, Quantile
from berhureg.objective.losses.canonical import Canonical
from berhureg.objective.losses.deviance import Deviance
from berhureg.objective.losses.logistic import Logistic
from berhureg.objective.losses.poisson import Poisson
from berhureg.objective.losses.protocol import Expansion, Information
from berhureg.objective.losses.quasi import QuasiLikelihood
from berhureg.objective.problem import Problem

_METHODS = (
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

_WORDS = {
    "title": "title",
    "label": "label",
    "error_name": "error",
    "explained_name": "explained",
    "scale_name": "scale",
    "ratio_name": "ratio",
    "assumption": "assumes",
}
"""The attributes by which it may set the fields of `Display`."""


@dataclass(frozen=True)
class _Quasi(Family[Any]):
    dispersion = None
    has_scale = False

    @property
    def display(self) -> Display:
        title = title_of(self.loss)
        return Display(title, title, f"{title} loss")

    def expansion(self, problem: Problem, predictor: np.ndarray, df: float) -> Expansion:
        raise InputError(f"The loss {self.loss.name!r} needs an `expansion`.")


@dataclass(frozen=True)
class _Likelihood(Discrete[Any]):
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


_FAMILIES: dict[type, type] = {
    LeastSquares: Gaussian,
    Huber: HuberFamily,
    Quantile: QuantileFamily,
    Logistic: Binomial,
    Poisson: PoissonFamily,
    Canonical: _Likelihood,
    QuasiLikelihood: _Quasi,
    Loss: Additive,
}


def family_of(loss: Loss) -> Family:
    """Return the family that goes with a loss."""
    if type(loss) in _FAMILIES:
        return _FAMILIES[type(loss)](loss)
    if isinstance(loss, Deviance) and not isinstance(loss, Canonical):
        raise InputError(
            f"The deviance {loss.name!r} does not state its link or its dispersion. Pass an "
            "instance of its family as `loss`."
        )
    if not isinstance(loss, _Inheriting):
        loss = _inheriting(type(loss), vars(loss))
    return _mixed(_Overridden, _usual_family(loss))(loss)


def _usual_family(loss: Any) -> Any:
    return next(_FAMILIES[kind] for kind in type(loss).__mro__ if kind in _FAMILIES)


@functools.cache
def _mixed(first: type, second: type) -> Any:
    return type(first.__name__, (first, second), {})


def _inheriting(kind: type, attributes: dict[str, Any]) -> Any:
    """Copy a loss into a subclass that has `_Inheriting` as its last base."""
    loss = object.__new__(_mixed(kind, _Inheriting))
    vars(loss).update(attributes)
    return loss


class _Inheriting:
    """Gives a loss its family's methods, which the layer of the losses cannot import."""

    def __reduce__(self) -> tuple[Callable[..., Any], tuple]:
        return _inheriting, (type(self).__bases__[0], vars(self))

    def mean_weight(self: Any, problem: Problem) -> float:
        return 1.0 if self.weights is None else total(self.weights, problem.freq) / problem.nobs

    def information(
        self: Any, problem: Problem, predictor: np.ndarray, scale: float
    ) -> Information:
        columns = np.arange(problem.width)
        return _usual_family(self).information(family_of(self), problem, columns, predictor, scale)


def _inherited(name: str) -> Callable[..., Any]:
    def method(loss: Any, *arguments: Any, **keywords: Any) -> Any:
        return getattr(_usual_family(loss), name)(family_of(loss), *arguments, **keywords)

    return method


for _name in _METHODS:
    setattr(_Inheriting, _name, _inherited(_name))


class _Overridden:
    """Makes a family delegate to its loss for every member that the loss defines itself."""

    loss: Any

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for name in filter(self._is_stated, [*_METHODS, "is_binary", "is_location"]):
            vars(self)[name] = getattr(self.loss, name)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple, dict[str, Any]]:
        return family_of, (self.loss,), vars(self)

    def _is_stated(self, name: str) -> bool:
        return hasattr(type(self.loss).__bases__[0], name)

    @property
    def display(self) -> Display:
        stated = filter(self._is_stated, _WORDS)
        usual = super().display  # type: ignore[misc]
        return replace(usual, **{_WORDS[name]: getattr(self.loss, name) for name in stated})

    def information(
        self, problem: Problem, columns: np.ndarray, predictor: np.ndarray, scale: float
    ) -> Information:
        if self._is_stated("information"):
            return self.loss.information(problem, predictor, scale)
        return super().information(problem, columns, predictor, scale)  # type: ignore[misc]
