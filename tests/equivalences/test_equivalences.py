"""A seeded sample of the battery. `benchmarks/equivalences.py` runs all of it."""

import itertools

import numpy as np
import pytest

import berhureg
from equivalences import battery
from equivalences.battery import CALLS, CASES, LOSSES, RESTATEMENTS, Answer, Case, Outcome
from equivalences.expected import KNOWN, REFUSED, listed, surprise

pytestmark = pytest.mark.usefixtures("short_grid")

SEED = 0
SHUFFLED = [CASES[at] for at in np.random.default_rng(SEED).permutation(len(CASES))]
ACCEPTED = [case for case in SHUFFLED if not listed(case, REFUSED)]


def covering(cases, features, beside=()):
    """Pick few of the cases, to have all of their features that those `beside` them lack."""
    seen = {feature for case in beside for feature in features(case)}
    left = {case: set(features(case)) for case in cases}
    picked = []
    while left := {case: new for case, its in left.items() if (new := its - seen)}:
        picked.append(max(left, key=lambda case: len(left[case])))
        seen = left[picked[-1]]
    return picked


def needs(case):
    return case.restatement, (case.loss, case.call)


# Cases that may differ are compared only where no other can stand for them.
COMPARED = covering([case for case in ACCEPTED if not listed(case, KNOWN)], needs)
COMPARED += covering(ACCEPTED, needs, COMPARED)
# With these, any two of a restatement, a loss and a call meet. The first losses are the quickest.
PAIRED = covering(
    sorted(ACCEPTED, key=lambda case: list(LOSSES).index(case.loss)),
    lambda case: itertools.combinations(case, 2),
    COMPARED,
)
REJECTED = covering(
    [case for case in SHUFFLED if listed(case, REFUSED)],
    lambda case: [(listed(case, REFUSED).text, part) for part in (case.loss, case.call)],
)


def at_one_level(case):
    """Run the restated side alone and without tuning, which is enough to meet a refusal."""
    return battery.answer(RESTATEMENTS[case.restatement].second, case.loss, case.call, SEED, 3.0)


@pytest.mark.parametrize("case", COMPARED, ids=str)
def test_a_restated_analysis_gives_the_same_answer(case):
    assert surprise(case, battery.run(case, SEED)) is None


@pytest.mark.parametrize("case", PAIRED, ids=str)
def test_what_is_not_listed_as_refused_is_answered(case):
    slopes, errors, predictions = at_one_level(case)
    assert slopes.any()
    assert (errors[slopes != 0] > 0).all()
    assert np.isfinite(predictions).all()


@pytest.mark.parametrize("case", REJECTED, ids=str)
def test_what_is_listed_as_refused_says_why(case):
    with pytest.raises(berhureg.InputError) as caught:
        at_one_level(case)
    assert surprise(case, Outcome("refused", str(caught.value))) is None


def test_the_sample_has_every_restatement_loss_and_call():
    found = [set(parts) for parts in zip(*COMPARED, strict=True)]
    assert found == [set(RESTATEMENTS), set(LOSSES), set(CALLS)]


def test_the_tables_name_only_what_the_battery_has():
    for entry in [*REFUSED, *KNOWN]:
        for names, among in zip(entry[1:], (RESTATEMENTS, LOSSES, CALLS), strict=True):
            assert set(names) <= set(among)
        assert any(map(entry.covers, CASES))


@pytest.mark.parametrize(
    ("change", "detail"),
    [
        ({"slopes": [1.0, 1e-12]}, "other columns"),
        ({"slopes": [1.001, 0.0]}, "slopes"),
        ({"errors": [0.101, np.nan]}, "standard errors are"),
        ({"errors": [np.nan, np.nan]}, "standard errors are"),
        ({"predictions": [0.0, 2.001]}, "predictions"),
    ],
)
def test_a_small_difference_is_seen(change, detail):
    first = Answer(np.array([1.0, 0.0]), np.array([0.1, np.nan]), np.array([0.0, 2.0]))
    second = first._replace(**{name: np.array(values) for name, values in change.items()})
    assert battery.compare(first, first).kind == "equal"
    assert detail in battery.compare(first, second).detail


def test_only_listed_outcomes_are_allowed():
    plain, refused = Case("units", "ls", "fit"), Case("absorbed", "quantile", "fit")
    assert surprise(plain, Outcome("differs"))
    assert surprise(plain, Outcome("refused"))
    assert surprise(refused, Outcome("equal"))
    assert surprise(refused, Outcome("refused", "Another reason."))
