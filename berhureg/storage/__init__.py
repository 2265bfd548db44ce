"""The saved formats: their keys, their migrations and the zip file."""
