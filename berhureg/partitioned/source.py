"""A model of a Dask frame as the user stated it, and what is refused before any row is read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from berhureg.covariance.options import COV_TYPES
from berhureg.design import Design
from berhureg.design.data.lazy import is_dask_frame
from berhureg.design.data.table import Table
from berhureg.design.formula.operators import split_absorbed, split_sides
from berhureg.design.formula.terms import columns_read
from berhureg.errors import InputError, check_choice
from berhureg.execution import Progress
from berhureg.families.summed import require_summable
from berhureg.fit.model import Model
from berhureg.options import checks
from berhureg.options.fit_options import FitKeywords
from berhureg.options.model_options import ModelKeywords, RowKeywords, resolve_family, row_options
from berhureg.partitioned.passes import Passes
from berhureg.partitioned.rows import Rows, survey
from berhureg.preprocessing.inputs import Estimator

_IN_MEMORY = "Leave it out, or fit a sample of the frame in memory."
_REFUSED_MODEL_OPTIONS = {
    "resistant": "it judges each row against many fits of the others",
    "bounds": "its solver needs every row",
    "constraints": "its solver needs every row",
}
_BY_FOLDS = "cross-validation would repeat every pass for each fold"
_REFUSED_FIT_OPTIONS = {
    **dict.fromkeys(("cv", "groups", "rule", "scoring"), _BY_FOLDS),
    "max_selected": "it searches among subsets with every row at hand",
}
_REFUSED_VALUES = {
    ("missing", "impute"): "imputation holds the design as an array",
    ("criterion", "cv"): _BY_FOLDS,
    ("solver", "cvxpy"): "that solver needs every row",
    ("cov_type", "HAC"): "its lags reach across partitions",
    ("cov_type", "CR3"): "it needs each cluster's rows in one place",
}


@dataclass(frozen=True, eq=False)
class Source:
    """The arguments of a call such as ``ols(formula, frame, engine="dask")``."""

    formula: str
    frame: Any
    loss: Any
    keywords: Mapping[str, Any]
    namespace: Mapping[str, Any]
    fitted: Model | None = None
    """The model of a result that was loaded, which has no frame."""

    @classmethod
    def without_frame(cls, model: Model) -> Source:
        """Return the source of a result that was loaded."""
        return cls(str(model.design.formula), None, None, {}, {}, model)

    def __post_init__(self) -> None:
        if self.fitted is not None:
            return
        if not is_dask_frame(self.frame):
            library = type(self.frame).__module__.partition(".")[0]
            raise InputError(
                f"engine='dask' takes a Dask data frame, not a {type(self.frame).__name__} from "
                f"{library}. Read the files with dask.dataframe, or leave engine out."
            )
        _refuse(ModelKeywords, self.keywords, _REFUSED_MODEL_OPTIONS)
        given = checks.resolve(ModelKeywords, self.keywords)
        require_summable(resolve_family(self.loss, self.keywords), given)
        if not isinstance(self.formula, str):
            raise InputError(f"The formula must be text, not a {type(self.formula).__name__}.")
        if split_absorbed(self.formula, split_sides(self.formula, takes_pair=True)[1])[1]:
            raise InputError(
                "engine='dask' does not go with absorbed effects, as taking them out needs many "
                "passes. Write C(g) in the formula, with unpenalized='C(g)'."
            )
        for option, value in checks.resolve(RowKeywords, self.keywords).items():
            if option != "missing" and value is not None:
                self.require_column(value, option)

    def require_column(self, name: Any, option: str) -> None:
        """Refuse an option that does not name a column of the frame."""
        if not isinstance(name, str):
            raise InputError(
                f"With engine='dask', {option} must be the name of a column, as the rows stay on "
                "the workers. Add it to the frame with assign()."
            )
        Table(self.frame._meta_nonempty, True).require(name, f"is given as {option}")

    def clusters(self, given: Mapping[str, Any]) -> list[str]:
        """Check the options of a fit, and return the columns that label any clusters."""
        _refuse(FitKeywords, given, _REFUSED_FIT_OPTIONS)
        check_choice("cov_type", given["cov_type"], (*COV_TYPES, "nonrobust"))
        keywords = given["cov_kwds"]
        if given["cov_type"] != "cluster":
            return []
        if not isinstance(keywords, Mapping) or "groups" not in keywords:
            raise InputError("cov_type='cluster' needs cov_kwds={'groups': <a column's name>}.")
        groups = keywords["groups"]
        names = list(groups) if isinstance(groups, list | tuple) and len(groups) < 3 else [groups]
        for name in names or [None]:
            self.require_column(name, "groups")
        return names

    @cached_property
    def passes(self) -> Passes:
        """Runs jobs on the columns that the model reads."""
        if self.fitted is not None:
            raise InputError(
                "A saved result does not keep its Dask frame. Pass the frame to predict(), or fit "
                "the model again."
            )
        given = checks.resolve(RowKeywords, self.keywords)
        named = [value for option, value in given.items() if option != "missing" and value]
        names = [str(label) for label in self.frame.columns]
        return Passes(self.frame, [*columns_read(self.formula, names), *named])

    @cached_property
    def rows(self) -> Rows:
        """What the first passes found. They are made once, when first needed."""
        given = self.formula, self.loss, self.keywords, self.namespace
        return survey(self.passes, *given, row_options(self.loss, self.keywords))

    def watched_by(self, progress: Progress) -> None:
        """Count the passes from here, on a bar."""
        self.passes.progress = progress
        self.passes.count = 0

    @property
    def design(self) -> Design:
        """The names and the recipe of the columns, with a few of the rows."""
        return (self.fitted or self.rows.model).design

    @property
    def options(self) -> Estimator:
        """The model's options, matched to the columns."""
        return (self.fitted or self.rows.model).options


def _refuse(keywords: type, given: Mapping[str, Any], reasons: Mapping[str, str]) -> None:
    for name, option in checks.declared(keywords).items():
        value = given.get(name, option.default)
        is_simple = isinstance(value, str | int | None)
        if name in reasons and not (is_simple and value == option.default):
            raise InputError(
                f"engine='dask' does not go with `{name}`, as {reasons[name]}. {_IN_MEMORY}"
            )
        if is_simple and (reason := _REFUSED_VALUES.get((name, value))):
            raise InputError(
                f"engine='dask' does not go with {name}={value!r}, as {reason}. {_IN_MEMORY}"
            )
