"""The strata of a balanced design: the pieces into which every form and covariance splits.

A stratum is a set of factors that holds the parents of each of its members. Its projector is a
Kronecker product with ``I - J/n`` for each innermost member, ``I`` for their parents and ``J/n``
for the other factors. These projectors are orthogonal and sum to the identity.
"""

from collections.abc import Iterable
from typing import TypeAlias

from derive.errors import LimitError
from derive.model.terms import Model

MAX_STRATA = 1024

Stratum: TypeAlias = frozenset[str]


def strata_of(model: Model, factors: Iterable[str]) -> list[Stratum]:
    """Return the strata among these factors, coarsest first.

    >>> from derive.model.terms import parse_model
    >>> [sorted(stratum) for stratum in strata_of(parse_model("A/B + C"), "ABC")]
    [[], ['A'], ['C'], ['A', 'C'], ['A', 'B'], ['A', 'B', 'C']]
    """
    among = set(factors)
    parents = {f: among.intersection(model.parents(f)) for f in model.factors if f in among}
    strata: list[Stratum] = [frozenset()]
    for factor in sorted(parents, key=lambda factor: len(parents[factor])):
        strata += [stratum | {factor} for stratum in strata if parents[factor] <= stratum]
        if len(strata) > MAX_STRATA:
            raise LimitError(
                f"A balanced design on these factors has over {MAX_STRATA:,} strata, as more "
                "than ten crossed factors do. Use fewer, or give the cells that occur as a layout."
            )
    return sorted(strata, key=len)


def innermost(model: Model, stratum: Stratum) -> list[str]:
    """Return the members that are no other member's parent: those that the stratum contrasts."""
    parents = {parent for factor in stratum for parent in model.parents(factor)}
    return [factor for factor in model.factors if factor in stratum - parents]
