"""Three real tables, and the simulated designs of Lambert-Lacroix and Zwald."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from berhureg.errors import InputError, check_choice

__all__ = ["BlockData", "load_automobiles", "load_prostate", "load_ships", "make_block_data"]

_MISRECORDED_ROW = 31
_MISRECORDED_LWEIGHT = 6.107580
_BLOCKS = 3
_BLOCK_SIZE = 5
_NOISE_SD = 15.0


def _data_file(name: str) -> Path:
    package = Path(__file__).resolve().parent
    installed = package / "_data" / name
    return installed if installed.exists() else package.parent / "datasets" / name


def load_prostate(subset: str | None = None, *, corrected: bool = True) -> pd.DataFrame:
    """Load the prostate cancer data of Stamey et al. (1989).

    Parameters
    ----------
    subset : {None, "train", "test"}
        All 97 rows, or one side of the 67/30 split in *The Elements of Statistical Learning*.
    corrected : bool
        If False, row 32 (label 31) has the `lweight` first published, ten times too heavy.

    Returns
    -------
    pandas.DataFrame
        Eight predictors and the response `lpsa`. Rows keep their labels, 0 to 96, in a subset.

    Examples
    --------
    >>> import berhureg
    >>> berhureg.datasets.load_prostate("train").shape
    (67, 9)
    """
    data = pd.read_csv(_data_file("prostate.csv"))
    in_training = data.pop("train") == "T"
    if not corrected:
        data.loc[_MISRECORDED_ROW, "lweight"] = _MISRECORDED_LWEIGHT
    if subset is None:
        return data
    check_choice("subset", subset, ["train", "test"])
    return data[in_training == (subset == "train")].copy()


def load_automobiles() -> pd.DataFrame:
    """Load the prices and features of 205 cars of 1985, from Schlimmer (1985).

    Returns
    -------
    pandas.DataFrame
        The response `price`, and 25 predictors with factors and missing values among them.

    Examples
    --------
    >>> import berhureg
    >>> cars = berhureg.datasets.load_automobiles()
    >>> print(cars.shape, cars["price"].isna().sum())
    (205, 26) 4
    """
    return pd.read_csv(_data_file("automobiles.csv"))


def load_ships() -> pd.DataFrame:
    """Load the counts of wave damage to cargo ships, from McCullagh and Nelder (1989).

    Returns
    -------
    pandas.DataFrame
        The response `incidents`, its exposure `months`, and the factors `type`, `built` and
        `period`, for 34 groups of ships.

    Examples
    --------
    >>> import berhureg
    >>> ships = berhureg.datasets.load_ships()
    >>> print(len(ships), ships["incidents"].sum())
    34 356
    """
    return pd.read_csv(_data_file("ships.csv"))


@dataclass(frozen=True, repr=False)
class BlockData:
    """A draw from one of the paper's three models.

    Attributes
    ----------
    data : pandas.DataFrame
        The predictors `x1`, `x2`, ... and the response `y`.
    params : pandas.Series
        The true coefficients, `Intercept` first.
    mean : pandas.Series
        The response without its noise.
    model : int
        1, 2 or 3.
    noise_sd : float
        The noise's standard deviation, 15 in every model.

    Examples
    --------
    >>> import berhureg
    >>> blocks = berhureg.datasets.make_block_data(1, 100, seed=0)
    >>> print(blocks.params["x1"], blocks.params["x40"])
    3.0 0.0
    """

    data: pd.DataFrame
    params: pd.Series
    mean: pd.Series
    model: int
    noise_sd: float = _NOISE_SD

    def redraw(self, seed: int | np.random.Generator | None = None) -> BlockData:
        """Return the same design with fresh noise.

        Parameters
        ----------
        seed : int, numpy.random.Generator or None
            Source of the noise.

        Returns
        -------
        BlockData

        Examples
        --------
        >>> import berhureg
        >>> blocks = berhureg.datasets.make_block_data(1, 100, seed=0)
        >>> blocks.redraw(1).mean.equals(blocks.mean)
        True
        """
        noise = _draw_noise(self.model, len(self.mean), np.random.default_rng(seed))
        return BlockData(self.data.assign(y=self.mean + noise), self.params, self.mean, self.model)

    def __repr__(self) -> str:
        shape = f"{len(self.data)} rows, {len(self.params) - 1} predictors"
        return f"<BlockData: Model {self.model}, {shape}; see .data, .params and .mean>"


def _draw_noise(model: int, n: int, rng: np.random.Generator) -> np.ndarray:
    if model == 1:
        return _NOISE_SD * rng.standard_normal(n)
    if model == 2:
        inflation = np.where(rng.random(n) < 0.1, 15.0, 1.0)
        return _NOISE_SD / np.sqrt(0.9 + 0.1 * 15.0**2) * inflation * rng.standard_normal(n)
    return _NOISE_SD / np.sqrt(2.0) * rng.laplace(size=n)


def make_block_data(
    model: int = 1, n: int = 100, *, p: int = 40, seed: int | np.random.Generator | None = None
) -> BlockData:
    """Draw data from the paper's block design.

    The first 15 predictors form three blocks of five, with correlation 0.99 inside a block and
    coefficient 3. The others are independent and have no effect. The intercept is 1 and every
    predictor is centred.

    Parameters
    ----------
    model : {1, 2, 3}
        The noise: Gaussian; Gaussian with a tenth of the draws 15 times wider; or Laplace.
    n, p : int
        Numbers of rows and of predictors. The paper has ``p=40``.
    seed : int, numpy.random.Generator or None
        Source of the design and the noise.

    Returns
    -------
    BlockData
        Its `redraw` method gives fresh noise on the same design.

    Examples
    --------
    >>> import berhureg
    >>> berhureg.datasets.make_block_data(2, 400, seed=0).data.shape
    (400, 41)
    """
    grouped = _BLOCKS * _BLOCK_SIZE
    if model not in (1, 2, 3):
        raise InputError(f"model must be 1, 2 or 3, not {model!r}.")
    for name, value, least in (("n", n, 2), ("p", p, grouped)):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    rng = np.random.default_rng(seed)
    predictors = rng.standard_normal((n, p))
    shared = np.repeat(rng.standard_normal((n, _BLOCKS)), _BLOCK_SIZE, axis=1)
    predictors[:, :grouped] = shared + 0.1 * predictors[:, :grouped]
    predictors -= predictors.mean(axis=0)
    names = [f"x{j + 1}" for j in range(p)]
    slopes = np.where(np.arange(p) < grouped, 3.0, 0.0)
    params = pd.Series([1.0, *slopes], index=["Intercept", *names])
    mean = pd.Series(1.0 + predictors @ slopes, name="mean")
    return BlockData(pd.DataFrame(predictors, columns=names), params, mean, model).redraw(rng)
