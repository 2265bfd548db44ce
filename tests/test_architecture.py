"""Each question of the core is answered in one place. These tests read the source."""

import ast
import re
from pathlib import Path

import pytest

import berhureg
from berhureg.families import FAMILIES, Family
from berhureg.objective.losses import Loss

ROOT = Path(berhureg.__file__).parent
TREES = {
    file.relative_to(ROOT).as_posix(): ast.parse(file.read_text(encoding="utf-8"))
    for file in ROOT.rglob("*.py")
}
EXPRESSIONS = ast.Attribute, ast.Call, ast.Compare
CODE = [
    (f"{name}:{node.lineno}", ast.unparse(node))
    for name, tree in TREES.items()
    for node in ast.walk(tree)
    if isinstance(node, EXPRESSIONS)
]


def lines(pattern, outside):
    """Return the lines, outside some folders and files, with an expression that matches whole."""
    matches = re.compile(pattern).fullmatch
    return sorted({at for at, code in CODE if not at.startswith(outside) and matches(code)})


def descendants(kind):
    own = (child for child in kind.__subclasses__() if child.__module__.startswith("berhureg"))
    return {kind}.union(*map(descendants, own))


def test_at_most_ten_lines_ask_which_loss_or_family_they_have():
    kinds = descendants(Loss) | descendants(Family)
    flags = {name for kind in kinds for name in dir(kind) if re.match("(is|has)_", name)}
    assert {"is_additive", "is_quadratic", "has_scale"} <= flags
    classes = "|".join(kind.__name__ for kind in kinds)
    questions = [
        rf".*\.({'|'.join(flags)})",
        r".*family\.(checks|dispersion)",
        r".*\.resists_outliers",
        r"kind_of_outliers\(.*",
        rf"(isinstance|issubclass|type)\(.*\b({classes})\b.*",
        r"(hasattr|getattr)\([\w.]*(loss|family), .*",
        rf".*(loss|family).* ([!=]=|in) \W+({'|'.join(FAMILIES)})'.*",
    ]
    asking = lines("|".join(questions), ("objective/losses/", "families/", "solvers/plan.py"))
    assert 0 < len(asking) <= 10, asking


@pytest.mark.parametrize(
    ("pattern", "allowed"),
    [
        # Imputation has effects of its own, on the predictors.
        (
            r".*(absorbed|factors)\.(total|dummies)",
            "matrices/ objective/ preprocessing/predictor.py solvers/joint.py imputation/",
        ),
        (
            r".*(point|solution)\.effects",
            "objective/problem.py preprocessing/inputs.py solvers/joint.py",
        ),
        # Those that build a matrix, or take a route that is made for one kind.
        (
            r".*\.(is_sparse|sparse_gram)|isinstance\(.*Matrix\)",
            """matrices/ design/encoding/design.py storage/design_schema.py
            objective/hessians.py solvers/plan.py solvers/huber/""",
        ),
        (r".*(matrix_rank|pinvh?|lstsq|linalg\.(null_space|orth))", "matrices/rank.py"),
    ],
    ids=["absorbed effects", "a solution's effects", "storage", "rank"],
)
def test_a_question_is_asked_only_where_it_belongs(pattern, allowed):
    assert not lines(pattern, tuple(allowed.split()))
