"""The command in a shell: redirected output, and arguments that need no backticks."""

import io
import json
import os
import subprocess
import sys

import pytest

from exactf import cli
from tests.support import FILES, ROOT, printed


def result_of(capsys, *arguments):
    assert cli.main([*map(str, arguments), "--format", "json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_redirected_output_is_utf8_whatever_the_code_page(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", stream)
    arguments = ["contrasts", str(FILES / "uni.csv"), "y ~ dose", "dose", "--format", "csv"]
    assert cli.main(arguments) == 0
    assert "Δ - μ低" in stream.buffer.getvalue().decode("utf-8")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_gets_one_message():
    command = [sys.executable, "-m", "exactf", "anova", str(FILES / "base.csv"), "y ~ g"]
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, cwd=ROOT)
    assert done.returncode == 2
    assert (
        done.stderr.startswith("exactf: Cannot write the output") and done.stderr.count("\n") == 1
    )


def test_names_with_spaces_need_no_backticks(capsys, tmp_path):
    text = (ROOT / "examples" / "gauge.csv").read_text().partition("\n")[2]
    path = tmp_path / "named.csv"
    path.write_text("part no,shift 2 operator,outer width\n" + text)
    model = "log(outer width) ~ shift 2 operator*part no"
    spaced = result_of(capsys, "anova", path, model, "--random", "part no")
    plain = "log(width) ~ operator*part", "--random", "part"
    expected = result_of(capsys, "anova", ROOT / "examples" / "gauge.csv", *plain)
    assert spaced["terms"][0]["test"]["F"] == expected["terms"][0]["test"]["F"]
    model = "outer width ~ (1|part no)"
    assert result_of(capsys, "ratio", path, model, "part no")["term"] == "part no"
    assert not result_of(capsys, "anova", path, model, "--by", "shift 2 operator")["failures"]


def test_stack_and_missing(capsys):
    study = "gauge", FILES / "gauge_wide.csv", "width ~ (1|shaft*inspector)", "shaft"
    found = result_of(capsys, *study, "--stack", "width1,width2,width3")
    assert found["percent_study_variation"] == printed("15.5357")
    timed = "anova", FILES / "gauge_wide.csv", "width ~ shaft + time"
    found = result_of(capsys, *timed, "--stack", "width1=early,width2=early,width3=late")
    assert found["terms"][1]["df"] == 1
    marks = "--missing", "Mean", "--missing", "-99", "--missing", "SD"
    assert result_of(capsys, "anova", FILES / "mean_sd.csv", "y ~ g", *marks)["n"] == 12


def test_with_csv_a_warning_goes_to_standard_error(capsys):
    assert cli.main(["contrasts", str(FILES / "fac_star.csv"), "y ~ g", "g", "--format=csv"]) == 0
    assert capsys.readouterr().err.startswith("Warning: In g, the label '*'")
