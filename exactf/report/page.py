"""The page. It holds its styles and pictures, and its policy forbids scripts and requests."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from html import escape
from importlib import metadata, resources
from typing import TypeAlias

from derive.display.markup import html_table
from derive.display.printout import Printout, Table, plain
from derive.display.result import printout_of
from derive.errors import ExactfError, OptionError
from exactf.plots.sources import Analysis, data_of, overview_of
from exactf.report import figures, gauge_findings
from exactf.report.contrast_sentences import contrast_sentences, heading_of
from exactf.report.estimates import stated_terms, term_estimates
from exactf.report.findings import findings, is_constant, tests_of
from exactf.report.methods import methods
from numeric.analyses.anova_table.records import Line, term_lines
from numeric.analyses.anova_table.result import Anova
from numeric.analyses.means.remarks import df_warnings
from numeric.analyses.means.result import Contrasts
from numeric.analyses.measurement.gauge_result import Gauge
from numeric.analyses.mixed_fit.result import Fit
from numeric.analyses.variance_components.moments import components_table

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

_BREAKS = re.compile(r":|\w{24}")
"""A line may break after a colon, or within a very long word."""


_KINDS = {
    Anova: "Analysis of variance",
    Fit: "Mixed model",
    Contrasts: "Comparisons",
    Gauge: "Gauge study",
}
_MOST_ROWS = 40

Sections: TypeAlias = dict[str, list[str]]


def html(result: Analysis | Gauge, *, source: str | None = None) -> str:
    """A whole HTML page about the result of `anova`, `fit`, `contrasts` or `gauge`, to be saved as
    UTF-8. `source` names the data on it.

    >>> import numeric
    >>> page = html(numeric.anova("tension ~ position*spool", "examples/filaments.csv"))
    >>> page.startswith("<!DOCTYPE html>"), "What was found" in page
    (True, True)
    """
    if type(result) not in _KINDS:
        raise OptionError(
            "A report needs one result of numeric.anova, numeric.fit, numeric.contrasts or "
            f"numeric.gauge; got a {type(result).__name__}."
        )
    if isinstance(result, Gauge):
        model, sections = result._design.model, _gauge_sections(result)
    else:
        model, sections = data_of(result)[0].model, _sections(result)
    title = f"{_KINDS[type(result)]} of {model.response or 'the response'}"
    style = resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    parts = [
        "<!DOCTYPE html>",
        '<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="generator" content="exactf">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _tag("title", title),
        f"<style>\n{style}</style></head><body><main>",
        f'<header>{_tag("h1", title)}<p class="aside">{_tag("code", model.formula)}<br>',
        f"{_tag('span', _extent(result, source))}</p></header>",
        *(
            "\n".join(["<section>", _tag("h2", heading), *content, "</section>"])
            for heading, content in sections.items()
            if content
        ),
        _tag("footer", f"Made with {_program()}."),
        "</main></body></html>\n",
    ]
    return "\n".join(parts)


def _sections(result: Analysis) -> Sections:
    """Return the page's sections: the answer, its picture, and then the tables."""
    printout, own = printout_of(result), Sections()
    warnings, notes = list(printout.warnings), list(printout.notes)
    if isinstance(result, Contrasts):
        statements = {heading_of(result): list(contrast_sentences(result, tested=True))}
        comparisons = [result]
        means = [figures.means_figure([result], True), *map(_table, printout.tables)]
    else:
        statements, comparisons, means = _fixed_terms(result)
        warnings += df_warnings([line for each in comparisons for line in each.contrasts])
        own = {"The fit": [*map(_table, printout.tables)], "Notes": []}
        own = _anova_sections(result, printout) if isinstance(result, Anova) else own
        reasons = tuple(getattr(test, "reason", "\0") for test in tests_of(result).values())
        notes = [note for note in notes if not note.endswith(reasons)]
    paragraph, references = methods(result, comparisons)
    return {
        "Warnings": [_list(warnings, "warnings")] if warnings else [],
        "What was found": [*_statements(statements), *(_tag("p", t) for t in findings(result))],
        "Adjusted means": means,
        **own,
        "Notes": [_list(notes, "notes")] if notes else [],
        "The data and the design": figures.data_figures(result),
        "Checks of the assumptions": [figures.residuals_figure(result)],
        "Methods": [_tag("p", paragraph), _list(references, "references")],
    }


def _fixed_terms(result: Anova | Fit) -> tuple[Sections, list[Contrasts], list[str]]:
    """Return the effects in words, the comparisons behind them, and the section on the means."""
    from exactf.plots.adjusted_means import pictured

    if is_constant(result) or (isinstance(result, Fit) and not result.converged):
        return {}, [], []
    overview, comparisons, section = overview_of(result), [], []
    p = {name: test and test.p for name, test in tests_of(result).items()}
    for term in stated_terms(overview, p):
        with suppress(ExactfError):
            comparisons += [overview.comparison(term)] if term.factors else []
    with suppress(ExactfError):
        shown = pictured(overview)
        section.append(figures.means_figure(list(shown.values())))
        for term in shown:
            tables = printout_of(overview.comparison(term)).tables
            opened = len(shown) == 1 and sum(len(table.rows) for table in tables) <= _MOST_ROWS
            summary = _tag("summary", f"The means and comparisons of {term.name}")
            section += [f"<details{' open' * opened}>{summary}", *map(_table, tables)]
            if (within := overview.comparison(term).within) and "Letters" in tables[0].columns:
                section.append(_tag("p", f"The letters compare only the means in one {within}."))
            section.append("</details>")
    return term_estimates(overview, p), comparisons, section


def _anova_sections(result: Anova, printout: Printout) -> Sections:
    estimates = components_table(result.components, result.level, " by the ANOVA method")
    tables = [table for table in printout.tables if table != estimates]
    variances = [_table(estimates)] if len(result.components) > 1 else []
    if sum(line.estimate is not None for line in result.components) > 1:
        variances.append(figures.components_figure(result))
    randomized = result._detailed and any(t.test and t.test.randomized for t in result.terms)
    drawn = [figures.draws_figure(result)] if randomized else []
    reasons = (_reason(result, line) for line in term_lines(result.terms))
    return {
        "Analysis of variance": [*map(_table, tables), *drawn],
        "Why each test is or is not exact": ["<dl>", *reasons, "</dl>"],
        "Notes": [],
        "Variance components": variances,
    }


def _statements(statements: Sections) -> list[str]:
    items = (
        f"<div>{_tag('dt', heading)}{''.join(_tag('dd', text) for text in sentences)}</div>"
        for heading, sentences in statements.items()
    )
    return ['<dl class="effects">', *items, "</dl>"] if statements else []


def _gauge_sections(result: Gauge) -> Sections:
    printout = printout_of(result)
    return {
        "Warnings": [_list(printout.warnings, "warnings")] if printout.warnings else [],
        "What was found": [_tag("p", text) for text in gauge_findings.findings(result)],
        "Charts": [figures.gauge_figure(result, gauge_findings.CAPTION)],
        "Figures": [*map(_table, printout.tables)],
        "Notes and conventions": [_list(printout.notes, "notes")],
        "Methods": [
            _tag("p", gauge_findings.methods(result)),
            _list(gauge_findings.SOURCES, "references"),
        ],
    }


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(plain(text))}</{name}>"


def _list(items: Iterable[str], kind: str) -> str:
    return "\n".join([f'<ul class="{kind}">', *(_tag("li", item) for item in items), "</ul>"])


def _table(table: Table) -> str:
    """Return a table in HTML that scrolls under its title, and lets long names break."""

    def loosen(text: re.Match[str]) -> str:
        return _BREAKS.sub(r"\g<0><wbr>", text[0])

    body = re.sub(r"(?<=>)[^<]{20,}", loosen, html_table(replace(table, title="")))
    title = _tag("h3", table.title) if table.title else ""
    return f'{title}<div class="scroll" tabindex="0">{body}</div>'


def _reason(result: Anova, line: Line) -> str:
    if (test := line.recommended) is None:
        start = f"{line.term}: "
        said = (n.removeprefix(start) for n in result._remarks.brief if n.startswith(start))
        why = " ".join(said).removeprefix("no test. ")
        reason = why[:1].upper() + why[1:] or "The notes say why."
        kind, verdict = "none", "no test"
    else:
        kind = verdict = "exact" if test.exact else "approximate"
        reason = f"Null hypothesis: {test.hypothesis}. {test.reason}"
        if line.sphericity and line.sphericity._fails:
            kind, verdict = "approximate", "not spherical"
            reason += " That rests on sphericity, which these data reject."
    badge = f'<span class="badge {kind}">{verdict}</span>'
    return f"<div><dt>{_tag('b', line.term)} {badge}</dt>{_tag('dd', reason)}</div>"


def _extent(result: Analysis | Gauge, source: str | None) -> str:
    text = f"{result.n:,} rows" + (f" of {source}" if source else "")
    return f"{text}; {result.dropped:,} more left out, as the notes say" if result.dropped else text


def _program() -> str:
    try:
        return f"exactf {metadata.version('exactf')}"
    except metadata.PackageNotFoundError:
        return "exactf"
