"""Wald tests of linear hypotheses on the selected coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from berhureg.design.formula.linear_statements import read_statements
from berhureg.errors import InputError, listing, warn
from berhureg.fit.bundles import bundle_name, total_rows
from berhureg.fit.value import Fit
from berhureg.inference.estimable import Estimable
from berhureg.matrices.rank import least_squares, perpendicular, split_spectrum

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


class Distribution(NamedTuple):
    """Student's t with `df` degrees of freedom, or the normal distribution."""

    df: float
    use_t: bool

    @classmethod
    def of(cls, fit: Fit, use_t: bool | None = None) -> Distribution:
        """Return the distribution of a fit's statistics; `use_t` overrides its choice."""
        options = fit.options.on_rows(fit.kept).covariance
        return cls(options.df_tests(fit.df_counted), options.use_t if use_t is None else use_t)

    def critical(self, alpha: float) -> float:
        """Return the two-sided critical value."""
        return -float(
            special.stdtrit(self.df, alpha / 2) if self.use_t else special.ndtri(alpha / 2)
        )

    def pvalues(self, statistics: np.ndarray) -> np.ndarray:
        """Return two-sided p-values."""
        lower = -np.abs(statistics)
        return 2 * (special.stdtr(self.df, lower) if self.use_t else special.ndtr(lower))


def coefficient_table(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return every coefficient with its test, and its ``1 - alpha`` confidence interval."""
    columns = wald_columns(fit.params, fit.bse, Distribution.of(fit), alpha)
    columns |= {"selected": fit.params != 0, "large_group": fit.large}
    return pd.DataFrame(columns, fit.design.names.rename("term"))


def ratio_table(fit: Fit, name: str, alpha: float) -> pd.DataFrame:
    """Return the exponentials of the coefficients and their limits, if those have this `name`."""
    if fit.family.display.ratio != name:
        raise InputError(f"The {fit.family.display.label} loss has no {name.replace('_', ' ')}s.")
    table = coefficient_table(fit, alpha)
    if fit.bundles:
        labels = [bundle_name(members, with_unit=True) for members in fit.bundle_members]
        totals = bundle_totals(fit, alpha).set_axis(labels).assign(selected=True)
        table = pd.concat([table, totals]).rename_axis("term")
    table = table.rename(columns={"coef": name})
    with np.errstate(over="ignore"):
        ratios = table[[name, "ci_lower", "ci_upper"]].apply(np.exp)
    return ratios.join(table[["p_value", "selected"]])


def bundle_totals(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return the same for the sum of each bundle's coefficients, in its first column's units."""
    matrix = total_rows(fit.params, fit.bundles)
    errors = fit.covariance.errors_of(matrix)
    labels = pd.Index([", ".join(fit.design.names[at]) for at in fit.bundles], name="bundle")
    return pd.DataFrame(
        wald_columns(matrix @ fit.params, errors, Distribution.of(fit), alpha), labels
    )


def wald_columns(
    coefs: np.ndarray, errors: np.ndarray, reference: Distribution, alpha: float
) -> dict[str, np.ndarray]:
    """Return the columns of a table of estimates: their tests, and their intervals."""
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = coefs / errors
    half = reference.critical(alpha) * errors
    return {
        "coef": coefs,
        "std_err": errors,
        "statistic": statistic,
        "p_value": reference.pvalues(statistic),
        "ci_lower": coefs - half,
        "ci_upper": coefs + half,
    }


def t_test(fit: Fit, hypothesis: Any, reference: Distribution) -> ContrastResults:
    """Test each row of a hypothesis by itself."""
    from statsmodels.stats.contrast import ContrastResults

    matrix, values = _read(hypothesis, fit.design.exog_names)
    effect = matrix @ fit.params
    error = fit.covariance.errors(_loadings(fit, matrix))
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = (effect - values) / error
    shown = (
        {"t": statistic} if reference.use_t else {"statistic": statistic, "distribution": "norm"}
    )
    return ContrastResults(effect=effect, sd=error, df_denom=reference.df, **shown)


def wald_test(fit: Fit, hypothesis: Any, reference: Distribution) -> ContrastResults:
    """Test the rows of a hypothesis jointly, by F if t tests are used, or else by chi-squared."""
    from statsmodels.stats.contrast import ContrastResults

    matrix, values = _read(hypothesis, fit.design.exog_names)
    statistic, rank = _wald_statistic(fit, matrix, values, reference)
    if reference.use_t:
        return ContrastResults(F=statistic / rank, df_denom=reference.df, df_num=rank)
    return ContrastResults(
        chi2=statistic, df_denom=rank, statistic=statistic, distribution="chi2", dist_args=(rank,)
    )


def overall_test(fit: Fit) -> tuple[float, int, float]:
    """Return F, its rank and its p-value for all that the model has beyond a constant.

    Absorbed effects take the constant's place, and a bundle counts as one coefficient.
    """
    design = fit.design
    single = fit.in_model & design.slopes
    single[[column for members in fit.bundles for column in members]] = False
    columns = np.flatnonzero(single).tolist()
    rows = 1.0 * np.equal.outer(columns, np.arange(len(single)))
    if np.isnan(fit.bse[columns]).any():
        rows = Estimable(fit).hypothesis([*columns, *np.flatnonzero(~fit.in_model)]).own
    matrix = np.vstack([rows, total_rows(fit.params, fit.bundles)])
    if design.intercept is None and fit.has_constant and not design.absorbed:
        inside = fit.covariance.columns
        scaled = design.matrix.block(fit.kept, inside) * fit.covariance.units
        constant = least_squares(scaled, np.ones(len(scaled)))
        scaled_rows = matrix[:, inside] * fit.covariance.units
        matrix /= np.linalg.norm(scaled_rows, axis=1, keepdims=True)
        along = matrix[:, inside] @ (constant * fit.covariance.units)
        matrix = perpendicular(along).T @ matrix
    statistic, rank, _ = joint_test(fit, matrix, Distribution.of(fit, use_t=True))
    return statistic, rank, float(special.fdtrc(rank, Distribution.of(fit).df, statistic))


def term_tests(
    fit: Fit, skip_single: bool, extra: Sequence[Any], combined: Sequence[str]
) -> WaldTestResults:
    """Test the estimable part of each term in the model, each bundle, and any more hypotheses."""
    from statsmodels.stats.contrast import WaldTestResults

    estimable = Estimable(fit)
    reference = Distribution.of(fit)
    inside = fit.in_model
    terms = fit.design.terms
    tested = [(name, at) for name, at in terms.items() if inside[list(at)].sum() > skip_single]
    for part in combined:
        columns = tuple(j for name, at in terms.items() if part in name for j in at)
        if not inside[list(columns)].any():
            raise InputError(f"combine_terms: no term in the model has {part!r} in its name.")
        tested.append((part, columns))
    matrices = [(name, estimable.hypothesis(at).own) for name, at in tested]
    totals = total_rows(fit.params, fit.bundles)[:, None]
    matrices += zip(map(bundle_name, fit.bundle_members), totals, strict=True)
    matrices += [(name, _read(matrix, fit.design.exog_names)[0]) for name, matrix in extra]
    rows = [joint_test(fit, matrix, reference) for _, matrix in matrices]
    table = pd.DataFrame(
        rows, [name for name, _ in matrices], ["statistic", "df_constraint", "pvalue"]
    )
    table = table[["statistic", "pvalue", "df_constraint"]]
    if reference.use_t:
        table = table.assign(df_denom=reference.df)
    return WaldTestResults(None, "F" if reference.use_t else "chi2", None, table=table)


def joint_test(fit: Fit, matrix: np.ndarray, reference: Distribution) -> tuple[float, int, float]:
    """Return the statistic, its rank and its p-value, with NaN where the notes give a reason."""
    if not len(matrix) or not _has_errors(fit, matrix):
        return np.nan, len(matrix), np.nan
    statistic, rank = _wald_statistic(fit, matrix, np.zeros(len(matrix)), reference)
    if reference.use_t:
        return statistic / rank, rank, float(special.fdtrc(rank, reference.df, statistic / rank))
    return statistic, rank, float(special.chdtrc(rank, statistic))


def _has_errors(fit: Fit, matrix: np.ndarray) -> bool:
    """Tell whether some combinations are estimable, and involve no coefficient that is fixed."""
    lacking = matrix.any(axis=0) & ~(fit.bse > 0)
    if not lacking.any():
        return True
    covariance = fit.covariance
    lacking[covariance.columns] &= ~np.isnan(covariance.coefficient_loadings()).any(axis=1)
    return not (lacking.any() or np.isnan(covariance.loadings(matrix[:, covariance.columns])).any())


def _wald_statistic(
    fit: Fit, matrix: np.ndarray, values: np.ndarray, reference: Distribution
) -> tuple[float, int]:
    """Return the chi-squared statistic, NaN if the data cannot give it, and its rank."""
    loadings = _loadings(fit, matrix)
    rank = fit.covariance.count_independent(matrix[:, fit.covariance.columns])
    if np.isnan(loadings).any():
        return np.nan, rank
    covariance = fit.covariance.products(loadings, loadings)
    root, _ = split_spectrum(covariance)
    if fit.covariance.signs is not None and _is_indefinite(covariance, loadings):
        warn("The two-way cluster covariance is not positive definite, so there is no statistic.")
        return np.nan, rank
    if not root.shape[1]:
        raise InputError("The hypothesis cannot be tested: its estimated variance is 0.")
    if fit.options.covariance.groups is not None and rank > reference.df <= root.shape[1]:
        warn(
            f"{reference.df + 1:g} clusters cannot test {rank} restrictions jointly, only "
            f"{reference.df:g}, so there is no statistic. Test fewer, or use another cov_type."
        )
    elif root.shape[1] < rank and fit.model.options.constraints is None and not fit.bundles:
        warn("The data say nothing of part of this hypothesis, so there is no statistic.")
    else:
        return float(np.sum(((matrix @ fit.params - values) @ root) ** 2)), root.shape[1]
    return np.nan, rank


def _is_indefinite(covariance: np.ndarray, loadings: np.ndarray) -> bool:
    sizes = np.linalg.norm(loadings, axis=1)
    return bool(np.linalg.eigvalsh(covariance / np.outer(sizes, sizes))[0] < -1e-10)


def _loadings(fit: Fit, matrix: np.ndarray) -> np.ndarray:
    """Return a root of the covariance of ``matrix @ params``, if that can be tested."""
    covariance = fit.covariance
    involved = np.count_nonzero(matrix, axis=0) > 0
    involved[covariance.columns] = False
    if involved.any():
        raise InputError(
            f"Cannot test {listing(fit.design.names[involved])}: not selected, so exactly 0 with "
            "no standard error. To test a column, keep it with `unpenalized`, or use bootstrap()."
        )
    rows = matrix[:, covariance.columns]
    loadings = covariance.loadings(rows)
    if np.isnan(loadings).any():
        reason = f"The hypothesis has no standard error. {' '.join(fit.notes)}"
        if fit.options.covariance.kind == "oracle" or fit.scale == 0:
            raise InputError(reason)
        warn(reason)
    if np.isnan(fit.bse[covariance.columns]).all() and not loadings.size:
        raise InputError("The hypothesis cannot be tested: the constraints fix every coefficient.")
    if covariance.factor.any() and covariance.is_constant(loadings, rows).any():
        raise InputError(
            "The hypothesis cannot be tested: a bundle, a bound or a constraint fixes its value."
        )
    return loadings


def _read(hypothesis: Any, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(hypothesis, Mapping):
        hypothesis = [f"`{name}` = {value}" for name, value in hypothesis.items()]
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        statements = [s for text in texts for s in read_statements(text, names, "hypothesis")]
        if not all(statement.equal for statement in statements):
            raise InputError("A hypothesis must be an equality, such as 'a = b'.")
        return np.array([s.row for s in statements]), np.array([s.value for s in statements])
    paired = isinstance(hypothesis, tuple) and len(hypothesis) == 2
    try:
        matrix = np.atleast_2d(np.array(hypothesis[0] if paired else hypothesis, dtype=float))
        values = np.broadcast_to(np.ravel(hypothesis[1] if paired else 0.0), len(matrix))
        usable = matrix.shape[1:] == (len(names),) and np.isfinite(matrix + values[:, None]).all()
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise InputError(
            f"A hypothesis is text such as 'a = b', a finite matrix R with {len(names)} columns, "
            "one per coefficient, or a pair (R, q)."
        )
    return matrix, values
