"""REML, and inference on the fixed effects at its estimates.

    fit = MixedModel(design, cells)       # may raise DataError, LimitError or ModelError
    fit.test(term, method)                # Test(F, df1, df2, p, method), or None if there is none
    fit.estimate(fit.functions_of(weights), method)

`mixed_design` holds what depends on the layout alone: the hypotheses, and the `identification` of
the parameters. `reml` climbs from `point` to point within the `cone` of valid parameters.
`small_sample` and `predictions` draw the inferences of `mixed_model`.
"""
