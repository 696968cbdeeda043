"""What counts as zero in the projections. Each tolerance is relative, to columns of length 1."""

NOISE = 1e-14
"""The error of one product or sum: some tens of units in the last place."""

ROUNDING = 1e-13
"""The error of a short chain of those. Values that differ by no more are taken to be equal."""

IDENTITY_TOLERANCE = 1e-10
"""A matrix identity holds if it is met this closely. One that is true is met to rounding. One that
fails by a single lost row misses by at least about one over the rows, so this tells them apart up
to a billion rows. A defect that passes changes a variance by about this share, and no printed p."""

RANK_TOLERANCE = 1e-9
"""A column this near the span of others depends on them. Counts that differ by 1e12 can bring an
independent column within 1e-6, and magnify the rounding of a dependent one to 1e-10."""

PIVOT_TOLERANCE = 1e-10
"""The same for a squared distance, as a Gram matrix gives it. That has half the digits, so an
`Elimination` checks on the cells whatever it takes for dependent."""
