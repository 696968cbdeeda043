"""`fit`: a mixed model by REML, with approximate tests, coefficients and predictions."""
