"""What summaries and plots show of a family."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto


@dataclass(frozen=True)
class Display:
    """The labels and display options that a family uses in summaries and plots.

    Attributes
    ----------
    title, label
        Its name in a summary's title, and that of its loss, with any parameter.
    error, explained, scale
        The names of the mean held-out loss, of the proportional reduction in loss from the
        intercept-only model, and of the `scale` of an additive family.
    ratio
        The name of an exponentiated coefficient, if that has an interpretation.
    assumes, assumes_if_robust
        What the default standard errors assume besides independent rows, and what the robust ones
        assume.
    causes
        What can leave a coefficient without a standard error, besides too few rows.
    intervals
        The prefixes of the prediction intervals that are available.
    fitted_axis, residual_axis, caption
        The words on the diagnostic plots.
    cook_levels
        The Cook's distances whose contours are drawn there.
    qq_points
        The two probabilities through whose quantiles the Q-Q line passes; by default the diagonal.
    """

    title: str
    label: str
    error: str
    explained: str = "R-squared"
    scale: str = "Scale (variance)"
    ratio: str | None = None
    assumes: str = ""
    assumes_if_robust: str = ""
    causes: str = "collinear columns"
    intervals: tuple[str, ...] = ("mean",)
    fitted_axis: str = "fitted value"
    residual_axis: str = "residual / sigma"
    caption: str = ""
    cook_levels: tuple[float, ...] = ()
    qq_points: tuple[float, ...] = ()


class Check(Enum):
    """The checks in `berhureg.notes` that suit some families only."""

    BINARY_RESPONSE = auto()
    CONFOUNDING = auto()
    EVEN_NOISE = auto()
    INFLUENCE = auto()
    MASKED_INFLUENCE = auto()
    LOST_LIKELIHOOD = auto()
    OUTLIERS = auto()
    SHORT_PANEL = auto()
    THIN_LEVELS = auto()
    TIES = auto()
