"""Exact tests and intervals for ratios of variances."""
