"""The calibrated Kenward-Roger test, on a term's canonical model (`derive.theory.canonical`).

`grid` tabulates the REML likelihood and Kenward and Roger's adjustments over the covariance
parameters. `statistic` fits any number of data sets from those tables, real and simulated alike.
`size` finds the greatest probability of a p as small, over all the parameters.
"""
