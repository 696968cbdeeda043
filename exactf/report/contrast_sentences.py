"""Contrasts in words: each one's direction, size and interval, in the response's units."""

from collections import Counter
from collections.abc import Iterator, Sequence
from math import isfinite

from derive.display.printout import TIE, figure, p_value, with_limits
from derive.errors import listing
from exactf.plots.sources import data_of, response_name
from numeric.analyses.means.result import Contrasts, Estimate
from numeric.inputs.tables.labels import label_values

_MOST_LINES, _MOST_PAIRS, _LARGEST = 12, 3, 3
_NO_INTERVAL = "with no interval, as these data do not give its error"


def cited_p(p: float) -> str:
    text = p_value(p).text
    return f"p{TIE}<{TIE}{text[1:]}" if text.startswith("<") else f"p{TIE}={TIE}{text}"


def rejects(p: float | None, level: float) -> bool:
    return p is not None and p <= round(1 - level, 12)


def with_interval(
    ends: Sequence[float | None], level: float, exact: bool, digits: int = 3
) -> tuple[str, str]:
    """Return an estimate as text, and its interval in words, from it and its two limits."""
    estimate, lower, upper = ends[0] or 0.0, ends[1], ends[2]
    if lower is None or upper is None or not isfinite(upper - lower):
        return figure(estimate, 4), _NO_INTERVAL
    size, low, high = with_limits(estimate, lower, upper, digits)
    return size, f"{_interval_name(level, exact)} {low}{TIE}to{TIE}{high}"


def _interval_name(level: float, exact: bool) -> str:
    return f"{'' if exact else 'approximate '}{100 * level:.10g}% interval"


def heading_of(result: Contrasts) -> str:
    """Return the term, with the factors within which it is compared and any chosen values."""
    chosen = {name: own[0] for name, own in result.at.items() if len(own) == 1}
    within = [name for name in _family_factors(result) if name not in chosen]
    values = [f"{x} {v}" if isinstance(v, str) else f"{x} = {v:.10g}" for x, v in chosen.items()]
    parts = [f"for each {listing(within)}"] * bool(within) + [f"at {listing(values)}"] * bool(
        values
    )
    return ", ".join([result.term, *parts])


def _family_factors(result: Contrasts) -> list[str]:
    return [name for name in result.factors if f":{name}:" in f":{result.within}:"]


def contrast_sentences(result: Contrasts, tested: bool) -> Iterator[str]:
    """State every contrast if they are few; and else count those that differ, with the largest.
    If they are `tested`, each has its p."""
    lines = [line for line in result.contrasts if line.estimate is not None]
    if not lines:
        yield "No contrast can be estimated: each needs an empty cell, or is confounded."
        return
    families = Counter(line.within for line in lines)
    most, pairs = max(families.values()), bool(result.letters)
    if len(lines) > _MOST_LINES or (pairs and most > 1 and len(lines) > _MOST_PAIRS):
        differing = [line for line in lines if rejects(line.p, result.level)]
        differing.sort(key=lambda line: -abs(line.estimate or 0))
        yield _summary(result, lines, differing)
        largest = differing or [max(lines, key=lambda line: abs(line.estimate or 0))]
        shown = largest[: 1 if pairs and most > 1 else _LARGEST]
        yield from (_contrast(result, line, tested) for line in shown)
        if most == 1 and lines[-1] not in shown:
            yield f"The last: {_contrast(result, lines[-1], tested)}"
    else:
        yield from (_contrast(result, line, tested) for line in lines)
    if result.adjust != "none":
        method = "Bonferroni" if result.adjust == "holm" else result.adjust.title()
        scope = f" in each {result.within}" if len(families) > 1 else ""
        yield f"The intervals hold together for the {most:,} comparisons{scope} ({method})."
    if lost := [line.name for line in result.contrasts if line.estimate is None]:
        yield f"Not estimable: {listing(lost, 4)}."


def _summary(result: Contrasts, lines: Sequence[Estimate], differing: Sequence[Estimate]) -> str:
    text, level = "", f"the {100 * (1 - result.level):.10g}% level"
    values = (((mean.ratio or mean).estimate, _named(result, mean.name)) for mean in result.means)
    means = [(value, name) for value, name in values if value is not None]
    if means and not result.within and not (result._slopes and lines[0].ratio):
        (low, lowest), (high, highest) = min(means), max(means)
        ends = with_limits(low, low, high)
        kind = "slopes" if result._slopes else "geometric means" if lines[0].ratio else "means"
        text = f"The adjusted {kind} run from {ends[1]} for {lowest} to {ends[2]} for {highest}. "
    count = (
        f"{len(differing):,} are" if len(differing) > 1 else "one is" if differing else "none is"
    )
    text += f"Of {len(lines):,} comparisons, {count} significant at {level}."
    if result.control is not None and not result.within:
        for word, sign in (("Higher", 1), ("Lower", -1)):
            own = (line.name for line in differing if sign * (line.estimate or 0) > 0)
            if names := listing((name.removesuffix(f" - {result.control}") for name in own), 20):
                text += f" {word} than {result.control}: {names}."
    if result.margins:
        within = sum(bool(line.equivalence and line.equivalence.equivalent) for line in lines)
        text += f" Shown to be within the margins: {within or 'none'}."
    return f"{text} The largest:"


def _contrast(result: Contrasts, line: Estimate, tested: bool) -> str:
    design, shown, pair = data_of(result)[0], line.ratio or line, _levels(result, line)
    response = response_name(design, bool(line.ratio))
    subject = f"{'the geometric mean of' if line.ratio else 'mean'} {response}"
    if result._slopes:
        units = listing(design.model.term(result.term).covariates)
        subject = f"the {'factor' if line.ratio else 'change'} in {response} per unit of {units}"
    ends = shown.estimate, shown.lower, shown.upper
    size, interval = with_interval(ends, result.level, line.exact, 4 if result.margins else 3)
    if pair and line.ratio:
        text = f"{subject} for {pair[0]} is {size} times that for {pair[1]}"
    elif pair and not result.margins:
        comparison, interval = _in_direction(result, line, pair)
        text = f"{subject} is {comparison}"
    else:
        name = line.name.removesuffix(f" | {line.within}")
        name = f"the difference {name}" if pair else f'the contrast "{name}"'
        text = f"{name} in {subject} is {'a ratio of ' * bool(line.ratio)}{size}"
    if tested and line.p is not None and not result.margins:
        interval += f"; {cited_p(line.p)}"
    text = f"At {_family(result, line)}, {text}" if line.within else text[0].upper() + text[1:]
    return f"{text} ({interval}).{_equivalence(result, line)}"


def _in_direction(result: Contrasts, line: Estimate, pair: tuple[str, str]) -> tuple[str, str]:
    """Return a difference and its interval without signs. A control is always named last, and
    otherwise the lower level is."""
    estimate, lower, upper = line.estimate or 0.0, line.lower, line.upper
    (first, second), word, opposite = pair, "higher", "lower"
    if estimate < 0:
        estimate, lower, upper = -estimate, upper and -upper, lower and -lower
        if result.control is None:
            first, second = second, first
        else:
            word, opposite = opposite, word
    size, interval = with_interval((estimate, lower, upper), result.level, line.exact)
    if lower is not None and upper is not None and lower < 0:
        _, low, high = with_limits(estimate, lower, upper)
        limits = f"{low.removeprefix('-')}{TIE}{opposite} to {high}{TIE}{word}"
        interval = f"{_interval_name(result.level, line.exact)} {limits}"
    return f"{size} {word} for {first} than for {second}", interval


def _family(result: Contrasts, line: Estimate) -> str:
    """Return the factors and levels within which a line compares."""
    index = [mean.within for mean in result.means].index(line.within)
    labels = dict(zip(result.factors, result.labels[index], strict=True))
    return listing(f"{factor} {labels[factor]}" for factor in _family_factors(result))


def _levels(result: Contrasts, line: Estimate) -> tuple[str, str] | None:
    """Return the two levels of which a line is the difference, if it is one."""
    suffix = f" | {line.within}" if line.within else ""
    levels = {mean.name.removesuffix(suffix) for mean in result.means if mean.within == line.within}
    parts = line.name.removesuffix(suffix).split(" - ")
    pairs = [(" - ".join(parts[:cut]), " - ".join(parts[cut:])) for cut in range(1, len(parts))]
    pairs = [pair for pair in pairs if levels.issuperset(pair)]
    if len(pairs) != 1 or result.weights:
        return None
    return _named(result, pairs[0][0]), _named(result, pairs[0][1])


def _named(result: Contrasts, level: str) -> str:
    """Put its factor before a level that is a number, which could be taken for an estimate."""
    own = [factor for factor in result.factors if factor not in _family_factors(result)]
    return f"{':'.join(own)} {level}" if label_values([level]) else level


def _equivalence(result: Contrasts, line: Estimate) -> str:
    """Return a sentence on equivalence. It is one-sided if a margin is infinite, or a ratio of
    0."""
    if line.equivalence is None or result.margins is None:
        return ""
    low, high = result.margins
    within, p = line.equivalence.equivalent, cited_p(line.equivalence.p)
    start = f" The interval {'lies' if within else 'does not lie'}"
    if isfinite(high) and (low > 0 if line.ratio else isfinite(low)):
        shown = "shown" if within else "not shown"
        return f"{start} within {low:g} to {high:g}, so equivalence is {shown} ({p})."
    side, margin = ("below", high) if isfinite(high) else ("above", low)
    return f"{start} wholly {side} the margin of {margin:g} (one-sided {p})."
