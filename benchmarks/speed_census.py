"""Our calls on the published models of ../shared/census, beside lmerTest's tests of the same terms.

`fit` stands beside `lmer` and `anova`, which test the fixed terms. Our `anova` tests the random
terms too, so its peer adds `ranova`. The two sides take turns on each model, so that a slow spell
of the machine falls on both. Their times are medians, by the clock.
"""

import json
import statistics
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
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
  cat(tryCatch(times(f, d), error = function(e) c(NaN, NaN)), "\\n")
  flush(stdout())
}
"""
TOOLS = ("anova", "fit")
_TURNS = 5


def in_turns(peer, case):
    """For each tool, lmerTest's seconds and ours; or None, if lmerTest fails."""
    path, formula, covariates = CENSUS / case["file"], case["formula"], case["covariates"]
    own = Case(case["name"], formula, partial(pd.read_csv, path), covariates)
    jobs, turns = [job_of(tool, own) for tool in TOOLS], []
    while len(turns) < _TURNS and np.sum(turns) < 6:
        print(path, formula, *covariates, sep="\t", file=peer.stdin, flush=True)
        theirs = list(map(float, peer.stdout.readline().split()))
        if not np.isfinite(theirs[0]):
            return None
        turns.append([theirs, [seconds(job, 1) for job in jobs]])
    return np.median(turns, axis=0).T.tolist()


def timings(cases):
    """The name and the times of each model that lmerTest fits."""
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder) / "times.R").write_text(LMER)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(["Rscript", script], **pipes, text=True) as peer:
            for case in cases:
                if found := in_turns(peer, case):
                    yield case["name"], found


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
