"""Measurement studies: gauge R&R and intraclass correlations, from the variance components."""
