"""The analysis of variance: `anova` for one response, and `prepare` for many."""
