"""Our calls on the published models of ../shared/census, beside lmerTest's tests of the same terms.

`fit` stands beside `lmer` and `anova`, which test the fixed terms. Our `anova` tests the random
terms too, so its peer adds `ranova`. Each model is timed on one side and at once on the other, by
the clock, after a first model has loaded their code.
"""

import json
import math
import statistics
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.census import CENSUS
from benchmarks.speed_cases import Case
from benchmarks.speed_peers import job_of, seconds

LMER = """
suppressMessages(library(lmerTest))
now <- function() as.numeric(Sys.time())
times <- function(f, d) suppressWarnings(suppressMessages({
  start <- now()
  anova(fit <- eval(bquote(lmer(.(f), d))))
  fixed <- now()
  ranova(fit)
  c(now(), fixed) - start
}))
invisible(times(Reaction ~ Days + (Days|Subject), sleepstudy))
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  case <- strsplit(line, "\\t")[[1]]
  d <- read.csv(case[1]); f <- as.formula(case[2])
  for (name in setdiff(all.vars(f), c(all.vars(f[[2]]), case[-(1:2)])))
    d[[name]] <- factor(d[[name]])
  cat(tryCatch({
    first <- times(f, d)
    if (first[1] > 3) first else apply(cbind(first, times(f, d), times(f, d)), 1, median)
  }, error = function(e) c(NaN, NaN)), "\\n")
  flush(stdout())
}
"""
TOOLS = ("anova", "fit")


def timings(cases):
    """Each model's name, and for each tool lmerTest's seconds and ours, unless lmerTest fails."""
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder) / "times.R").write_text(LMER)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(["Rscript", script], **pipes, text=True) as peer:
            for case in cases:
                path, covariates = CENSUS / case["file"], case["covariates"]
                print(path, case["formula"], *covariates, sep="\t", file=peer.stdin, flush=True)
                theirs = list(map(float, peer.stdout.readline().split()))
                if math.isfinite(theirs[0]):
                    own = Case(
                        case["name"], case["formula"], partial(pd.read_csv, path), covariates
                    )
                    ours = [seconds(job_of(tool, own), 3) for tool in TOOLS]
                    yield case["name"], list(zip(theirs, ours, strict=True))


def against_lmertest():
    if not CENSUS.exists():
        print(f"\nThe census cannot be redistributed, and is not in {CENSUS}.")
        return
    found = dict(timings(json.loads((CENSUS / "cases.json").read_text())))
    print("\n| call | models | times faster: median | best | worst | models where it is slower |")
    print("| --- " * 6 + "|")
    for place, tool in enumerate(TOOLS):
        ratios = {name: pairs[place][0] / pairs[place][1] for name, pairs in found.items()}
        worst, slower = min(ratios, key=ratios.get), sum(ratio < 1 for ratio in ratios.values())
        figures = f"{statistics.median(ratios.values()):.2g} | {max(ratios.values()):.0f}"
        print(
            f"| `{tool}` | {len(ratios)} | {figures} | {ratios[worst]:.2g} ({worst}) | {slower} |"
        )
