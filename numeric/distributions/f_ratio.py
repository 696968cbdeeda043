"""The central F distribution."""

from scipy import special

from numeric.arrays import Floats


def upper_tail(F: Floats | float, df1: Floats | float, df2: Floats | float) -> Floats:
    """The p-value of an F ratio."""
    return special.fdtrc(df1, df2, F)
