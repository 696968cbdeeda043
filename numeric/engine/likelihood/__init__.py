"""The mixed-model equations, and REML on them.

The door for fixed effects is `mixed_model.MixedModel`:

    fit = MixedModel(design, cells)       # REML; may raise LimitError or DataError
    fit.converged, fit.notes, fit.criterion, fit.parameters
    fit.test(term, method)                # Test(F, df1, df2, p, method), or None if there is none
    fit.hypothesis(term).functions        # L, the rows that this tests
    fit.functions_of(weights)             # the L that rows of weights on the cell means estimate
    fit.estimate(L, method)               # Estimates(estimates, covariance, df)

A `term` is one of ``design.model.fixed_terms``, and `test` also takes an L. The `method` is
"kenward-roger" or "satterthwaite". The second gives the plain GLS covariance, which is the one to
set beside that of another estimator of the same L. The door for variances is `surface.Surface`.

Behind them, in order: `coding` and `random_effects` make a model's columns and parameters;
`mixed_structure` arranges those as a `chain` to absorb and a rest for `factorization`, whose
covariance is in `entries` and whose cross-products come from `weighted_rows`; `mixed_equations`
solves them at given variances; `point` and `reml` climb the likelihood; and `hypotheses`,
`small_sample` and `predictions` draw the inferences.
"""
