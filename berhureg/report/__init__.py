"""Summaries, plots, and tables shared with other libraries."""
