"""Robust regression with variable selection, in the style of statsmodels."""

__version__ = "0.1.0"

from berhureg import datasets as datasets
