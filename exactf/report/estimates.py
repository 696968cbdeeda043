"""The effect of each fixed term of `anova` or `fit`, with its interval, for a reader to quote."""

from collections.abc import Iterator, Mapping
from math import isnan

import numpy as np

from derive.errors import ExactfError, listing
from derive.model.terms import Term
from exactf.plots.sources import response_name
from exactf.report.contrast_sentences import (
    cited_p,
    contrast_sentences,
    heading_of,
    rejects,
    with_interval,
)
from numeric.analyses.means.comparisons import BASES
from numeric.analyses.means.overview import Overview, is_part

_MOST_TERMS = 10


def stated_terms(overview: Overview, p: Mapping[str, float | None]) -> list[Term]:
    """Return the fixed terms to state. An interaction that is part of a higher one is stated only
    if it is significant. Of too many, the significant and the simpler come first."""
    model = overview.design.model

    def rank(term: Term) -> tuple[bool, int]:
        return not rejects(p[term.name], overview.level), _order(overview, term)

    terms = [t for t in model.fixed_terms if rank(t) <= (True, 1) or not _higher(overview, t)]
    chosen = sorted(terms, key=rank)[:_MOST_TERMS]
    return [term for term in terms if term in chosen]


def term_estimates(overview: Overview, p: Mapping[str, float | None]) -> dict[str, list[str]]:
    """Return sentences under headings, for the fixed terms whose tests gave these p-values."""
    found: dict[str, list[str]] = {}
    stated = stated_terms(overview, p)
    for term in stated:
        try:
            heading = heading_of(overview.comparison(term)) if term.factors else term.name
            sentences = list(_sentences(overview, term, p[term.name]))
        except ExactfError as error:
            heading, sentences = term.name, [f"No estimate is given. {error}"]
        if factors := _beside(overview, term, "factors"):
            heading += f", averaged over {factors}"
        if covariates := _beside(overview, term, "covariates"):
            heading += f", at the mean of {covariates}"
        found.setdefault(heading, []).extend(sentences)
    if others := [term.name for term in overview.design.model.fixed_terms if term not in stated]:
        found["Not stated here"] = [f"{listing(others)}: contrasts gives the effects."]
    return found


def _order(overview: Overview, term: Term) -> int:
    return len(overview.design.model.crossed(term) + term.covariates)


def _higher(overview: Overview, term: Term) -> list[Term]:
    return [other for other in overview.design.model.fixed_terms if is_part(term, other)]


def _beside(overview: Overview, term: Term, kind: str) -> str:
    """Return the "factors" or the "covariates" that a term interacts with."""
    names = (name for other in _higher(overview, term) for name in getattr(other, kind))
    return listing(name for name in dict.fromkeys(names) if name not in getattr(term, kind))


def _sentences(overview: Overview, term: Term, p: float | None) -> Iterator[str]:
    significant, disagrees = rejects(p, overview.level), False
    if term.factors:
        comparison = overview.comparison(term)
        yield from contrast_sentences(comparison, tested=False)
        if p is not None and comparison.within and _order(overview, term) > 1:
            verdict = (
                f"The interaction is {'' if significant else 'not '}significant ({cited_p(p)})."
            )
            single = len(comparison.means) == 2 ** len(term.factors) and not term.covariates
            yield f"{verdict} {_single_effect(overview, term) if single else ''}".strip()
        first, *others = comparison.contrasts
        disagrees = (
            not others and bool(first.se) and significant != rejects(first.p, overview.level)
        )
    else:
        yield _single_effect(overview, term) or "It has no one slope. fit gives its coefficients."
    layout = overview.design.layout
    held = (x for other in _higher(overview, term) for x in other.covariates)
    held = (x for x in dict.fromkeys(held) if x not in term.covariates)
    uncentred = [x for x in held if (abs(layout.centres[x]) > 1e-9 * layout.spread(x)).any()]
    if p is not None and uncentred:
        yield f"The test of {term.name} is not at the mean of {listing(uncentred)}: see the notes."
    elif p is not None and disagrees:
        yield (
            f"The test of {term.name} says otherwise ({cited_p(p)}): it differs from this "
            "interval in its method, or in what it adjusts for."
        )


def _single_effect(overview: Overview, term: Term) -> str:
    """Return a slope, or the one contrast of an interaction, as a sentence; or nothing."""
    effects = overview.effects(term)
    if len(effects) != 1:
        return ""
    ((name, effect),) = effects.items()
    ends = np.concatenate([effect.estimate, effect.lower, effect.upper])
    if isnan(ends[0]):
        return ""
    transform = overview.design.model.transform
    base = BASES.get(transform.operator) if transform and not (np.abs(ends) > 300).any() else None
    ends = base**ends if base else ends
    size, interval = with_interval(ends.tolist(), overview.level, bool(effect.exact[0]))
    if _order(overview, term) > 1:
        kind = f"contrast {name}" if term.factors else "coefficient"
        return f"Its {kind} is {'a ratio of ' * bool(base)}{size} ({interval})."
    verb = "multiplies the geometric mean of" if base else "changes mean"
    response = response_name(overview.design, bool(base))
    return f"One unit more of {term.name} {verb} {response} by {size} ({interval})."
