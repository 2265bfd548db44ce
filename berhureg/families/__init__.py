"""The statistics of a response."""
