"""Which route to Type III a layout takes, and that all routes arrive at one space."""

import itertools

import numpy as np
import pytest

import numeric
from derive.errors import LimitError
from derive.model.design import make_design
from derive.model.layout import Grouping
from numeric.engine.projections import Operators, type_three
from numeric.engine.projections.columns import MAX_ENTRIES, Scaled
from numeric.engine.projections.size_limit import check_type_three_size
from numeric.engine.projections.type_three import Route, choose_route
from numeric.inputs import read_model


def main_effect(*levels, kept=1.0):
    """The first factor of a full factorial: the term, the rest, and the terms that contain it."""
    cells = np.argwhere(np.random.default_rng(0).random(levels) < kept)

    def term(factors):
        distinct, codes = np.unique(cells[:, factors], axis=0, return_inverse=True)
        return Grouping(codes.ravel(), len(distinct))

    others = range(1, len(levels))
    subsets = (own for size in others for own in itertools.combinations(others, size))
    return term([0]), (term(list(others)),), tuple(term([0, *own]) for own in subsets)


def overall_slope(units):
    unit = Grouping(np.repeat(np.arange(units), 4), units)
    x = np.random.default_rng(0).normal(size=(4 * units, 1))
    return Scaled(Grouping.whole(len(x)), x), (unit,), (Scaled(unit, x),)


@pytest.mark.parametrize(
    ("blocks", "route"),
    [
        pytest.param(main_effect(3, 4), Route.SWEEPS, id="complete"),
        pytest.param(main_effect(3, 2000), Route.SWEEPS, id="complete and long"),
        pytest.param(main_effect(200, 3), Route.RELATIONS, id="complete, with many df"),
        pytest.param(main_effect(3, 4, 2, kept=0.8), Route.SVD, id="small, with empty cells"),
        pytest.param(
            main_effect(3, 400, 2, kept=0.8), Route.RELATIONS, id="large, with empty cells"
        ),
        pytest.param(main_effect(*[2] * 7, kept=0.9), Route.SVD, id="many factors"),
        pytest.param(overall_slope(20), Route.SVD, id="few slopes"),
        pytest.param(overall_slope(500), Route.RELATIONS, id="many slopes"),
    ],
)
def test_the_choice_of_route(blocks, route):
    assert choose_route(*blocks) is route


@pytest.mark.parametrize("kept", [1, 0.8])
def test_every_route_gives_one_form(kept, monkeypatch):
    blocks = main_effect(4, 3, 3, kept=kept)
    counts = np.random.default_rng(1).integers(1, 5, len(blocks[0].codes)).astype(float)
    forms = []
    for route in Route if kept == 1 else set(Route) - {Route.SWEEPS}:
        monkeypatch.setattr(type_three, "choose_route", lambda *_, route=route: route)
        forms.append(Operators(counts).marginal(counts, *blocks).apply(np.eye(len(counts))))
    assert np.linalg.matrix_rank(forms[0], 1e-7) == 3
    assert np.ptp(forms, axis=0).max() < 1e-10


def crossing(first, second):
    return {"A": first, "B": second, "y": np.random.default_rng(0).normal(size=len(first))}


def test_a_crossing_that_is_too_large_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(Operators, "marginal", None)
    data = crossing(*np.nonzero(np.random.default_rng(0).random((800, 800)) < 0.17))
    with pytest.raises(LimitError, match=r"A and B cross, with 800 and 800 levels.*Drop A:B"):
        numeric.anova("y ~ (1|A*B)", data)


def test_a_band_of_as_many_levels_and_cells_is_not_refused():
    first = np.repeat(np.arange(5000), 4)
    data = crossing(first, (first + np.arange(len(first)) % 4) % 5000)
    model, cells = read_model("y ~ (1|A*B)", data, (), False, ())
    assert 5000 * cells.layout.size > MAX_ENTRIES
    check_type_three_size(make_design(model, cells.layout))
