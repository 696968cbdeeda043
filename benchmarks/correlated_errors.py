"""`fit` beside R's mmrm on that package's trial of 1,000 subjects and 10 visits, and its growth.

Times are the processor's, and the least of three. Ours include reading the frame and every
Kenward-Roger test; mmrm's are of its default fit alone. From the root (about a minute):

    python -m benchmarks.correlated_errors
"""

import argparse
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import pandas as pd

import numeric
from benchmarks.speed_cases import rscript

MODEL = "BCVA_CHG ~ BCVA_BL + RACE + ARMCD*AVISIT + {}(AVISIT|USUBJID)"
STRUCTURES = ("us", "ar1", "csh")
MMRM = """
library(mmrm)
formula <- as.formula(commandArgs(TRUE)[1])
times <- replicate(3, sum(system.time(fit <<- mmrm(formula, bcva_data))[1:2]))
cat(min(times), sprintf("%.3f", deviance(fit)))
"""


def trial():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "bcva.csv"
        rscript("write.csv(mmrm::bcva_data, commandArgs(TRUE)[1])", path)
        return pd.read_csv(path)


def fit(structure, frame):
    return numeric.fit(MODEL.format(structure), frame, covariates="BCVA_BL")


def seconds(job, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def megabytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--structures", nargs="+", default=STRUCTURES)
    frame = trial()
    copies = (frame.assign(USUBJID=frame["USUBJID"] + 10**6 * copy) for copy in range(10))
    tenfold = pd.concat(copies)
    print("| errors | criterion | mmrm's | fit | mmrm | times faster | ten times the subjects |")
    print("| --- " * 7 + "|")
    for structure in parser.parse_args().structures:
        small, large = (partial(fit, structure, data) for data in (frame, tenfold))
        criterion, ours = small().reml_criterion, seconds(small)
        theirs, their_criterion = map(float, rscript(MMRM, MODEL.format(structure)).split())
        growth = seconds(large, 1) / ours, megabytes(large) / megabytes(small)
        print(
            f"| {structure} | {criterion:.3f} | {their_criterion:.3f} | {ours:.2f} s | "
            f"{theirs:.2f} s | {theirs / ours:.1f} | {growth[0]:.1f} times the time, "
            f"{growth[1]:.1f} the memory |",
            flush=True,
        )


if __name__ == "__main__":
    main()
