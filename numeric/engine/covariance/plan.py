"""The choice of how to invert V: which terms are absorbed, and which get columns in the equations.

An absorbed term costs time linear in the cells, and a column costs a share of a dense
factorization. So `choose_plan` takes the plan with the fewest columns. Every plan gives the same
numbers.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from derive.errors import LimitError
from derive.model.layout import Grouping
from numeric.engine.covariance.chain import ChainPlan, slots
from numeric.engine.covariance.coding import fixed_part
from numeric.engine.covariance.entries import Sources, owner, with_columns
from numeric.engine.covariance.model import CovarianceModel
from numeric.engine.covariance.strata import Stratum

MAX_COLUMNS = 4_000
"""A factorization of so many takes seconds, and REML needs dozens."""

FEW_COLUMNS = 64
"""So few cost less than any device that would save them: the calls outweigh the arithmetic."""

MOST_SLOTS = 40
"""A link that also absorbs finer strata inverts a matrix of up to this size for each group. That
halves the time of a large trial, whose genotypes hold their sites and years."""

WIDEST_BLOCK = 12
"""The most effects that may add up to one reparameterized effect. T has an entry for each pair."""


class Plan(NamedTuple):
    """The `chain` to absorb, the fixed term at its `top` if any, and the others' `sources`."""

    chain: ChainPlan
    top: Grouping | None
    sources: Sources


def choose_plan(model: CovarianceModel, absorb_fixed: bool) -> Plan:
    """Return the plan with the fewest columns. A fixed term is absorbed only if `absorb_fixed`."""
    design, terms = model.design, fixed_part(model.design.model)
    strata = [stratum for stratum in model.strata.all if stratum is not model.strata.cells]
    tops: list[Grouping | None] = [None]
    if absorb_fixed:
        plain = (design.grouping(term) for term in terms if not term.covariates)
        tops += [
            top for top in plain if top.size > FEW_COLUMNS and model.errors.blocks.refines(top)
        ]

    # A small model has one chain, from its finest term up. A large one may start anywhere, also
    # at a factor that is no term but holds several, as genotype does in a trial.
    groupings, starts = [stratum.grouping for stratum in strata], 1
    if sum(stratum.size for stratum in strata) > FEW_COLUMNS:
        groupings += [design.layout.grouping([factor]) for factor in design.model.factors]
        groupings += [model.errors.blocks] * (not model.is_linear)
        groupings = sorted(dict.fromkeys(groupings), key=lambda grouping: -grouping.size)
        starts = len(groupings)

    def width(plan: Plan) -> int:
        return sum(stratum.size for stratum in with_columns(plan.sources)) + sum(
            design.grouping(term).size
            * prod(len(design.layout.centres[name]) for name in term.covariates)
            for term in terms
            if term.covariates or not (plan.top and plan.top.refines(design.grouping(term)))
        )

    plans = [_plan(model, groupings[i:], strata, top) for top in tops for i in range(starts)]
    plan = min(plans, key=lambda plan: (width(plan), _slotted_links(plan)))
    if width(plan) > MAX_COLUMNS:
        raise LimitError(
            f"Beside its largest nested terms, the model has {width(plan):,} effects; REML, "
            f"MINQUE and contrasts can take {MAX_COLUMNS:,}. Drop a crossed term with many levels "
            "or, for variance components, use method='anova'."
        )
    return plan


def _slotted_links(plan: Plan) -> int:
    """Return the length of a chain that absorbs finer strata in slots, and 0 for any other.

    Every link below the slots carries them, and only the first is regressed once for all.
    """
    is_slotted = any(s.grouping.size > own.size for own, strata in plan.chain for s in strata)
    return len(plan.chain) * is_slotted


def _plan(
    model: CovarianceModel,
    groupings: Sequence[Grouping],
    strata: Sequence[Stratum],
    top: Grouping | None,
) -> Plan:
    """Return a chain of those groupings that nest between the errors' blocks and `top`.

    Two kinds of strata stay out of it, as they would lose digits there when the variances are far
    apart: one that a stratum outside the chain subdivides, and the margins of a term centred twice.
    """
    margins = [own for parts in model.strata.by_effects if len(parts) > 2 for own in parts[1:]]
    chain: ChainPlan = []
    left = list(strata)
    for grouping in groupings:
        below = chain[-1][0] if chain else model.errors.blocks
        if not below.refines(grouping) or (top and not grouping.refines(top)):
            continue
        inside = [stratum for stratum in left if stratum.grouping.refines(grouping)]
        finer = [stratum for stratum in inside if stratum.grouping.size > grouping.size]
        if not inside or any(stratum in margins for stratum in inside):
            continue
        if chain and sum(stratum.width for stratum in inside) > max(grouping.size, 4):
            continue  # A few groups with many slopes are cheaper as columns than in every link.
        if not finer or (
            sum(stratum.size for stratum in finer) > FEW_COLUMNS
            and sum(s.width * (slots(s, grouping).max() + 1) for s in finer) <= MOST_SLOTS
            and grouping.size > MOST_SLOTS / 4
        ):
            chain.append((grouping, inside))
            left = [stratum for stratum in left if stratum not in inside]
    return Plan(chain, top, _sources(left, model.strata.by_effects))


def _sources(left: Sequence[Stratum], by_effects: list[list[Stratum]]) -> Sources:
    """Return, for each stratum that is `left` unabsorbed, the one whose columns it uses.

    A large random intercept is reparameterized onto a finer one that has few levels in each of its
    own. Without that, 440 subjects by 600 items take 1.7 times as long.
    """
    owners = {owner(stratum, parts, left) for parts in by_effects for stratum in parts}
    restricted = {stratum for parts in by_effects if len(parts) > 1 for stratum in parts}
    sources, coarsest = {}, dict[Stratum, Stratum]()
    for stratum in (stratum for stratum in left if stratum in owners):
        own, plain = stratum.grouping, stratum.values is None and stratum not in restricted
        finer = (
            source
            for source, last in (coarsest.items() if plain and own.size > FEW_COLUMNS else ())
            if last.grouping.refines(own) and slots(source, own).max() < WIDEST_BLOCK
        )
        sources[stratum] = next(finer, stratum)
        if plain:
            coarsest[sources[stratum]] = stratum
    return sources
