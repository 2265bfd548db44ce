"""Each row of the manual's table of refused pairs is refused, for the reason that it gives."""

from pathlib import Path

import numpy as np
import pytest
from support import model, simulate

import berhureg

pytestmark = pytest.mark.filterwarnings("ignore::berhureg.DataWarning")
ROWS = np.arange(80)
DATA = simulate(80, 2).assign(g=ROWS // 8, c=ROWS % 5, k=1 + ROWS % 3, s=ROWS % 4)
BOTH = "y ~ x1 + x2 | g"
LAGS = {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}
BOUND = {"bounds": {"x1": (0, None)}}


def fitted(loss="ls", formula="y ~ x1 + x2", fit_with=None, data=DATA, **options):
    return model(data, loss, formula, **options).fit(3.0, **(fit_with or {}))


def clusters(*names, kind="cluster"):
    return {"cov_type": kind, "cov_kwds": {"groups": list(names) if names[1:] else names[0]}}


def counts(**options):
    return fitted("poisson", "s ~ x1 + x2", **options)


MISSING = DATA.assign(x1=DATA.x1.mask(ROWS % 9 == 0))
REFUSED = [
    (lambda: fitted("quantile", BOTH), "no curvature"),
    (lambda: fitted("huber", BOTH, **BOUND), "dummies as columns"),
    (lambda: fitted("ls", BOTH, resistant="cells"), "dummies as columns"),
    (lambda: fitted("ls", BOTH, clusters("c", kind="CR3")), "within"),
    (lambda: fitted("ls", BOTH, clusters("c")).selective(), "within one cluster"),
    (lambda: fitted("ls", BOTH, clusters("g")).get_prediction(), "within one cluster"),
    (lambda: counts(resistant="cells"), "resistant=True"),
    (lambda: fitted(data=MISSING, missing="impute").selective(), "bootstrap"),
    (lambda: fitted(fit_with=clusters("g", "c")).selective(), "coarser"),
    (lambda: counts().selective("conditional"), "split"),
    (lambda: counts(resistant=True).selective(), "resistant=True"),
    (lambda: counts(fit_with=LAGS).selective(), "independent halves"),
    (lambda: fitted(fit_with=clusters("g", "c")).bootstrap(2), "groups"),
    (lambda: fitted(fit_with=LAGS).bootstrap(2), "in time"),
    (lambda: fitted(**BOUND).double_selection("x2"), "constraints"),
    (lambda: fitted(fit_with=LAGS, freq_weights="k"), "in time"),
    (lambda: model(DATA, "ls", "y ~ x1", offset="x2").fit(scoring="mae"), "offset"),
    (lambda: fitted("logit", "cbind(s, k) ~ x1", weights="k"), "freq_weights"),
    (lambda: fitted(exposure="k"), "log link"),
    (lambda: counts().get_prediction().conf_int(obs=True), "new observation"),
    (lambda: fitted("huber").deviance, "deviance"),
    (lambda: fitted("huber").grouping(), "least squares"),
]


@pytest.mark.parametrize(("call", "words"), REFUSED)
def test_the_pair_is_refused(call, words):
    with pytest.raises(berhureg.InputError, match=words):
        call()


def test_the_table_has_a_row_for_each():
    page = (Path(__file__).parent.parent / "docs" / "limits.md").read_text(encoding="utf-8")
    assert sum(line.startswith("| ") for line in page.splitlines()) == 2 + len(REFUSED)
