"""The public functions. Each lives with its result and its private helpers."""
