"""Each call of ours beside the REML fits of `mixedlm` and `lme-python`, each in its own process."""

import resource
import statistics
import time
import warnings
from contextlib import ExitStack
from functools import cache
from multiprocessing import TimeoutError as Overdue
from multiprocessing import get_context

import numeric
from benchmarks.speed_cases import CASES
from derive.theory.forms import forms_of
from derive.theory.lambdification import lambdified
from numeric.engine import kernel

PEERS, OURS = ("mixedlm", "lme-python"), ("anova", "components", "fit")
BESIDE_PEERS = ("mixed", "nested", "ratings", "reading", "slopes", "trial", "conditions")
BESIDE_PEERS += ("study", "small-study", "pilot", "small-trial")
ALONE = ("reading", "subjects", "items", "band", "factorial")
_MOST_TURNS = 12
"""The first loads the code, and does not count."""


def seconds(job, repeats=5, clock=time.perf_counter):
    """The median of some runs, with nothing kept between them. Slow jobs are run fewer times."""
    times = []
    while len(times) < repeats and sum(times) < 3:
        for cached in (kernel._kernels, forms_of, lambdified):
            cached.cache_clear()
        start = clock()
        job()
        times.append(clock() - start)
    return statistics.median_low(times)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def anova(model, frame, covariates=()):
    return [line.p for line in numeric.anova(model, frame, covariates=covariates).terms]


def job_of(tool, case):
    """The call to time. A peer gets the frame in the library that it reads."""
    model, frame, covariates = case.model, case.frame(), case.covariates
    if tool == "mixedlm":
        import mixedlm

        return lambda: mixedlm.lmer(model, frame)
    if tool == "lme-python":
        import lme_python
        import polars

        converted = polars.from_pandas(frame)
        return lambda: lme_python.lmer(model, converted)

    def fit():
        tests = numeric.fit(model, frame, covariates=covariates, df="satterthwaite").tests
        return [test.p for test in tests.values()]

    return {
        "anova": lambda: anova(model, frame, covariates),
        "components": lambda: numeric.components(model, frame, "reml", covariates=covariates),
        "fit": fit,
    }[tool]


@cache
def _job(tool, name):
    warnings.simplefilter("ignore")
    return job_of(tool, CASES[name])


def _run(tool, name, clock):
    return seconds(_job(tool, name), 1, clock), peak_megabytes()


def measure(runs, clock, patience):
    """For each tool and case, the median seconds and the peak megabytes, or why there are none.

    Each has its own process. They take turns, so that a slow spell of the machine falls on all.
    """
    found, failed = {run: [] for run in runs}, {}
    with ExitStack() as stack:
        pools = {run: stack.enter_context(get_context("spawn").Pool(1)) for run in runs}
        for turn in range(_MOST_TURNS):
            for run in (run for run in runs if run not in failed):
                limit = patience * (1 if run[0] in PEERS and not turn else 4)
                try:
                    found[run].append(pools[run].apply_async(_run, (*run, clock)).get(limit))
                except Overdue:
                    failed[run] = f"none in {limit:g} s"
                    pools[run].terminate()
                except Exception as error:
                    failed[run] = f"failed ({type(error).__name__})"
                time.sleep(0.15)  # Idle BLAS threads spin for a while.
            if turn >= 3 and sum(taken for own in found.values() for taken, _ in own) > 15:
                break
    return [
        failed.get(run) or (statistics.median(taken for taken, _ in own[1:]), own[-1][1])
        for run, own in found.items()
    ]


def _time(found):
    return found if isinstance(found, str) else f"{found[0]:.3g} s"


def against_peers(names, clock, patience):
    """Our columns give the time, and in bold how many times faster that is than the faster peer."""
    print(f"\n| case | {' | '.join(PEERS + OURS)} | our peak memory |\n{'| --- ' * 7}|")
    for name in (name for name in BESIDE_PEERS if name in names):
        results = measure([(tool, name) for tool in PEERS + OURS], clock, patience)
        theirs, ours = results[: len(PEERS)], results[len(PEERS) :]
        fastest = min((found[0] for found in theirs if not isinstance(found, str)), default=None)
        entries = list(map(_time, theirs))
        for found in ours:
            compared = fastest and not isinstance(found, str)
            entries.append(_time(found) + (f", **{fastest / found[0]:.2g}**" if compared else ""))
        peak = max((found[1] for found in ours if not isinstance(found, str)), default=0)
        print(f"| {CASES[name].title} | {' | '.join(entries)} | {peak:,.0f} MB |", flush=True)


def alone(names, clock, patience):
    print(f"\n| case | {' | '.join(OURS)} |\n{'| --- ' * 4}|")
    for name in (name for name in ALONE if name in names):
        tools = OURS if "|" in CASES[name].model else ["anova"]
        entries = [
            _time(found) + ("" if isinstance(found, str) else f", {found[1]:.0f} MB")
            for found in measure([(tool, name) for tool in tools], clock, patience)
        ]
        entries += ["-"] * (len(OURS) - len(tools))
        print(f"| {CASES[name].title} | {' | '.join(entries)} |", flush=True)
