"""Each call of ours beside the REML fits of `mixedlm` and `lme-python`, each in its own process."""

import resource
import statistics
import time
import warnings
from multiprocessing import TimeoutError as Overdue
from multiprocessing import get_context

import numeric
from benchmarks.speed_cases import CASES
from derive.theory.forms import forms_of
from derive.theory.lambdification import lambdified
from numeric.engine import kernel

PEERS, OURS = ("mixedlm", "lme-python"), ("anova", "components", "fit")
BESIDE_PEERS = ("mixed", "nested", "ratings", "reading", "slopes", "trial", "study")
ALONE = ("reading", "subjects", "items", "band", "factorial")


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


def _measure(tool, name, clock):
    warnings.simplefilter("ignore")
    return seconds(job_of(tool, CASES[name]), clock=clock), peak_megabytes()


def measure(tool, name, clock, patience):
    """Seconds and peak megabytes, or else why there are none."""
    with get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_measure, (tool, name, clock)).get(patience)
        except Overdue:
            return f"none in {patience:g} s"
        except Exception as error:
            return f"failed ({type(error).__name__})"


def _time(found):
    return found if isinstance(found, str) else f"{found[0]:.3g} s"


def against_peers(names, clock, patience):
    """Our columns give the time, and in bold how many times faster that is than the faster peer."""
    print(f"\n| case | {' | '.join(PEERS + OURS)} | our peak memory |\n{'| --- ' * 7}|")
    for name in (name for name in BESIDE_PEERS if name in names):
        theirs = [measure(peer, name, clock, patience) for peer in PEERS]
        ours = [measure(tool, name, clock, 3 * patience) for tool in OURS]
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
        entries = ["-"] * len(OURS)
        for place, tool in enumerate(OURS if "|" in CASES[name].model else ["anova"]):
            found = measure(tool, name, clock, 3 * patience)
            entries[place] = _time(found) + (
                "" if isinstance(found, str) else f", {found[1]:.0f} MB"
            )
        print(f"| {CASES[name].title} | {' | '.join(entries)} |", flush=True)
