"""Average marginal effects: how the mean response changes with each variable of the data.

A number's effect is the derivative of each row's fitted mean, averaged over the rows. A factor's is
the mean change if every row went from the reference level to another. The design's columns are
made again from the changed data, so the effect runs through every transform and interaction. The
standard errors are by the delta method, with the rows held fixed. See Wooldridge (2010),
Econometric Analysis of Cross Section and Panel Data, chapter 15.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from berhureg.design.data.columns import floats, kind_of
from berhureg.design.data.separated import INFINITE_EFFECTS
from berhureg.design.data.table import Table
from berhureg.design.formula.levels import level_label
from berhureg.errors import DataWarning, InputError, listing, suggest
from berhureg.families.blurred import averaged
from berhureg.families.weighting import Weighting
from berhureg.fit.value import Fit
from berhureg.inference.combinations import Combinations
from berhureg.inference.hypotheses import Distribution, wald_columns
from berhureg.inference.variables import Variables
from berhureg.matrices import ALL, Matrix
from berhureg.matrices.arrays import counted, median

METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
PLACES = ("overall", "mean", "median", "zero")

_STEP = 1e-5
"""The step of a central difference, in standard deviations. Its error is then about 1e-10."""


@dataclass(frozen=True, eq=False)
class MarginalEffects:
    """The effects under their `names`, and how they were defined."""

    response: str
    method: str
    at: str
    names: list[str]
    estimates: np.ndarray
    errors: np.ndarray
    df: float
    use_t: bool
    notes: list[str]


def effects_table(found: MarginalEffects, alpha: float) -> pd.DataFrame:
    """Return each effect with its test and its interval."""
    columns = wald_columns(
        found.estimates, found.errors, Distribution(found.df, found.use_t), alpha
    )
    return pd.DataFrame(columns, pd.Index(found.names, name="variable"))


class Request(NamedTuple):
    """The arguments of ``get_margeff``."""

    at: str
    method: str
    atexog: Mapping[str, Any]
    dummy: bool | None
    by_count: bool


def marginal_effects(fit: Fit, request: Request, data: Any) -> MarginalEffects:
    """Work out the effect of each variable that has a column in the model."""
    margins = _Margins(fit, request, data)
    effects = {label: row for name in margins.columns for label, row in margins.of(name)}
    width = len(fit.covariance.columns)
    table = np.array(list(effects.values())).reshape(len(effects), -1 if effects else width + 1)
    errors = np.zeros(0)
    if effects:
        errors = margins.combinations.errors(table[:, 1 : width + 1], table[:, width + 1 :])
    held = "".join(f", {name} = {value}" for name, value in request.atexog.items())
    return MarginalEffects(
        response=fit.design.endog_name,
        method=request.method,
        at=request.at + held,
        names=list(effects),
        estimates=table[:, 0],
        errors=np.where(errors > 0, errors, np.nan),
        **Distribution.of(fit)._asdict(),
        notes=margins.notes(),
    )


class _Scenario(NamedTuple):
    """The linear predictor under changed data, and the `matrix` of the columns `changed`.

    `variances` are those of the predictor's part that missing values leave unknown.
    """

    eta: np.ndarray
    variances: np.ndarray
    changed: np.ndarray
    matrix: Matrix


class _Margins(Variables):
    """An effect is a vector: its value, and its gradient in the coefficients and the levels."""

    def __init__(self, fit: Fit, request: Request, data: Any) -> None:
        super().__init__(fit, data, fit.covariance.columns)
        self.request = request
        self.combinations = Combinations(fit)
        # Precisions say how well a row was measured, and not how many it stands for.
        weights = None if fit.weighting is Weighting.PRECISION else fit.model.design.weights
        self.weights = counted(fit.counts, weights)
        self.left_out: dict[str, str] = {}
        self.has_factors = False
        self.held = self._held()

    def notes(self) -> list[str]:
        fit = self.fit
        notes = [f"No effect is given for {name}: {why}." for name, why in self.left_out.items()]
        if self.has_factors:
            notes.append("A level's effect is the change from its factor's reference level.")
        read = dict.fromkeys(name for names in self.reads for name in sorted(names))
        if absent := [name for name in read if name not in self.columns]:
            notes.append(f"Not selected, so without effect: {listing(absent)}.")
        if fit.design.offset is not None and fit.family.display.ratio == "rate_ratio":
            notes.append("Effects are on the mean at each row's own exposure or offset.")
        if any(INFINITE_EFFECTS in note for note in fit.design.notes):
            notes.append("The averages leave out the absorbed levels that the fit dropped.")
        if fit.bundles:
            notes.append(
                "A bundle's members are moved one at a time, although the data say little about "
                "their separate effects."
            )
        if fit.model.options.penalty_kind.penalizes and fit.lam > 0:
            notes.append("The intervals ignore any selection and shrinkage, as the fit's own do.")
        return notes

    def _held(self) -> dict[str, Any]:
        """Return the values at which `at` and `atexog` hold variables."""
        request = self.request
        known = {name for names in self.reads for name in names}
        for name in request.atexog:
            if name not in known:
                hint = suggest(str(name), known) or f" It has {listing(sorted(known))}."
                raise InputError(f"atexog names {name!r}, which is no variable of the model.{hint}")
            if name in self.columns and (obstacle := self.obstacle(name)):
                raise InputError(f"atexog cannot set {name!r}, as {obstacle}.")
        held: dict[str, Any] = {}
        for name in self.columns if request.at != "overall" else ():
            if not self.obstacle(name) and self._levels(name) is None:
                values = floats(self._values(name))
                weights = self.weights[~np.isnan(values)]
                values = values[~np.isnan(values)]
                centres = {"mean": weights @ values / weights.sum(), "zero": 0.0}
                held[name] = centres.get(request.at, median(values, weights))
        return held | {name: at for name, at in request.atexog.items() if name in self.columns}

    def _values(self, name: str) -> pd.Series:
        """Return a variable, with its imputed values if it enters as it is."""
        if name in self.design.recipe.copied:
            return pd.Series(self.design.matrix.column(self.design.recipe.copied[name]))
        return super()._values(name)

    def _levels(self, name: str) -> list[Any] | None:
        """Return a factor's levels, the reference first, or None for a number."""
        values = self._values(name)
        is_number = kind_of(values) == "numbers" or values.dtype.kind in "Mm"
        factors = self._factors(name)
        if is_number and not factors:
            return None
        present = values.dropna().drop_duplicates().tolist()
        order = (
            [level for level in (factors[0].levels or []) if level in present] if factors else []
        )
        order += sorted(set(present).difference(order))
        for block in self.design.recipe.blocks if factors else ():
            if len(block.parts) == 1 and block.parts[0].variable is factors[0]:
                reference = block.parts[0].coding.reference if block.parts[0].coding else None
                first = dict(enumerate(factors[0].levels or [])).get(reference or 0)
                return sorted(order, key=lambda level: level != first)
        return order

    def of(self, name: str) -> Iterator[tuple[str, np.ndarray]]:
        """Yield a variable's effects under their names."""
        if obstacle := self.obstacle(name):
            self.left_out[name] = obstacle
        elif (levels := self._levels(name)) is not None:
            self.has_factors = True
            reference = self._scenario(name, levels[0])
            for level in levels[1:]:
                scenario = self._scenario(name, level)
                label = f"{name}[T.{level_label(level)}]"
                if self.request.dummy is False:
                    yield label, self._slope(scenario, reference, name, 1.0)
                else:
                    yield label, self._difference(scenario, reference)
        elif self._values(name).dtype.kind in "Mm":
            self.left_out[name] = "a date has no unit of change"
        elif (effect := self._of_number(name)) is not None:
            yield name, effect
        else:
            self.left_out[name] = "the fit jumps with it, and so has no derivative"

    def _of_number(self, name: str) -> np.ndarray | None:
        observed = floats(self._values(name))
        seen = observed[~np.isnan(observed)]
        values = np.broadcast_to(self.held.get(name, observed), observed.shape)
        variables = self.design.recipe.variables()
        has_steps = any(v.levels is not None and name in v.columns for v in variables)
        if (self.request.dummy or has_steps) and set(np.unique(seen)) == {0, 1}:
            return self._difference(self._scenario(name, 1.0), self._scenario(name, 0.0))
        if self.request.by_count and (seen % 1 == 0).all() and seen.min() >= 0 and seen.max() > 1:
            return self._difference(*(self._scenario(name, values + by) for by in (1, -1))) / 2
        # A positive variable may be logged, and then needs a step that is small beside its value.
        spread = seen.std() or 1.0
        steps = _STEP * (values.clip(1e-3 * spread, spread) if seen.min() > 0 else spread)
        steps = np.minimum(steps, values / 100) if seen.min() > 0 < values.min() else steps
        # A step beyond a spline's last knot is too small to count as extrapolation.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            scenarios = [self._scenario(name, values + by * steps) for by in (-2, -1, 0, 1, 2)]
        far_low, low, here, high, far_high = scenarios
        if np.isnan(low.eta + high.eta).sum() > np.isnan(here.eta).sum() or has_steps:
            return None
        # Where the fit is smooth, twice the step changes it twice as much.
        rises = np.array([high.eta - low.eta, (far_high.eta - far_low.eta) / 2])
        near, excess = np.abs(np.nan_to_num([rises[0], rises[1] - rises[0]])) @ self.weights
        if excess > 0.01 * near or (not near and self._has_effect(name)):
            return None
        per_unit = values if self.request.method.endswith("ex") else 1.0
        return self._slope(high, low, name, per_unit / (2 * steps))

    def _has_effect(self, name: str) -> bool:
        return not self.held and bool(self.fit.params[self.columns[name]].any())

    def _scenario(self, name: str, values: Any = None) -> _Scenario:
        """Make the columns again with a variable at these `values`, and the held ones at theirs."""
        fit = self.fit
        recipe = self.design.recipe
        moved = self.held if values is None else {**self.held, name: values}
        names = list(dict.fromkeys([*moved, name]))
        terms = self._offset_terms(names)
        read = {*self._reached(names), *(column for term in terms for column in term.columns)}
        frame = pd.DataFrame({column: self._values(column) for column in read})
        before, after = Table(frame, False), Table(frame.assign(**moved), False)
        changed = np.zeros(len(fit.params), dtype=bool)
        changed[[column for each in names for column in self.columns[each]]] = True
        matrix = recipe.matrix(after, changed, strict=False)
        eta = fit.plain_predictor + matrix @ fit.params[changed]
        eta -= self.design.matrix.take(ALL, changed) @ fit.params[changed]
        for term in terms:
            eta += (term.for_new_rows(after, False) - term.for_new_rows(before, False))[:, 0]
        for option, link in ((recipe.offset_option, np.asarray), (recipe.exposure_option, np.log)):
            if option in moved:
                eta += link(floats(after.column(option))) - link(floats(before.column(option)))
        # A variable that has one value in all rows is no longer unknown in any.
        unknown = fit.params * (self.request.at == "overall")
        unknown[[j for each in moved if np.ndim(moved[each]) == 0 for j in self.columns[each]]] = 0
        return _Scenario(eta, fit.imputed_variances(unknown), changed, matrix)

    def _shares(self, *scenarios: _Scenario) -> np.ndarray:
        """Weigh the rows, without those that lack a value which the scenarios need."""
        weights = self.weights * np.isfinite([each.eta for each in scenarios]).all(axis=0)
        if not weights.any():
            raise InputError("The fit is undefined at the values that `at` and `atexog` give.")
        return weights / weights.sum()

    def _pooled(self, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Keep each row's value for an overall effect, and otherwise give all rows the mean."""
        values = np.where(shares > 0, values, 0.0)
        return values if self.request.at == "overall" else np.full(len(values), shares @ values)

    def _response(self, eta: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean or its logarithm, and the derivative of that."""
        family = self.fit.family
        mean = averaged(family.mean, eta, variances)
        slope = averaged(family.slope, eta, variances)
        if self.request.method.startswith("dy"):
            return mean, slope
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(mean), np.where(mean > 0, slope / mean, np.nan)

    def _gradient(self, scenario: _Scenario, loads: np.ndarray) -> np.ndarray:
        """Sum a scenario's columns in the model, and the absorbed dummies, times these `loads`."""
        sums = loads @ self.design.matrix
        rows = np.flatnonzero(loads)
        sums[scenario.changed] = loads[rows] @ scenario.matrix.take(rows)
        return np.append(sums[self.inside], self.combinations.mean_levels(loads[None]))

    def _level(self, scenario: _Scenario, shares: np.ndarray) -> np.ndarray:
        response = self._response(self._pooled(scenario.eta, shares), scenario.variances)
        values, slopes = np.where(shares > 0, response, 0)
        return np.append(shares @ values, self._gradient(scenario, shares * slopes))

    def _difference(self, high: _Scenario, low: _Scenario) -> np.ndarray:
        shares = self._shares(high, low)
        return self._level(high, shares) - self._level(low, shares)

    def _slope(self, high: _Scenario, low: _Scenario, name: str, per_step: Any) -> np.ndarray:
        """Average the mean's derivative times the predictor's rise from `low` to `high`."""
        here = self._scenario(name)
        shares = self._shares(high, low, here)
        per_step = np.where(shares > 0, per_step, 0.0)
        rises = self._pooled((high.eta - low.eta) * per_step, shares)
        eta = self._pooled(here.eta, shares)
        below, slopes, above = (
            np.where(shares > 0, self._response(eta + by * _STEP, here.variances)[1], 0.0)
            for by in (-1, 0, 1)
        )
        loads = shares * slopes * per_step
        direct = self._gradient(high, loads) - self._gradient(low, loads)
        indirect = self._gradient(here, shares * rises * (above - below) / (2 * _STEP))
        return np.append(shares @ (slopes * rises), direct + indirect)
