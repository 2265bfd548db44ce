"""Terms and columns to the design matrix, and the same for new rows."""
