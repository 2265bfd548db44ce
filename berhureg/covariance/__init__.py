"""The coefficients' covariance, and the degrees of freedom."""
