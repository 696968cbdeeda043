"""The public surface as plain data: names, signatures, flags, keys, columns and numbers.

To hold a release, run ``python -m tests.released.surface NAME`` with that release installed. It
writes NAME.json beside this file. The record of a release is never written again.
"""

import csv
import inspect
import io
import json
import os
import shlex
import sys
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
from sympy import Symbol, diag, eye, ones, symbols

import derive
import exactf
import numeric
from exactf import cli, plots, report

HERE = Path(__file__).parent
PACKAGES = {p.__name__: p for p in (derive, numeric, exactf, plots, report)}

FILAMENTS = "tension ~ position*spool", "examples/filaments.csv"
TWOWAY = "y ~ (1|A*B)", "examples/twoway_simulated.csv"
GROWTH = "height ~ feed*week + (week|plant)", "examples/growth.csv"
LOTS = "strength ~ supplier + (1|lot)", "examples/lots.csv"
GAUGE = "width ~ (1|part*operator)", "examples/gauge.csv", "part"
MARKS = "mark ~ (1|essay) + (1|marker)", "examples/marks.csv", "essay"
PRECISION = "conc ~ (1|day/run)", "examples/precision.csv"
REPEATED = {"levels": {"time": 3, "subject": "n"}, "covariance": {"subject": "ar1"}}
MIXED = {"random": ["spool"]}
NESTED = {(1, 1): 1, (1, 2): 2, (2, 1): 3, (2, 2): 1, (3, 1): 4, (3, 2): 6}
PLAN = {"variances": {"A": 2, "A:B": 0.5, "Residual": 1}}
CENTRING, RHO = eye(4) - ones(4) / 4, Symbol("rho")
RESPONSES = np.sin(np.arange(78 * 3).reshape(78, 3) ** 2)

CALLS = {
    "ems balanced": lambda: derive.ems("A*B", random=["B"], levels={"A": "a", "B": "b"}),
    "ems layout": lambda: derive.ems("(1|A/B)", layout=NESTED, ss=1),
    "verify balanced": lambda: derive.verify("(1|A*B*C)", levels={"A": 2, "B": 3, "C": "c"}),
    "verify layout": lambda: derive.verify("A*B", random=["B"], restricted=True, layout=NESTED),
    "matrices": lambda: derive.matrices("(1|A)", layout={1: "n1", 2: "n2"}),
    "lambdify": lambda: derive.lambdify(
        derive.matrices("(1|A)", layout={1: "n1", 2: "n2"}).V,
        ["n1", "n2", "var(A)", "var(Residual)"],
    )(2, 4, 1, 3),
    "check_form": lambda: derive.check_form(CENTRING, (1 - RHO) * eye(4) + RHO * ones(4)),
    "check_independent": lambda: derive.check_independent(
        ones(2) / 2, eye(2) - ones(2) / 2, diag(*symbols("s t"))
    ),
    "check_ratio": lambda: derive.check_ratio(ones(4) / 4, CENTRING, eye(4), mean=Symbol("mu")),
    "blue": lambda: derive.blue("trt + (1|trt:unit)", layout={(1, 1): 2, (1, 2): 1, (2, 1): 1}),
    "anova": lambda: numeric.anova(*FILAMENTS, **MIXED),
    "anova restricted": lambda: numeric.anova(*FILAMENTS, 1, 0.9, 7, restricted=True, **MIXED),
    "anova random": lambda: numeric.anova(*TWOWAY),
    "prepare": lambda: numeric.prepare(*FILAMENTS, **MIXED)(RESPONSES),
    "read": lambda: numeric.anova("y ~ A*B", numeric.read(TWOWAY[1], delimiter=","), 2),
    "ratio_test": lambda: numeric.ratio_test(*TWOWAY, "A:B", 0.5),
    "joint_ratio_test": lambda: numeric.joint_ratio_test(*TWOWAY, {"A": 1, "B": 1, "A:B": 0}),
    "robust_test": lambda: numeric.robust_test(*TWOWAY, "B"),
    "components": lambda: numeric.components(*FILAMENTS, **MIXED),
    "components anova": lambda: numeric.components(*TWOWAY, "anova", sums={"s": ["A", "B"]}),
    "components minque": lambda: numeric.components(*TWOWAY, "minque", priors=1),
    "contrasts": lambda: numeric.contrasts(*FILAMENTS, "position", **MIXED),
    "contrasts exact": lambda: numeric.contrasts("y ~ A*B", TWOWAY[1], "A"),
    "power": lambda: numeric.power("(1|A/B)", NESTED, "A", hirotsu=True, **PLAN),
    "power_curve": lambda: numeric.power_curve("(1|A/B)", NESTED, "A", values=[0, 1, 4], **PLAN),
    "sample_size": lambda: numeric.sample_size(
        "(1|A/B)", term="A", levels={"B": 2}, replicates=2, vary="A", **PLAN
    ),
    "simulate": lambda: numeric.simulate("y ~ (1|A/B)", NESTED, seed=1, **PLAN),
    "study": lambda: numeric.study("(1|A/B)", NESTED, "A", simulations=200, seed=1, **PLAN),
    "chi_square_sum_tail": lambda: numeric.chi_square_sum_tail([1, -0.3, 0.2], 2, df=[2, 4, 1]).p,
    "ems latin": lambda: derive.ems("row + col + trt", design="latin", levels={"trt": "p"}),
    "ems bibd": lambda: derive.ems(
        "trt + (1|block)", design="bibd", levels={"trt": "v", "block": "b"}, block_size="k"
    ),
    "ems unbalanced": lambda: derive.ems("(1|A/B)", design="unbalanced", ss=1),
    "ems population": lambda: derive.ems(
        "A*B", random=["B"], levels={"A": "a", "B": "b"}, population={"B": "M"}
    ),
    "verify covariance": lambda: derive.verify("time + (1|subject)", **REPEATED),
    "verify derivation": lambda: derive.verify("(1|A)", levels={"A": "a"}).derivation("A"),
    "anova lots": lambda: numeric.anova(*LOTS),
    "anova slopes": lambda: numeric.anova(*GROWTH),
    "anova covariate": lambda: numeric.anova(
        "height ~ feed*week + (1|plant)", GROWTH[1], covariates=["week"]
    ),
    "anova repeated": lambda: numeric.anova("mark ~ marker + (1|essay)", MARKS[1]),
    "anova multivariate": lambda: numeric.anova("mark ~ marker + (marker|essay)", MARKS[1]),
    "fit": lambda: numeric.fit(*FILAMENTS, **MIXED),
    "fit slopes": lambda: numeric.fit(*GROWTH),
    "fit satterthwaite": lambda: numeric.fit(*LOTS, df="satterthwaite", level=0.9),
    "gauge": lambda: numeric.gauge(*GAUGE, tolerance=4),
    "gauge reml": lambda: numeric.gauge(*GAUGE, sigmas=5.15, method="reml"),
    "icc": lambda: numeric.icc(*MARKS),
    "icc mls": lambda: numeric.icc(*MARKS, k=2, interval="mls"),
    "components by": lambda: numeric.components(*PRECISION, by="pool"),
    "components slopes": lambda: numeric.components(*GROWTH),
    "contrasts lots": lambda: numeric.contrasts(*LOTS, "supplier"),
    "contrasts slopes": lambda: numeric.contrasts(*GROWTH, "feed:week"),
    "contrasts within": lambda: numeric.contrasts("y ~ A*B", TWOWAY[1], "A", within="B"),
}

_DATA = 'examples/filaments.csv "tension ~ position*spool" --random spool'
_DESIGN = '"A*B" --random B --levels A=3,B=4 --replicates 2'
_VARIANCES = "--variances B=1,A:B=0.5,Residual=1"
COMMANDS = [
    f"anova {_DATA} --restricted --ss 2 --level 0.9 --seed 3",
    f"components {_DATA} --method anova --sums 'both: spool,Residual'",
    f"contrasts {_DATA} --term position --weights 'gain: right=1,left=-1' --adjust holm",
    f"ratio {_DATA} --term position:spool --ratio 1",
    f"robust {_DATA} --term spool",
    f"ems {_DESIGN}",
    f"verify {_DESIGN}",
    f"power {_DESIGN} --term A {_VARIANCES} --effects 0,1,2",
    f"simulate {_DESIGN} {_VARIANCES} --seed 1 --study --term B --simulations 100",
    f"fit {_DATA} --df satterthwaite --level 0.9",
    'anova examples/growth.csv "height ~ feed + week + (1|plant)" --covariate week --details',
    'gauge examples/gauge.csv "width ~ (1|part*operator)" part --tolerance 4 --negative keep',
    'icc examples/marks.csv "mark ~ (1|essay) + (1|marker)" essay --k 3',
    'components examples/precision.csv "conc ~ (1|day/run)" --by pool --method anova',
    'ems "trt + (1|block)" --design bibd --levels trt=v,block=b --block-size k',
    'verify "time + (1|subject)" --levels time=3,subject=n --covariance subject=ar1',
]


def signature(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def exported(package):
    """A function's parameters, an error's ancestors, and nothing for any other name."""

    def describe(value):
        if inspect.isfunction(value):
            return {"parameters": signature(value)}
        if inspect.isclass(value) and issubclass(value, Exception):
            return {"ancestors": {base.__name__: True for base in value.__mro__}}
        return {}

    return {name: describe(getattr(package, name)) for name in package.__all__}


def flags(command):
    """Each flag with its default, and the place of each that may be given without its name."""
    shared = cli.app.default_parameter
    return {
        flag: [argument.index, repr(argument.field_info.default)]
        for argument in cli.app[command].assemble_argument_collection(default_parameter=shared)
        if not argument.children
        for flag in argument.names
    }


def attributes(value):
    """The public attributes of a result, and of the objects within it."""
    if type(value).__module__.partition(".")[0] in PACKAGES:
        inherited = dir(dict) if isinstance(value, dict) else ()
        names = (name for name in dir(value) if name[0] != "_" and name not in inherited)
        return {name: attributes(getattr(value, name)) for name in names}
    items = value.values() if isinstance(value, Mapping) else value
    if isinstance(value, Mapping | tuple | list):
        return next(filter(None, map(attributes, items)), {})
    return {}


def columns(text):
    return next(csv.reader(io.StringIO(text)))


def called(name):
    result = CALLS[name]()
    if not hasattr(result, "render"):
        return {"json": np.asarray(result).tolist(), "attributes": {}, "csv": []}
    return {
        "json": json.loads(result.render("json")),
        "attributes": attributes(result),
        "csv": columns(result.render("csv")),
    }


def run(command):
    def printed(format):
        with redirect_stdout(io.StringIO()) as output, redirect_stderr(io.StringIO()):
            assert cli.main([*shlex.split(command), "--format", format]) == 0
        return output.getvalue()

    return {"json": json.loads(printed("json")), "csv": columns(printed("csv"))}


def record():
    return {
        "exported": {name: exported(package) for name, package in PACKAGES.items()},
        "flags": {name: flags(name) for name in cli.app if not name.startswith("-")},
        "calls": {name: called(name) for name in CALLS},
        "commands": {command: run(command) for command in COMMANDS},
    }


if __name__ == "__main__":
    os.chdir(HERE.parent.parent)
    sections = (
        f'"{title}": {{\n'
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in section.items())
        + "\n}"
        for title, section in record().items()
    )
    with (HERE / f"{sys.argv[1]}.json").open("x") as file:
        file.write("{\n" + ",\n".join(sections) + "\n}\n")
