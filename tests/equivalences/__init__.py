"""Analyses that are the same must give the same answer, however they are put."""
