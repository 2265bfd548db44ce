"""The Newton path solver and the conic back end. They work on arrays only."""
