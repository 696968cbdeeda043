"""Marginal means of the fixed terms, and comparisons among them."""
