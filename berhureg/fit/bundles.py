"""Inference for a bundle: its total is estimated precisely, and each member's share is not."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from berhureg.covariance.factor import Covariance
from berhureg.errors import listing
from berhureg.matrices.arrays import counted
from berhureg.matrices.rank import perpendicular


def total_row(params: np.ndarray, members: list[int]) -> np.ndarray:
    """Return the weights that add up a bundle's coefficients, in its first column's units."""
    # Tied coefficients are inverse to their columns' standard deviations, with aligned signs.
    return params[members[0]] / params[members]


def total_rows(params: np.ndarray, bundles: list[list[int]]) -> np.ndarray:
    """Return each bundle's `total_row`, as a row over all the coefficients."""
    matrix = np.zeros((len(bundles), len(params)))
    for row, members in zip(matrix, bundles, strict=True):
        row[members] = total_row(params, members)
    return matrix


def ties_of(
    params: np.ndarray, bundles: list[list[int]], columns: np.ndarray, units: np.ndarray
) -> sparse.csr_array:
    """Return the map that makes one column of each bundle, from `columns` times their `units`."""
    labels = np.arange(len(params))
    weights = np.ones(len(params))
    scaled = np.zeros(len(params))
    scaled[columns] = params[columns] / units
    for members in bundles:
        labels[members] = members[0]
        weights[members] = scaled[members] / np.linalg.norm(scaled[members])
    distinct, owners = np.unique(labels[columns], return_inverse=True)
    places = np.arange(len(columns)), owners
    return sparse.csr_array((weights[columns], places), (len(columns), len(distinct)))


def marked_members(params: np.ndarray, members: list[int], names: Iterable[str]) -> list[str]:
    """Return the members' `names`, with a mark on those that move against the first."""
    pairs = zip(names, total_row(params, members), strict=True)
    return [f"{name} (reversed)" if step < 0 else name for name, step in pairs]


def bundle_name(members: Sequence[str], with_unit: bool = False) -> str:
    """Name a bundle's line in a table that has no room to list its members elsewhere."""
    return f"Bundle of {listing(members, 3)}" + f", per unit of {members[0]}" * with_unit


def with_unknown_shares(
    tied: Covariance,
    params: np.ndarray,
    bundles: list[list[int]],
    untied: Covariance,
    untied_params: np.ndarray,
) -> Covariance:
    """Add to the covariance of a tied fit the uncertainty of how each bundle's effect is shared.

    With ``P`` the projection that keeps a bundle's contrasts and removes its total, this adds
    ``P(V + δδ')P'``. ``V`` is the covariance of the fit without ties, and ``δ`` the distance to it.
    So a member's standard error is at least what it would be untied, and the total's is unchanged.
    The term ``δδ'`` is as in Buckland, Burnham and Augustin (1997), Biometrics 53.
    """
    place = {column: at for at, column in enumerate(tied.columns.tolist())}
    untied_place = {column: at for at, column in enumerate(untied.columns.tolist())}
    extra = np.zeros((len(place), untied.factor.shape[1] + 1))
    unknown = [tied.null]
    for members in bundles:
        rows = [place[column] for column in members]
        total = total_row(params, members)
        contrasts = np.eye(len(members)) - np.outer(1 / total, total) / len(members)
        loadings = np.full((1, 1), np.nan)
        if all(column in untied_place for column in members):
            picks = np.zeros((len(members), len(untied_place)))
            picks[:, [untied_place[column] for column in members]] = contrasts
            loadings = untied.loadings(picks)
        if np.isnan(loadings).any():
            directions = np.zeros((len(place), len(members) - 1))
            directions[rows] = perpendicular(total * tied.units[rows])
            unknown.append(directions * tied.units[:, None])
        else:
            extra[rows] = np.column_stack([loadings, contrasts @ untied_params[members]])
    signs = None
    if tied.signs is not None or untied.signs is not None:
        parts = (counted(np.ones(part.factor.shape[1]), part.signs) for part in (tied, untied))
        signs = np.hstack([*parts, 1.0])
    factor = np.hstack([tied.factor, extra])
    return replace(tied, factor=factor, null=np.hstack(unknown), signs=signs)
