"""A formula's text to terms, and its expressions to values."""
