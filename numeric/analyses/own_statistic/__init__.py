"""The exact test and power of a user's own ratio of quadratic forms."""
