"""The one limit of size that the counts foretell, so that it is met before the work starts."""

from itertools import combinations

import numpy as np

from derive.errors import LimitError
from derive.model.design import Design
from derive.model.layout import Grouping
from numeric.engine.projections.columns import MAX_ENTRIES
from numeric.engine.projections.hypotheses import join


def check_type_three_size(design: Design) -> None:
    """Refuse two large crossed terms whose random interaction would need too large a matrix.

    Their Type III contrasts have an entry for each level of the interaction.
    """
    terms = [term for term in design.model.terms if not term.covariates]
    if design.layout.size**2 <= MAX_ENTRIES:
        return
    for interaction in (term for term in terms if term.random):
        both = design.grouping(interaction)
        margins = [term for term in terms if term != interaction and interaction.contains(term)]
        large = [term for term in margins if design.grouping(term).size * both.size > MAX_ENTRIES]
        large.sort(key=lambda term: -design.grouping(term).size)
        for first, second in combinations(large, 2):
            wider, narrower = design.grouping(first), design.grouping(second)
            if _fills_in(wider, narrower, both):
                raise LimitError(
                    f"{first.name} and {second.name} cross, with {wider.size:,} and "
                    f"{narrower.size:,} levels, and {interaction.name} has {both.size:,}. Their "
                    f"Type III sums of squares would need a dense {both.size:,} x "
                    f"{narrower.size:,} matrix, and the limit is {MAX_ENTRIES:,} entries. Drop "
                    f"{interaction.name}, or estimate the variances by REML, with fit."
                )


def _fills_in(wider: Grouping, narrower: Grouping, both: Grouping) -> bool:
    """Whether the contrasts are too full to be kept sparse, as they can be in a band or in blocks.

    A level of `narrower` that meets ``n`` levels of `wider` adds ``n^3`` to the work of their
    sparse product. `Basis.squared_length` weighs that against the dense one.
    """
    met = np.bincount(narrower.codes[both.members]).astype(float)
    dense_work = wider.size * (wider.size + both.size)
    return 2 * np.sum(met**3) >= dense_work and join(wider, narrower).size == 1
