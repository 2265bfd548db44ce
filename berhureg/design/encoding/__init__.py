"""Build the design matrix from terms and columns, for the fit and for new rows."""
