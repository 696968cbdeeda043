"""`numeric.contrasts` beside R's emmeans and multcomp, on the published models of ../shared/census.

Each model's first fixed factor of 2 to 30 levels is compared, with every covariate at its upper
quartile. Models of over 1,000 rows are left out, since pbkrtest takes minutes on them. A gap is the
largest over a model's lines: for an estimate in standard errors, for an SE or df relative, and for
a p absolute. An exact t uses its own mean square alone, so it can differ from REML's where that
pools: the summary leaves those lines out. Partial eta squared is then compared with afex's, on the
census's repeated-measures experiments. It needs Rscript with lmerTest, pbkrtest, emmeans, multcomp
and afex. From the root:

    python -m benchmarks.contrast_agreement [name ...]
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from itertools import compress
from operator import attrgetter
from pathlib import Path

import numpy as np
import pandas as pd

import numeric
from benchmarks.census import CENSUS, EXPLAINED, FACTORS, NO_KENWARD_ROGER, run
from derive.model.terms import parse_model

TOLERANCE = 5e-3
"""What lme4's stopping rule leaves, with multcomp's integration error of 1e-3."""

SCRIPT = r"""
suppressMessages({library(lmerTest); library(emmeans); library(multcomp)})
set.seed(1)
control <- lmerControl(optimizer = "bobyqa", check.nlev.gtr.1 = "ignore")
one <- function(case) {
  put <- function(what, values) cat(case[1], what, sprintf("%.12g", values), "\n")
  parts <- strsplit(case[5:8], "\x1f"); term <- case[4]; f <- as.formula(case[3])
  at <- as.list(setNames(as.numeric(parts[[3]]), parts[[2]]))
  d <- read.csv(case[2])
  for (name in setdiff(all.vars(f[[3]]), parts[[4]])) d[[name]] <- factor(d[[name]])
  d[[term]] <- factor(d[[term]], parts[[1]])
  fit <- eval(bquote(lmer(.(f), .(d), control = control)))
  for (method in c("kenward-roger", "satterthwaite")) {
    means <- emmeans(fit, term, at = at, lmer.df = method, data = d)
    if (!is.null(shown <- means@misc$display)) {  # A nested factor comes in its parents' order.
      means <- means[which(shown)[order(means@grid[[term]][shown])]]
      means@model.info$nesting <- NULL
    }
    table <- summary(means); lines <- summary(pairs(means))
    for (column in 1:3) {
      values <- c(table[[ncol(table) - 5 + column]], lines[[ncol(lines) - 5 + column]])
      put(paste0(method, "/", c("estimate", "se", "df")[column]), values)
    }
    put(paste0(method, "/tukey"), lines$p.value)
  }
  delta <- as.numeric(case[9])
  sides <- test(pairs(means), delta = delta, side = "equivalence", adjust = "none")
  put("equivalence", sides$p.value)
  if (length(parts[[1]]) < 3) return()
  if (!anyNA(scores <- as.numeric(parts[[1]])) && length(scores) < 8) {
    weights <- as.data.frame(contr.poly(length(scores), scores))
    put("trend", summary(contrast(means, as.list(weights)))$p.value)
  }
  # multcomp takes one whole df, so one line's p is interpolated between two of them.
  lines <- contrast(means, "trt.vs.ctrl", adjust = "none"); table <- summary(lines)
  line <- which.min(abs(abs(table$t.ratio) - 2.5)); df <- table$df[line]
  p <- sapply(floor(df) + 0:1, function(whole)
    summary(glht(parm(table$estimate, vcov(lines), whole)))$test$pvalues[line])
  put("dunnett", c(line, approx(1 / (floor(df) + 0:1), p, 1 / df)$y))
}
for (line in readLines("stdin"))
  try(suppressWarnings(suppressMessages(one(strsplit(line, "\t")[[1]]))), silent = TRUE)
"""

EXPERIMENTS = {
    "afex_ks2013.3": ("condition", "believability", "validity"),
    "afex_sk2011.1": ("instruction", "inference", "type"),
    "afex_sk2011.2": ("instruction", "inference", "type"),
}
"""Each one's factor between subjects, and its two within them."""

AFEX = r"""
given <- commandArgs(TRUE)
table <- suppressMessages(afex::aov_ez("id", "response", read.csv(given[1]), given[2], given[3:4],
  anova_table = list(es = "pes")))$anova_table
cat(sprintf("%s %.14g\n", rownames(table), table$pes))
"""


def question(case):
    """The case with a term, its levels, the covariates' values and a margin; or None."""
    if case["lmerTest"]["n"] > 1000 or case["name"] in (*EXPLAINED, *FACTORS, *NO_KENWARD_ROGER):
        return None
    model = parse_model(case["formula"], covariates=case["covariates"])
    data, fixed = pd.read_csv(CENSUS / case["file"]), model.fixed_terms
    used = [e for e in model.covariates.expressions if any(e.name in t.covariates for t in fixed)]
    at = {name: float(data[name].quantile(0.75)) for e in used for name in e.columns}
    for term in fixed:
        if len(term.factors) == 1 and not term.covariates and data[term.factors[0]].nunique() <= 30:
            result = run(numeric.contrasts, case, term=term.name, at=at)
            if result.sed:
                levels = [mean.name for mean in result.means]
                extra = {"term": term.factors[0], "levels": levels, "at": at}
                return case | extra | {"margin": 3 * result.sed}
    return None


def from_r(cases):
    """Each case's figures by name, from one R process."""

    def line(case):
        lists = case["levels"], case["at"], case["at"].values(), case["covariates"]
        fields = case["name"], CENSUS / case["file"], case["formula"], case["term"]
        joined = ("\x1f".join(map(str, each)) for each in lists)
        return "\t".join(map(str, [*fields, *joined, case["margin"]])) + "\n"

    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder) / "contrasts.R").write_text(SCRIPT)
        text = "".join(map(line, cases))
        done = subprocess.run(["Rscript", script], input=text, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"R lacks a package, or failed:\n{done.stderr}")
    figures = defaultdict(dict)
    for name, what, *values in map(str.split, done.stdout.splitlines()):
        figures[name][what] = np.array([value.replace("NA", "nan") for value in values], float)
    return figures


def gaps(case, theirs):
    """Yield each kind of figure that R gave, with the lines that it is for and their gaps."""

    def ours(**options):
        return run(numeric.contrasts, case, term=case["term"], at=case["at"], **options)

    def gap(what, lines, read, scale=1):
        values = np.array(list(map(read, lines)), float)
        found = np.nan_to_num(np.abs(values - theirs[what]) / scale)
        return what, lines, np.where(np.isnan(values) == np.isnan(theirs[what]), found, np.inf)

    for method in ("satterthwaite", "kenward-roger"):
        result = ours(df=method)
        for name, unit in (("estimate", "se"), ("se", "se"), ("df", "df")):
            lines, scale = (*result.means, *result.contrasts), theirs[f"{method}/{unit}"]
            yield gap(f"{method}/{name}", lines, attrgetter(name), scale)
        yield gap(f"{method}/tukey", result.contrasts, attrgetter("p"))
    margins = np.array([-1, 1]) * case["margin"]
    logged = case["formula"].startswith("log(")
    lines = ours(margins=np.exp(margins) if logged else margins, adjust="none").contrasts
    yield gap("equivalence", lines, lambda line: line.equivalence and line.equivalence.p)
    if "trend" in theirs:
        yield gap("trend", ours(trend=True).contrasts, attrgetter("p"))
    if "dunnett" in theirs:
        index, p = theirs["dunnett"]
        line = ours(control=case["levels"][0]).contrasts[int(index) - 1]
        yield "dunnett", [line], np.array([abs(line.p - p)])


def eta_squared_gaps(name):
    """Each fixed term's absolute gap from afex; infinite where we give none."""
    path, factors = CENSUS / f"{name}.csv", EXPERIMENTS[name]
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder) / "eta.R").write_text(AFEX)
        lines = subprocess.check_output(["Rscript", script, path, *factors], text=True).splitlines()
    strata = "(1|id) + (1|id:{1}) + (1|id:{2}) + (1|id:{1}:{2})".format(*factors)
    result = numeric.anova(f"response ~ {'*'.join(factors)} + {strata}", path)
    return [abs((result[t].eta_squared or np.inf) - float(pes)) for t, pes in map(str.split, lines)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the models whose names hold one of these")
    names = parser.parse_args().names or [""]
    if not CENSUS.exists() or not shutil.which("Rscript"):
        print(f"Skipped: this needs Rscript, and the census in {CENSUS}.")
        return
    cases = json.loads((CENSUS / "cases.json").read_text())
    cases = [q for c in cases if any(name in c["name"] for name in names) if (q := question(c))]
    figures, tally, largest = from_r(cases), Counter(), defaultdict(list)
    print("| model | term | verdict | largest gap |\n| --- | --- | --- | --- |")
    for case in cases:
        theirs = figures[case["name"]]
        found = list(gaps(case, theirs)) if "equivalence" in theirs else []
        apart = {line.exact for _, lines, own in found for line in compress(lines, own > TOLERANCE)}
        verdict = "DIFFERS" if False in apart else "exact lines differ" if apart else "agrees"
        tally[verdict if found else "R failed"] += 1
        for what, lines, own in found:
            largest[what].append(own[[verdict == "agrees" or not x.exact for x in lines]])
        gap, what = max(((own.max(), what) for what, _, own in found), default=(0, "R failed"))
        print(f"| {case['name']} | {case['term']} | {verdict} | {gap:.1e}, {what} |")
    print(f"\n{len(cases)} models: " + ", ".join(f"{n} {word}" for word, n in tally.items()))
    for what, own in largest.items():
        print(f"{what}: {len(own)} models, largest gap {np.concatenate(own).max(initial=0):.1e}")
    for name in (each for each in EXPERIMENTS if any(name in each for name in names)):
        own = eta_squared_gaps(name)
        print(f"eta squared, {name}: {len(own)} terms, largest gap {max(own):.1e}")


if __name__ == "__main__":
    main()
