"""exactf beside its peers: the tables of docs/performance.md, and others. Needs the bench extra,
and R with lmerTest.

A time is the median of up to five runs, each on a model and a layout that no cache has seen, with
every recommended test read. Imports and the reading of files are left out on both sides, except for
the command. Peak memory is a whole process's, data included. From the root (about 20 minutes):

    python -m benchmarks.speed --write

That also puts each table into the page, in place of the one with the same heading row.
"""

import argparse
import io
import re
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import numeric
from benchmarks.speed_cases import CASES, COVARIATES, MIXED, NESTED, two_way, with_covariates
from benchmarks.speed_census import against_lmertest
from benchmarks.speed_peers import against_peers, alone, anova, peak_megabytes, seconds

FILAMENTS = "examples/filaments.csv"
PAGE = Path("docs/performance.md")
TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)


def statsmodels_table(formula, frame):
    from statsmodels.formula.api import ols
    from statsmodels.stats.anova import anova_lm

    return anova_lm(ols(formula, frame).fit(), typ=3)


def report(case, peer, ours, theirs):
    print(f"| {case} | {ours:.3g} s | {peer} | {theirs:.3g} s | {theirs / ours:,.1f} |", flush=True)


def against_statsmodels(clock):
    print("\n| case | exactf | peer | peer's time | times faster |\n" + "| --- " * 5 + "|")
    frame = two_way(20_000, 10, 50, True)
    ours = seconds(lambda: anova(MIXED, frame), clock=clock)
    theirs = seconds(lambda: statsmodels_table("y ~ C(A, Sum) * C(B, Sum)", frame), clock=clock)
    report("20,000 rows, 10 x 50", "statsmodels", ours, theirs)

    frame, model = pd.read_csv(FILAMENTS), "tension ~ position + (1|spool) + (1|position:spool)"
    Y = np.random.default_rng(0).normal(size=(len(frame), 10_000))
    formula = "tension ~ C(position, Sum) * C(spool, Sum)"

    def loop():
        return [statsmodels_table(formula, frame.assign(tension=y)) for y in Y.T[:200]]

    ours = seconds(lambda: numeric.prepare(model, frame)(Y).recommended_p, clock=clock)
    theirs = 50 * seconds(loop, 1, clock)
    report("10,000 responses", "statsmodels (200 timed, times 50)", ours, theirs)

    def process(*arguments):
        command = [sys.executable, *arguments]
        return seconds(lambda: subprocess.run(command, capture_output=True, check=True))

    ours = process("-m", "exactf", "anova", FILAMENTS, model)
    theirs = process("-c", "import statsmodels.formula.api")
    report("the command, whole process", "importing statsmodels", ours, theirs)


def measure(rows, a, b, kind, clock):
    covariates = COVARIATES if kind == "covariates" else ()
    frame = with_covariates(rows) if covariates else two_way(rows, a, b, kind == "mixed")
    model = NESTED if kind == "nested" else " + ".join([MIXED, *covariates])
    ours = seconds(lambda: anova(model, frame, covariates), clock=clock)
    peak, columns = peak_megabytes(), ["y", *covariates]
    return ours, seconds(lambda: frame.groupby(["A", "B"])[columns].mean(), clock=clock), peak


def growth(clock):
    print("\n| rows | layout | anova | times one pandas group-by | peak memory |")
    print("| --- " * 5 + "|")
    for rows, a, b, kind in [
        (10**6, 10, 200, "mixed"),
        (10**7, 10, 200, "mixed"),
        (10**6, 10, 200, "covariates"),
        (10**6, 5_000, 10, "nested"),
        (10**7, 5_000, 10, "nested"),
        (10**7, 50_000, 10, "nested"),
    ]:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            ours, group_by, peak = pool.submit(measure, rows, a, b, kind, clock).result()
        layout = f"{a:,} groups of {b}" if kind == "nested" else f"mixed {a} x {b}"
        layout += ", five covariates" * (kind == "covariates")
        figures = f"{ours:.3g} s | {ours / group_by:.1f} | {peak:,.0f} MB"
        print(f"| {rows:,} | {layout} | {figures} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    tables = ["peers", "sizes", "growth", "census", "statsmodels"]
    parser.add_argument("--only", nargs="+", choices=tables, default=tables)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--cpu", action="store_true", help="use processor time, on a busy machine")
    parser.add_argument("--patience", type=float, default=15, help="the seconds that a peer gets")
    parser.add_argument("--write", action="store_true", help=f"put the tables into {PAGE}")
    options = parser.parse_args()
    if not options.write:
        run(options)
        return
    if options.cases is not CASES:
        parser.error("--write replaces whole tables, so it takes no --cases.")
    with redirect_stdout(io.StringIO()) as printed:
        try:
            run(options)
        finally:
            print(printed.getvalue(), file=sys.__stdout__)
    PAGE.write_text(with_tables(PAGE.read_text(), printed.getvalue()))


def with_tables(page, printed):
    """Return the page, with each table replaced by a printed one that has the same heading row."""
    new = {table.splitlines()[0]: table for table in TABLE.findall(printed)}
    return TABLE.sub(lambda old: new.get(old[0].splitlines()[0], old[0]), page)


def run(options):
    clock = time.process_time if options.cpu else time.perf_counter
    # A new process starts from this one's peak memory, so the tables that show it come first.
    if "peers" in options.only:
        against_peers(options.cases, clock, options.patience)
    if "sizes" in options.only:
        alone(options.cases, clock, options.patience)
    if "growth" in options.only:
        growth(clock)
    if "census" in options.only:
        against_lmertest()
    if "statsmodels" in options.only:
        against_statsmodels(clock)


if __name__ == "__main__":
    main()
