"""Users' text stays text in every format, as that format's own parser or compiler reads it."""

import csv
import io
import re
import shutil
import subprocess

import pytest
from markdown_it import MarkdownIt

import numeric
from derive.display.latex import escape, to_latex
from derive.display.markup import inert
from derive.display.printout import Printout, Table, number
from tests.hostile import NAMES, RESPONSE, Page, hostile_anova
from tests.support import reference

TABLE_TAGS = {"table", "thead", "tbody", "tr", "th", "td", "p", "strong", "ul", "li"}


@pytest.fixture(scope="module")
def result():
    return hostile_anova()


@pytest.mark.parametrize("format", ["text", "html", "markdown", "latex", "csv"])
def test_no_control_character_is_written(result, format):
    assert not re.search("[\x00-\x09\x0b-\x1f\u202e]", result.render(format))


def test_html_shows_the_names_and_runs_nothing(result):
    page = Page(result.render("html"))
    assert page.tags <= TABLE_TAGS | {"div", "caption", "span"}
    assert all(name in page.text for name in (*NAMES, RESPONSE, r"<script>\x1b[2J"))


def test_a_notebook_finds_no_formula_in_html(result):
    for text in re.split("<[^>]*>", result.render("html")):
        assert text.count("$") < 2
        assert "\\(" not in text


def test_markdown_shows_the_names_and_keeps_its_columns(result):
    source = result.render("markdown")
    rendered = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(source)
    assert Page(rendered).tags <= TABLE_TAGS | {"em"}
    cells = [Page(cell).text for cell in re.findall("<td[^>]*>(.*?)</td>", rendered)]
    assert cells[0:2] + cells[5:7] == [NAMES[0], "2", NAMES[1], "2"]
    assert RESPONSE in Page(rendered).text
    assert not re.search(r"(?<!\\)\$", source)


def test_csv_holds_no_formula(result):
    header, *rows = csv.reader(io.StringIO(result.render("csv")))
    assert [row[0] for row in rows[:2]] == [f"'{NAMES[0]}", NAMES[1]]
    assert {len(row) for row in rows} == {len(header)}
    for cell in (cell for row in rows for cell in row if cell.startswith(tuple("=+-@"))):
        assert float(cell) < 0


@pytest.mark.parametrize("text", ["=A1", " =A1", "+cmd", "-2+3", "@SUM(1)"])
def test_a_would_be_formula_is_quoted(text):
    assert inert(text) == f"'{text}"


def test_latex_keeps_signs_and_forms_no_ligature():
    assert escape(number(-1.5e-9, 2)) == "$-$1.5e-09"
    assert escape("a--b''") == "a-{}-b'{}'"


def compile_latex(folder, fragments):
    """The log of pdflatex on the fragments, in the narrowest usual page."""
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    lines = [r"\documentclass{article}\usepackage{amsmath}\begin{document}", *fragments]
    (folder / "a.tex").write_text("\n\n".join([*lines, r"\end{document}"]), encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "a"]
    run = subprocess.run(command, cwd=folder, capture_output=True, errors="replace", timeout=120)
    assert run.returncode == 0, run.stdout[-1500:]
    return run.stdout


def test_latex_compiles_and_fits_the_page(result, tmp_path):
    filaments = numeric.anova("tension ~ position*spool", reference("filaments"), random=["spool"])
    rows = tuple((f"term{i}:" * 5, number(-i / 7), "x" * 90) for i in range(70))
    long = Printout("W" * 100, (Table("", ("Source", "Estimate", "Words"), rows),))
    latin = Printout(" ".join(map(chr, range(0xA1, 0x250))), ())
    fragments = [result.render("latex"), filaments.render("latex"), *map(to_latex, (long, latin))]
    assert r"\input" not in fragments[0]
    assert "Overfull" not in compile_latex(tmp_path, fragments)
