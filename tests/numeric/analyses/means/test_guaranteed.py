"""Guaranteed intervals follow the recommended test, and say when they lose information."""

from itertools import combinations

import numpy as np
import pytest

import numeric


def responses(g, **columns):
    rng = np.random.default_rng(1)
    return {"g": g, "y": rng.normal(size=len(g)) + rng.normal(size=g.max() + 1)[g] / 2, **columns}


def pairs_and_singles():
    return responses(np.r_[np.repeat(range(5), 2), 5:24], A=np.r_[[0, 1] * 5, [0] * 9, [1] * 10])


def clusters():
    g = np.repeat(np.arange(8), [1, 30, 4, 9, 22, 2, 15, 6])
    return responses(g, A=g % 2)


def dropouts():
    g, t = np.divmod(np.delete(np.arange(90), [2, 5, 13, 14, 29, 50, 77]), 3)
    return responses(g, A=g % 2, t=t)


def blocks_of_two(levels):
    pairs = np.array(list(combinations(range(levels), 2)))
    return responses(np.repeat(np.arange(len(pairs)), 2), A=pairs.ravel())


@pytest.mark.parametrize(
    ("model", "make", "method"),
    [
        ("y ~ A + (1|g)", pairs_and_singles, "calibrated Kenward-Roger"),
        ("y ~ A + (1|g)", clusters, "calibrated"),
        ("y ~ A*t + ar1(t|g)", dropouts, "calibrated Kenward-Roger"),
    ],
)
def test_for_two_levels_the_interval_ends_at_zero_at_the_level_of_p(model, make, method):
    line = numeric.anova(model, make())["A"]
    interval = numeric.contrasts(model, make(), "A", level=1 - line.p).contrasts[0].guaranteed
    assert line.recommended.method == method
    assert min(abs(interval.lower), abs(interval.upper)) < 2e-3 * abs(interval.estimate)


def test_a_few_contrasts_in_incomplete_blocks_use_the_information_between_them():
    """Kenward and Roger's test has nearly its size here, so its calibration changes little."""
    options = {"weights": {0: 1, 3: -1}, "df": "kenward-roger", "guaranteed": True}
    result = numeric.contrasts("y ~ A + (1|g)", blocks_of_two(6), "A", **options)
    (line,) = result.contrasts
    assert line.guaranteed.estimate == pytest.approx(line.estimate, abs=0.01 * line.se)
    assert 0.99 < (line.guaranteed.upper - line.guaranteed.lower) / (line.upper - line.lower) < 1.1
    assert "of the information" not in repr(result)


def test_many_contrasts_are_compared_within_blocks_with_a_warning():
    data = blocks_of_two(11)
    mixed = numeric.contrasts("y ~ A + (1|g)", data, "A", adjust="holm", guaranteed=True)
    fixed = numeric.contrasts("y ~ A + g", data, "A", adjust="holm")
    assert [c.guaranteed.lower for c in mixed.contrasts] == pytest.approx(
        [c.lower for c in fixed.contrasts]
    )
    ratio = numeric.fit("y ~ A + (1|g)", data).variances
    between = 1 / (1 + 2 * ratio["g"] / ratio["Residual"])
    assert f"as little as {11 / (11 + 9 * between):.0%} of the information" in " ".join(mixed.notes)
    assert repr(mixed).splitlines()[2] == "Warnings"
