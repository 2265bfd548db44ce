"""The losses. Each owns its mathematics, behind the protocol `Loss`."""

from collections.abc import Callable

from berhureg.objective.losses.huber import Huber
from berhureg.objective.losses.least_squares import LeastSquares
from berhureg.objective.losses.logistic import Logistic
from berhureg.objective.losses.poisson import Poisson
from berhureg.objective.losses.protocol import OUTLIER_SPREADS, Loss
from berhureg.objective.losses.quantile import Quantile

__all__ = ["LOSSES", "OUTLIER_SPREADS", "Huber", "LeastSquares", "Loss", "Quantile"]

LOSSES: dict[str, Callable[..., Loss]] = {
    "ls": lambda **_: LeastSquares(),
    "huber": lambda M, **_: Huber(M),
    "quantile": lambda q, **_: Quantile(q=q),
    "logit": lambda **_: Logistic(),
    "poisson": lambda **_: Poisson(),
}
"""The losses that a name stands for, each as a function of the model's options."""
