"""The 109 published models of ../shared/census: `numeric.fit` beside lmerTest's stored values.

A fit *matches* if its REML criterion, its variances, and every F, df and p by both methods agree
to within what lme4's own stopping rule leaves. Variances that the layout determines only together
are compared as a sum. A fit is *better* if its criterion is lower. Each model also goes through
`numeric.anova`. With --time, and R with lmerTest and pbkrtest, the same tables are timed in both,
from the file. From the root:

    python -m benchmarks.census [--time] [name ...]
"""

import argparse
import json
import math
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import pandas as pd

import numeric
from derive.errors import ExactfError

CENSUS = Path(__file__).parent.parent.parent / "shared" / "census"
METHODS = {"satterthwaite": "satterthwaite", "kenward-roger": "kenward_roger"}

TOLERANCE = 5e-3
"""lme4 accepts a gradient of 0.002 in its relative standard deviations, which is about this."""
ROUNDING = 1e-6
"""What rounding may leave in our criterion. lmerTest's is stored to eight figures."""
SINGULAR = 1e-8
"""lme4 counts a variance as zero below this share of the error's."""

EXPLAINED = {
    "SASmixed_AvgDailyGain_1": "With - 1, lmerTest tests that all of Treatment's means are zero.",
    "SASmixed_Cultivation_1": "Cult is fixed and random; lmerTest gives it an arbitrary variance.",
    "agridat_gomez.multilocsplitplot_1": "So is loc, and its test depends on that variance.",
    "agridat_gomez.groupsplit_1": "gen is nested in group; lmerTest does not average over it.",
}
NO_KENWARD_ROGER = ("agridat_federer.diagcheck_1",)
"""Here pbkrtest fails, and lmerTest gives Satterthwaite's tests under the other name."""
FACTORS = {"SASmixed_Multilocation_2": "Trt"}
"""Factors left of a bar whose labels are numbers. R knew their type, and a CSV file does not."""

LMER = """
suppressMessages({library(lmerTest); library(pbkrtest)})
invisible(anova(lmer(Reaction ~ Days + (1|Subject), sleepstudy), ddf = "Kenward-Roger"))
lenient <- lmerControl(check.nlev.gtr.1 = "ignore")
for (line in readLines("stdin")) {
  case <- strsplit(line, "\\t")[[1]]
  d <- read.csv(case[1]); f <- as.formula(case[2])
  numbers <- c(all.vars(f[[2]]), case[-(1:3)])
  for (name in setdiff(all.vars(f), numbers)) d[[name]] <- factor(d[[name]])
  seconds <- function(ddf) tryCatch({
    setTimeLimit(elapsed = 60, transient = TRUE)
    sum(system.time(suppressWarnings(suppressMessages(
      anova(eval(bquote(lmer(.(f), d, control = lenient))), ddf = ddf))), gcFirst = FALSE)[1:2])
  }, error = function(e) NaN)
  cat(seconds("Satterthwaite"), if (case[3] == "1") seconds("Kenward-Roger") else NaN, "\\n")
}
"""


def key(*names):
    """A term or an effect, however R or exactf spells and orders it."""
    parts = re.split(":", re.sub(r"factor|[\s()\[\]`]", "", ":".join(names)))
    return frozenset(parts) - {"Intercept", ""}


def variance_gaps(fit, theirs):
    """Each difference, as a share of its own size or of a hundredth of the error's."""
    ours = {frozenset([key(name)]): value for name, value in fit.variances.items()}
    ours |= {frozenset([key(c.first), key(c.second)]): c.estimate for c in fit.covariances}
    sums = [name for name in fit.variances if " + " in name]
    for name in sums:
        parts = list(map(key, name.split(" + ")))
        pooled = [line for line in theirs if key(line["grp"]) in parts]
        theirs = [line for line in theirs if line not in pooled]
        yield f"variance of {name}", abs(sum(p["vcov"] for p in pooled) / fit.variances[name] - 1)
    for line in theirs:
        # With ||, lme4 numbers the repeats of a group, and then writes new:gen as new.gen.
        group = re.sub(r"\.\d+$", "", line["grp"])
        if not any(group in name for name in fit.variances):
            group = group.replace(".", ":")
        names = [
            key(group, line[side] or "") for side in ("var1", "var2")[: 1 + bool(line["var2"])]
        ]
        if (value := ours.get(frozenset(names))) is None:
            yield f"variance of {line['grp']}", math.inf
            continue
        if value == 0 and abs(line["vcov"]) < SINGULAR * theirs[-1]["vcov"]:
            continue
        size = math.prod(ours[frozenset([name])] for name in names) ** (1 / len(names))
        floor = theirs[-1]["vcov"] / 100 * (line["var1"] in (None, "(Intercept)"))
        yield f"variance of {line['grp']}", abs(value - line["vcov"]) / max(size, floor, 1e-8)


def test_gaps(fit, theirs):
    ours = {key(name): test for name, test in fit.tests.items()}
    for name, line in theirs.items():
        test, where = ours.get(key(name)), f"of {name} ({fit.df})"
        if test is None or test.F is None or test.df1 != line["df1"]:
            yield f"df1 {where}", math.inf
            continue
        yield f"F {where}", abs(test.F - line["F"]) / max(line["F"], 0.01)
        yield f"df2 {where}", abs(test.df2 / line["df2"] - 1)
        logs = [math.log(max(p, 1e-300)) for p in (test.p, line["p"])]
        yield f"p {where}", abs(logs[0] - logs[1]) / max(1, -logs[1])


def has_both(case):
    return "kenward_roger" in case["lmerTest"] and case["name"] not in NO_KENWARD_ROGER


def compare(case):
    """The verdict, the largest gap with its place, and the seconds that each method took."""
    theirs, gaps, seconds = case["lmerTest"], [], []
    for method, stored in METHODS.items():
        start = time.process_time()
        fit = run(numeric.fit, case, df=method)
        seconds.append(time.process_time() - start)
        if method == "satterthwaite" or has_both(case):
            gaps += test_gaps(fit, theirs.get("with_intercept", theirs).get(stored) or {})
    gain = theirs["reml_criterion"] - fit.reml_criterion
    noise = ROUNDING + 5e-8 * abs(fit.reml_criterion)
    where, gap = max([*gaps, *variance_gaps(fit, theirs["variances"])], key=lambda pair: pair[1])
    verdict = "matches" if gap <= TOLERANCE else "better" if gain > noise else "differs"
    if gain < -noise or not fit.converged or fit.n != theirs["n"]:
        verdict = "worse"
    return verdict, f"{gain:+.5f} | {gap:.1e}, {where}", seconds


def run(analysis, case, **options):
    data = CENSUS / case["file"]
    if factor := FACTORS.get(case["name"]):
        data = pd.read_csv(data, dtype={factor: "category"})
    return analysis(case["formula"], data, covariates=case["covariates"], **options)


def has_table(case):
    try:
        run(numeric.anova, case).render()
    except ExactfError as error:
        return f"no: {error}"
    return "yes"


def lmer_seconds(cases):
    lines = (
        [str(CENSUS / c["file"]), c["formula"], str(int("kenward_roger" in c["lmerTest"]))]
        + c["covariates"]
        for c in cases
    )
    text = "".join("\t".join(line) + "\n" for line in lines)
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder) / "times.R").write_text(LMER)
        done = subprocess.run(
            ["Rscript", script], input=text, capture_output=True, text=True, check=True
        )
    return [list(map(float, line.split())) for line in done.stdout.splitlines()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the models whose names hold one of these")
    parser.add_argument("--time", action="store_true", help="time lmerTest too")
    parser.add_argument("--no-anova", action="store_true")
    options = parser.parse_args()
    if not CENSUS.exists():
        sys.exit(f"The census cannot be redistributed, and is not in {CENSUS}.")
    cases = json.loads((CENSUS / "cases.json").read_text())
    cases = [c for c in cases if any(name in c["name"] for name in options.names or [""])]
    peer = lmer_seconds(cases) if options.time else [[math.nan] * 2] * len(cases)
    run(numeric.fit, cases[0])
    tally, ratios = Counter(), []
    print("| model | verdict | gain in criterion | largest gap | ms (lmerTest's) | anova table |")
    print("| --- | --- | --- | --- | --- | --- |")
    for case, theirs in zip(cases, peer, strict=True):
        try:
            verdict, detail, seconds = compare(case)
        except ExactfError as error:
            verdict, detail, seconds = "refused", f" | {error}", [math.nan] * 2
        table = "" if options.no_anova else has_table(case)
        tally.update([verdict] + ["anova tables"] * (table == "yes"))
        pairs = list(zip(seconds, theirs, strict=True))
        ratios += [(b / a, case["name"]) for a, b in pairs if math.isfinite(b / a)]
        times = ", ".join(f"{1e3 * a:.0f}" + f" ({1e3 * b:.0f})" * (b > 0) for a, b in pairs)
        print(f"| {case['name']} | {verdict} | {detail} | {times} | {table} |", flush=True)
        tally.update(["compared by both methods"] * has_both(case))
        if verdict not in ("matches", "better"):
            print(f"| | {EXPLAINED.get(case['name'], 'NOT EXPLAINED')} | | | | |")
    print(f"\n{len(cases)} models: " + ", ".join(f"{n} {word}" for word, n in tally.items()))
    if ratios := sorted(ratios):
        slower = sum(ratio < 1 for ratio, _ in ratios)
        print(
            f"Times faster than lmerTest: median {ratios[len(ratios) // 2][0]:.1f}, least "
            f"{ratios[0][0]:.2f} ({ratios[0][1]}). Slower on {slower} of {len(ratios)} tables."
        )


if __name__ == "__main__":
    main()
