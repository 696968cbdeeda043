"""The tables in which `verify` shows its verdicts and their evidence."""

from collections.abc import Iterator, Sequence

from derive.algebra.symbolic import Condition, Witness
from derive.calls.verification.verdicts import Findings, Line, Ranks, Verdict
from derive.display.formulas import (
    formula,
    in_text,
    joined,
    quotient,
    source_cell,
    variance,
    words,
)
from derive.display.letters import letters_beside, relettered
from derive.display.printout import TIE, Cell, Math, Printout, Table
from derive.display.shorthand import Shorthand, rough
from derive.errors import listing
from derive.model.terms import is_error
from derive.options import SS_NAMES
from derive.theory.plan import Plan

Row = tuple[Cell, ...]

_FEW_PAIRS = 10

_LEGEND = (
    "In the identities, A and B are the forms of sums of squares, m is the mean, V the covariance "
    "and V_k one component's part of it. SS / scale is a chi-square just when A V A = scale A, and "
    "two sums of squares are independent just when A V B = 0. Each was checked for every V_k in "
    "exact arithmetic."
)


def printout_of_findings(found: Findings, notes: Sequence[str]) -> Printout:
    write = Shorthand(found.rows, found.aliases)
    lines = found.lines.values()
    errors = "unequal variances" if found.model.errors.groups else "the covariance within units"
    S = letters_beside(found.model).get("S", Math("S", "S")).text
    tables = [
        Table(
            "Sums of squares",
            ("Term", "df", "Scaled chi-square", "Scale, in A V A = scale A"),
            tuple(_law(write, line) for line in lines),
        ),
        Table("Non-centrality", ("Term", "m'Am / scale"), tuple(_noncentralities(write, found))),
        Table("Independence", ("Pair", "Independent", "Identity"), tuple(_pairs(found))),
        Table("Witnesses", ("Of", "Component k", "Evidence"), tuple(_witnesses(found))),
        Table(
            f"Conditions on the {found.varying}",
            ("Claim", "Holds", found.varying.capitalize()),
            tuple(_conditions(found)),
        ),
        Table(
            f"The usual F tests, with {errors}",
            ("Term", "Against", "Exact", "Covariance"),
            tuple((name, s.against, *when(s.condition)) for name, s in found.survivals.items()),
        ),
        Table(
            "Box's epsilon",
            ("Term", f"tr(A {S})^2 / (df tr(A {S} A {S}))"),
            tuple(_epsilons(found)),
        ),
        Table("Ranks", ("Term", "Wald's rank", "Parameters"), tuple(_ranks(write, found))),
        Table(
            "Tests",
            ("Term", "Exact test", "df1", "df2", "Against the variances of"),
            tuple(
                _test(write, p) for plan in found.recommended.values() for p in (plan, *plan.parts)
            ),
        ),
        Table(
            "Khuri's equalized tests",
            ("Term", "Exact test", "df1", "df2", "Against"),
            tuple(
                _test(write, plan) for plan in found.plans.values() if plan.method == "equalized"
            ),
        ),
        Table(
            "Stages of the equalized tests",
            ("Term", "Equalizes", "Padding rank", "Noise df"),
            tuple(
                (name, stage.term.name, *map(write.value, (stage.padding_rank, stage.noise_df)))
                for name, plan in found.plans.items()
                for stage in plan.stages
            ),
        ),
    ]
    residual_df = in_text(write.short(found.residual_df))
    residual = f"Wald's test needs a positive rank, and has {residual_df} residual df."
    return Printout(
        f"Verification, {SS_NAMES[found.ss]}: {found.model.formula}",
        (*(table for table in tables if table.rows), *write.tables),
        (
            _LEGEND,
            *witness_notes(found, _all_witnesses(found)),
            residual,
            *_reasons(found),
            *write.notes,
            *notes,
        ),
        _flat(found),
    )


def _unless(verdict: Verdict) -> Cell:
    """Return 'always', 'no', or the variances that must be zero for an identity to hold."""
    if verdict.holds:
        return "always"
    if any(map(is_error, verdict.offenders)):
        return "no"
    zeros = [*map(variance, verdict.offenders), Math("0", "0")]
    chain = joined(zeros, f" ={TIE}", " = ")
    return Math(f"if {chain.text}", rf"\text{{if }} {chain.latex}")


def _law(write: Shorthand, line: Line) -> Row:
    if line.always is None:
        return line.name, "0", "no df", ""
    offenders = line.always.offenders
    when = (
        "under its null"
        if offenders == (line.name,) and not is_error(line.name)
        else _unless(line.always)
    )
    scale = "" if any(map(is_error, offenders)) else write.expectation(line.scale(offenders))
    return line.name, write.value(line.df), when, scale


def _noncentralities(write: Shorthand, found: Findings) -> Iterator[Row]:
    for line in found.lines.values():
        if line.always and line.fixed_terms and not any(map(is_error, line.always.offenders)):
            scale = write.expectation(line.scale(line.always.offenders))
            yield line.name, quotient(write.fixed(line.fixed, line.fixed_terms, line.df), scale)


def _pairs(found: Findings) -> Iterator[Row]:
    pairs = {p: v for p, v in found.pairs.items() if all(found.lines[name].always for name in p)}
    shown = {p: v for p, v in pairs.items() if len(pairs) <= _FEW_PAIRS or not v.holds}
    holds, fails = Math("A V B = 0", "AVB = 0"), "see the witness"
    for pair, verdict in shown.items():
        yield ", ".join(pair), _unless(verdict), holds if verdict.holds else fails
    if len(shown) < len(pairs):
        yield f"all {len(pairs) - len(shown)}{' other' * bool(shown)} pairs", "always", holds


def _claims(found: Findings) -> Iterator[tuple[str, bool, Verdict]]:
    """Yield each verdict with its subject, and whether that is a pair."""
    yield from ((name, False, line.always) for name, line in found.lines.items() if line.always)
    yield from ((", ".join(pair), True, verdict) for pair, verdict in found.pairs.items())


def _witnesses(found: Findings) -> Iterator[Row]:
    for subject, is_pair, verdict in _claims(found):
        for witness in verdict.witnesses:
            yield subject, witness.component, evidence(witness, is_pair)


def evidence(witness: Witness, is_pair: bool) -> Cell:
    if witness.quantity is not None:
        return joined(
            [relettered(witness.quantity), Shorthand.whole(witness.value)], f" ={TIE}", " = "
        )
    if witness.weights:
        weights = [(formula(weight), formula(df)) for weight, df in witness.weights]
        text = listing(f"{weight.text} on {df.text} df" for weight, df in weights)
        latex = r",\allowbreak\ ".join(
            rf"{w.latex}\text{{ on }}{df.latex}\text{{ df}}" for w, df in weights
        )
        lead = Math("A V_k has weights", r"A V_k\text{ has weights }\allowbreak")
        if is_pair:
            shared = r"\text{the part shared with }B\text{ in }\allowbreak"
            lead = Math(f"the part shared with B in {lead.text}", f"{shared} {lead.latex}")
        return joined([relettered(lead), Math(text, latex)], " ", " ")
    location = ", ".join(f"({','.join(map(str, cell))})" for cell in witness.cells)
    usual, value = "(A V_k B)" if is_pair else "(A V_k A - c_k A)", rough(witness.value)
    matrix = relettered(Math(usual, usual))
    return Math(
        f"{matrix.text}[{location}] {value.text}", f"{matrix.latex}_{words(location)} {value.latex}"
    )


def _all_witnesses(found: Findings) -> list[tuple[str, Witness]]:
    return [(subject, w) for subject, _, verdict in _claims(found) for w in verdict.witnesses]


def witness_notes(found: Findings, witnesses: Sequence[tuple[str, Witness]]) -> Iterator[str]:
    """Yield notes on how to read these witnesses, each of which comes with its subject."""
    entries = [(subject, witness) for subject, witness in witnesses if witness.cells]
    if entries:
        labels = ",".join(found.label_names)
        yield (
            f"A witness is the entry for two cells ({labels}) of a matrix "
            "that would have to be zero; c_k is the component's EMS coefficient."
        )
    if found.epsilon and any(witness.quantity for _, witness in witnesses):
        yield (
            "A witness would have to be zero. It is given up to a positive factor, for unit "
            "vectors x and z in the ranges of the forms."
        )
    points = dict.fromkeys(witness.at for _, witness in entries if witness.at)
    for point in points:
        subjects = dict.fromkeys(f"[{s}]" for s, witness in entries if witness.at == point)
        which = f" of {listing(subjects, most=len(entries))}" if len(points) > 1 else ""
        values = ", ".join(f"{symbol.name}{TIE}={TIE}{value}" for symbol, value in point)
        yield f"The witnesses{which} are taken at {values}."
    if points and not found.model.covariates:
        yield "A verdict is about all counts at once. Special counts may allow more."


def _conditions(found: Findings) -> Iterator[Row]:
    claims = []
    for name, line in found.lines.items():
        claims.append((f"{name} is always a chi-square", line.always))
        if line.under_null is not line.always:
            claims.append((f"{name} is one under its null", line.under_null))
    claims += [(f"{a} and {b} are independent", v) for (a, b), v in found.pairs.items()]
    for claim, verdict in claims:
        if verdict and verdict.condition:
            yield claim, *when(verdict.condition)


def when(condition: Condition | None) -> tuple[str, Cell]:
    """Return words such as 'just when', and the equations that follow them."""
    if condition is None or not condition.equations:
        return "always" if condition is None else "never", ""
    return "just when" if condition.necessary else "at least when", _equations(condition)


def _equations(condition: Condition) -> Math:
    """Return the equations as text, with those that share a side in one chain."""
    chains: list[list[Math]] = []
    for equation in condition.equations:
        sides = list(map(formula, equation))
        linked = [chain for chain in chains if not set(chain).isdisjoint(sides)]
        merged = {side for chain in (*linked, sides) for side in chain}
        chains = [chain for chain in chains if chain not in linked]
        chains.append(sorted(merged, key=lambda side: (side.text.isdecimal(), side.text)))
    written = (joined(chain, f" ={TIE}", " = ") for chain in chains)
    return joined(written, " and ", r"\text{ and }")


def _epsilons(found: Findings) -> Iterator[Row]:
    for value in dict.fromkeys(found.epsilon.values()):
        names = (name for name, other in found.epsilon.items() if other == value)
        yield ", ".join(names), Shorthand.whole(value)


def _ranks(write: Shorthand, found: Findings) -> Iterator[Row]:
    for name in (name for name in found.lines if name in (*found.ranks, *found.confounding)):
        rank = found.ranks.get(name)
        if name in found.confounding:
            stand_ins = found.confounding[name]
            said = "variance identifiable"
            if stand_ins is not None:
                said = f"variance confounded with {listing(stand_ins) or 'the fixed effects'}"
        else:
            said = _estimability(found.ranks[name])
        yield name, write.value(rank.wald) if rank else "", said


def _estimability(rank: Ranks) -> str:
    if rank.is_estimable:
        return "estimable" if rank.estimable != 0 else "no df"
    if not rank.marginal:
        return f"marginal means not estimable; {in_text(rank.estimable)} df of other contrasts are"
    complete = "" if rank.complete is None else f" of {in_text(rank.complete)}"
    return f"{in_text(rank.estimable)}{complete} df estimable"


def _test(write: Shorthand, plan: Plan) -> Row:
    if not plan.exact:
        return plan.term.name, "none known; approximate F only" if plan.name else "none", "", "", ""
    method = f"{plan.name}{', randomized' * plan.randomized}"
    name = plan.term.name if plan.stratum is None else f"{plan.term.name}, in {plan.stratum}"
    df2 = "" if plan.df2 is None else write.value(plan.df2)
    return name, method, write.value(plan.df1), df2, plan.against or ""


def _reasons(found: Findings) -> Iterator[str]:
    for name, plan in found.recommended.items():
        if plan.obstacles:
            tested = f" Null hypothesis: {plan.hypothesis(found.ss)}." if plan.exact else ""
            yield f"{name}: {'; '.join(plan.obstacles)}.{tested}"


def _flat(found: Findings) -> Table:
    def word(verdict: Verdict | None) -> str:
        return "" if verdict is None else str(verdict.holds).lower()

    rows = []
    for name, line in found.lines.items():
        plan = found.plans.get(name)
        pairs = (
            pair for pair, verdict in found.pairs.items() if name in pair and not verdict.holds
        )
        dependent = "; ".join(second if first == name else first for first, second in pairs)
        test: Row = (plan.name or "", str(plan.exact).lower()) if plan else ("", "")
        best = found.recommended.get(name)
        test += (best.name or "", str(best.exact).lower()) if best else ("", "")
        verdicts = word(line.always), word(line.under_null)
        rows.append((name, source_cell(line.df), *verdicts, dependent, *test))
    columns = ("term", "df", "chi_square", "null_chi_square", "dependent_on", "method", "exact")
    return Table("", (*columns, "recommended_method", "recommended_exact"), tuple(rows))
