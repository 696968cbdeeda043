"""Each call of ours beside the REML fits of `mixedlm` and `lme-python`, each in its own process."""

import resource
import statistics
import time
import warnings
from multiprocessing import TimeoutError as Overdue
from multiprocessing import get_context

import numeric
from benchmarks.speed_cases import CASES
from derive.errors import ExactfError
from derive.theory.forms import forms_of
from derive.theory.lambdification import lambdified
from numeric.engine import kernel

PATIENCE = 120
"""Seconds that a tool may take for one case."""


def seconds(job, repeats=5, clock=time.perf_counter):
    """The median of some runs, with nothing kept between them. Slow jobs are run fewer times."""
    times = []
    while len(times) < repeats and sum(times) < 10:
        for cached in (kernel._kernels, forms_of, lambdified):
            cached.cache_clear()
        start = clock()
        job()
        times.append(clock() - start)
    return statistics.median(times)


def anova(model, frame):
    return [line.recommended for line in numeric.anova(model, frame).terms]


def _job(tool, model, frame):
    """The call to time. A peer gets the frame in the library that it reads."""
    if tool == "mixedlm":
        import mixedlm

        return lambda: mixedlm.lmer(model, frame)
    if tool == "lme-python":
        import lme_python
        import polars

        converted = polars.from_pandas(frame)
        return lambda: lme_python.lmer(model, converted)
    return {
        "anova": lambda: anova(model, frame),
        "components": lambda: numeric.components(model, frame, method="reml"),
        "fit": lambda: numeric.fit(model, frame, df="satterthwaite"),
    }[tool]


def _measure(tool, name, clock):
    warnings.simplefilter("ignore")
    case = CASES[name]
    taken = seconds(_job(tool, case.model, case.frame()), clock=clock)
    return taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(tool, name, clock):
    """Seconds and peak megabytes, or else the reason why there are none."""
    if tool == "fit" and not hasattr(numeric, "fit"):
        return "skipped: there is no numeric.fit"
    with get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_measure, (tool, name, clock)).get(PATIENCE)
        except Overdue:
            return f"no answer in {PATIENCE} s"
        except ExactfError as error:
            return f"skipped: {error}"
        except Exception as error:
            return f"failed: {type(error).__name__}: {error}"


def against_peers(names, clock):
    peers, ours = ["mixedlm", "lme-python"], ["anova", "components", "fit"]
    print("\nOur columns give the time, how many times faster that is than the faster peer, and")
    print("the peak memory.\n")
    print(f"| case | {' | '.join(peers + ours)} |\n{'| --- ' * 6}|")
    reasons = []
    for name in names:
        tools = peers + ours if "|" in CASES[name].model else ["anova"]
        found = {tool: measure(tool, name, clock) for tool in tools}
        timed = {tool: value for tool, value in found.items() if not isinstance(value, str)}
        reasons += [f"{name}, {tool}: {found[tool]}" for tool in found if tool not in timed]
        fastest = min((timed[peer][0] for peer in peers if peer in timed), default=None)
        entries = dict.fromkeys(peers + ours, "-")
        for tool, (taken, peak) in timed.items():
            ratio = f", **{fastest / taken:.2g}**" if fastest else ""
            entries[tool] = f"{taken:.3g} s" + (f"{ratio}, {peak:,.0f} MB" if tool in ours else "")
        print(f"| {CASES[name].title} | {' | '.join(entries.values())} |", flush=True)
    print("", *reasons, sep="\n")
