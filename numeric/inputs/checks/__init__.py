"""Warnings about the data. They name what looks wrong, and never change a value."""
