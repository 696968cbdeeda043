"""What an analysis of variance says in words, sorted by how much it matters."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from derive.display.printout import TIE, degrees, p_value
from derive.errors import listing
from derive.model.averaging import fixed_factors
from derive.model.design import Design
from derive.model.rewriting import formula_without
from derive.model.tokens import spelled
from numeric.analyses.anova_table.explanations import (
    choice_notes,
    layout_notes,
    layout_warnings,
    recommendation_notes,
)
from numeric.analyses.anova_table.information import information_warnings
from numeric.analyses.anova_table.records import Line, term_lines
from numeric.analyses.robust.unequal_variances import unequal_variance_note
from numeric.deferred import deferrable, later
from numeric.engine.cells import Cells
from numeric.engine.kernel import Kernel
from numeric.engine.responses import Responses
from numeric.inputs.checks.hints import numeric_factor_notes, reused_label_hints
from numeric.inputs.tables.labels import label_values


@dataclass(frozen=True)
class Remarks:
    """`warnings` can change a conclusion, `brief` notes are always shown, and `details` concern
    the tests that are shown only on request."""

    warnings: tuple[str, ...] = deferrable()
    brief: tuple[str, ...] = deferrable()
    details: tuple[str, ...] = deferrable()


def remarks_on(
    kernel: Kernel,
    responses: Responses,
    cells: Cells,
    lines: Sequence[Line],
    component_notes: Sequence[str],
) -> Remarks:
    def warnings() -> Iterator[str]:
        yield from (*cells.warnings, *_response_warnings(cells, lines))
        yield from (*numeric_factor_notes(kernel.design)[1], *layout_warnings(kernel))
        yield from reused_label_hints(kernel.design, cells)
        yield from _sphericity_warnings(kernel, lines)
        if not _is_constant(cells):
            yield from information_warnings(kernel, responses)
        yield from filter(None, [unequal_variance_note(kernel.design, cells)])

    def brief() -> Iterator[str]:
        yield from (*layout_notes(kernel), *cells.plain_notes)
        yield from numeric_factor_notes(kernel.design)[0]
        yield from recommendation_notes(kernel)
        if not _is_constant(cells):
            yield from _test_notes(kernel, term_lines(lines))
        yield from component_notes

    def details() -> Iterator[str]:
        said = recommendation_notes(kernel)
        yield from (note for note in choice_notes(kernel) if note not in said)
        if not _is_constant(cells):
            yield from _detail_notes(kernel, term_lines(lines))

    return Remarks(*(later(lambda f=f: _plain(f())) for f in (warnings, brief, details)))  # type: ignore[misc]


def _plain(notes: Iterable[str]) -> tuple[str, ...]:
    return tuple(note.replace(TIE, " ") for note in notes)


def _is_constant(cells: Cells) -> bool:
    return not cells.within.any() and np.ptp(cells.means) == 0


def _response_warnings(cells: Cells, lines: Sequence[Line]) -> Iterator[str]:
    if _is_constant(cells):
        yield "The response is constant, so there is nothing to test. Check the column."
        return
    residual, *groups = lines[len(term_lines(lines)) :]
    if residual.df and residual.ss == 0:
        yield (
            "The residual sum of squares is zero: the model fits every row exactly, so nothing "
            "can be tested against the error. Check for copied rows or coarse rounding."
        )
    elif flat := [line.term for line in groups if line.df and line.ss == 0]:
        yield (
            f"The sum of squares of {listing(flat)} is zero, so the tests take that variance as "
            "zero. Check for copied rows or coarse rounding."
        )


def _sphericity_warnings(kernel: Kernel, lines: Sequence[Line]) -> Iterator[str]:
    design = kernel.design
    failed = {t.term: t.sphericity for t in lines if t.sphericity and t.sphericity._fails}
    for name in dict.fromkeys(check.unit for check in failed.values()):
        terms = [design.model.term(term) for term, check in failed.items() if check.unit == name]
        units, first = design.grouping(design.model.term(name)), failed[terms[0].name]
        strata = [t for t in design.model.random_terms if design.grouping(t).refines(units)]
        named = {f for term in (*terms, *strata) for f in term.factors}
        factors = (f for f in fixed_factors(design.model) if f in named)
        varying = (f for f in factors if not units.refines(design.layout.grouping([f])))
        repeated = list(dict.fromkeys([*varying, *(c for term in terms for c in term.covariates)]))
        group = ":".join(map(spelled, design.model.term(name).factors))
        some = f", on the {first.units:,} that are complete" if first.units < units.size else ""
        free = _any_covariance(design, repeated, group)
        formula = formula_without(design.model, strata, free)
        yield (
            f"Sphericity fails for {listing(term.name for term in terms)} within {name}{some}: "
            "the differences between levels do not all vary alike, so p may be much too small. "
            "Use the corrected p below; or for a test that does not assume sphericity, write"
            + (f": {formula}" if formula else f" in place of the random terms of {name}: {free}")
        )


def _any_covariance(design: Design, repeated: Sequence[str], group: str) -> str:
    """Return the term that lets a unit's measurements have any covariance."""
    factors, layout = design.model.factors, design.layout
    if len(repeated) == 1 and repeated[0] in factors and layout.rows == layout.size:
        return f"us({spelled(repeated[0])}|{group})"
    effects = (
        name
        if name not in factors
        else f"factor({spelled(name)})"
        if _has_numbers(design, name)
        else spelled(name)
        for name in repeated
    )
    return f"({'*'.join(effects)}|{group})"


def _has_numbers(design: Design, factor: str) -> bool:
    labels = design.layout.labels[design.layout.factors.index(factor)]
    return len(label_values(list(map(str, labels)))) == len(labels)


def _test_notes(kernel: Kernel, lines: Sequence[Line]) -> Iterator[str]:
    lost = [kernel.recommended[line.term] for line in lines if not line.recommended]
    for cause in dict.fromkeys(test.undefined for test in lost if test.plan.method):
        names = [test.term.name for test in lost if test.plan.method and test.undefined == cause]
        yield f"{listing(names, 99)}: no test, because {cause}."
    sizes = {t.term: t.eta_squared for t in lines if t.recommended and not t.random}
    if 0 < len(lacking := [name for name, size in sizes.items() if size is None]) < len(sizes):
        yield (
            f"No partial eta squared for {listing(lacking, 12)}: it needs a test against one error "
            "sum of squares. contrasts gives the effects in the response's units."
        )
    rough = [
        line.term
        for line in lines
        if line.classical and not line.classical.exact and line.recommended
        if kernel.recommended[line.term].plan.exact
    ]
    for line in lines:
        df = line.recommended.df1 if line.recommended else line.df
        if line.classical and line.df < df:
            yield (
                f"The sum of squares and classical p of {line.term} cover only {line.df:,} of the "
                f"{df:,} df that its test does."
            )
        elif line.df > df or (
            line.df < df and (line.random or kernel.recommended[line.term].plan.from_table)
        ):
            yield (
                f"{line.term} has {line.df:,} df in the table and {df:,} in its test, which is "
                "adjusted for the other terms in a different way."
            )
    if lopsided := [name for name in rough if kernel.plain[name].lopsided]:
        yield (
            f"The sum of squares and classical p of {listing(lopsided, 12)} weigh other factors' "
            "levels unequally, so an interaction can move them. The recommended test does not."
        )
    if rough := [name for name in rough if name not in lopsided]:
        yield (
            "Classical p is the usual F test that the expected mean squares suggest. For "
            f"{listing(rough, 12)} it is only approximate."
        )


def _detail_notes(kernel: Kernel, lines: Sequence[Line]) -> Iterator[str]:
    if any(line.test and line.test.randomized for line in lines):
        yield (
            "A randomized test pads the data with noise made from the residuals. The draw is fixed "
            "by the data, whatever their order, labels or units; trying seeds voids the test."
        )
    for line in lines:
        if both := line.both_sides:
            yield (
                f"{line.term}: the synthesized denominator is not positive, so the classical test "
                f"has no p-value. With sums on both sides, F = {both.F:.2f} on "
                f"{degrees(both.df1).text} and {degrees(both.df2).text} df, "
                f"p = {p_value(both.p).text} (approximate)."
            )
        elif kernel.plain[line.term].denominator and line.recommended and not line.classical:
            yield f"{line.term}: no classical test, because its denominator is zero on these data."
        draws = line.test.draws if line.test else None
        if draws and (draws.total_padding or 0) >= 0.5:
            yield (
                f"{line.term}: {draws.total_padding:.0%} of the variance in the equalized test is "
                "padding, so it has little power here, and a large p is weak evidence of no effect."
            )
        if draws and draws._disagree:
            yield (
                f"{line.term}: the draws disagree. {draws.rejecting:.0%} of them reject at "
                f"{draws.alpha:g} and the rest do not, so the equalized test's verdict owes "
                "something to chance."
            )
