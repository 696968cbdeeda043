"""The page stands alone, says no more than the tests show, and cites only what it used."""

import re

import numpy as np
import pytest

import numeric
from derive.errors import OptionError
from exactf.report import html
from exactf.report.findings import findings
from exactf.report.methods import methods
from tests.hostile import NAMES, RESPONSE, Page, hostile_anova
from tests.support import EXAMPLES, fault, reference

SQUARE = {"a": list("xxyy"), "b": list("pqpq")}


def filaments(**options):
    return numeric.anova("tension ~ position*spool", reference("filaments"), **options)


def found(result):
    return " ".join(findings(result)).replace("\N{NO-BREAK SPACE}", " ")


def authors(result):
    return [entry.partition(",")[0] for entry in methods(result)[1]]


def pictures(page):
    return [attrs["alt"] for tag, attrs in page.elements if tag == "img"]


def three_way(seed):
    a, b, c, _ = np.indices((3, 3, 3, 2)).reshape(4, -1)
    data = {"a": a, "b": b, "c": c, "y": 3 * a + np.random.default_rng(seed).normal(size=54)}
    return numeric.anova("y ~ a*b*c", data, random=["b", "c"])


def test_the_page_stands_alone_and_hostile_text_stays_text():
    result, name = hostile_anova().details(), '"><script>x</script>\x00.csv'
    source = html(result, source=name)
    page = Page(source)
    assert not page.tags & {"script", "link", "a", "iframe", "object"}
    assert not any(key.startswith("on") for _, attrs in page.elements for key in attrs)
    assert not re.search("https?:|url\\(|@import|[\x00-\x09\x0b-\x1f\u202e]", source)
    images = [attrs for tag, attrs in page.elements if tag == "img"]
    assert len(images) == 7
    assert all(i["src"].startswith("data:image/png;base64,") and i["alt"] for i in images)
    assert all(text in page.text for text in (*NAMES, RESPONSE, name.replace("\0", r"\x00")))
    assert all(line.recommended.reason in page.text for line in result.terms[:-1])
    assert len(source) < 400_000


@pytest.mark.parametrize(
    ("model", "y", "said"),
    [
        ("y ~ a + (1|b)", [3, 3, 3, 3], "The response is constant"),
        ("y ~ a*b", [3, 4, 1, 9], "No term could be tested"),
        ("y ~ (1|a/b)", [3, 4, 1, 9], "a:b has one row in each level"),
    ],
)
def test_degenerate_tables_have_a_page(model, y, said):
    text = Page(html(numeric.anova(model, SQUARE | {"y": y}))).text
    assert said in text
    assert not re.search(r"\b(nan|None)\b", text)


def test_findings_on_the_filaments():
    text = found(filaments(random=["spool"]))
    assert re.search(r"mean of tension differs with position \(p = \d.\de-0\d\)", text)
    assert "random variation due to position:spool (p = 5.7e-12)" in text
    assert re.search(r"spool \(p = 0.\d+\) is not significant .* does not show", text)
    assert "variances are clearly unequal" in text
    assert "approximate)" not in text


def test_the_verdict_follows_the_level_and_owes_nothing_to_the_seed():
    text = found(filaments(random=["spool"], level=0.7))
    assert re.search(r"30% level.* due to spool \(p = 0.2241\)", text)
    assert found(filaments(random=["spool"], level=0.7, seed=5)) == text


def test_crossed_nuisance_terms_get_an_exact_verdict():
    result = three_way(0)
    assert re.search(r"with a \(p = [^,]+\)", found(result))
    assert "approximate" not in " ".join(findings(result)[:2])


def test_an_approximate_test_is_called_so():
    rows = [(s, t) for s in range(8) for t in "abc" if (s, t) not in [(0, "a"), (1, "c")]]
    data = dict(zip(("s", "t"), map(list, zip(*rows * 2, strict=True)), strict=True))
    data["y"] = np.random.default_rng(0).normal(size=44) + [9 * (t == "a") for t in data["t"]]
    result = numeric.anova("y ~ t + (t|s)", data)
    assert re.search(r"with t \(p = [^,]+, approximate\)", found(result))
    assert "Kenward" in authors(result)


def test_a_failure_of_sphericity_reaches_the_verdict():
    result = numeric.anova("depth ~ week + (1|pond)", fault("ponds"))
    assert "week (p = 5.9e-04, but not spherical)" in found(result)
    assert "p is 0.0420 for week" in found(result)
    assert {"Mauchly", "Greenhouse"} <= set(authors(result))


def test_covariates_have_their_picture():
    page = Page(html(numeric.anova("height ~ feed*week + (week|plant)", EXAMPLES / "growth.csv")))
    assert {"height against week", "Adjusted means of feed:week"} <= set(pictures(page))
    assert "The test of feed is not at the mean of week" in page.text
    assert "took week as a numerical covariate" in page.text


def test_a_fixed_interaction_and_sequential_sums_get_their_warnings():
    assert "main effect is only an average" in found(filaments())
    assert "also picks up" not in found(filaments())
    assert "test of position also picks up" in found(filaments(ss=1))


def test_only_the_methods_used_are_cited():
    assert authors(numeric.anova("y ~ a", SQUARE | {"y": [3, 4, 1, 9]})) == ["Searle"]
    result = filaments(random=["spool"])
    assert {"Barnard", "Hocking"} <= set(authors(result))
    assert not {"Wald", "Khuri"} & set(authors(result))
    assert {"Khuri", "Öfversten"} <= set(authors(result.details()))


def test_another_result_is_refused():
    with pytest.raises(OptionError, match="numeric.anova"):
        html({"terms": []})
