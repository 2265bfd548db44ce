"""Checked options, the `Fit`, and the steps that make one."""
