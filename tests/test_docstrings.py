"""Every public call has an example in its docstring, and the example prints what it shows."""

import doctest
import inspect

import matplotlib.pyplot as plt
import pytest

import berhureg
import berhureg.sklearn

REFUSAL = "Not available with ``engine='dask'``"


def public_calls():
    """Yield the name and the docstring of each public function, class and method."""
    for module in (berhureg, berhureg.datasets, berhureg.sklearn):
        for name in module.__all__:
            call = getattr(module, name)
            if not callable(call) or (inspect.isclass(call) and issubclass(call, Exception)):
                continue
            yield name, call.__doc__ or ""
            for member, method in inspect.getmembers(call, inspect.isroutine):
                is_ours = (getattr(method, "__module__", None) or "").startswith("berhureg")
                if is_ours and not member.startswith("_"):
                    yield f"{name}.{member}", method.__doc__ or ""


DOCSTRINGS = {name: text for name, text in public_calls() if not text.startswith(REFUSAL)}
EXAMPLES = {text: name for name, text in DOCSTRINGS.items() if ">>>" in text}


def test_every_public_call_has_a_self_contained_example():
    assert [name for name, text in DOCSTRINGS.items() if ">>> import berhureg" not in text] == []


@pytest.mark.parametrize("name", EXAMPLES.values())
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    if "import dask" in DOCSTRINGS[name]:
        pytest.importorskip("dask.dataframe")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], {}, name, None, 0)
    report = []
    try:
        outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    finally:
        plt.close("all")
    assert not outcome.failed, "".join(report)
