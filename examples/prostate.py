"""Which clinical measures predict prostate-specific antigen? Two losses give two answers."""

import berhureg

data = berhureg.datasets.load_prostate()

least_squares = berhureg.ols("lpsa ~ .", data, penalty="adaptive-berhu").fit()
print(least_squares.summary(), end="\n\n")

robust = berhureg.rlm("lpsa ~ .", data, penalty="adaptive-berhu").fit()
print(robust.summary(), end="\n\n")
print(robust.outliers().round(2))
