"""The cases that do not come out equal: those refused, and those known to differ."""

from collections.abc import Collection
from typing import NamedTuple

from equivalences.battery import CALLS, LOSSES, RESTATEMENTS


class Entry(NamedTuple):
    """All the cases that have one of these restatements, losses and calls."""

    text: str
    restatements: Collection = RESTATEMENTS
    losses: Collection = LOSSES
    calls: Collection = CALLS

    def covers(self, case):
        return all(part in among for part, among in zip(case, self[1:], strict=True))


def listed(case, entries):
    """Return the first of the entries that covers a case, or None."""
    return next((entry for entry in entries if entry.covers(case)), None)


ABSORBED = [name for name in RESTATEMENTS if name.endswith("absorbed")]

# These must be refused, and no others. The text is part of the message.
REFUSED = [
    Entry("Absorbing factors does not", ABSORBED, ["quantile"]),
    Entry("does not go with bounds", ["slack bound"], calls=["double_selection"]),
]

# These may differ, on some tables. Each is a fault, and its entry goes when it is mended.
KNOWN = []


def surprise(case, outcome):
    """Say what is wrong with an outcome, or return None if the tables above allow it."""
    if texts := [entry.text for entry in REFUSED if entry.covers(case)]:
        if outcome.kind == "refused" and any(text in outcome.detail for text in texts):
            return None
        return f"It should be refused with one of {texts}, and the outcome is {outcome}."
    if outcome.kind == "equal" or (outcome.kind == "differs" and listed(case, KNOWN)):
        return None
    return f"It is not listed, and the outcome is {outcome}."
