"""The first passes over a Dask frame: its design, and the moments that standardize it."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from berhureg.counts import are_counts
from berhureg.design import Design, design_from_formula
from berhureg.design.data.rows import FRACTIONAL_COUNTS, InputRows, lost_rows
from berhureg.errors import DataWarning, InputError, listing, warn
from berhureg.families.additive import Gaussian
from berhureg.fit.model import Model
from berhureg.matrices import DenseMatrix
from berhureg.matrices.arrays import counted
from berhureg.matrices.mapped import shifted_columns
from berhureg.matrices.protocol import CHEAP_SQUARE
from berhureg.matrices.rank import split_spectrum
from berhureg.objective.solution import Solution
from berhureg.partitioned import transforms
from berhureg.partitioned.passes import Gathered, Passes, added
from berhureg.partitioned.reading import (
    DEPENDS_ON_OTHERS,
    Numbers,
    Reader,
    Screened,
    UnseenError,
    require_row_wise,
    stacked,
)
from berhureg.partitioned.survey import Drawn, draw
from berhureg.preprocessing.inputs import Estimator, Sample
from berhureg.preprocessing.standardize import Standardized, standardize
from berhureg.tuning.evidence import WIDE_SHARE

_MOST_ROUNDS = 4
"""Each round adds to the sample the levels that it lacked, of at least one factor."""
_OF_THE_SAMPLE = re.compile("is undefined|were dropped for missing|taken to mean|holds the sums")
"""Remarks that count the sample's rows, and would be false of the frame."""


@dataclass(frozen=True, eq=False)
class Rows:
    """What is known of all the rows.

    Attributes
    ----------
    model
        The model, with a design that keeps one row.
    sampled
        The model of the sample, which tells how the weights are read.
    sample
        The sample's numbers, with the `counts` of the rows that each stands for.
    shifts
        What is subtracted from each column before any sum, so that a large mean cancels no digits.
    sums
        The totals of `_Moments`.
    anchors
        The nearly unpenalized fits that were found, by whether the weights counted rows.
    """

    passes: Passes
    model: Model
    sampled: Model
    reader: Reader
    sample: Numbers
    counts: np.ndarray
    shifts: np.ndarray
    sums: dict[str, Any]
    anchors: dict[bool, Solution] = field(default_factory=dict)

    def nobs(self, counts_weights: bool) -> float:
        """Return the number of observations."""
        return float(self.sums["importance" if counts_weights else "nobs"])

    @property
    def _covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """The shifted columns' weighted means and covariances."""
        means = self.sums["columns"] / self.sums["importance"]
        covariance = self.sums["gram"] / self.sums["importance"] - np.outer(means, means)
        design = self.model.design
        if design.intercept is not None:
            means[design.intercept] = design.matrix.block()[0, design.intercept]
        return means, covariance * np.outer(design.slopes, design.slopes)

    @property
    def deviations(self) -> np.ndarray:
        """The columns' weighted standard deviations."""
        return np.sqrt(np.maximum(self._covariance[1].diagonal(), 0.0))

    def stand_in(self, counts_weights: bool) -> Sample:
        """Return a few shifted rows that have the means and the covariances of all."""
        means, covariance = self._covariance
        root = split_spectrum(covariance)[0].T @ covariance
        root = math.sqrt(len(root)) * root if len(root) else np.zeros((1, len(means)))
        cells = np.vstack([means + root, means - root])
        nobs = self.nobs(counts_weights)
        ones = np.ones(len(cells))
        return Sample(
            exog=DenseMatrix(np.asfortranarray(cells)),
            intercept=self.model.design.intercept,
            weights=ones * self.sums["importance"] / nobs,
            freq=ones * nobs / len(cells),
            response=0 * ones,
            rounding=self.sampled.design.rounding,
        )

    def standardized(
        self, estimator: Estimator, counts_weights: bool, level: float
    ) -> Standardized:
        """Return the coordinates that all the rows would give, and their Gram matrix."""
        found = standardize(self.stand_in(counts_weights), replace(estimator, family=Gaussian()))
        coordinates = found.coordinates
        shifts = coordinates.shifts + self.shifts[coordinates.columns]
        return replace(found, coordinates=replace(coordinates, shifts=shifts, level=level))

    def mapping(self, standardized: Standardized) -> np.ndarray:
        """Return the matrix that turns a problem's coefficients into the shifted columns'."""
        coordinates = standardized.coordinates
        shifts = coordinates.shifts - self.shifts[coordinates.columns]
        shifted = replace(coordinates, shifts=shifts, level=0.0)
        return shifted.params(np.eye(standardized.problem.width)).T


def survey(
    passes: Passes,
    formula: str,
    loss: Any,
    keywords: Mapping[str, Any],
    namespace: Mapping[str, Any],
    options: dict[str, Any],
) -> Rows:
    """Learn the design from a sample, and sum the moments of all the rows under it."""
    row_options = {key: options[key] for key in options.keys() - {"by_cell", "binary"}}
    drawn = draw(passes, row_options)
    if drawn is None:
        raise InputError("The data have no rows to fit, once the subset and the weights apply.")
    for _ in range(_MOST_ROUNDS):
        # The formula may name a column only to leave it out. Those hold their places with zeros.
        frame = drawn.frame.reindex(columns=passes.frame.columns, fill_value=0.0)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            design = design_from_formula(
                formula, frame, namespace=namespace, is_sample=True, **options
            )
        _check(design)
        sampled = Model.of(design, loss, keywords)
        reader = Reader(design.recipe, len(design.exog_names), row_options)
        try:
            _learn_from_all(passes, reader)
            sample, counts = _read_sample(reader, drawn)
            shifts = _shifts(sample, design.intercept)
            sums = _summed(passes, _Moments(reader, shifts))
        except _LevelsLackingError as lacking:
            drawn = drawn.with_witnesses(lacking.frames)
            continue
        for remark in caught:
            if not _OF_THE_SAMPLE.search(str(remark.message)):
                warn(str(remark.message), remark.category)  # type: ignore[arg-type]
        _check_sums(sampled, sums)
        notes = _notes(design, reader, sums, drawn)
        kept = _one_row(design, sample, sums["missing"], notes)
        return Rows(
            passes, Model(kept, sampled.options), sampled, reader, sample, counts, shifts, sums
        )
    raise InputError(
        "The formula's factors keep showing new levels. Add each computed factor to the frame as a "
        "column of text, and name that column."
    )


def _check(design: Design) -> None:
    """Refuse a formula that a partition cannot evaluate by itself, or that is too wide."""
    recipe = design.recipe
    assert recipe.response is not None and design.spare is not None
    variables = [recipe.response, *recipe.variables()]
    outside = {name for v in variables for name in v.columns} - {
        *design.spare.names,
        *recipe.copied,
    }
    if foreign := sorted({*outside, *recipe.attached}):
        raise InputError(
            f"With engine='dask', a formula reads its rows from the frame alone, and "
            f"{listing(foreign)} is not in it. Add it with assign()."
        )
    if tangled := [variable.name for variable in variables if not variable.row_wise]:
        raise InputError(DEPENDS_ON_OTHERS.format(tangled[0]))
    if len(design.exog_names) > CHEAP_SQUARE:
        raise InputError(
            f"The design has {len(design.exog_names):,} columns, and engine='dask' takes "
            f"{CHEAP_SQUARE:,}, as each pass returns square arrays of them. Merge rare levels."
        )


def _check_sums(sampled: Model, sums: dict[str, Any]) -> None:
    design = sampled.design
    witnesses = np.concatenate(sums["witnesses"].items)
    sampled.options.family.check_response(witnesses, f"The response {design.endog_name!r}")
    if len(huge := np.flatnonzero(~np.isfinite(sums["gram"].diagonal()))):
        raise InputError(f"{design.exog_names[huge[0]]} is too large to square. Rescale it.")
    if len(design.exog_names) > WIDE_SHARE * sums["rows"]:
        raise InputError(
            f"engine='dask' is for tall data, and these have {sums['rows']:,} rows for "
            f"{len(design.exog_names):,} columns. Leave engine out."
        )


class _LevelsLackingError(Exception):
    def __init__(self, frames: tuple[pd.DataFrame, ...]) -> None:
        self.frames = frames


@dataclass(frozen=True, eq=False)
class _FirstJob:
    """Sums over the pieces of a partition, or returns the rows whose levels the sample lacks."""

    reader: Reader

    def __call__(self, frame: pd.DataFrame, number: int) -> dict[str, Any] | None:
        return added(*map(self._of_piece, self.reader.pieces(frame)))

    def _of_piece(self, piece: pd.DataFrame) -> dict[str, Any]:
        try:
            return self.sums(self.reader.screened(piece))
        except UnseenError as error:
            return {"unseen": Gathered((error.rows,))}

    def sums(self, screened: Screened) -> dict[str, Any]:
        raise NotImplementedError


def _summed(passes: Passes, job: _FirstJob) -> dict[str, Any]:
    sums = passes.run(job)
    if "unseen" in sums:
        raise _LevelsLackingError(sums["unseen"].items)
    return dict(sums)


class _Quadratures(_FirstJob):
    def sums(self, screened: Screened) -> dict[str, Any]:
        table = screened.table
        learning = (
            variable for variable in self.reader.variables if variable.learnt and len(table)
        )
        return {
            v.name: transforms.quadratures(v, {name: table.column(name) for name in v.columns})
            for v in learning
        }


def _learn_from_all(passes: Passes, reader: Reader) -> None:
    """Make a pass for each transform of one variable, as one may be applied to another."""
    depth = max(np.count_nonzero(transforms.orders(variable)) for variable in reader.variables)
    for _ in range(depth):
        found = _summed(passes, _Quadratures(reader))
        for variable in reader.variables:
            if variable.learnt:
                transforms.relearn(variable, found[variable.name])


@dataclass(frozen=True, eq=False)
class _Moments(_FirstJob):
    shifts: np.ndarray

    def sums(self, screened: Screened) -> dict[str, Any]:
        rows = screened.rows
        lost = {"missing": rows.n_missing, "causes": rows.missing_counts}
        if not len(screened.table):
            return lost | {"undefined": screened.undefined}
        require_row_wise(screened)
        numbers = self.reader.numbers(screened)
        endog = numbers.endog
        matrix = shifted_columns(numbers.matrix, self.shifts)
        freq = counted(np.ones(len(endog)), numbers.freq_weights)
        importance = counted(freq, numbers.weights)
        witnesses = endog[[endog.argmin(), endog.argmax(), np.abs(endog - endog.round()).argmax()]]
        with np.errstate(over="ignore", invalid="ignore"):
            gram = matrix.gram(importance)
        return lost | {
            "undefined": screened.undefined,
            "rows": len(endog),
            "mark": numbers._replace(matrix=matrix).mark,
            "nobs": freq.sum(),
            "importance": importance.sum(),
            "events": freq @ endog,
            "response": importance @ endog,
            "columns": importance @ matrix,
            "gram": gram,
            "fractional": not are_counts(freq),
            "witnesses": Gathered((witnesses,)),
        }


def _read_sample(reader: Reader, drawn: Drawn) -> tuple[Numbers, np.ndarray]:
    sample = stacked([reader.numbers(reader.screened(drawn.frame))])
    return sample, drawn.counts[sample.positions]


def _shifts(sample: Numbers, intercept: int | None) -> np.ndarray:
    """Return the medians of the columns that lie far from 0, if an intercept can take them up."""
    cells = sample.matrix.block()
    if intercept is None:
        return np.zeros(cells.shape[1])
    is_far = cells.all(axis=0) & (np.abs(cells.mean(axis=0)) > 2 * cells.std(axis=0))
    is_far[intercept] = False
    shifts = np.zeros(cells.shape[1])
    shifts[is_far] = np.median(cells[:, is_far], axis=0)
    return shifts


def _notes(design: Design, reader: Reader, sums: dict[str, Any], drawn: Drawn) -> list[str]:
    """Issue the warnings on the data, and return the notes for a summary."""
    for name, count in sums["undefined"].items():
        text = f"{name} is undefined (NaN) in {count:,} row{'s' * (count > 1)}."
        warn(f"{text} Such rows are dropped.", DataWarning)
    notes = [note for note in design.notes if not _OF_THE_SAMPLE.search(note)]
    if sums["fractional"]:
        notes.append(FRACTIONAL_COUNTS.format(sums["nobs"]))
        warn(notes[-1], DataWarning)
    notes += lost_rows(sums["missing"], sums["rows"], sums["causes"], "")
    guessed = [variable.name for variable in reader.variables if 0 in transforms.orders(variable)]
    if guessed and len(drawn.frame) < drawn.n_rows:
        notes.append(
            "Any knots, quantiles or centring constraints that are not given come from a sample of "
            f"{len(design.endog):,} rows, in: {listing(guessed)}."
        )
    return notes


def _one_row(design: Design, sample: Numbers, n_missing: int, notes: list[str]) -> Design:
    """Keep the first row, which shows the intercept's value and which options were given."""
    first = sample.on_rows(np.arange(1))
    return replace(
        design,
        endog=first.endog,
        matrix=first.matrix,
        weights=first.weights,
        freq_weights=first.freq_weights,
        offset=first.offset,
        row_labels=pd.RangeIndex(1),
        input_rows=InputRows(1, None, False),
        n_missing=int(n_missing),
        recipe=replace(design.recipe, fingerprints=None),
        notes=tuple(notes),
        spare=None,
    )
