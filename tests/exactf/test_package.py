"""What ``import exactf`` offers, and what it costs."""

import pkgutil
import subprocess
import sys

import pytest

import derive
import exactf
import numeric
from exactf import plots
from tests.support import ROOT


@pytest.mark.parametrize("package", [derive, numeric], ids=lambda package: package.__name__)
def test_it_offers_the_public_names_of_both_halves(package):
    assert all(getattr(exactf, name) is getattr(package, name) for name in package.__all__)
    assert set(package.__all__) <= set(dir(exactf))


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(exactf, "aov")


def test_importing_it_loads_no_library():
    script = "import sys, exactf; print({'numpy', 'sympy', 'matplotlib'} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout == "set()\n"


@pytest.mark.parametrize("package", [derive, numeric, exactf, plots], ids=lambda p: p.__name__)
def test_no_module_hides_a_function(package):
    functions = {name for name in package.__all__ if callable(getattr(package, name))}
    assert not functions & {module.name for module in pkgutil.iter_modules(package.__path__)}
