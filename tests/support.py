"""Data, and the criterion written out from the paper's definitions, for all tests to share."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import berhureg

M = L = 1.345
LOSSES = ["ls", "huber"]
SELECTING = [
    "lasso",
    "adaptive-lasso",
    "elastic-net",
    "adaptive-elastic-net",
    "berhu",
    "adaptive-berhu",
]
PENALTIES = ["none", "ridge", *SELECTING]

each_loss = pytest.mark.parametrize("loss", LOSSES)
each_penalty = pytest.mark.parametrize("penalty", PENALTIES)
each_solver = pytest.mark.parametrize("solver", ["newton", "cvxpy"])


def simulate(n=80, p=6, seed=0, tails=None, correlation=0.3):
    """Columns x1, x2, ... of which the first three matter, in unequal units, and a response y."""
    rng = np.random.default_rng(seed)
    X = np.sqrt(1 - correlation) * rng.normal(size=(n, p))
    X += np.sqrt(correlation) * rng.normal(size=(n, 1))
    noise = rng.normal(size=n) if tails is None else rng.standard_t(tails, n)
    y = 1 + X[:, :3] @ np.array([2.0, -1.5, 1.0])[:p] + noise
    X = X * rng.uniform(0.5, 3, p) + rng.normal(size=p)
    return pd.DataFrame(X, columns=[f"x{j + 1}" for j in range(p)]).assign(y=y)


def arrays(data):
    return data.drop(columns="y").to_numpy(), data["y"].to_numpy()


def model(data, loss="huber", formula="y ~ .", **options):
    return berhureg.PenalizedHuber.from_formula(formula, data, loss, **options)


def fit(data, loss="huber", formula="y ~ .", **options):
    """Fit with the path solver, which the solver tests hold to the same answers as cvxpy."""
    return model(data, loss, formula, **options).fit(solver="newton")


def _least(function, largest):
    found = minimize_scalar(
        lambda log: function(np.exp(log)),
        bounds=(np.log(largest) - 40, np.log(largest) + 3),
        method="bounded",
        options={"xatol": 1e-12},
    )
    return found.fun, np.exp(found.x)


def huber_loss(resid, M=M):
    """The loss and its scale, by numerical search."""

    def at(scale):
        z = np.abs(resid) / scale
        return scale * (len(z) + np.where(z <= M, z**2, 2 * M * z - M**2).sum())

    return _least(at, np.abs(resid).max())


def berhu_penalty(coefs, weights, L=L):
    """The penalty and its τ, by numerical search."""

    def at(tau):
        z = np.abs(coefs) / tau
        return tau * (np.sum(1 / weights) + weights @ np.where(z <= L, z, (z**2 + L**2) / (2 * L)))

    return _least(at, np.abs(coefs).max() / L) if coefs.any() else (0.0, 0.0)
