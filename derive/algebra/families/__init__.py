"""Families of designs. Each supplies an algebra in which the same forms are read."""
