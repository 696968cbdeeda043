"""A model on a layout: the nesting that its labels show, its groupings and its empty cells."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, islice, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from derive.errors import LimitError, listing
from derive.model.correlations import STRUCTURES
from derive.model.layout import Codes, Grouping, Layout
from derive.model.terms import RESIDUAL, Model, Term

MAX_ERROR_GROUPS = 100
"""Each has a line in the table, and a term in each expected mean square."""


@dataclass(frozen=True, eq=False)
class Design:
    """Made by `make_design`. `model` has the detected nesting, which `nesting_notes` report."""

    model: Model
    layout: Layout
    nesting_notes: tuple[str, ...]

    def grouping(self, term: Term) -> Grouping:
        """The term's incidence matrix Z: the level of the term that each cell has."""
        return self.layout.grouping(term.factors)

    def columns(self, term: Term, centred: bool | Collection[str] = False) -> NDArray[Any]:
        """The cells x k array whose columns c give the term's model matrix, ``diag(c) Z``.

        `centred` says which covariates are measured from their means: all, none, or those named.
        """
        if isinstance(centred, bool):
            centred = term.covariates if centred else ()
        named = [centred] if isinstance(centred, str) else centred
        return self.layout.columns(term.covariates, [*named, *term.shifted])

    def level_counts(self, factor: str, parents: Sequence[str] | None = None) -> Codes:
        """For each cell, how many levels `factor` has under that cell's parents, or these."""
        parents = self.model.parents(factor) if parents is None else parents
        above, own = self.layout.grouping(parents), self.layout.grouping((*parents, factor))
        return np.bincount(above.codes[own.members])[above.codes]

    def covariance_parts(self, term: Term) -> list[tuple[Grouping, Codes]]:
        """``Z G Z'`` as a sum: over the parts, ``1 / divisor[c]`` where cells share a group.

        This is ``G``, a product of centring matrices ``I - J/a``, multiplied out. A divisor
        carries its sign. An unrestricted term has the one part ``(Z, 1)``.
        """
        parts = []
        for order in range(len(term.centred) + 1):
            for averaged in combinations(term.centred, order):
                divisor = np.full(self.layout.size, (-1) ** order)
                for factor in averaged:
                    divisor *= self.level_counts(factor)
                parents = [parent for factor in averaged for parent in self.model.parents(factor)]
                kept = [f for f in dict.fromkeys([*term.factors, *parents]) if f not in averaged]
                parts.append((self.layout.grouping(kept), divisor))
        return parts

    @cached_property
    def error_groups(self) -> dict[str, NDArray[np.bool_]]:
        """The cells of each group that has its own error variance in the table, by its name.

        Correlated errors have none: the table is then that of independent errors.
        """
        factors = self.model.errors.groups
        if not factors or self.model.errors.correlation:
            return {}
        groups = self.layout.grouping(factors)
        if groups.size > MAX_ERROR_GROUPS:
            raise too_many_groups(self.model, groups.size)
        return {
            error_name(self.layout.cell(cell, factors)): groups.codes == number
            for number, cell in enumerate(groups.members)
        }

    @property
    def components(self) -> tuple[str, ...]:
        """The names of the table's variance components, the errors' last."""
        return (
            *(term.name for term in self.model.random_terms),
            *(self.error_groups or [RESIDUAL]),
        )

    def outside(self, group: str) -> Grouping:
        """A level for each cell outside a group of errors, and one for all the cells in it."""
        inside = self.error_groups[group]
        return Grouping(np.where(inside, 0, np.cumsum(~inside)), 1 + int((~inside).sum()))

    @cached_property
    def error_term(self) -> Term | None:
        """The random term with one level for each row, whose variance adds to the error's.

        Weights tell the two apart, as in a meta-analysis, and so may an error structure.
        """
        if self.model.errors.has_parameters:
            return None
        weights = self.layout.weights
        if self.layout.rows != self.layout.size or (weights is not None and (weights != 1).any()):
            return None
        candidates = [
            term
            for term in self.model.random_terms
            if self.grouping(term).size == self.layout.size
            and not (term.centred or term.covariates)
        ]
        return candidates[0] if candidates else None

    @property
    def error_weights(self) -> dict[str, float]:
        """The error variance, with that of the term that it cannot be told from; or the groups'."""
        twin = [] if self.error_term is None else [self.error_term.name]
        return dict.fromkeys(self.error_groups or [*twin, RESIDUAL], 1.0)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What a reader should know: the formula's notes, nesting, lone levels, empty cells."""
        terms = self.model.terms
        lone = [
            f"{factor} has only one level, so it has no df and no test. Drop it from the model."
            for factor in self.model.factors
            if self.layout.grouping([factor]).size == 1
            and any(factor in term.factors and not term.covariates for term in terms)
        ]
        finest: dict[frozenset[str], Term] = {}
        for term in terms:
            if not any(other.contains(term) for other in terms):
                finest.setdefault(frozenset(term.factors), term)
        gappy = [note for term in finest.values() if (note := self._empty_cells(term))]
        return (*self.model.notes, *self.nesting_notes, *self._error_notes(), *lone, *gappy)

    def _error_notes(self) -> Iterator[str]:
        errors = self.model.errors
        if errors.weights is not None:
            yield (
                f"A row's error variance is divided by its weight, {errors.weights}. The error "
                "variance shown, and any total or share, is that of a row of weight 1."
            )
        if errors.occasion is not None:
            labels = self.layout.labels[self.layout.factors.index(errors.occasion)]
            kind = STRUCTURES[str(errors.correlation)].description
            steps = ", in that order and one step apart" if errors.needs_order else ""
            yield (
                f"The errors of each {':'.join(errors.unit)} are correlated "
                f"({kind}). The occasions are {errors.occasion} "
                f"= {listing(labels, most=24)}{steps}."
            )

    def _empty_cells(self, term: Term) -> str | None:
        crossed = self.model.crossed(term)
        if len(crossed) < 2:
            return None
        parents = sorted({parent for factor in crossed for parent in self.model.parents(factor)})
        families = self.layout.grouping(parents).members
        sizes = [self.level_counts(factor)[families].astype(float) for factor in crossed]
        possible, occupied = int(np.prod(sizes, axis=0).sum()), self.grouping(term).size
        if possible <= occupied:
            return None
        note = f"Empty cells: {possible - occupied:,} of the {possible:,} in {term.name}"
        if parents or possible > 10_000:
            return note + "."
        seen = {self.layout.cell(cell, term.factors) for cell in self.grouping(term).members}
        labels = [self.layout.labels[self.layout.factors.index(f)] for f in term.factors]
        empty = (cell for cell in product(*labels) if cell not in seen)
        named = [f"({', '.join(map(str, cell))})" for cell in islice(empty, 4)]
        return f"{note}, {'namely' if possible - occupied <= 4 else 'such as'} {listing(named)}."


def error_name(levels: Sequence[Any]) -> str:
    """The name of the error variance of the group with these levels."""
    return f"{RESIDUAL}[{':'.join(map(str, levels))}]"


def too_many_groups(model: Model, count: int) -> LimitError:
    return LimitError(
        f"{model.errors.written['groups']} has {count:,} groups, and a table can have "
        f"{MAX_ERROR_GROUPS} error variances. Merge groups, or use fit."
    )


def make_design(model: Model, layout: Layout) -> Design:
    """Put a model on a layout, taking in any nesting that only the labels show.

    A factor is nested in a coarser one that is constant within its levels. A random
    interaction can be too, as whole plots ``block:plot`` are in the treatment that each was
    given. A fixed interaction that determines another factor is aliased with it, not nested.
    Factors are compared only if they are in terms with the same covariates.
    """
    single = {factor: layout.grouping([factor]) for factor in model.factors}

    families: dict[tuple[str, ...], set[str]] = {}
    for term in model.terms:
        families.setdefault(term.covariates, set()).update(term.factors)

    def coarser(factors: tuple[str, ...]) -> set[str]:
        grouping = layout.grouping(factors)
        peers = {f for family in families.values() if family.issuperset(factors) for f in family}
        return {
            f for f in peers if 1 < single[f].size < grouping.size and grouping.refines(single[f])
        }

    parents = {factor: coarser((factor,)) for factor in model.factors}
    nesting = [
        (child, parent)
        for child in model.factors
        for parent in parents[child]
        if (parent, child) not in model.nesting
    ]
    determines = {}
    for term in model.terms:
        found = term.determines.union(*(parents[factor] for factor in term.factors))
        determines[term.name] = found | coarser(term.factors) if term.random else found
    nested = model.nested(nesting, determines)
    notes = [
        f"Nesting found in the labels: each level of {term.name} lies within one level of "
        f"{listing(outer)}, so it is analysed as nested."
        for term in nested.terms
        if (outer := _new_parents(nested, term))
    ]
    return Design(replace(nested, terms=_parents_first(nested)), layout, tuple(notes))


def _new_parents(model: Model, term: Term) -> list[str]:
    """The factors that the term is found to be nested in, unless a margin of it already is."""
    own = set(term.factors)
    margins = [
        other
        for other in model.terms
        if set(other.factors) < own
        or (set(other.factors) == own and len(other.covariates) < len(term.covariates))
    ]
    known = own.union(*(other.determines for other in margins))
    return [factor for factor in model.factors if factor in term.determines - known]


def _parents_first(model: Model) -> tuple[Term, ...]:
    """The written order, but with a detected parent before its child, as ``A/B`` would have it."""
    ordered: list[Term] = []
    for term in model.terms:
        children = (
            index
            for index, earlier in enumerate(ordered)
            if earlier.contains(term) and not set(term.factors) < set(earlier.factors)
        )
        ordered.insert(next(children, len(ordered)), term)
    return tuple(ordered)
