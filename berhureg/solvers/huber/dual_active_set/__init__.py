"""Huber's lasso and elastic net on wide data, once the model has used up many of the rows.

Newton's method on the coefficients is then slow, as the scale collapses and its Hessian loses rank.
These methods solve for the score ``u`` instead, which has one entry per row. At the optimum

- ``x'u = λw·sign(β) + 2λ₂β`` for a column in the model, and ``|x'u| ≤ λw`` for the others;
- ``r = s·u/2`` for an inlier, and ``u = ±2M`` for an outlier;
- ``‖u‖² ≤ 4n``, with equality unless the scale ``s`` is 0.

Guessing which of these hold (the "pattern") and correcting the guess is a primal-dual active-set
method, as in Hintermüller, Ito and Kunisch (2002), SIAM Journal on Optimization 13. Its use here is
ours.
"""

from berhureg.solvers.huber.dual_active_set.walk import DualActiveSet

__all__ = ["DualActiveSet"]
