"""Each piece of advice that a note gives, as the change to an analysis that follows it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import berhureg


@dataclass(frozen=True)
class Analysis:
    """A model's and a fit's options, and the calls that follow."""

    data: Any
    formula: str
    loss: str = "ls"
    options: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)
    then: Callable = lambda res: res

    @cached_property
    def results(self):
        model = berhureg.PenalizedHuber.from_formula(
            self.formula, self.data, self.loss, **self.options
        )
        solver = "auto" if "bounds" in self.options else "newton"
        return self.then(model.fit(solver=solver, progress=False, **self.fit_options))

    @cached_property
    def notes(self):
        """All the numbered notes of the summary."""
        return re.findall(r"^\[\d+\] (.*)", self.results.summary().extra_txt, re.MULTILINE)

    def model_with(self, **options):
        return replace(self, options=self.options | options)

    def fit_with(self, **options):
        return replace(self, fit_options=self.fit_options | options)

    def followed_by(self, call):
        return replace(self, then=lambda res: call(self.then(res)))


def _relaxed(analysis, _):
    return analysis.followed_by(lambda res: res.relax())


def _kept(analysis, note):
    names = re.match(r"The data clearly call for (.*?)( and [\d,]+ more)?, which", note)[1]
    model = analysis.results.model
    known = [*model.exog_names, *analysis.results.term_table().index]
    listed = ", " + names.replace("more of ", "") + ", "
    kept = [name for name in dict.fromkeys(known) if f", {name}, " in listed]
    return analysis.model_with(unpenalized=[*analysis.options.get("unpenalized", ()), *kept])


def _without_resistance(analysis, _):
    return analysis.model_with(resistant=False).fit_with(cov_type="HC3")


def _as_frequencies(analysis, _):
    return analysis.model_with(weights=None, freq_weights=analysis.options["weights"])


def _double_selection(analysis, note):
    name = re.search(r"double_selection\('(.*)'\)", note)[1]
    options = {key: value for key, value in analysis.options.items() if key != "bounds"}
    return replace(analysis, options=options, then=lambda res: res.double_selection(name))


def _nonnested(analysis, _):
    return analysis.fit_with(cov_kwds=analysis.fit_options["cov_kwds"] | {"k_fixef": "nonnested"})


def _loss(name):
    return lambda analysis, _: replace(analysis, loss=name)


def _model(**options):
    return lambda analysis, _: analysis.model_with(**options)


def _fit(**options):
    return lambda analysis, _: analysis.fit_with(**options)


class Remedy(NamedTuple):
    """The words of the `advice`, those that mark its `note`, and the analysis that follows it."""

    advice: str
    note: str
    follow: Callable


REMEDIES = [
    Remedy("missing='impute' keeps", "rows that lack a predictor", _model(missing="impute")),
    Remedy("use logit()", "is 0 or 1", _loss("logit")),
    Remedy("use resistant=True", "If they may be wrong", _model(resistant=True)),
    Remedy("use negativebinomial()", "overdispersed", _loss("negativebinomial")),
    Remedy("Leave alpha out", "that this alpha gives", _loss("negativebinomial")),
    Remedy("With select='terms'", "Only some columns", _model(select="terms")),
    Remedy("noise: try relax()", "look like noise", _relaxed),
    Remedy("in with `unpenalized`", "clearly call for", _kept),
    Remedy("for that, use cov_type='HC1'", "variance", _fit(cov_type="HC1")),
    Remedy("weights, use cov_type='HC1'", "whole numbers, so", _fit(cov_type="HC1")),
    Remedy("as freq_weights", "sampling weights", _as_frequencies),
    Remedy("Use cov_type='HC3'", "few rows have a residual", _fit(cov_type="HC3")),
    Remedy("Switch to cov_type='HC3'", "understate", _fit(cov_type="HC3", cov_kwds=None)),
    Remedy("Switch to cov_type='CR3'", "understate", _fit(cov_type="CR3")),
    Remedy("'HC3' without resistant=True", "The noise changes", _without_resistance),
    Remedy("try criterion='cv'", "half of the rows spare", _fit(criterion="cv")),
    Remedy("try pilot='ridge'", "The pilot left out", _model(pilot="ridge")),
    Remedy("use double_selection", "Controls that were left out", _double_selection),
    Remedy("'k_fixef': 'nonnested'", "count as parameters", _nonnested),
    Remedy("Compare with ols()", "cannot be trusted", _loss("ls")),
]


def advice_in(analysis):
    """Yield each remedy that the notes of an analysis give, with the analysis that follows it."""
    for note in analysis.notes:
        for remedy in REMEDIES:
            if remedy.advice in note:
                yield remedy, remedy.follow(analysis, note)
