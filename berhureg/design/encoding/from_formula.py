"""Build a design from a formula and a table."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from berhureg.design.data import limits
from berhureg.design.data.rows import RowSelection, refuse_infinite
from berhureg.design.data.separated import without_separated_levels
from berhureg.design.data.table import as_table
from berhureg.design.encoding.design import Design
from berhureg.design.encoding.dummies import with_sparse_dummies
from berhureg.design.encoding.new_rows import Recipe
from berhureg.design.encoding.reading import Reading, settle_rows
from berhureg.design.encoding.sources import Sources
from berhureg.design.encoding.term_columns import fill, find_constant, lay_out
from berhureg.design.formula.scope import Scope
from berhureg.design.formula.terms import ParsedFormula, columns_read
from berhureg.design.formula.variables import Variable
from berhureg.errors import InputError, listing
from berhureg.matrices import DenseMatrix, Matrix


def design_from_formula(
    formula: str,
    data: Any,
    *,
    namespace: Mapping[str, Any],
    by_cell: bool = False,
    binary: bool = False,
    asymptotes: Callable[[np.ndarray], np.ndarray | None] = lambda _: None,
    is_sample: bool = False,
    **row_options: Any,
) -> Design:
    """Evaluate a formula on a table. `berhureg.PenalizedHuber` has the options.

    `namespace` holds the caller's variables. The dot leaves out a column that an option names.
    If missing values are to be imputed, or cellwise outliers detected (`by_cell`), the design keeps
    its `sources` and may contain missing values. A `binary` response has two classes of any type,
    or counts of successes and failures. `asymptotes` comes from the loss, and gives the direction
    in which each row's loss decreases without end. If the table is only a sample of the data
    (`is_sample`), the recipe can read the response of other rows too.
    """
    if isinstance(data, str) and not isinstance(formula, str):
        raise InputError("The formula comes first, and the data second.")
    named = [option for option in row_options.values() if isinstance(option, str)]
    table = as_table(data, lambda names: [*columns_read(formula, names), *named])
    rows = RowSelection(table, **row_options)
    parsed = ParsedFormula(formula, Scope(table, namespace), rows.named, binary)
    variables = parsed.variables
    limits.check_size(int(rows.keep.sum()), len(parsed.terms))
    fills_cells = by_cell or rows.imputes

    # Plain numeric columns go straight from the table to the design, unless a product needs them.
    plain = {n for n in parsed.used if not variables[n].expression} - set(parsed.absorbed)
    plain = {n for n in plain if table.is_plain(variables[n].name)}
    crossed = {number for term in parsed.terms if len(term) > 1 for number in term}
    rows.screen_plain([variables[number].name for number in sorted(plain - {parsed.response})])
    never_imputed = {parsed.response, *parsed.offsets, *parsed.absorbed}
    readings = {
        number: Reading(variables[number], rows, number not in never_imputed)
        for number in parsed.used
        if number not in plain or number in crossed or number == parsed.response
    }
    response = readings[parsed.response]
    settle_rows(list(readings.values()), rows)
    before = rows.keep.sum()
    endog, event = response.classes() if binary else (response.numbers("The response"), None)
    if parsed.absorbed and (signs := asymptotes(endog)) is not None:
        factors = {variables[n].name: readings[n].level_codes() for n in parsed.absorbed}
        endog = endog[without_separated_levels(rows, factors, signs)]
    if rows.keep.sum() < before:
        settle_rows([each for each in readings.values() if each.variable.learnt], rows)
    for reading in readings.values():
        reading.check_comparisons()
    total_offset = rows.offset()
    encoded: dict[Variable, np.ndarray] = {}
    contrasts: dict[int, Any] = {}
    for number, reading in readings.items():
        if number in parsed.absorbed:
            continue
        if number in parsed.offsets:
            values = reading.numbers("An offset")
            total_offset = values if total_offset is None else total_offset + values
            reading.encode()
        elif number != parsed.response or number in crossed:
            if factor := reading.learn_type(from_dot=number in parsed.from_dot):
                contrasts[number] = factor.contrast
            encoded[reading.variable] = reading.encode()

    absorbed = [readings[number].as_factor() for number in parsed.absorbed]
    read = [name for number in parsed.used for name in variables[number].columns]
    rows.check_for_totals(list(dict.fromkeys(read)))
    if parsed.empty:
        rows.notes.append(f"Empty in every row, so '.' left out: {listing(parsed.empty)}.")

    labels = rows.labels()
    incomplete = {number for number in contrasts if (encoded[variables[number]] < 0).any()}
    layout = lay_out(
        parsed.terms, variables, contrasts, plain, len(labels), bool(absorbed), incomplete
    )
    everything = np.ones(len(layout.names), dtype=bool)

    def full_columns(marked: np.ndarray) -> np.ndarray:
        targets = np.where(marked, np.cumsum(marked) - 1, -1)
        out = np.empty((len(labels), int(marked.sum())), order="F")
        copied = {name: int(targets[at]) for name, at in layout.copied.items()}
        table.copy_plain(copied, rows.used(), out)
        fill(layout.blocks, encoded, targets, out, labels)
        return out

    matrix: Matrix
    shape = len(labels), len(everything)
    if fills_cells or absorbed or not limits.is_better_sparse(*shape, layout.n_stored):
        purpose = "Imputing values" if fills_cells else "Absorbing factors"
        limits.check_size(*shape, f" {purpose} needs it as an array.")
        matrix = DenseMatrix(full_columns(everything))
    else:
        matrix = with_sparse_dummies(layout.blocks, encoded, everything, full_columns, labels)
    if total_offset is not None:
        refuse_infinite(total_offset, ["offset"], labels)
    marked = {name for variable in encoded for name in variable.columns}
    marked |= {name for n in (*parsed.offsets, *parsed.absorbed) for name in variables[n].columns}
    if not any(map(table.is_own, [*marked, *layout.copied])):
        marked |= set(variables[parsed.response].columns)
    recipe = Recipe(
        copied=layout.copied,
        blocks=layout.blocks,
        offset_terms=[variables[number] for number in parsed.offsets],
        absorbed=[variables[number] for number in parsed.absorbed],
        offset_option=rows.offset_option,
        exposure_option=rows.exposure_option,
        fingerprints={
            name: table.fingerprint(name) for name in sorted(marked) if table.is_own(name)
        },
        attached=[name for name in layout.copied if not table.is_own(name)],
        response=response.as_response(endog, event) if is_sample else None,
    )
    sources = None
    if fills_cells:
        sources = Sources.of(recipe, matrix.block(), encoded, table, rows.used(), rows.imputes)
    intercept = 0 if parsed.terms[0] == () else find_constant(matrix, layout.names)
    return Design(
        endog=endog,
        event=event,
        matrix=matrix,
        codes=np.column_stack(absorbed) if absorbed else None,
        endog_name=variables[parsed.response].name,
        exog_names=tuple(layout.names),
        intercept=None if absorbed else intercept,
        terms=layout.terms,
        row_labels=labels,
        offset=total_offset,
        formula=formula,
        recipe=recipe,
        sources=sources,
        spare=table.without(layout.copied),
        **rows.description(),
    )
