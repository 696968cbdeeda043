"""How far off is the calibrated test's large-sample p, on the smallest layouts that get one?

Each layout has crossed terms, and somewhat more contrasts than the exact law is used for. Here they
are all written out nonetheless, and the large-sample law is used even where the nested one would
serve. At each nominal level, the table has the large-sample p over the exact one, less 1. Each is
the greatest chance at the corners and at some seeded points. From the root (about two minutes):

    python -m benchmarks.large_sample
"""

import argparse

import numpy as np
from scipy import special

from benchmarks.speed_cases import READING, TRIAL, band, readers_by_words, trial, with_response
from numeric.engine.calibrating.spectral_law import SpectralLaw
from numeric.engine.calibrating.squares import MAX_CONTRASTS
from numeric.engine.kernel import kernel_of
from numeric.inputs import read_model

LEVELS = (0.05, 1e-3, 1e-6)
CROSSED, THREE = "y ~ (1|A*B)", "y ~ A + (1|B) + (1|C) + (1|A:B) + (1|A:C)"


def crossing(a, b, kept, counts):
    rng = np.random.default_rng(a + b)
    cells = np.argwhere(rng.random((a, b)) < kept)
    A, B = np.repeat(cells, rng.choice(counts, len(cells)), axis=0).T
    return with_response(rng, "A", A=A, B=B)


def three_way():
    """A term of few df, whose levels have very different amounts of data."""
    rng = np.random.default_rng(3)
    A, B, C = np.nonzero(
        rng.random((4, 110, 110)) < np.array([0.03, 0.05, 0.05, 0.3])[:, None, None]
    )
    return with_response(rng, "A", A=A, B=B, C=C)


LAYOUTS = [
    ("20 subjects by 320 items", READING, lambda: readers_by_words(20, 320)),
    ("70 x 70, 85% empty, 1 to 3 rows", CROSSED, lambda: crossing(70, 70, 0.15, [1, 2, 3])),
    ("70 x 70, 85% empty, 1 or 50 rows", CROSSED, lambda: crossing(70, 70, 0.15, [1, 1, 50])),
    ("200 x 200, 98% empty", CROSSED, lambda: crossing(200, 200, 0.02, [1, 2, 10])),
    ("a band of 170 x 170", CROSSED, lambda: band(170)),
    ("4 x 110 x 110, very unequal", THREE, three_way),
    ("40 genotypes x 16 sites x 5 years", TRIAL, lambda: trial(40, 16, 5)),
]


def errors(calibration, points=6):
    """The relative error at each level."""
    squares, count = calibration.squares, len(calibration.components)
    inside = np.exp(np.random.default_rng(0).uniform(-6, 0, (points, count)))
    variances = np.vstack([np.eye(count), inside])
    exact = SpectralLaw(squares)
    for level in LEVELS:
        multipliers = np.tile(calibration.rule.multipliers(level), (len(variances), 1))
        ours, true = (
            special.ndtr(-law.score(multipliers, variances)).max()
            for law in (calibration.approximation, exact)
        )
        yield ours / true - 1


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(f"| layout | term | contrasts | {' | '.join(f'at {level:g}' for level in LEVELS)} |")
    print("| --- " * (3 + len(LEVELS)) + "|")
    worst = np.zeros(len(LEVELS))
    for name, model, frame in LAYOUTS:
        parsed, cells = read_model(model, frame(), (), False, ())
        kernel = kernel_of(parsed, cells.layout)
        for term, test in kernel.recommended.items():
            if test.plan.method != "calibrated":
                continue
            calibration = test.calibration
            if (order := calibration.squares.order) > MAX_CONTRASTS:
                found = list(errors(calibration))
                worst = np.maximum(worst, np.abs(found))
                figures = " | ".join(f"{error:+.3%}" for error in found)
                print(f"| {name} | {term} | {order} | {figures} |", flush=True)
    print(f"| the worst | | | {' | '.join(f'{error:.3%}' for error in worst)} |")


if __name__ == "__main__":
    main()
