"""Paths to data with known answers, and a comparison to the last printed digit."""

import json
import os
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from unittest import mock

import pytest

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
FILES = ROOT / "tests" / "numeric" / "inputs" / "files"
REFERENCE = ROOT.parent / "shared" / "reference"


def reference(name):
    """The path of a reference file. Skips the test if that file is not beside the checkout."""
    for folder in (EXAMPLES, REFERENCE):
        if (folder / f"{name}.csv").exists():
            return folder / f"{name}.csv"
    return pytest.skip(f"{name}.csv cannot be redistributed and is not in ../shared/reference")


def beside(name):
    """The path of a file in ../shared. Skips the test if it is not there."""
    path = REFERENCE.parent / name
    return path if path.exists() else pytest.skip(f"{name} is not in ../shared")


def fault(name):
    """The path of an invented data set, of a shape that is easy to get wrong."""
    return ROOT / "tests" / "numeric" / "analyses" / "data" / f"{name}.csv"


def census():
    """The published models, each with the path of its data. Skips the test without them."""
    folder = REFERENCE.parent / "census"
    if not folder.exists():
        pytest.skip("The census cannot be redistributed and is not in ../shared/census")
    cases = json.loads((folder / "cases.json").read_text())
    return {case["name"]: case | {"path": folder / case["file"]} for case in cases}


def seeds(count):
    """The seeds of a test on random cases. ``EXACTF_SEEDS=3000 pytest FILE`` makes a longer run."""
    return range(int(os.environ.get("EXACTF_SEEDS", count)))


@contextmanager
def fixed_weights():
    """Make the choice of test as if the calibrated Kenward-Roger test were out of reach."""
    from numeric.engine.kernel import _kernels

    _kernels.cache_clear()
    with mock.patch.multiple("derive.theory.information", _REACH={}, _UNIT_REACH={"units": 0}):
        yield
    _kernels.cache_clear()


def printed(text):
    """Equal to a printed figure, within half a unit of its last digit."""
    return pytest.approx(float(text), abs=0.5000001 * 10.0 ** Decimal(text).as_tuple().exponent)
