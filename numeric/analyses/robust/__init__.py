"""Tests that allow unequal variances, and the note that points to them."""
