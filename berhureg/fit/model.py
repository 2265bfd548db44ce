"""A model: the data, and the options matched to them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from berhureg.design import Design
from berhureg.families.response import without_offset
from berhureg.families.weighting import Weighting, weighting
from berhureg.fit.imputed import with_imputed
from berhureg.imputation.filling import Incomplete
from berhureg.imputation.projection import Projection
from berhureg.matrices.arrays import counted
from berhureg.options.model_options import resolve_model_options
from berhureg.options.refusals import check_options
from berhureg.options.term_options import hierarchy, with_groups
from berhureg.preprocessing.inputs import Estimator, Sample


@dataclass(frozen=True, eq=False)
class Model:
    """The data, and what to fit to them. `projection` imputed the design, if that is known."""

    design: Design
    options: Estimator
    projection: Projection | None = None

    @classmethod
    def of(cls, design: Design, loss: str, keywords: Mapping[str, Any]) -> Model:
        """Match the user's keywords to a design."""
        design = with_groups(design, keywords.get("groups"))
        options = resolve_model_options(design, loss, keywords)
        check_options(design, options)
        return cls(*with_imputed(design, options))

    def estimator(self, relaxed: bool) -> Estimator:
        """Return the options as the procedure takes them, with what a second stage would need."""
        if not relaxed:
            return self.options
        return replace(self.options, hierarchy=hierarchy(self.design, self.options.terms))

    def weighting(self, cov_type: str) -> Weighting | None:
        """Say how the weights are interpreted under this kind of covariance."""
        return weighting(self.options.family, self.design.endog, self.design.weights, cov_type)

    def sample(self, cov_type: str) -> Sample:
        """Return the design's numbers as the procedure takes them, with the weights read."""
        d = self.design
        weights = d.weights
        freq = d.freq_weights
        reading = self.weighting(cov_type)
        # A robust covariance takes a row's trials as one observation, as they may be dependent.
        counts_trials = reading is Weighting.TRIALS and cov_type == "oracle"
        if weights is not None and (reading is Weighting.COUNTS or counts_trials):
            freq = counted(weights.round(), freq)
            weights = None
        response, offset = without_offset(self.options.family, d.endog, d.offset)
        incomplete = None
        if d.sources is not None:
            free = self.options.weights == 0
            incomplete = Incomplete(d.sources, d.sources.cells, free, weights, self.projection)
        return Sample(
            response=response,
            exog=d.matrix,
            intercept=d.intercept,
            weights=weights,
            freq=freq,
            rounding=d.rounding,
            incomplete=incomplete,
            factors=d.absorbed,
            offset=offset,
            n_variables=d.n_variables,
            counts_trials=counts_trials,
        )
