"""The README, the manual and the example say what the package does."""

import inspect
import re
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

import berhureg

ROOT = Path(__file__).parent.parent
REFRESH = runpy.run_path(str(ROOT / "docs" / "refresh.py"))
each_page = pytest.mark.parametrize("page", REFRESH["PAGES"], ids=lambda page: page.name)


@each_page
def test_the_code_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fresh = REFRESH["with_fresh_output"](page)
    pyplot.close("all")
    assert fresh.splitlines() == page.read_text(encoding="utf-8").splitlines()


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!http)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_public():
    reference = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    public = {*berhureg.__all__, *berhureg.datasets.__all__}
    for owner in (
        berhureg.PenalizedHuber,
        berhureg.PenalizedHuberResults,
        berhureg.BootstrapResults,
        berhureg.SelectiveResults,
    ):
        members = {name: getattr(owner, name) for name in dir(owner) if not name.startswith("_")}
        assert [name for name, member in members.items() if not member.__doc__] == []
        public |= set(members)
        for function in filter(callable, members.values()):
            public |= set(inspect.signature(function).parameters) - {"self"}
    assert public - reference == set()


def test_the_example_draws_the_readmes_picture(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "prostate.py"))
    assert "Selected:                      3 of 8" in capsys.readouterr().out
    picture = (tmp_path / "effects.png").read_bytes()
    (tmp_path / "effects.png").unlink()
    REFRESH["with_fresh_output"](ROOT / "README.md")
    pyplot.close("all")
    assert (tmp_path / "effects.png").read_bytes() == picture


def test_the_site_has_a_page_for_everything_public():
    listed = (ROOT / "docs" / "reference" / "index.rst").read_text(encoding="utf-8").split()
    public = {*berhureg.__all__, *(f"datasets.{name}" for name in berhureg.datasets.__all__)}
    assert public - set(listed) == {"datasets"}
