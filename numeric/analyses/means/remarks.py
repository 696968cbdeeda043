"""What a table of contrasts says in words."""

from collections.abc import Iterator, Sequence

from derive.display.printout import WarningNote
from derive.errors import listing
from derive.model.design import Design
from derive.model.terms import Term
from numeric.analyses.means.guaranteed import MAX_CALIBRATED, Guarantees
from numeric.analyses.means.inference import Inference
from numeric.analyses.means.level_order import other_order
from numeric.analyses.means.reference_grid import ReferenceGrid
from numeric.analyses.means.result import Estimate
from numeric.analyses.means.weights import Levels
from numeric.progress import track

ADJUSTMENTS = {
    "tukey": "Tukey's method: the p-values and intervals hold exactly for all {count} together.",
    "tukey-kramer": (
        "Tukey-Kramer method for {count}. Their variances or error terms differ, or are not exact, "
        "so the joint level is approximate."
    ),
    "dunnett": "Dunnett's method: the p-values and intervals hold exactly for {count} together.",
    "approximate dunnett": (
        "Dunnett's method for {count}, at their estimated correlations. They have no one exact "
        "error term, so the joint level is approximate."
    ),
    "holm": "Holm's p-values and Bonferroni's intervals, for {count} together.",
    "none": "The p-values and intervals are not adjusted for the {count}.",
}
_LEAST_SHARE = 0.8
"""An interval that loses over a fifth of the information is warned of."""
_DF = {
    "satterthwaite": "Satterthwaite's df",
    "kenward-roger": "Kenward and Roger's standard errors and df",
}


def design_notes(
    design: Design, term: Term, averaged: Sequence[str], grid: ReferenceGrid
) -> Iterator[str]:
    model, kind = design.model, "slopes" if term.covariates else "means"
    yield from filter(None, [model.convention()])
    if averaged:
        yield f"The {kind} are averaged over {listing(averaged)}, with equal weights."
    if values := [f"{x} = {listing(f'{v:.10g}' for v in own)}" for x, own in grid.values.items()]:
        yield f"The {kind} are at {'; '.join(values)}."
    chosen = {e.name for e in model.covariates.expressions if e.columns[0] in grid.values}
    held = [
        name + (f" = {centre[0]:.6g}" if len(centre) == 1 else "")
        for name, centre in design.layout.centres.items()
        if name not in (*term.covariates, *chosen)
        if any(name in other.covariates for other in model.fixed_terms)
    ]
    if held:
        each = "Each other" if values else "Each"
        yield f"{each} covariate is at its mean over the rows: {listing(held, 12)}."
    own = set(term.covariates)
    finer = [
        other.name
        for other in model.fixed_terms
        if other.contains(term)
        or (own < set(other.covariates) - (chosen - own) and term.determines <= other.determines)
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


def family_notes(inference: Inference, within: str | None) -> Iterator[str]:
    """Yield notes on the adjustment, and on what trends, weights and margins mean."""
    options, method, size = inference.options, inference.method, inference.size
    if inference.most > 1:
        scope = f" in each level of {within}" if within else ""
        key = "approximate dunnett" if method == "dunnett" and not inference.exact else method
        note = ADJUSTMENTS[key].format(count=f"{inference.most:,} contrasts{scope}")
        if inference.error > 1e-5:
            note += f" The integration error is within {inference.error:.2%} of each p."
        yield note
    if options.trend:
        yield (
            "Each trend is the leading coefficient of a polynomial of its degree, fitted to the "
            "means with equal weights. The linear one is the change for each unit of the levels."
        )
    names = inference.lines.names[size:]
    if uneven := listing(names[row] for row in inference.totals[size:].nonzero()[0]):
        yield f"The weights of {uneven} do not sum to zero, so the overall mean enters."
    if options.margins:
        yield (
            f"A contrast is within the margins if its {100 * options.level:.10g}% interval is: "
            f"that is a one-sided test against each margin at {50 * inference.alpha:.10g}%."
        ) + " For the usual 5%, give a level of 0.9." * (options.level == 0.95)


def guarantee_notes(lines: Sequence[Estimate], guarantees: Guarantees) -> Iterator[str]:
    """Yield notes on the guaranteed intervals, all of which this works out."""
    if guarantees.inference.options.guaranteed is False:
        return
    rough = [line for line in lines if line.se and not line.exact]
    if sum(bool(line.guaranteed) for line in track(rough, "Intervals")):
        yield (
            "A guaranteed interval covers at least its level, whatever the variances. It has an "
            "estimate of its own."
        ) + " Those of the contrasts hold together, by Bonferroni's method." * guarantees.adjusted
        shares = zip(lines, guarantees.efficiencies(), strict=True)
        if poor := {line.name: s for line, s in shares if line.guaranteed and s < _LEAST_SHARE}:
            yield WarningNote(
                f"For {listing(sorted(poor, key=poor.__getitem__), 4)}, the guaranteed interval "
                f"uses as little as {min(poor.values()):.0%} of the information, at the fitted "
                "variances. Its weights are fixed, so it may leave out what lies between blocks "
                "or units. The approximate interval uses all of it."
            )
    if lacking := [line.name for line in rough if not line.guaranteed]:
        cause = (
            "One needs an exact calibrated test: a mean square for each variance that enters the "
            "line, no dependence on the covariances of random effects, and at most "
            f"{MAX_CALIBRATED} such lines."
        )
        if guarantees.structure.fixed.design.model.errors.correlation:
            cause = (
                "With correlated errors, only a contrast of a term that has the calibrated "
                "Kenward-Roger test gets one."
            )
        yield f"No guaranteed interval for {listing(lacking, 4)}. {cause}"


def error_notes(lines: Sequence[Estimate], method: str, converged: bool) -> list[str]:
    """Return notes on where the lines' standard errors come from, and why any is missing."""
    notes, df = [], _DF[method]
    if squares := list(dict.fromkeys(line.against for line in lines if line.against)):
        notes.append(f"Exact lines use the mean square of {' or of '.join(squares)}.")
    if any(line.se is not None and not line.exact for line in lines):
        notes.append(
            "Approximate lines have no single mean square that gives an exact t. They use "
            f"generalized least squares at the REML variances, with {df}."
        )
    if lost := [line.name for line in lines if line.estimate is None]:
        notes.append(
            f"Not estimable: {listing(lost, most=4)}. Each needs the mean of an empty cell, or is "
            "confounded with another fixed term."
        )
    bare = [line.name for line in lines if line.estimate is not None and line.se is None]
    if bare and converged:
        notes.append(
            f"No standard error for {listing(bare, most=4)}: it needs a variance that this layout "
            "cannot estimate, as when treatments are not replicated."
        )
    if flat := [line.name for line in lines if line.se == 0]:
        notes.append(
            f"No test or interval for {listing(flat, most=4)}: its variance is put at zero."
        )
    return notes
