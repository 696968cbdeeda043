"""The models and seeded frames that `speed` times."""

import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

MIXED, NESTED = "y ~ A + (1|B) + (1|A:B)", "y ~ (1|A/B)"
READING = "y ~ font*kind + (1|reader) + (1|reader:kind) + (1|word) + (1|word:font)"
TRIAL = "y ~ (1|G) + (1|S) + (1|Y) + (1|G:S) + (1|G:Y) + (1|S:Y)"
CONDITIONS = "y ~ task + (1|reader) + (1|reader:task) + (1|word) + (1|word:task)"
COVARIATES = ("x1", "x2", "x3", "x4", "x5")


@dataclass(frozen=True)
class Case:
    title: str
    model: str
    frame: Callable[[], pd.DataFrame]
    covariates: tuple[str, ...] = ()


def rscript(code, *arguments):
    command = ["Rscript", "-e", code.strip().replace("{\n", "{").replace("\n", ";"), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def two_way(rows, a, b, crossed):
    rng = np.random.default_rng(rows + a)
    weights = rng.uniform(0.3, 1.7, a * b)
    cell = rng.choice(a * b, rows, p=weights / weights.sum())
    coarse = cell % b if crossed else cell // b
    y = rng.normal(size=rows) + rng.normal(size=a * b)[cell] + rng.normal(size=max(a, b))[coarse]
    return pd.DataFrame({"A": cell // b, "B": cell % b, "y": y})


def text_labels(frame):
    return frame.assign(**{name: name + frame[name].astype(str) for name in frame if name != "y"})


def with_response(rng, terms, **factors):
    """A frame whose response has an effect of each term, and an error."""
    frame = pd.DataFrame(factors)
    y = rng.normal(size=len(frame))
    for term in terms.split():
        level = frame.groupby(term.split(":")).ngroup().to_numpy()
        y += rng.normal(0, 0.5, level.max() + 1)[level]
    return frame.assign(y=y)


def instructor_ratings():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ratings.csv"
        rscript('write.csv(lme4::InstEval[c("s", "d", "y")], commandArgs(TRUE)[1])', path)
        return pd.read_csv(path, index_col=0)


def readers_by_words(readers=44, words=600, seen=0.5):
    """Each reader sees one font and a share of the words, which are of two kinds."""
    rng = np.random.default_rng(readers + words)
    reader, word = np.nonzero(rng.random((readers, words)) < seen)
    font, kind = np.array(["a", "b"])[reader % 2], np.array(["x", "z"])[word % 2]
    terms = "reader reader:kind word word:font"
    return with_response(rng, terms, reader=reader, word=word, font=font, kind=kind)


def counterbalanced(readers=60, words=300):
    """Each reader meets each word in one of two tasks, and a tenth of the rows are lost."""
    rng = np.random.default_rng(readers + words)
    reader, word = np.nonzero(rng.random((readers, words)) < 0.9)
    task = np.array(["a", "b"])[(reader + word) % 2]
    terms = "reader word reader:task word:task"
    return with_response(rng, terms, reader=reader, word=word, task=task)


def trial(genotypes=300, sites=30, years=5, kept=0.5):
    rng = np.random.default_rng(genotypes)
    G, S, Y = np.nonzero(rng.random((genotypes, sites, years)) < kept)
    return with_response(rng, "G S Y G:S G:Y S:Y", G=G, S=S, Y=Y)


def band(levels=1_500, width=5):
    """Each level of A meets the next few of B, in one to three rows."""
    rng = np.random.default_rng(levels)
    cell = np.repeat(np.arange(levels * width), rng.integers(1, 4, levels * width))
    A = cell // width
    return with_response(rng, "A B A:B", A=A, B=(A + cell % width) % levels)


def factorial(factors=10):
    rng = np.random.default_rng(factors)
    cell = np.repeat(np.arange(2**factors), rng.integers(1, 4, 2**factors))
    levels = {name: cell >> bit & 1 for bit, name in enumerate("ABCDEFGHJK"[:factors])}
    return text_labels(with_response(rng, "A B A:B", **levels))


def slopes(groups=10_000):
    rng = np.random.default_rng(groups)
    g = np.repeat(np.arange(groups), rng.integers(5, 16, groups))
    frame = with_response(rng, "g", g=g, x=rng.normal(size=len(g)))
    return frame.assign(y=frame["y"] + rng.normal(1, 0.5, groups)[g] * frame["x"])


def with_covariates(rows):
    frame, rng = two_way(rows, 10, 200, True), np.random.default_rng(5)
    return frame.assign(**{name: rng.normal(size=rows) for name in COVARIATES})


CASES = {
    "mixed": Case(
        "1,000,000 rows, 10 x 200, text labels",
        MIXED,
        lambda: text_labels(two_way(10**6, 10, 200, True)),
    ),
    "nested": Case(
        "1,000,000 rows, 5,000 groups of 10", NESTED, partial(two_way, 10**6, 5_000, 10, False)
    ),
    "ratings": Case("InstEval, 2,972 x 1,128 levels", "y ~ (1|s) + (1|d)", instructor_ratings),
    "reading": Case("44 subjects by 600 items", READING, readers_by_words),
    "study": Case(
        "20 subjects by 90 items, one factor, 10% empty",
        "y ~ kind + (1|reader) + (1|reader:kind) + (1|word)",
        partial(readers_by_words, 20, 90, 0.9),
    ),
    "subjects": Case("440 subjects by 600 items", READING, partial(readers_by_words, readers=440)),
    "items": Case("44 subjects by 6,000 items", READING, partial(readers_by_words, words=6_000)),
    "trial": Case("300 genotypes x 30 sites x 5 years, half empty", TRIAL, trial),
    "pilot": Case("40 genotypes x 10 sites x 5 years, half empty", TRIAL, partial(trial, 40, 10)),
    "small-study": Case(
        "20 subjects by 90 items, two factors, half empty",
        READING,
        partial(readers_by_words, 20, 90),
    ),
    "small-trial": Case(
        "30 genotypes x 8 sites x 4 years, 40% empty", TRIAL, partial(trial, 30, 8, 4, 0.6)
    ),
    "conditions": Case(
        "60 subjects by 300 items, the condition crossed with both", CONDITIONS, counterbalanced
    ),
    "band": Case("a band of 1,500 x 1,500 levels", "y ~ (1|A) + (1|B) + (1|A:B)", band),
    "factorial": Case("ten crossed two-level factors", "y ~ A*B*C*D*E*F*G*H*J*K", factorial),
    "slopes": Case("a random slope in 10,000 groups", "y ~ x + (x|g)", slopes, ("x",)),
}
