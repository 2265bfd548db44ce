"""What summaries and plots show of a family."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto


@dataclass(frozen=True)
class Display:
    """A family's words, and its choices in reports.

    Attributes
    ----------
    title, label
        Its name in a summary's title, and that of its loss, with any parameter.
    error, explained, scale
        What to call the mean held-out loss, the share of a constant's loss that a fit saves, and
        the `scale` of an additive family.
    ratio
        What the exponential of a coefficient is, if that means anything.
    assumes, assumes_if_robust
        What the default standard errors take for granted beyond independent rows, and what the
        robust ones do.
    causes
        What can leave a coefficient without a standard error, besides too few rows.
    intervals
        The prefixes of the prediction intervals that it has.
    fitted_axis, residual_axis, caption
        The words on the diagnostic plots.
    cook_levels
        The Cook's distances whose contours are drawn there.
    qq_points
        The two shares at whose quantiles the Q-Q line is drawn. Without them it is the diagonal.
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
