"""Name the columns and terms that a fit leaves out although the data clearly call for them."""

from __future__ import annotations

import numpy as np

from berhureg.fit.value import Fit
from berhureg.objective.linearized import linearized
from berhureg.preprocessing.dependence import Dependence
from berhureg.preprocessing.standardize import Standardized
from berhureg.tuning.omissions import omitted


def omissions(fit: Fit, whole: Standardized, predictor: np.ndarray, known: list[int]) -> list[str]:
    """Test what is left out of the problem `whole`, and add the design columns `known` to lack."""
    design = fit.design
    options = fit.model.options
    problem = whole.problem
    columns = whole.coordinates.columns
    inside = fit.in_model[columns]
    absent = ~inside & ~options.constrained[columns]
    if not options.family.selects or not absent.any():
        return []
    place = np.full(len(fit.params), -1)
    place[columns[absent]] = np.flatnonzero(absent)
    wide = (place[list(at)] for at in design.terms.values() if len(at) > 1)
    terms = [rest for term in wide if len(rest := np.sort(term[term >= 0])) > 1]
    if options.terms is not None:
        absent[[column for term in terms for column in term]] = False

    if problem.loss.is_additive:
        resid = problem.loss.winsorized(problem.response - predictor, fit.sigma)
    else:
        problem, resid, _ = linearized(problem, predictor, fit.df_used)
    dependence = fit.options.on_rows(fit.kept).tuning.dependence
    if dependence is None and fit.options.covariance.kind != "oracle":
        dependence = Dependence()
    found = omitted(problem, resid, inside, np.flatnonzero(absent), terms, dependence)

    owners = {column: name for name, at in design.terms.items() for column in at}
    names = []
    for group in [*(columns[group] for group in found), *([j] for j in known if place[j] >= 0)]:
        term = owners[group[0]]
        if len(group) == 1 and options.terms is None:
            names.append(design.exog_names[group[0]])
        else:
            names.append(f"more of {term}" if term in fit.selected_terms else term)
    return list(dict.fromkeys(names))
