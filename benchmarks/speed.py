"""Time berhureg beside skglm and scikit-learn, and on large and wide data.

Needs the `bench` extra. Every berhureg time is a whole public call, from the data frame to the
results with their standard errors and certificates.
"""

from __future__ import annotations

import argparse
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import as_frame, autoregressive_columns, machine, markdown

import berhureg

# numba looks for the `coverage` package, and would find our script of that name.
sys.modules["coverage"] = None

M = 1.345
PATH_SIZES = [(400, 40), (5_000, 100), (100_000, 100), (2_000, 500)]


def make_data(n: int, p: int) -> pd.DataFrame:
    """Draw the paper's Model 2 at its own size, else 10 effects of 1 with t₃ noise."""
    if (n, p) == (400, 40):
        return berhureg.datasets.make_block_data(2, n, seed=0).data
    rng = np.random.default_rng(0)
    predictors = autoregressive_columns(n, p, rng)
    return as_frame(predictors, predictors[:, :: p // 10].sum(axis=1) + rng.standard_t(3, n))


def timed(*calls: Callable[[], Any], seconds: float = 8.0) -> list[tuple[float, Any]]:
    """Return each call's best time and its result. They take turns, so as to share any noise."""
    times: list[list[float]] = [[] for _ in calls]
    results: list[Any] = [None] * len(calls)
    for _ in range(40):
        for position, call in enumerate(calls):
            if sum(times[position]) < seconds:
                start = time.perf_counter()
                results[position] = call()
                times[position].append(time.perf_counter() - start)
    return list(zip(map(min, times), results, strict=True))


def path_call(build: Callable[..., Any], data: pd.DataFrame, penalty: str) -> Callable[[], Any]:
    """Prepare a 100-value path down to 1e-4·λ_max, on the weights of the default pilot."""
    default = build("y ~ .", data, penalty=penalty).fit()
    weights, grid = default.penalty_weights.to_numpy(), default.path.lams[:100]
    return lambda: build("y ~ .", data, penalty=penalty, penalty_weights=weights).fit(grid)


def default_fit(data: pd.DataFrame) -> Any:
    """Run the whole default procedure under Huber's loss."""
    return berhureg.rlm("y ~ .", data).fit()


def standardized(data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the scaled columns, their deviations and the response, as the peers get them."""
    columns = data.drop(columns="y").to_numpy()
    deviations = columns.std(axis=0)
    scaled = np.asfortranarray((columns - columns.mean(axis=0)) / deviations)
    return scaled, deviations, data["y"].to_numpy().copy()


def skglm_path(X: np.ndarray, y: np.ndarray, ours: Any, points: int | None = None) -> np.ndarray:
    """Solve our path with skglm, warm-started, and told our fitted threshold at each λ."""
    from skglm.datafits import Huber
    from skglm.penalties import WeightedL1
    from skglm.solvers import AndersonCD

    solver, weights = (
        AndersonCD(tol=1e-6, fit_intercept=True),
        ours.penalty_weights.to_numpy().copy(),
    )
    coefs, fitted, path = np.zeros(X.shape[1] + 1), np.zeros(len(y)), []
    for lam, scale in ours.path.table["scale"].iloc[:points].items():
        penalty = WeightedL1(lam * scale / (2 * len(y)), weights)
        coefs = solver.solve(X, y, Huber(M * scale), penalty, coefs, fitted)[0]
        path.append(coefs.copy())
    return np.array(path)


def huber_excess(
    X: np.ndarray, y: np.ndarray, ours: Any, path: np.ndarray, mine: np.ndarray
) -> float:
    """Return the largest relative amount by which a path's objective exceeds ours."""

    def objective(coefs: np.ndarray, lam: float, scale: float) -> float:
        resid = y - X @ coefs[:-1] - coefs[-1]
        clipped = resid.clip(-M * scale, M * scale)
        loss = len(y) * scale + clipped @ (2 * resid - clipped) / scale
        return loss + lam * ours.penalty_weights.to_numpy() @ np.abs(coefs[:-1])

    points = zip(path, mine, ours.path.table["scale"].items(), strict=True)
    return max(objective(a, *level) / objective(b, *level) - 1 for a, b, level in points)


def huber_paths() -> str:
    """Compare the Huber adaptive-lasso path with skglm, and BerHu and the default fit with it."""
    rows = []
    for n, p in PATH_SIZES:
        data = make_data(n, p)
        lasso_call = path_call(berhureg.rlm, data, "adaptive-lasso")
        ours, (X, deviations, y) = lasso_call(), standardized(data)
        skglm_path(X, y, ours, points=10)  # compiles
        (lasso, _), (berhu, _), (default, _), (peer, path) = timed(
            lasso_call,
            path_call(berhureg.rlm, data, "adaptive-berhu"),
            partial(default_fit, data),
            partial(skglm_path, X, y, ours),
        )
        params = ours.path.params.to_numpy()
        levels = params[:, 0] + params[:, 1:] @ data.drop(columns="y").mean().to_numpy()
        excess = huber_excess(X, y, ours, path, np.c_[params[:, 1:] * deviations, levels])
        rows.append(
            [
                f"{n:,} × {p}",
                f"{lasso:.3f} s",
                f"{peer:.3f} s",
                f"{peer / lasso:.1f}×",
                f"{ours.path.table['gap'].max():.0e}",
                f"{excess:.0e}",
                f"{berhu / lasso:.2f}",
                f"{default / berhu:.2f}",
            ]
        )
    header = ["n × p", "berhureg", "skglm", "speed-up", "our worst gap", "skglm's worst excess"]
    return markdown([*header, "BerHu / lasso", "default fit / BerHu"], rows)


def least_squares_path() -> str:
    """Compare the least-squares adaptive-lasso path with scikit-learn's."""
    from sklearn.linear_model import lasso_path

    data = make_data(100_000, 100)
    call = path_call(berhureg.ols, data, "adaptive-lasso")
    ours, (X, deviations, y) = call(), standardized(data)
    weights, lams = ours.penalty_weights.to_numpy(), ours.path.lams
    X, y = X / weights, y - y.mean()
    (mine, _), (peer, (_, path, _)) = timed(
        call, lambda: lasso_path(X, y, alphas=lams / (2 * len(y)))
    )

    def objectives(coefs: np.ndarray) -> np.ndarray:
        return ((y[:, None] - X @ coefs) ** 2).sum(axis=0) + lams * np.abs(coefs).sum(axis=0)

    reference = objectives((ours.path.params.to_numpy()[:, 1:] * deviations * weights).T)
    excess = (objectives(path) / reference - 1).max()
    row = ["100,000 × 100", f"{mine:.3f} s", f"{peer:.3f} s", f"{mine / peer:.2f}", f"{excess:.0e}"]
    return markdown(
        ["n × p", "berhureg", "lasso_path", "ours / theirs", "their worst excess"], [row]
    )


def large_fits() -> str:
    """Time default fits on large, wide and zero-inflated data, and measure their memory."""
    rows = []
    for n, p, zeros in [(1_000_000, 50, 0), (200, 20_000, 0), (5_000, 50, 0.5)]:
        data = make_data(n, p)
        data["y"] = data["y"].mask(np.random.default_rng(1).random(n) < zeros, 0.0)
        ((seconds, fit),) = timed(partial(default_fit, data), seconds=12)
        selected, gap = len(fit.selected), fit.path.table["gap"].max()
        del fit
        peak = peak_bytes(partial(default_fit, data))
        label = f"{n:,} × {p:,}" + (", half of y zero" if zeros else "")
        memory = f"{peak / 1e6:,.0f} MB ({peak / (8 * data.size):.1f}× the data)"
        rows.append([label, f"{seconds:.2f} s", memory, selected, f"{gap:.0e}"])
    return markdown(
        ["n × p", "default rlm fit", "extra peak memory", "selected", "worst gap"], rows
    )


def grouped_data(n: int, p: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the response, the columns, and labels that put them in groups of five."""
    X, _, y = standardized(make_data(n, p))
    return y, X, np.arange(p) // 5


def group_lasso_difference() -> float:
    """Return how far the group lasso's fitted values lie from skglm's, in deviations of y."""
    from skglm import GroupLasso

    y, X, groups = grouped_data(500, 50)
    bases = [np.linalg.qr(X[:, groups == group])[0] for group in np.unique(groups)]
    bases, model = np.hstack(bases) * len(y) ** 0.5, berhureg.PenalizedHuber
    path = model(y, X, "ls", penalty="lasso", groups=groups).fit(solver="newton").path
    differences = []
    for lam, params in zip(path.lams[::10], path.params.to_numpy()[::10], strict=True):
        peer = GroupLasso(5, lam * 5**0.5 / (2 * len(y)), tol=1e-12).fit(bases, y)
        differences.append(np.abs(peer.predict(bases) - params[0] - X @ params[1:]).max())
    return max(differences) / y.std()


def whole_terms() -> str:
    """Time selection by groups against selection by columns, and check it against skglm."""
    y, X, groups = grouped_data(5_000, 100)
    rows = []
    for penalty in ("adaptive-berhu", "lasso"):
        rows.append([f"`{penalty}`"])
        for loss in ("ls", "huber"):
            build = partial(berhureg.PenalizedHuber, y, X, loss, penalty=penalty)
            (plain, _), (whole, _) = timed(build().fit, build(groups=groups).fit, seconds=2)
            rows[-1].append(f"{whole / plain:.1f}×")
    table = markdown(["time by groups, over by columns", "`ols`", "`rlm`"], rows)
    return f"{table}\nLargest difference from skglm's fit: {group_lasso_difference():.0e}\n"


def peak_bytes(call: Callable[[], Any]) -> int:
    """Return the most memory that a call holds at once."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth() -> str:
    """Time each option at ten times the rows, and at ten times the columns."""
    rows = []
    for n, p in [
        (5_000, 100),
        (10_000, 50),
        (100_000, 50),
        (1_000_000, 50),
        (10_000, 500),
        (200, 2_000),
        (200, 20_000),
    ]:
        y, X, groups = grouped_data(n, p)
        build = partial(berhureg.PenalizedHuber, y, X)
        models = build(), build(groups=groups), build(resistant=True)
        calls = [models[0].fit, models[0].fit().relax, models[1].fit, models[2].fit]
        times = zip(timed(*calls, seconds=1), map(peak_bytes, calls), strict=True)
        cells = [f"{seconds:.2f} s, {peak / 1e6:,.0f} MB" for (seconds, _), peak in times]
        rows.append([f"{n:,} × {p:,}", *cells])
    return markdown(["n × p", "`fit()`", "then `relax()`", "whole terms", "resistant"], rows)


def cross_validated_fits() -> str:
    """Time the penalties that cross-validation tunes, which is where berhureg is slowest."""
    rows = []
    for n, p in [(5_000, 100), (100, 2_000)]:
        data = make_data(n, p)
        models = [
            build("y ~ .", data, penalty=penalty)
            for penalty in ("ridge", "elastic-net")
            for build in (berhureg.ols, berhureg.rlm)
        ]
        times = timed(*(model.fit for model in models), seconds=3)
        rows.append([f"{n:,} × {p:,}", *(f"{seconds:.1f} s" for seconds, _ in times)])
    header = ["n × p", "ridge, `ols`", "ridge, `rlm`", "elastic net, `ols`", "elastic net, `rlm`"]
    return markdown(header, rows)


def small_fits() -> str:
    """Time the work of an interactive analysis of the prostate data."""
    data = berhureg.datasets.load_prostate()
    fit = berhureg.rlm("lpsa ~ .", data).fit()
    folded = berhureg.rlm("y ~ .", make_data(1500, 10))
    calls = {
        "`ols(...).fit()`, which takes cvxpy": lambda: berhureg.ols("lpsa ~ .", data).fit(),
        "`rlm(...).fit()`": lambda: berhureg.rlm("lpsa ~ .", data).fit(),
        "`rlm` with the elastic net, cross-validated": lambda: berhureg.rlm(
            "lpsa ~ .", data, penalty="elastic-net"
        ).fit(),
        "500 bootstrap resamples of the `rlm` fit, one core": lambda: fit.bootstrap(500),
        "`selective()` of the `rlm` fit, one core": fit.selective,
        "`rlm` on 1,500 × 10 with 150 fold labels": lambda: folded.fit(cv=np.arange(1500) % 150),
    }
    times = [f"{seconds:.2f} s" for seconds, _ in timed(*calls.values(), seconds=6)]
    return markdown(["prostate data, unless stated", "time"], zip(calls, times, strict=True))


PARTS = {
    "huber": huber_paths,
    "ls": least_squares_path,
    "large": large_fits,
    "terms": whole_terms,
    "growth": growth,
    "cv": cross_validated_fits,
    "small": small_fits,
}


def main() -> None:
    """Print the tables that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(PARTS), action="append", help="run this part")
    warnings.simplefilter("ignore", berhureg.TuningWarning)
    print(machine("skglm", "scikit-learn"), end="\n\n")
    for part in parser.parse_args().only or PARTS:
        print(PARTS[part](), flush=True)


if __name__ == "__main__":
    main()
