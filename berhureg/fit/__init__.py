"""A `Model`, and the `Fit` that holds what was found."""
