"""Workers, progress bars and imports."""

import io
import subprocess
import sys

import joblib
import pytest
from support import model, simulate
from threadpoolctl import threadpool_info

from berhureg import execution
from berhureg.inference import resampling
from berhureg.preprocessing.inputs import Sample


def resampled(n_jobs):
    res = model(simulate(50, 4)).fit(cv=3, n_jobs=n_jobs, solver="newton")
    return res.path.table, res.bootstrap(12, n_jobs=n_jobs, seed=3).draws


@pytest.fixture(scope="module")
def serial():
    return resampled(1)


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_results_do_not_depend_on_the_workers(serial, backend):
    with joblib.parallel_config(backend=backend):
        assert all(a.equals(b) for a, b in zip(resampled(2), serial, strict=True))


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_folds_and_resamples_run_on_a_dask_cluster(serial, client):
    from distributed import get_task_stream

    with get_task_stream(client) as stream, joblib.parallel_config(backend="dask"):
        remote = resampled(None)
    assert len(stream.data) >= 2
    assert all(a.equals(b) for a, b in zip(remote, serial, strict=True))


def test_a_bootstrap_sends_its_data_to_a_dask_cluster_once(client, monkeypatch):
    res = model(simulate(50, 4)).fit(solver="newton")
    sent = []

    def counting(sample, protocol):
        sent.append(sample)
        return object.__reduce_ex__(sample, protocol)

    monkeypatch.setattr(Sample, "__reduce_ex__", counting)
    monkeypatch.setattr(resampling, "_LARGEST_BATCH", 1)
    with joblib.parallel_config(backend="dask"):
        assert len(res.bootstrap(8, n_jobs=None).draws) == 8
    assert len(sent) == 1


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "delay", "shown"),
    [
        (Terminal, "auto", 0, True),
        (Terminal, "auto", 1000, False),
        (Terminal, False, 0, False),
        (io.StringIO, "auto", 0, False),
        (io.StringIO, True, 1000, True),
    ],
)
def test_a_bar_shows_for_long_work_in_a_terminal(stream, progress, delay, shown, monkeypatch):
    monkeypatch.setattr(execution, "_SECONDS_BEFORE_BAR", delay)
    monkeypatch.setattr(sys, "stderr", stream())
    model(simulate()).fit(progress=progress, solver="newton").bootstrap(2, progress=progress)
    text = sys.stderr.getvalue()
    assert ("Fitting" in text, "Bootstrap" in text, bool(text)) == (shown,) * 3


def test_the_users_thread_settings_come_back():
    before = threadpool_info()
    model(simulate()).fit(solver="newton")
    assert threadpool_info()[: len(before)] == before


def test_heavy_and_optional_packages_load_only_when_used():
    script = """
import sys
sys.modules["matplotlib"] = sys.modules["sklearn"] = None
import berhureg
res = berhureg.rlm("lpsa ~ .", berhureg.datasets.load_prostate()).fit(solver="newton")
assert "cvxpy" not in sys.modules
for use in (res.plot_path, res.plot_diagnostics, lambda: berhureg.sklearn):
    try:
        use()
    except berhureg.MissingDependencyError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr == ""
    assert done.stdout.count("berhureg[plot]") == 2
    assert "berhureg[sklearn]" in done.stdout
    script = "import sys, berhureg; print({'cvxpy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.parametrize("close", ["sys.stderr.close()", "sys.stderr = None"])
def test_a_closed_stderr_breaks_nothing(close):
    script = f"""
import sys, berhureg
{close}
data = berhureg.datasets.load_prostate().eval("twin = age")  # the collinear pair warns
model = berhureg.rlm("lpsa ~ .", data, unpenalized=["age", "twin"])
for progress in (False, True, "auto"):
    print(model.fit(cv=2, n_jobs=2, progress=progress).converged)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True\n" * 3
