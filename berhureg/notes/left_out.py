"""Name the columns and terms that a fit leaves out although the data clearly call for them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from berhureg.errors import listing
from berhureg.fit.value import Fit
from berhureg.notes.remark import Remark
from berhureg.preprocessing.dependence import Dependence
from berhureg.preprocessing.standardize import Standardized
from berhureg.tuning.omissions import Candidates, Noise, left_out


def omissions(fit: Fit, whole: Standardized, predictor: np.ndarray, known: list[int]) -> list[str]:
    """Test what is left out of the problem `whole`, and add the columns `known` to be needed."""
    design = fit.design
    options = fit.model.options
    columns = whole.coordinates.columns
    absent = np.zeros(len(fit.params), dtype=bool)
    absent[columns] = True
    absent &= ~fit.in_model & ~options.constrained
    if not options.penalty_kind.selects:
        return []
    dependence = fit.options.on_rows(fit.kept).tuning.dependence
    if dependence is None and fit.options.covariance.kind != "oracle":
        dependence = Dependence()
    candidates = Candidates(absent, list(design.terms.values()), options.terms is not None)
    noise = Noise(fit.df_used, fit.sigma, dependence)
    found = left_out(whole, predictor, fit.in_model, candidates, noise)

    owners = {column: name for name, at in design.terms.items() for column in at}
    names = []
    for group in [*found, *(np.array([column]) for column in known if absent[column])]:
        term = owners[group[0]]
        if len(group) == 1 and options.terms is None:
            names.append(design.exog_names[group[0]])
        else:
            names.append(f"more of {term}" if term in fit.selected_terms else term)
    return list(dict.fromkeys(names))


def omission_remarks(names: list[str], remedy: str) -> Iterator[Remark]:
    """Name what the data call for, with the words that lead to the `remedy`."""
    if names:
        text = f"The data clearly call for {listing(names)}, which this fit leaves out."
        yield f"{text} {remedy} {'them' if len(names) > 1 else 'it'} in with `unpenalized`.", None
