"""Algorithms that use the structure of Huber's loss."""
