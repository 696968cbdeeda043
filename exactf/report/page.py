"""The page. It holds its styles and pictures, and its policy forbids scripts and requests."""

import re
from collections.abc import Iterable
from dataclasses import replace
from html import escape
from importlib import metadata, resources

from derive.display.markup import html_table
from derive.display.printout import Table, plain
from derive.display.result import printout_of
from derive.errors import OptionError
from exactf.report import figures, gauge_findings
from exactf.report.findings import findings
from exactf.report.methods import methods
from numeric.analyses.anova_table.records import Line, term_lines
from numeric.analyses.anova_table.result import Anova
from numeric.analyses.measurement.gauge_result import Gauge
from numeric.analyses.variance_components.moments import components_table

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

_BREAKS = re.compile(r":|\w{24}")
"""A line may break after a colon, or within a very long word."""


def html(result: Anova | Gauge, *, source: str | None = None) -> str:
    """A whole HTML page about an analysis, to be saved as UTF-8. `source` names the data on it.

    >>> import numeric
    >>> page = html(numeric.anova("tension ~ position*spool", "examples/filaments.csv"))
    >>> page.startswith("<!DOCTYPE html>"), "What was found" in page
    (True, True)
    """
    if not isinstance(result, Anova | Gauge):
        kind = type(result).__name__
        raise OptionError(
            f"A report needs the result of numeric.anova or numeric.gauge; got a {kind}."
        )
    kind, sections = (
        ("Gauge study", _gauge_sections(result))
        if isinstance(result, Gauge)
        else ("Analysis of variance", _sections(result))
    )
    model = result._design.model
    title = f"{kind} of {model.response or 'the response'}"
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


def _sections(result: Anova) -> dict[str, list[str]]:
    estimates = components_table(result.components, result.level, " by the ANOVA method")
    printout = printout_of(result)
    tables = [table for table in printout.tables if table != estimates]
    random = len(result.components) > 1
    variances = [_table(estimates), figures.components_figure(result)] if random else []
    tests = [line.recommended for line in result.terms if line.recommended]
    randomized = result._detailed and any(t.test and t.test.randomized for t in result.terms)
    drawn = [figures.draws_figure(result)] if randomized else []
    notes = [n for n in printout.notes if not any(n.endswith(test.reason) for test in tests)]
    paragraph, references = methods(result)
    return {
        "Warnings": [_list(printout.warnings, "warnings")] if printout.warnings else [],
        "What was found": [_tag("p", text) for text in findings(result)],
        "Analysis of variance": [*map(_table, tables), *drawn],
        "Why each test is or is not exact": [
            "<dl>",
            *(_reason(result, line) for line in term_lines(result.terms)),
            "</dl>",
        ],
        "Notes": [_list(notes, "notes")],
        "Variance components": variances,
        "The data and the design": figures.data_figures(result),
        "Checks of the assumptions": [figures.residuals_figure(result)],
        "Methods": [_tag("p", paragraph), _list(references, "references")],
    }


def _gauge_sections(result: Gauge) -> dict[str, list[str]]:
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
    """The title stays in view while a wide table scrolls, and long names may break."""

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


def _extent(result: Anova | Gauge, source: str | None) -> str:
    text = f"{result.n:,} rows" + (f" of {source}" if source else "")
    return f"{text}; {result.dropped:,} more left out, as the notes say" if result.dropped else text


def _program() -> str:
    try:
        return f"exactf {metadata.version('exactf')}"
    except metadata.PackageNotFoundError:
        return "exactf"
