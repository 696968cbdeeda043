"""`anova` on the published models of ../shared/census, beside lmerTest's tests of the same terms.

lmerTest's job is `lmer`, `anova` and `ranova`. Both sides are timed by processor time, after a
first model has loaded their code.
"""

import json
import math
import statistics
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.census import CENSUS
from benchmarks.speed_peers import anova, seconds

LMER = """
suppressMessages(library(lmerTest))
tables <- function(fit) list(anova(fit), ranova(fit))
invisible(tables(lmer(Reaction ~ Days + (Days|Subject), sleepstudy)))
for (line in readLines("stdin")) {
  case <- strsplit(line, "\\t")[[1]]
  d <- read.csv(case[1]); f <- as.formula(case[2])
  for (name in setdiff(all.vars(f), c(all.vars(f[[2]]), case[-(1:2)])))
    d[[name]] <- factor(d[[name]])
  cat(tryCatch({
    setTimeLimit(cpu = 3, transient = TRUE)
    start <- proc.time()
    suppressWarnings(suppressMessages(tables(eval(bquote(lmer(.(f), d))))))
    sum((proc.time() - start)[1:2])
  }, error = function(e) if (grepl("time limit", e$message)) 3 else NaN), "\\n")
  setTimeLimit()
}
"""


def lmer_seconds(cases):
    """A model is stopped, and counted, at 3 s. One that fails gets NaN."""
    lines = ([str(CENSUS / case["file"]), case["formula"], *case["covariates"]] for case in cases)
    text = "".join("\t".join(line) + "\n" for line in lines)
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder) / "times.R").write_text(LMER)
        done = subprocess.run(
            ["Rscript", script], input=text, capture_output=True, text=True, check=True
        )
    return list(map(float, done.stdout.split()))


def against_lmertest():
    if not CENSUS.exists():
        print(f"\nThe census cannot be redistributed, and is not in {CENSUS}.")
        return
    cases, ratios = json.loads((CENSUS / "cases.json").read_text()), {}
    for case, theirs in zip(cases, lmer_seconds(cases), strict=True):
        job = partial(
            anova, case["formula"], pd.read_csv(CENSUS / case["file"]), case["covariates"]
        )
        if math.isfinite(theirs):
            ratios[case["name"]] = theirs / seconds(job, 2, time.process_time)
    worst, slower = min(ratios, key=ratios.get), sum(ratio < 1 for ratio in ratios.values())
    print("\n| models | times faster: median | best | worst | models where it is slower |")
    print("| --- " * 5 + "|")
    figures = f"{statistics.median(ratios.values()):.2g} | {max(ratios.values()):.0f}"
    print(f"| {len(ratios)} | {figures} | {ratios[worst]:.2g} ({worst}) | {slower} |", flush=True)
