"""The user's own modules and matplotlib settings, threads, and a picture that fails."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import pytest

import numeric
from exactf import cli, plots, report
from tests.support import EXAMPLES, ROOT

DATA = {"a": list("xxxxyyyy"), "b": list("ppqqppqq"), "y": [1, 3, 5, 7, 2, 8, 11, 4]}


@pytest.mark.parametrize("name", ["numeric", "derive"])
def test_a_module_of_the_users_own_is_named_and_not_run(name, tmp_path):
    (tmp_path / f"{name}.py").write_text("print('ran')")
    done = subprocess.run(
        [sys.executable, "-c", "import exactf"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
    )
    assert done.stdout == ""
    assert done.stderr.splitlines()[-1].startswith("ImportError: exactf needs")
    assert f"{name}.py hides it. Rename" in done.stderr


def test_a_model_may_begin_with_a_minus_sign(capsys):
    sizes = ["--levels", "A=2,B=3", "--replicates", "2", "--format", "csv"]
    assert cli.main(["ems", "-1 + A*B", *sizes]) == 0
    written = capsys.readouterr().out
    assert cli.main(["ems", "0 + A*B", *sizes]) == 0
    assert written == capsys.readouterr().out
    assert cli.main(["ems", "--restrictd", "A*B", *sizes]) == 2
    assert "--restrictd" in capsys.readouterr().err


@pytest.mark.skipif(matplotlib.__version_info__ < (3, 10), reason="The ticks' font then differs")
def test_pictures_need_no_latex_and_threads_draw_the_same(monkeypatch):
    result = numeric.anova("y ~ a*b", DATA)
    kinds = [plots.variability, plots.counts]
    expected = [draw(result).png(40) for draw in kinds]
    monkeypatch.setenv("PATH", "")
    with matplotlib.rc_context({"text.usetex": True}):
        before = dict(dict.items(matplotlib.rcParams))
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(lambda draw: draw(result).png(40), kinds * 2)) == expected * 2
        assert dict(dict.items(matplotlib.rcParams)) == before


def fail(*arguments, **keywords):
    raise RuntimeError("no <font>")


def test_a_picture_that_fails_costs_neither_the_table_nor_the_report(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("exactf.plots.canvas.Picture.__init__", fail)
    command = ["anova", str(EXAMPLES / "filaments.csv"), "tension ~ position*spool"]
    outputs = ["--plot", str(tmp_path / "a.png"), "--report", str(tmp_path / "a.html")]
    assert cli.main([*command, *outputs]) == 2
    table, errors = capsys.readouterr()
    assert "position:spool" in table
    assert "a.png': no <font>" in errors
    assert "could not be drawn: no &lt;font&gt;" in (tmp_path / "a.html").read_text("utf-8")
    monkeypatch.setattr(report, "html", fail)
    assert cli.main([*command, *outputs[2:]]) == 2
    assert capsys.readouterr().out == table
