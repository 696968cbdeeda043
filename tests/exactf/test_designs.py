"""`ems` and `verify` give the families of designs as their functions do."""

import json
import shlex
from fractions import Fraction

import pytest

import derive
from exactf import cli


@pytest.fixture
def run(capsys):
    def run(command, model, options):
        assert cli.main([command, model, *shlex.split(options), "--format", "json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize(
    ("model", "flags", "options"),
    [
        ("r + c + t", "--design latin --levels t=p", {"design": "latin", "levels": {"t": "p"}}),
        (
            "t + day",
            "--design bibd --levels t=7,day=b --block-size day=3",
            {"design": "bibd", "levels": {"t": 7, "day": "b"}, "block_size": {"day": 3}},
        ),
        ("(1|A/B)", "--design unbalanced --ss 1", {"design": "unbalanced", "ss": 1}),
        (
            "(1|A/B)",
            "--levels A=a,B=2 --population B=9",
            {"levels": {"A": "a", "B": 2}, "population": {"B": 9}},
        ),
        (
            "t + (1|s)",
            "--levels t=2,s=n --covariance 's=1,r;r,0.5'",
            {"levels": {"t": 2, "s": "n"}, "covariance": {"s": [[1, "r"], ["r", 0.5]]}},
        ),
    ],
)
def test_each_family(run, model, flags, options):
    assert run("ems", model, flags) == derive.ems(model, **options).to_dict()
    worked = derive.verify(model, **options).derivation("Residual")
    assert run("verify", model, f"{flags} --derivation Residual") == worked.to_dict()


@pytest.mark.parametrize(
    ("model", "flags", "last", "value"),
    [
        ("y ~ g + x", "--covariate x", "u", "u"),
        ("y ~ g + x", "--covariate x --decimal ,", "0,1", Fraction(1, 10)),
        ("y ~ g + center(x)", "", "2.5e-1", Fraction(1, 4)),
        ("y ~ x + (x|g)", "", "7", 7),
    ],
)
def test_covariates_are_read_exactly_from_a_file(run, tmp_path, model, flags, last, value):
    path = tmp_path / "layout.csv"
    path.write_text(f"g;x;y\na;1;3\na;1;4\na;2;5\na;9;\nb;1;2\nb;4;8\nb;{last};1\n")
    layout = {("a", 1): 2, ("a", 2): 1, ("b", 1): 1, ("b", 4): 1, ("b", value): 1}
    expected = derive.ems(model, layout=layout, covariates=["x"]).to_dict()
    assert run("ems", model, f"--layout '{path.as_posix()}' {flags}")["terms"] == expected["terms"]
