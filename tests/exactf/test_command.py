"""The command, as a user meets it."""

import csv
import io
import json
import os
import shlex
import shutil
import subprocess
import sys

import pytest

import derive
import numeric
from exactf import cli
from tests.support import EXAMPLES, ROOT

FILAMENTS = str(EXAMPLES / "filaments.csv")
ANOVA = ["anova", FILAMENTS, "tension ~ position*spool", "--random", "spool"]
NESTED = [
    "(1|A/B)",
    "--levels",
    "A=6,B=3",
    "--replicates",
    "2",
    "--variances",
    "A=2,A:B=1,Residual=1",
]
COMMANDS = {command.__name__: command for command in cli._COMMANDS}


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("COLUMNS", "80")

    def run(*arguments, status=0):
        assert cli.main([str(argument) for argument in arguments]) == status
        output, errors = capsys.readouterr()
        assert status == 0 or output == ""
        return errors if status else output

    return run


def test_the_first_table(run):
    spool = [line.split() for line in run(*ANOVA, "--restricted").splitlines() if "21.95" in line]
    shown = "spool F(11, 54) = 21.95, against Residual yes 4.0e-16 4.0e-16"
    assert list(map(" ".join, spool)) == [shown]


def test_json_is_the_results_dictionary(run):
    expected = numeric.anova(ANOVA[2], FILAMENTS, ss=1, seed=4, random=["spool"]).to_dict()
    assert json.loads(run(*ANOVA, "--ss", "1", "--seed", "4", "--format", "json")) == expected


@pytest.mark.parametrize("name", COMMANDS)
def test_the_example_in_each_help_runs_in_every_format(run, name):
    example = COMMANDS[name].__doc__.split("For example:")[1]
    assert "".join(example.split()) in "".join(run(name, "--help").split())
    arguments = shlex.split(example)[1:]
    assert max(map(len, run(*arguments, "--format", "text").splitlines())) <= 80
    assert json.loads(run(*arguments, "--format", "json"))["schema"] == 1
    assert "| ---" in run(*arguments, "--format", "markdown").replace(":", "")
    assert r"\end{tabular}" in run(*arguments, "--format", "latex")
    rows = list(csv.reader(io.StringIO(run(*arguments, "--format", "csv"))))
    assert len(rows) > 1 and len(set(map(len, rows))) == 1


def test_lists_reach_the_functions(run, tmp_path):
    def result(*arguments):
        return json.loads(run(*arguments, "--format", "json"))

    two_way = "y ~ (1|A*B)", str(EXAMPLES / "twoway_simulated.csv")
    joint = numeric.joint_ratio_test(*two_way, {"A": 1, "B": 0.5, "A:B": 0})
    assert result("ratio", *two_way[::-1], "--joint", "A=1,B=1/2,A:B=0") == joint.to_dict()
    sums = numeric.components(*two_way, method="minque", priors={"A": 2}, sums={"s": ["B", "A:B"]})
    flags = "--method", "minque", "--priors", "A=2", "--sums", "s: B,A:B"
    assert result("components", *two_way[::-1], *flags) == sums.to_dict()
    own = numeric.contrasts("y ~ A + (1|B)", two_way[1], "A", weights={"d": {"1": 1, "3": -1}})
    assert (
        result("contrasts", two_way[1], "y ~ A + (1|B)", "A", "--weights", "d: 1=1,3=-1")
        == own.to_dict()
    )
    fixed = numeric.power(
        "A", None, "A", levels={"A": 3}, replicates=4, variances={"Residual": 1}, effects=[-1, 0, 1]
    )
    flags = (
        "--levels",
        "A=3",
        "--replicates",
        "4",
        "--variances",
        "Residual=1",
        "--effects",
        "-1,0,1",
    )
    assert result("power", "A", "A", *flags) == fixed.to_dict()
    (tmp_path / "layout.csv").write_text("A,n\n1,n1\n2,3\n")
    symbolic = derive.ems("(1|A)", layout={"1": "n1", "2": 3})
    assert result("ems", "(1|A)", "--layout", tmp_path / "layout.csv") == symbolic.to_dict()


def test_planning(run, tmp_path):
    assert "0.9" in run("power", NESTED[0], "A", *NESTED[1:], "--power", "0.9", "--vary", "A")
    run("power", NESTED[0], "A", *NESTED[1:], "--curve", "--plot", tmp_path / "curve.svg")
    assert "<svg" in (tmp_path / "curve.svg").read_text()
    assert "A:B" in run("simulate", *NESTED, "--study", "--simulations", "200")
    (tmp_path / "drawn.csv").write_text(run("simulate", *NESTED, "--seed", "1"))
    assert "36 rows" in run("anova", tmp_path / "drawn.csv", "y ~ (1|A/B)")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["anova", "absent.csv", "y ~ A"], "absent.csv"),
        (["anova", FILAMENTS, "tension ~ [bold]"], "[bold]"),
        (["anova", FILAMENTS, "tension ~ `\x1b[2J`"], r"\x1b[2J"),
        ([*ANOVA, "--ss", "4"], "unweighted"),
        ([*ANOVA, "--radnom", "x"], "--help"),
        ([*ANOVA, "--plot", "pie=a.png"], "hasse"),
        ([*ANOVA, "--plot", "a.gif"], ".png"),
        ([*ANOVA, "--report", "absent/out.html"], "does not exist"),
        (["anova", FILAMENTS, "tension", "~", "spool"], "in quotes"),
        ([*ANOVA, "--format", "yaml"], "markdown"),
        (
            ["simulate", "A", *NESTED[3:], "--levels", "A=3", "--effects", "A: x=-1,0"],
            "NAME: 0,1,2",
        ),
        (["ems", "A*B"], "--layout"),
        (["ems", "A", "--levels", "A", "--replicates", "2"], "NAME=VALUE"),
        (["ratio", FILAMENTS, "tension ~ (1|spool)"], "--joint"),
        (["simulate", *NESTED, "--alpha", "0.1"], "--study"),
        (["simulate", *NESTED[:-1], "A=x"], "needs a number"),
        (["power", NESTED[0], "A", *NESTED[1:], "--alpha", "2"], "between 0 and 1"),
    ],
)
def test_a_mistake_gets_one_message(run, arguments, words):
    message = run(*arguments, status=2)
    assert message.startswith("exactf: ") and words in message and "\x1b" not in message


def test_outputs_replace_nothing_of_the_users(run, tmp_path):
    data, link, notes = tmp_path / "data.csv", tmp_path / "link.html", tmp_path / "notes.html"
    shutil.copy(FILAMENTS, data)
    os.link(data, link)
    notes.write_text("mine")
    command = ["anova", data, "tension ~ (1|spool)"]
    assert "input file" in run(*command, "--report", link, "--force", status=2)
    assert "--force" in run(*command, "--report", notes, status=2)
    assert (notes.read_text(), data.read_bytes()) == (
        "mine",
        (EXAMPLES / "filaments.csv").read_bytes(),
    )
    run(*command, "--report", notes, "--force", "--plot", f"hasse={tmp_path / 'design.png'}")
    run(*command, "--report", notes, "--plot", tmp_path / "design.png")
    assert "<table" in notes.read_text()


def test_a_process_reads_standard_input_and_imports_little():
    script = (
        "import sys; from exactf.cli import main; main(sys.argv[1:]); "
        "print({'matplotlib', 'polars', 'scipy.stats', 'scipy.optimize'} & set(sys.modules))"
    )
    with open(FILAMENTS) as file:
        command = [sys.executable, "-c", script, "anova", "-", *ANOVA[2:]]
        done = subprocess.run(command, stdin=file, capture_output=True, text=True, cwd=ROOT)
    assert "245.38" in done.stdout and done.stdout.endswith("set()\n")


def test_natural_spellings(run):
    two_way = EXAMPLES / "twoway_simulated.csv", "y ~ A + (1|B)"
    plain = run("components", *two_way, "--method", "minque", "--priors", "B=1", "--format", "json")
    flags = "--method", "MINQUE", "--priors", "1", "--ss", "III", "--format", "JSON"
    assert run("components", *two_way, *flags) == plain
    assert "-1,0,0,1" in run("contrasts", *two_way, "A", "--weights", "-1,0,0,1")


def test_which_column_of_a_layout_holds_counts(run, tmp_path):
    def rows_and_notes(text, model):
        (tmp_path / "layout.csv").write_text(text)
        flags = "--layout", tmp_path / "layout.csv", "--variances", "Residual=1", "--format", "json"
        result = json.loads(run("simulate", model, *flags))
        return len(result["data"]["A"]), " ".join(result["notes"])

    nitrogen = "A,N,y\na,0,4.1\nb,1,4.5\nc,1,5.0\n"
    assert rows_and_notes(nitrogen, "y ~ A")[0] == 3
    assert "'N' was read as counts" in rows_and_notes(nitrogen, "A")[1]
    assert rows_and_notes("A,Freq\na,5\nb,3\n", "A")[0] == 8
    assert "name it n" in rows_and_notes("A,size\na,5\nb,3\n", "A")[1]
