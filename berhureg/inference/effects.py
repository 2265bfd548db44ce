"""What a variable does: the mean prediction if every row had some value of it.

This is Friedman's (2001) partial dependence. The model is linear in its columns, so it is the
prediction at the columns' means, and has that prediction's standard error, as in Fox's (2003)
effect displays. A partial residual is a row's residual plus the curve at that row (Breheny and
Burchett, 2017, Visualization of regression models using visreg). All are on the scale of the linear
predictor.

A bundle's columns move together, and so do columns that are collinear with the variable's. Moving
one alone would describe rows that the data do not have.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from berhureg.design.data.columns import floats, kind_of
from berhureg.design.data.table import Table
from berhureg.design.encoding.contrasts import MISSING_LEVEL
from berhureg.errors import InputError, listing, suggest
from berhureg.fit.bundles import marked_members, total_row
from berhureg.fit.value import Fit
from berhureg.inference.axes import Axis, factor_axis, numeric_axis, sections
from berhureg.inference.combinations import Combinations
from berhureg.inference.estimable import Estimable
from berhureg.inference.hypotheses import Distribution
from berhureg.inference.variables import Variables
from berhureg.matrices import ALL

_MOST_LEVELS = 30
"""Of a larger factor, the most frequent levels are shown."""
_UNSORTED = 7
"""A factor of more levels, with no order of its own, is easier read in order of its effects."""
_MOST_CURVES = 8
"""More curves in a panel cannot be told apart."""
_BACKGROUND = 300
"""Further partners are averaged over at most this many rows, which is exact up to that many."""


class Effect(NamedTuple):
    """A variable's curves and their bands' half widths: a row per value of the `partner`.

    Each row of the data has its `curve`, or -1, and its `partial` residual.
    """

    axis: Axis
    partner: Axis | None
    means: np.ndarray
    widths: np.ndarray
    curve: np.ndarray
    partial: np.ndarray


_Course = tuple[Axis, Axis | None, np.ndarray, np.ndarray]
"""The two axes, and at each of their points the model's mean columns and the offset's change."""


class Effects(Variables):
    """The curves of a fit's variables, and of its bundles."""

    def __init__(self, fit: Fit, data: Any) -> None:
        self.estimable = Estimable(fit)
        super().__init__(fit, data, np.append(fit.covariance.columns, self.estimable.aliased))
        design = fit.design
        self.combinations = Combinations(fit)
        self.derived = {f"Bundle {number}": at for number, at in enumerate(fit.bundles, 1)}
        """The columns of the bundles and of the missing-value indicators, which have panels too."""
        n_marks = 0 if design.sources is None else len(design.sources.indicators)
        for column in self.inside[self.inside >= len(fit.params) - n_marks]:
            self.derived[design.exog_names[column]] = [int(column)]
        self.columns |= self.derived
        weights = fit.counts if design.weights is None else fit.counts * design.weights
        self.shares = weights / weights.sum()

    def obstacle(self, name: str) -> str:
        """Say why a variable cannot be given other values, if it cannot."""
        return "" if name in self.derived else super().obstacle(name)

    def strongest(self) -> list[str]:
        """List the variables in the model by how much they move the fit, bundles as one each."""
        bundled = {column for members in self.fit.bundles for column in members}
        bundles = list(self.derived)[: len(self.fit.bundles)]
        names = [name for name, at in self.columns.items() if not bundled.issuperset(at)]
        return sorted([*bundles, *names], key=lambda name: -self._variation(self.columns[name]))

    def check(self, names: Sequence[str]) -> None:
        """Refuse a name that is not a variable in the model."""
        for name in names:
            if not isinstance(name, str) or name not in self.columns:
                if isinstance(name, str) and any(name in read for read in self.reads):
                    raise InputError(f"{name!r} was not selected, so it has no effect to draw.")
                hint = suggest(str(name), self.columns) or f" It has {listing(self.columns)}."
                raise InputError(f"The model has no variable {name!r}.{hint}")

    def effect(self, name: str, alpha: float) -> Effect:
        """Compute a variable's curves."""
        fit = self.fit
        axis, partner, rows, offsets = (
            self._derived(name) if name in self.derived else self._variable(name)
        )
        curve = np.zeros(len(self.shares), dtype=int)
        if partner is not None:
            distances = np.abs(partner.rows[:, None] - partner.positions)
            curve = np.where(np.isnan(partner.rows), -1, np.nan_to_num(distances).argmin(axis=1))
        shape = -1, len(axis.positions)
        means = self.shares @ fit.predictor + (rows - self._centre) @ fit.params[self.inside]
        means = (means + offsets).reshape(shape)
        levels = self.combinations.mean_levels(self.shares[None]).repeat(len(rows), axis=0)
        errors = self.combinations.errors(rows[:, : len(fit.covariance.columns)], levels)
        errors = errors.reshape(shape)
        partial = np.full(len(curve), np.nan)
        for number, values in enumerate(means):
            own = (curve == number) & ~np.isnan(axis.rows)
            partial[own] = np.interp(axis.rows[own], axis.positions, values) + fit.resid[own]
        effect = Effect(
            axis, partner, means, Distribution.of(fit).critical(alpha) * errors, curve, partial
        )
        has_no_order = axis.labels is not None and kind_of(axis.values) == "text"
        return _sorted(effect) if has_no_order and len(axis.values) > _UNSORTED else effect

    def _variable(self, name: str) -> _Course:
        """Return a variable's axis, its partner's, and how the model's rows change along them."""
        axis = self._axis(name, _MOST_LEVELS)
        partner = self._partner(axis)
        grid = pd.DataFrame({name: axis.values})
        if partner is not None:
            grid = pd.DataFrame({partner.name: partner.values}).merge(grid, how="cross")
        rows = self._mean_rows(grid)
        moved = np.isin(self.inside, [j for focal in grid for j in self.columns[focal]])
        changes = (rows - self._centre)[:, moved]
        following = self.estimable.following(changes, self.inside[moved])
        rows += following[:, self.inside]
        others = {name for j in np.flatnonzero(following.any(axis=0)) for name in self.reads[j]}
        remark = f"with collinear {listing(sorted(others), 2)}" if others else ""
        for bundle, members in zip(self.derived, self.fit.bundles, strict=False):
            if not others and set(members) & set(self.columns[name]):
                remark = f"apart from the rest of {bundle}"
        return axis._replace(remark=remark), partner, rows, self._offset_changes(grid)

    def _derived(self, name: str) -> _Course:
        """Do the same for a bundle, in its first column's units, or a missing-value indicator."""
        members = self.derived[name]
        names = self.design.names[members]
        steps = total_row(self.fit.params, members) if len(members) > 1 else np.ones(1)
        places = [int(np.argmax(self.inside == column)) for column in members]
        block = self.design.matrix.block(ALL, np.array(members))
        origin = self._centre[places[0]]
        if len(members) == 1:
            axis = factor_axis(name, pd.Series(block[:, 0]), None, 2)
            axis = axis._replace(labels=["observed", MISSING_LEVEL])
        else:
            values = origin + ((block - self._centre[places]) / steps).mean(axis=1)
            title = f"{name}, in units of {names[0]}"
            axis = numeric_axis(title, pd.Series(values), self.shares > 0)
            axis = axis._replace(remark=listing(marked_members(self.fit.params, members, names), 3))
        rows = np.tile(self._centre, (len(axis.positions), 1))
        rows[:, places] += np.outer(axis.positions - origin, steps)
        return axis, None, rows, np.zeros(len(rows))

    def _offset_changes(self, grid: pd.DataFrame) -> np.ndarray:
        """Return how the mean offset changes along a grid, if it is made from those variables."""
        recipe = self.design.recipe
        changes = np.zeros(len(grid))
        for term in self._offset_terms(list(grid)):
            background, shares = self._background([n for n in term.columns if n not in grid])
            frames = (
                grid.merge(background, how="cross"),
                pd.DataFrame({name: self._values(name) for name in term.columns}),
            )
            moved, own = (term.for_new_rows(Table(frame, False), False)[:, 0] for frame in frames)
            changes += moved.reshape(len(grid), -1) @ shares - self.shares @ np.nan_to_num(own)
        for name, link in ((recipe.offset_option, np.asarray), (recipe.exposure_option, np.log)):
            if isinstance(name, str) and name in grid:
                own = link(floats(self._values(name)))
                changes += link(floats(grid[name])) - self.shares @ np.nan_to_num(own)
        return changes

    @cached_property
    def _centre(self) -> np.ndarray:
        """The means of the columns in the model."""
        return (self.shares @ self.design.matrix)[self.inside]

    def _variation(self, columns: list[int]) -> float:
        values = self.design.matrix.take(ALL, np.array(columns)) @ self.fit.params[columns]
        return float(self.shares @ (values - self.shares @ values) ** 2)

    def _axis(self, name: str, most_levels: int) -> Axis:
        values = self._values(name)
        declared = [variable.levels for variable in self._factors(name)]
        is_ordered = kind_of(values) == "numbers" or values.dtype.kind == "M"
        if declared or not is_ordered or values.nunique() <= 2:
            return factor_axis(name, values, declared[0] if declared else None, most_levels)
        variables = self.design.recipe.variables()
        is_logged = name not in self.design.recipe.copied and all(
            re.search(r"\blog(2|10)?\(", variable.name)
            for variable in variables
            if name in variable.columns
        )
        return numeric_axis(name, values, self.shares > 0)._replace(is_logged=is_logged)

    def _partner(self, axis: Axis) -> Axis | None:
        """Return the variable that most changes this one's effect, with a few of its values."""
        shared: dict[str, list[int]] = {}
        for column in self.columns[axis.name]:
            for other in sorted(self.reads[column] - {axis.name}):
                shared.setdefault(other, []).append(column)
        for other in sorted(shared, key=lambda other: -self._variation(shared[other])):
            if self.obstacle(other):
                continue
            partner = self._axis(other, _MOST_CURVES)
            if partner.labels is not None:
                return partner
            # A factor's interaction with a number shows best in the number's panel.
            if axis.labels is None:
                return sections(partner)
        return None

    def _mean_rows(self, grid: pd.DataFrame) -> np.ndarray:
        """Return the means of the model's columns, had all rows the values of a row of `grid`."""
        focal = list(grid.columns)
        needed = np.zeros(len(self.reads), dtype=bool)
        needed[[column for name in focal for column in self.columns[name]]] = True
        background, shares = self._background([n for n in self._reached(focal) if n not in focal])
        averages = []
        step = max(2_000_000 // (len(shares) * int(needed.sum())), 1)
        for start in range(0, len(grid), step):
            table = Table(grid.iloc[start : start + step].merge(background, how="cross"), False)
            coded = self.design.recipe.matrix(table, needed, strict=False).block()
            averages.append(shares @ coded.reshape(-1, len(shares), coded.shape[1]))
        inside = self.inside
        rows = np.tile(self._centre, (len(grid), 1))
        moved = needed[inside]
        rows[:, moved] = np.concatenate(averages)[:, (np.cumsum(needed) - 1)[inside[moved]]]
        return rows

    def _background(self, names: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
        """Return combinations of some variables' values, and their shares of the rows."""
        if not names:
            return pd.DataFrame(index=[0]), np.ones(1)
        frame = pd.DataFrame({name: self._values(name) for name in names})
        frame = frame[self.shares > 0].dropna()
        codes = frame.groupby(names, observed=True, sort=False).ngroup().to_numpy()
        shares = np.bincount(codes, self.shares[frame.index])
        shares = shares / shares.sum()
        distinct = frame.iloc[np.unique(codes, return_index=True)[1]]
        if len(shares) <= _BACKGROUND:
            return distinct, shares
        # Even steps through the sorted rows miss the mean by far less than a random sample.
        order = distinct.reset_index(drop=True).sort_values(names).index.to_numpy()
        steps = (np.arange(_BACKGROUND) + 0.5) / _BACKGROUND
        chosen = order[np.searchsorted(np.cumsum(shares[order]), steps)]
        return distinct.iloc[chosen], np.full(_BACKGROUND, 1 / _BACKGROUND)


def _sorted(effect: Effect) -> Effect:
    """Put a factor's levels in the order of their effects."""
    axis = effect.axis
    assert axis.labels is not None
    order = np.argsort(effect.means.mean(axis=0), kind="stable")
    axis = axis._replace(
        values=axis.values.iloc[order],
        rows=np.interp(axis.rows, axis.positions, np.argsort(order)),
        labels=[axis.labels[level] for level in order],
    )
    return effect._replace(axis=axis, means=effect.means[:, order], widths=effect.widths[:, order])
