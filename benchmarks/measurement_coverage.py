"""How often the 95% intervals of measurement studies hold the true value.

Run from the repository root: ``python -m benchmarks.measurement_coverage STUDY [--sets 1000]``,
where STUDY is components, gauge or icc. The error variance is 1. Each cell of the table is the
range, in percent, over the settings of the other variances. An interval that does not exist is a
miss.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import numeric
from derive.model.terms import RESIDUAL, parse_model

Data = dict[str, Any]
Trials = Iterator[tuple[str, float | None, float | None, float]]
"""For each interval: its column in the table, its limits and the true value."""


def rows(lost: float = 0, most: int = 1, **levels: int) -> Data:
    """Every combination of the levels. A share is then lost, and the rest come 1 to `most` times.

    The repeats go by the first factor, so its levels differ greatly in size.
    """
    rng = np.random.default_rng(0)
    codes = np.indices(tuple(levels.values())).reshape(len(levels), -1)
    codes = codes[:, rng.random(codes.shape[1]) >= lost]
    repeats = np.geomspace(1, most, codes[0].max() + 1).round().astype(int)
    codes = np.repeat(codes, repeats[codes[0]], axis=1)
    return dict(zip(levels, codes, strict=True)) | {"y": np.zeros(codes.shape[1])}


def components(model: str, data: Data, truth: dict[str, float]) -> Trials:
    reml = numeric.components(model, data)
    anova = numeric.components(model, data, "anova", interval="satterthwaite")
    for kind, result in (("likelihood", reml), ("Satterthwaite", anova)):
        for line in (*result.components, result.total):
            true = truth.get(line.term, sum(truth.values()))
            column = {RESIDUAL: "error", "Total": "total"}.get(line.term, "terms")
            if (kind, column) != ("Satterthwaite", "error"):
                yield f"{kind}: {column}", line.sd_lower, line.sd_upper, true**0.5
    for method, result in (("REML", reml), ("ANOVA", anova)):
        yield f"mean: {method}", result.mean_lower, result.mean_upper, 0


def gauge(model: str, data: Data, truth: dict[str, float]) -> Trials:
    result, total = numeric.gauge(model, data, "part"), sum(truth.values())
    for name in ("gauge", "reproducibility", "part"):
        source = getattr(result, name)
        true = sum(truth[term] for term in source.terms)
        yield f"{name}: SD", source.variance.lower, source.variance.upper, true
    for name in ("gauge", "repeatability", "reproducibility"):
        source = getattr(result, name)
        true, share = sum(truth[term] for term in source.terms), source.percent_contribution
        yield f"{name}: share", share.lower, share.upper, 100 * true / total


def icc(model: str, data: Data, truth: dict[str, float]) -> Trials:
    total = sum(truth.values())
    wholes = {"ICC(1,1)": total, "ICC(2,1)": total, "ICC(3,1)": total - truth.get("rater", 0)}
    for interval in ("satterthwaite", "mls"):
        for name, form in numeric.icc(model, data, "subject", interval=interval).forms.items():
            if name in wholes and (interval == "mls" or not form.exact):
                column = f"{name} {'exact' if form.exact else interval}"
                yield column, form.lower, form.upper, truth["subject"] / wholes[name]


NESTED = "y ~ (1|day/run)", [(0.1, 0.1), (1, 1), (10, 0.5)]
LABS = "y ~ (1|lab)", [(0.1,), (1,), (10,)]
CROSSED = "y ~ (1|part*operator)", [(10, 0.1, 0.1), (50, 1, 1), (50, 5, 0.1)]
DESTRUCTIVE = "y ~ (1|operator/part)", [(0.1, 10), (1, 50), (20, 10)]
EXPANDED = "y ~ (1|part*operator) + (1|tool)", [(10, 0.1, 0.1, 0.1), (50, 1, 1, 1)]
ONE_WAY = "y ~ (1|subject)", [(0.25,), (1,), (9,)]
TWO_WAY = "y ~ (1|subject) + (1|rater)", [(1, 0.1), (4, 1), (9, 4)]
REPEATED = "y ~ (1|subject*rater)", [(1, 0.1, 0.1), (4, 1, 0.5), (9, 4, 1)]

STUDIES: dict[Callable[..., Trials], dict[str, tuple[Any, ...]]] = {
    components: {
        "20 days, 2 runs, 2 rows": (*NESTED, rows(day=20, run=2, row=2)),
        "5 days, 3 runs, 3 rows, 30% lost": (*NESTED, rows(0.3, day=5, run=3, row=3)),
        "12 labs of 1 to 30 rows": (*LABS, rows(0, 30, lab=12)),
        "10 parts, 3 operators, 2 rows": (*CROSSED, rows(part=10, operator=3, row=2)),
    },
    gauge: {
        "10 parts, 3 operators, 2 rows": (*CROSSED, rows(part=10, operator=3, row=2)),
        "5 parts, 2 operators, 3 rows": (*CROSSED, rows(part=5, operator=2, row=3)),
        "10, 3, 3, with 30% lost": (*CROSSED, rows(0.3, part=10, operator=3, row=3)),
        "10, 4, 1 to 8 rows, 20% of cells lost": (*CROSSED, rows(0.2, 8, part=10, operator=4)),
        "nested: 3 operators, 5 parts, 2 rows": (*DESTRUCTIVE, rows(operator=3, part=5, row=2)),
        "nested: 3, 5, 3, with 30% lost": (*DESTRUCTIVE, rows(0.3, operator=3, part=5, row=3)),
        "10, 3, 3 tools, 20% lost": (*EXPANDED, rows(0.2, part=10, operator=3, tool=3)),
    },
    icc: {
        "20 subjects of 1 to 10 ratings": (*ONE_WAY, rows(0, 10, subject=20)),
        "10 subjects, 4 raters": (*TWO_WAY, rows(subject=10, rater=4)),
        "100 subjects, 3 raters": (*TWO_WAY, rows(subject=100, rater=3)),
        "30 subjects, 4 raters, 25% lost": (*TWO_WAY, rows(0.25, subject=30, rater=4)),
        "40 subjects, 12 raters, 75% lost": (*TWO_WAY, rows(0.75, subject=40, rater=12)),
        "15, 3, 2 ratings, 20% lost": (*REPEATED, rows(0.2, subject=15, rater=3, row=2)),
    },
}


def simulated(data: Data, truth: dict[str, float], rng: np.random.Generator) -> Data:
    """The layout with a response: for each term, a normal effect for each of its levels."""
    size = len(data["y"])
    y = rng.standard_normal(size)
    for term, variance in list(truth.items())[:-1]:
        codes = [data[factor] for factor in term.split(":")]
        y += variance**0.5 * rng.standard_normal([each.max() + 1 for each in codes])[*codes]
    return data | {"y": y}


def main() -> None:
    studies = {study.__name__: study for study in STUDIES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--sets", type=int, default=1000)
    options = parser.parse_args()
    study, rng = studies[options.study], np.random.default_rng(0)
    table: dict[str, dict[str, list[float]]] = {}
    for title, (formula, settings, data) in STUDIES[study].items():
        table[title] = defaultdict(list)
        for variances in settings:
            truth = dict(zip(parse_model(formula).components, (*variances, 1), strict=True))
            hits = defaultdict(list)
            for _ in range(options.sets):
                trials = study(formula, simulated(data, truth, rng), truth)
                for place, (column, lower, upper, true) in enumerate(trials):
                    known = lower is not None and upper is not None
                    hits[column, place].append(known and lower <= true <= upper)
            for (column, _), each in hits.items():
                table[title][column].append(100 * float(np.mean(each)))
    columns = list(dict.fromkeys(column for row in table.values() for column in row))
    print(f"| layout | {' | '.join(columns)} |\n|{' --- |' * (len(columns) + 1)}")
    for title, row in table.items():
        spans = (f"{min(row[c]):.1f} to {max(row[c]):.1f}" if c in row else "" for c in columns)
        print(f"| {title} | {' | '.join(spans)} |")


if __name__ == "__main__":
    main()
