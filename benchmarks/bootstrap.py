"""The calibrated Kenward-Roger test on published data, beside the parametric bootstrap.

It prints the exact p of one term of each model, Kenward and Roger's from `numeric.fit`, and the
processor time of the first. With Rscript, lme4 and pbkrtest, it times `PBmodcomp` with 1,000 refits
on the same term. Exits with 1 if the two p-values differ by over a factor of 1.5. From the root:

    python -m benchmarks.bootstrap
"""

import resource
import shutil
import subprocess
import sys
import time

import numeric
from benchmarks.census import CENSUS

SHEEP = "weanwt ~ year + sex + weanage + dl + dq + ewegen + ramgen + (1|ram)"
CASES = [
    ("john.alpha", "yield ~ gen + rep + (1|rep:block)", "gen", ()),
    ("cochran.lattice", "y ~ trt + (1|rep) + (1|rep:row) + (1|rep:col)", "trt", ()),
    ("archbold.apple", "yield ~ trt + (1|rep/mp/sp)", "trt", ()),
    ("ilri.sheep", f"{SHEEP} + (1|ewe)", "sex", ("weanage", "dl", "dq")),
    ("ilri.sheep", SHEEP, "sex", ("weanage", "dl", "dq")),
]

SCRIPT = """
suppressMessages({library(lme4); library(pbkrtest)})
given <- commandArgs(TRUE); f <- as.formula(given[2])
d <- na.omit(read.csv(given[1])[all.vars(f)])
for (name in setdiff(all.vars(f[[3]]), given[-(1:3)])) d[[name]] <- factor(d[[name]])
large <- eval(bquote(lmer(.(f), .(d), REML = FALSE)))
small <- update(large, paste(". ~ . -", given[3]))
cat(system.time(PBmodcomp(large, small, nsim = 1000, seed = 1, cl = 1))[["user.self"]])
"""


def main():
    print("| data | term | test | p | Kenward-Roger's | seconds | PBmodcomp's |")
    print("| --- " * 7 + "|")
    ratios = []
    for name, formula, term, covariates in CASES:
        path = CENSUS / f"agridat_{name}.csv"
        usual = numeric.fit(formula, path, covariates=covariates).tests[term].p
        start = time.process_time()
        test = numeric.anova(formula, path, covariates=covariates)[term].recommended
        cells = [name, term, test.method, f"{test.p:.3g}", f"{usual:.3g}"]
        cells += [f"{time.process_time() - start:.1f}", ""]
        if shutil.which("Rscript"):
            command = ["Rscript", "-e", SCRIPT.strip().replace("\n", ";"), path, formula, term]
            printed = subprocess.check_output([*command, *covariates], stderr=subprocess.DEVNULL)
            cells[-1] = f"{float(printed):.0f}"
        print(f"| {' | '.join(cells)} |", flush=True)
        ratios.append(max(test.p / usual, usual / test.p) if test.exact else float("inf"))
    print(
        f"\nThe peak memory is {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB."
    )
    return int(max(ratios) > 1.5)


if __name__ == "__main__":
    sys.exit(main())
