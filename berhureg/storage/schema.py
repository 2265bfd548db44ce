"""The keys of the current format, written out, and the values that they stand for."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from berhureg.covariance.factor import Covariance
from berhureg.covariance.options import CovarianceOptions
from berhureg.errors import BerhuregError, StorageError
from berhureg.families.registry import family_for, is_named
from berhureg.fit.model import Model
from berhureg.fit.value import DoubleSelection, Fit, Totals, Trace
from berhureg.imputation.filling import Completion
from berhureg.imputation.normal import Normal
from berhureg.imputation.projection import Projection
from berhureg.inference.marginal_effects import MarginalEffects
from berhureg.inference.resampling import Bootstrap
from berhureg.inference.selective import Selective
from berhureg.objective.problem import Constraints
from berhureg.options.fit_options import FitOptions
from berhureg.preprocessing.dependence import Dependence
from berhureg.preprocessing.inputs import Estimator, Terms, Tuning
from berhureg.storage.design_schema import design_from_state, design_to_state
from berhureg.storage.migrations import FORMAT, migrate
from berhureg.tuning.scoring import UNSAVED


class _Record:
    """A value saved as a dict.

    `keys` are separated by spaces. Each is the name of a field, or ``key:field`` if the field has
    another name. `parts` gives the schema of each key that is not plain data.
    """

    def __init__(self, build: Callable[..., Any], keys: str, **parts: _Record) -> None:
        self.build = build
        self.parts = parts
        self.fields = {key.partition(":")[0]: key.rpartition(":")[2] for key in keys.split()}

    def write(self, value: Any) -> dict[str, Any]:
        state = {key: getattr(value, field) for key, field in self.fields.items()}
        for key, part in self.parts.items():
            state[key] = None if state[key] is None else part.write(state[key])
        return state

    def read(self, state: dict[str, Any]) -> Any:
        parts = {key: part.read(state[key]) for key, part in self.parts.items() if state[key]}
        return self.build(
            **{field: parts.get(key, state[key]) for key, field in self.fields.items()}
        )


class _Design(_Record):
    def write(self, value: Any) -> dict[str, Any]:
        return design_to_state(value)

    def read(self, state: dict[str, Any]) -> Any:
        return design_from_state(state)


class _Tuning(_Record):
    def write(self, value: Any) -> dict[str, Any]:
        return super().write(value) | ({"scoring": UNSAVED} if callable(value.scoring) else {})


class _Options(_Record):
    def write(self, value: Any) -> dict[str, Any]:
        family = value.family
        state = super().write(value) | {"loss": family.loss.name, "parameters": family.parameters}
        if not is_named(value.family, state):
            raise StorageError(
                f"Cannot save a model with a loss of your own, {value.family.loss!r}."
            )
        return state

    def read(self, state: dict[str, Any]) -> Any:
        return super().read(
            state | {"loss": family_for(state["loss"], state | state["parameters"])}
        )


_MODEL = _Record(
    Model,
    "design options",
    design=_Design(dict, ""),
    options=_Options(
        Estimator,
        """loss:family penalty M L gamma standardize pilot weights constraints terms resistant
        factors q""",
        terms=_Record(Terms, "labels composite"),
        constraints=_Record(Constraints, "matrix limits equal"),
    ),
)
_NORMAL = _Record(Normal, "centres sizes lows highs limits means precision loadings")
_FIT = _Record(
    Fit,
    """model fit:options params penalty_weights large lam lam2 tau objective duality_gap solver
    criterion pilot path chosen scale scale_se sigma df_used has_constant rsquared shrinkage bse
    covariance notes bundles ridge rejected completion shortlist double_selection effects
    alpha alpha_se totals""",
    totals=_Record(
        Totals, "nobs n_counted n_events weighting figures log_likelihood deviations n_passes"
    ),
    model=_MODEL,
    fit=_Record(
        FitOptions,
        "tuning covariance",
        tuning=_Tuning(
            Tuning,
            """lams lam2s criterion effective_df folds rule solver seed relax dependence
            max_selected scoring""",
            dependence=_Record(Dependence, "clusters maxlags crossed"),
        ),
        covariance=_Record(
            CovarianceOptions, "kind groups maxlags use_correction shrinkage use_t crossed k_fixef"
        ),
    ),
    completion=_Record(
        Completion,
        "law exog weights bad expected projection noise",
        law=_NORMAL,
        projection=_Record(Projection, "law effects ridge inflation converged", law=_NORMAL),
    ),
    double_selection=_Record(DoubleSelection, "treatment for_response for_treatment"),
    path=_Record(Trace, "lam:lams params criterion criterion_se df scale tau gap by_cvxpy"),
    covariance=_Record(Covariance, "columns centre factor null units signs"),
)
_KINDS = {
    "model": _MODEL,
    "results": _FIT,
    "bootstrap": _Record(
        Bootstrap, "names params numbers draws failures intercept n_clusters terms"
    ),
    "marginal effects": _Record(
        MarginalEffects, "response method at names estimates errors df use_t notes"
    ),
    "selective": _Record(
        Selective,
        """method subject response nobs covariance use_t names bundles estimates errors df regions
        multiplicity term_names term_pvalues notes""",
    ),
}


def to_state(value: Any) -> dict[str, Any]:
    """Return a value as plain data that names none of our classes."""
    kind, schema = next(item for item in _KINDS.items() if item[1].build is type(value))
    return {"format": FORMAT, "kind": kind, **schema.write(value)}


def from_state(state: dict[str, Any]) -> Any:
    """Rebuild a value from a state in any known format."""
    try:
        state = migrate(state)
        return _KINDS[state["kind"]].read(state)
    except BerhuregError:
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise StorageError(f"The saved state is damaged or incomplete: {error!r}.") from error
