"""Variance components: the ANOVA method, MINQUE and REML."""
