"""The calibrated Kenward-Roger test: a statistic, and the greatest size `curve` that corrects it.

On a term's canonical model (`derive.theory.canonical`), `grid` tabulates the REML likelihood and
Kenward and Roger's adjustments along `lines` of the covariance parameters. `statistic` fits any
number of data sets from those tables, real and simulated alike, and `size` seeks the greatest size.

`unit_statistic` and `unit_size` do the same where each unit has two correlated effects
(`derive.theory.unit_model`). Both searches take a draw's probability of `rejection` from one place.
"""
