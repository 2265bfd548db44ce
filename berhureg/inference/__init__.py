"""What follows from a fit: covariance, tests, intervals, diagnostics and resampling."""
