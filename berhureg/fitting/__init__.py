"""The steps from a model to its `Fit`."""
