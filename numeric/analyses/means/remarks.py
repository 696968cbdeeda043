"""What a table of contrasts says in words."""

from collections.abc import Iterator, Sequence

from derive.errors import listing
from derive.model.design import Design
from derive.model.terms import Term
from numeric.analyses.means.guaranteed import MAX_CALIBRATED
from numeric.analyses.means.level_order import other_order
from numeric.analyses.means.result import Estimate
from numeric.analyses.means.weights import Levels

ADJUSTMENTS = {
    "tukey": "Tukey's method: the p-values and intervals hold exactly for all {count} together.",
    "tukey-kramer": (
        "Tukey-Kramer method for {count}. Their variances or error terms differ, or are not exact, "
        "so the joint level is approximate."
    ),
    "holm": "Holm's p-values and Bonferroni's intervals, for {count} together.",
    "none": "The p-values and intervals are not adjusted for the {count}.",
}


def design_notes(design: Design, term: Term, averaged: Sequence[str]) -> Iterator[str]:
    model, kind = design.model, "slopes" if term.covariates else "means"
    yield from filter(None, [model.convention()])
    if averaged:
        yield f"The {kind} are averaged over {listing(averaged)}, with equal weights."
    held = [
        name + (f" = {centre[0]:.6g}" if len(centre) == 1 else "")
        for name, centre in design.layout.centres.items()
        if name not in term.covariates and any(name in t.covariates for t in model.fixed_terms)
    ]
    if held:
        yield f"Each covariate is at its mean over the rows: {listing(held, 12)}."
    own = set(term.covariates)
    finer = [
        other.name
        for other in model.fixed_terms
        if other.contains(term)
        or (own < set(other.covariates) and term.determines <= other.determines)
    ]
    if finer:
        yield (
            f"The model also has {listing(finer)}, so the differences in {term.name} are averages "
            "that need not hold at each level."
        )


def order_warnings(levels: Levels) -> Iterator[str]:
    """For weights that go by the order of the levels."""
    for labels in zip(*levels.labels, strict=True):
        if natural := other_order(used := list(dict.fromkeys(labels))):
            yield (
                f"The weights follow the labels' order as text ({listing(used, 12)}), but their "
                f"natural order may be {listing(natural, 12)}. Give each weight with its level, as "
                f"{{{levels.names[0]!r}: 1}} ({levels.names[0]}=1 on the command)."
            )


def df_warnings(lines: Sequence[Estimate]) -> Iterator[str]:
    if poor := [line.name for line in lines if line.df is not None and line.df < 0.99]:
        yield (
            f"Satterthwaite's df is under 1 for {listing(poor, 4)}, as a variance is poorly known. "
            "The approximate interval and p then mean little: use the guaranteed interval."
        )


def guarantee_notes(lines: Sequence[Estimate], adjusted: bool) -> Iterator[str]:
    rough = [line for line in lines if line.se and not line.exact]
    if any(line.guaranteed for line in rough):
        yield (
            "A guaranteed interval covers at least its level, whatever the variances. Its estimate "
            "has weights that the layout alone fixes."
        ) + " Those of the contrasts hold together, by Bonferroni's method." * adjusted
    if lacking := [line.name for line in rough if not line.guaranteed]:
        yield (
            f"No guaranteed interval for {listing(lacking, 4)}. One needs an exact calibrated "
            "test: a mean square for each variance that moves the line, no dependence on the "
            f"covariances of random effects, and at most {MAX_CALIBRATED} such lines."
        )


def error_notes(lines: Sequence[Estimate]) -> list[str]:
    notes = []
    if squares := list(dict.fromkeys(line.against for line in lines if line.against)):
        notes.append(f"Exact lines use the mean square of {' or of '.join(squares)}.")
    if any(line.se is not None and not line.exact for line in lines):
        notes.append(
            "Approximate lines have no single mean square that gives an exact t. They use "
            "generalized least squares at the REML variances, with Satterthwaite's df."
        )
    if lost := [line.name for line in lines if line.estimate is None]:
        notes.append(
            f"Not estimable: {listing(lost, most=4)}. Each needs the mean of an empty cell, or is "
            "confounded with another fixed term."
        )
    if bare := [line.name for line in lines if line.estimate is not None and line.se is None]:
        notes.append(
            f"No standard error for {listing(bare, most=4)}: it needs a variance that this layout "
            "cannot estimate, as when treatments are not replicated."
        )
    if flat := [line.name for line in lines if line.se == 0]:
        notes.append(
            f"No test or interval for {listing(flat, most=4)}: its variance is put at zero."
        )
    return notes
