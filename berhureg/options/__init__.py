"""The checked keywords of a model and of `fit`."""
