"""Parse a formula into terms, and evaluate its expressions."""
