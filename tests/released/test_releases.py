"""Whatever a release offered is still there. Later work may add to it, and alters none of it."""

import json
import re
import shutil

import pytest

from exactf import cli
from tests.released import surface
from tests.support import EXAMPLES, ROOT

RELEASES = {path.stem: json.loads(path.read_text()) for path in surface.HERE.glob("*.json")}

# 9ffc059 called this interval exact. It is so only for a spherical covariance, and this is free.
RELEASES["9ffc059"]["calls"]["anova multivariate"]["json"]["components"][1]["exact"] = False

PROSE = {"notes", "warnings", "reason", "hypothesis", "obstacles", "lines"}
"""Keys whose values are sentences for people. `lines` are those of a worked derivation."""

VALID_ONLY = {"recommended", "guaranteed"}
"""Keys that promise a valid test or interval, and so keep their own keys but not their digits. A
line's `test` is among them where the release made it the recommended one."""

TOLERANCE = 1e-6
"""The least accurate figures come from REML, which stops within 1e-8 of the maximum."""

CORRECTED = re.compile(r"/json/(means|contrasts)/\d+/(df|lower|upper|p|p_unadjusted)")
"""c8c8478 took Satterthwaite's df from differences over 1e-5 of a standard error, so they are off
by about that share, and a small p by ten times as much. `test_further_comparisons` checks ours."""


def each(section):
    cases = [(r, k, v) for r, record in RELEASES.items() for k, v in record[section].items()]
    ids = [f"{release} {name}" for release, name, _ in cases]
    return pytest.mark.parametrize(("name", "released"), [case[1:] for case in cases], ids=ids)


def assert_same_keys(now, released, path):
    if isinstance(released, list):
        assert len(now) == len(released), path
        for pair in zip(now, released, strict=True):
            assert_same_keys(*pair, path)
    elif released is not None:
        assert released.keys() <= now.keys(), path
        assert now.get("exact", True) >= released.get("exact", False), path


def promises_validity_only(key, released, path):
    if not path.startswith("/json") or not isinstance(released[key], dict | list):
        return False
    is_recommended = key == "test" and released[key] == released.get("recommended")
    return key in VALID_ONLY or (is_recommended and released[key]["method"] == "calibrated")


def assert_kept(now, released, path=""):
    if isinstance(released, dict):
        assert released.keys() <= now.keys(), path
        for key, value in released.items():
            if key in PROSE:
                assert type(now[key]) is type(value), f"{path}/{key}"
            elif promises_validity_only(key, released, path):
                assert_same_keys(now[key], value, f"{path}/{key}")
            else:
                assert_kept(now[key], value, f"{path}/{key}")
    elif isinstance(released, list):
        assert len(now) == len(released), path
        for place, pair in enumerate(zip(now, released, strict=True)):
            assert_kept(*pair, f"{path}/{place}")
    elif isinstance(released, float):
        tolerance = 1e-4 if CORRECTED.fullmatch(path) else TOLERANCE
        assert now == pytest.approx(released, rel=tolerance, abs=0), path
    else:
        assert (now, type(now)) == (released, type(released)), path


def assert_same_results(now, released):
    """New CSV columns go after the released ones, which a program may take by their place."""
    assert_kept(now | {"csv": now["csv"][: len(released["csv"])]}, released)


@pytest.fixture(autouse=True)
def in_the_checkout(monkeypatch):
    monkeypatch.chdir(ROOT)


@each("exported")
def test_names_and_signatures(name, released):
    now = surface.exported(surface.PACKAGES[name])
    for function, described in released.items():
        if (old := described.get("parameters")) is not None:
            new = now[function]["parameters"]
            added = [parameter for parameter in new if parameter not in old]
            assert all(kind == "KEYWORD_ONLY" and value != "required" for _, kind, value in added)
            now[function]["parameters"] = [p for p in new if p not in added]
    assert_kept(now, released)


@each("flags")
def test_flags(name, released):
    assert_kept(surface.flags(name), released)


@each("calls")
def test_calls(name, released):
    assert_same_results(surface.called(name), released)


@each("commands")
def test_commands(name, released):
    assert_same_results(surface.run(name), released)


def test_every_released_function_is_called():
    for record in RELEASES.values():
        exported = record["exported"]["derive"] | record["exported"]["numeric"]
        functions = {name for name, described in exported.items() if "parameters" in described}
        assert functions <= {call.split()[0] for call in record["calls"]}


@pytest.mark.parametrize("path", sorted(surface.HERE.glob("written/*")), ids=lambda p: p.name)
def test_a_file_that_a_release_wrote_is_replaced_without_force(path, tmp_path):
    copy = tmp_path / path.name
    shutil.copy(path, copy)
    option = "--report" if path.suffix == ".html" else "--plot"
    data = str(EXAMPLES / "filaments.csv")
    assert cli.main(["anova", data, "tension ~ position", option, str(copy)]) == 0
    assert copy.read_bytes() != path.read_bytes()
