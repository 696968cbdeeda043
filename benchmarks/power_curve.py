"""A 100-point exact power curve for the filament layout, against 10 lme4 fits in the same run.

Each curve starts from the file, with the kernel cache emptied. Imports and one warm-up are left
out on both sides, and each time is the median of the repeats. Needs R with lme4. From the root:

    python -m benchmarks.power_curve
"""

import argparse
import statistics
import subprocess
import timeit
from functools import partial

import numpy as np

import numeric
from numeric.engine import kernel

DATA = "examples/filaments.csv"
VARIANCES = {"spool": 0.35, "position:spool": 1.0, "Residual": 0.25}
CURVES = {
    "spool, unrestricted": {"term": "spool"},
    "spool, restricted": {"term": "spool", "restricted": True},
    "position:spool, ratio at most 0.5": {"term": "position:spool", "ratio": 0.5},
    "position (fixed)": {"term": "position", "effects": {"left": 0, "right": 1}},
}

LME4 = """
suppressMessages(library(lme4))
arguments <- commandArgs(TRUE)
filaments <- read.csv(arguments[1], colClasses = c("factor", "factor", "numeric"))
fit <- function() lmer(tension ~ position + (1|spool) + (1|position:spool), filaments)
invisible(fit())
cat(replicate(as.integer(arguments[2]), system.time(for (i in 1:10) fit())[["elapsed"]]))
"""


def lme4_seconds(repeats):
    command = ["Rscript", "-", DATA, str(repeats)]
    done = subprocess.run(command, input=LME4, capture_output=True, text=True, check=True)
    return statistics.median(map(float, done.stdout.split()))


def curve(options):
    kernel._kernels.cache_clear()
    values = np.linspace(0, 5, 100)
    return numeric.power_curve(
        "position*spool", DATA, variances=VARIANCES, values=values, random=["spool"], **options
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=9)
    repeats = parser.parse_args().repeats
    peer = lme4_seconds(repeats)
    print("| 100-point curve | test | seconds | 10 lme4 fits, seconds | ratio |")
    print("| --- | --- | ---: | ---: | ---: |")
    for name, options in CURVES.items():
        method = curve(options).method
        own = statistics.median(timeit.repeat(partial(curve, options), number=1, repeat=repeats))
        print(f"| {name} | {method} | {own:.3f} | {peer:.3f} | {own / peer:.2f} |")


if __name__ == "__main__":
    main()
