"""Small invented studies with known answers, and balanced data with given mean squares."""

import csv
from pathlib import Path

import numpy as np

DATA = Path(__file__).parent / "data"


def columns(name, keep=slice(None)):
    """Some rows of a study, with the last column, the response, as numbers."""
    with open(DATA / f"{name}.csv", newline="") as file:
        header, *rows = csv.reader(file)
    *labels, response = zip(*rows[keep], strict=True)
    return dict(zip(header, [*map(list, labels), np.array(response, dtype=float)], strict=True))


def two_way(shape, sums):
    """Parts by operators by trials, with these SS for part, operator, interaction and error."""
    rng, y = np.random.default_rng(0), np.zeros(shape)
    for centred, total in zip([(0,), (1,), (0, 1), (2,)], sums, strict=False):
        effects = rng.normal(
            size=[n if a in centred or 2 in centred else 1 for a, n in enumerate(shape)]
        )
        for axis in centred:
            effects -= effects.mean(axis, keepdims=True)
        effects = np.broadcast_to(effects, shape)
        y += effects * np.sqrt(total / np.sum(effects**2))
    part, operator, _ = np.indices(shape).reshape(3, -1)
    return {"part": part, "operator": operator, "y": y.ravel()}
