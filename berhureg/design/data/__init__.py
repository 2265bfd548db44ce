"""Frames and arrays to clean columns and rows."""
