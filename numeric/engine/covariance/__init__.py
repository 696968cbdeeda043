"""The covariance of the cell means, ``V(theta)``: its products, its inverse and their derivatives.

`model.CovarianceModel` is V itself, made of `random_effects` (in `strata`) and `errors`.

V is only ever inverted together with the fixed effects (`coding`), as the mixed-model `equations`.
`plan` chooses which random effects to absorb in a `chain`, and `arrangement` sets that up once for
a design. The other effects get columns, whose covariance is in `entries` and whose matrix goes to
`factorization`. `derivatives` differentiates the result, and `stacks` is block-diagonal algebra.
"""
