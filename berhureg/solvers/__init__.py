"""The Newton path solver and the conic back end. They know arrays only."""
