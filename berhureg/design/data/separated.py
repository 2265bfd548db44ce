"""Leave out the absorbed levels whose effect would be infinite.

A level whose counts are all 0, or whose rows are all of one class, is fitted perfectly in the
limit (separation). It then carries no information about the slopes.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from berhureg.design.data.rows import RowSelection
from berhureg.errors import InputError, listing

INFINITE_EFFECTS = "Their effects would be infinite, so they say nothing of the slopes."


def without_separated_levels(
    rows: RowSelection, factors: Mapping[str, np.ndarray], signs: np.ndarray
) -> np.ndarray:
    """Drop the separated levels from `rows`, with a note, and mark which kept rows remain.

    `signs` is 1 or -1 in each row whose loss keeps decreasing as its linear predictor goes to +∞
    or -∞ respectively.
    """
    kept = np.ones(len(signs), dtype=bool)
    count = 0
    # Dropping the levels of one factor can separate those of another.
    while count != (count := int(kept.sum())):
        for codes in factors.values():
            kept &= (np.abs(np.bincount(codes, signs * kept)) < np.bincount(codes, kept))[codes]
    if kept.all():
        return kept
    cause = "have one class only" if signs.max() > 0 else "have only zeros"
    if not kept.any():
        raise InputError(
            f"All the levels of {listing(factors)} {cause}, so their effects explain everything. "
            "Absorb a coarser factor."
        )
    lost = {name: codes.max() + 1 - len(np.unique(codes[kept])) for name, codes in factors.items()}
    levels = listing(f"{count:,} of {name}" for name, count in lost.items() if count)
    rows.notes.append(
        f"Left out {np.count_nonzero(~kept):,} rows in absorbed levels that {cause} ({levels}). "
        + INFINITE_EFFECTS
    )
    dropped = rows.keep.copy()
    dropped[rows.keep] = ~kept
    rows.leave_out(dropped)
    return kept
