"""Seeded data from a model on a layout.

The result is itself a dict of columns, because that is the one thing that every frame library,
and every function here, takes as data.
"""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from derive.display.markup import to_csv
from derive.display.printout import Cell, Printout, Table, number
from derive.display.result import SCHEMA, Result, Tables
from derive.errors import ModelError, listing
from derive.options import random_seed
from numeric.analyses.planning.assumptions import (
    finite,
    read_effects,
    read_variances,
    require_variances,
    variance_note,
    whole_number,
)
from numeric.analyses.planning.error_parameters import (
    parameters,
)
from numeric.analyses.planning.planned_layout import planned
from numeric.analyses.planning.population import MAX_VALUES, Population
from numeric.arrays import Floats

_SHOWN = 20


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result, dict[str, NDArray[Any]]):
    """A dict of columns: factors, covariates, then the `response`. `seed` draws them again.

    It prints its first rows. ``render("csv")`` and ``to_dict()`` hold them all.
    """

    model: str
    response: str
    seed: int
    notes: tuple[str, ...]
    _population: Population

    def draw(self, responses: int, *, seed: int | None = None) -> Floats:
        """Further independent responses for these rows, as rows x `responses`.

        That is the shape that `numeric.prepare` takes. Give each call its own `seed`: the same
        seed, or none, gives the same responses again.
        """
        size = whole_number("responses", responses, 1, MAX_VALUES)
        seed = random_seed(seed)
        key = (0,) if seed is None else (1, seed)
        stream = np.random.SeedSequence(self.seed, spawn_key=key)
        return self._population.rows(np.random.default_rng(stream), size)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Mapping)
            and self.keys() == other.keys()
            and all(np.array_equal(column, other[name]) for name, column in self.items())
        )

    def __ne__(self, other: object) -> bool:
        return not self == other

    def render(self, format: str = "text") -> str:
        """The data as "csv" or "json", or their first rows in any other format."""
        if format == "csv":
            return to_csv(Printout("", (self._table(None),)))
        return super().render(format)

    def _tables(self) -> Tables:
        return {name: lambda: dict[str, Any](self) for name in ("data", "csv")}

    def _table(self, rows: int | None) -> Table:
        columns: list[Iterable[Cell]] = [
            map(number if name == self.response else str, np.asarray(column)[:rows].tolist())
            for name, column in self.items()
        ]
        return Table("", tuple(self), tuple(zip(*columns, strict=True)))

    def _printout(self) -> Printout:
        rows, notes = self._population.design.layout.rows, self.notes
        if rows > _SHOWN:
            notes = (f"The first {_SHOWN} of {rows:,} rows. The csv format has them all.", *notes)
        return Printout(f"Simulated data: {self.model}", (self._table(_SHOWN),), notes)

    def to_dict(self) -> dict[str, Any]:
        return {
            "schema": SCHEMA,
            "model": self.model,
            "n": self._population.design.layout.rows,
            "restricted": self._population.design.model.restricted,
            "seed": self.seed,
            "variances": dict(self._population.variances),
            "data": {name: _plain(column) for name, column in self.items()},
            "notes": list(self.notes),
        }


def simulate(
    model: str,
    layout: Any = None,
    *,
    variances: Mapping[str, float],
    effects: Any = None,
    mean: float = 0,
    seed: int | None = None,
    levels: Mapping[str, int] | None = None,
    replicates: int | None = None,
    random: Iterable[str] = (),
    restricted: bool = False,
    covariates: Iterable[str] = (),
) -> Simulation:
    """Normal data from a model, on a `layout` or on the balanced `levels` and `replicates`.

    `variances` has every random term and "Residual". `effects` maps fixed terms to their means or
    effects, by level or as a list; they add to each other and to `mean`. With no `seed`, a fresh
    one is drawn and reported.

    >>> data = simulate(
    ...     "y ~ dose + (1|litter)", levels={"dose": 2, "litter": 3}, replicates=2,
    ...     variances={"litter": 4, "Residual": 1}, effects={"dose": [10, 12]}, seed=1,
    ... )
    >>> list(data), data["y"].shape, data.draw(1000).shape
    (['dose', 'litter', 'y'], (12,), (12, 1000))
    """
    design, notes = planned(
        model,
        layout,
        levels,
        replicates,
        random=random,
        restricted=restricted,
        covariates=covariates,
    ).design()
    computed = [design.model.transform, *design.model.covariates.expressions]
    if names := [each.name for each in computed if each and each.operator != "column"]:
        raise ModelError(
            f"simulate writes plain columns, and {listing(names)} is computed. Put a plain name in "
            "its place; for a covariate, give its values as a column of the layout."
        )
    given = read_variances(design, variances)
    require_variances(given, parameters(design), "A simulation")
    fixed = read_effects(design, effects)
    population = Population(
        design, given, finite("mean", mean) + fixed.cell_means(design.layout.size)
    )
    seed = secrets.randbits(32) if seed is None else random_seed(seed)
    assert seed is not None
    response = design.model.response or "y"
    while response in (*design.model.factors, *design.model.measured_columns):
        response += "_"
    notes = (f"Seed {seed}.", variance_note(given), *fixed.notes, *notes)
    data = Simulation(model, response, seed, notes, population)
    cells = design.layout
    for factor, labels, codes in zip(cells.factors, cells.labels, cells.codes, strict=True):
        data[factor] = _column(labels)[codes[population.row_cells]]
    for name in design.model.covariates:
        data[name] = cells.columns([name])[population.row_cells, 0]
    if cells.weights is not None:
        data[str(design.model.errors.weights)] = cells.weights[population.row_cells]
    data[response] = population.rows(np.random.default_rng(seed), 1)[:, 0]
    return data


def _column(labels: Sequence[Any]) -> NDArray[Any]:
    """Labels of one plain type keep it; NumPy would turn a mixture into text."""
    if len(set(map(type, labels))) == 1 and np.isscalar(labels[0]):
        return np.array(labels)
    return np.fromiter(labels, dtype=object, count=len(labels))


def _plain(column: NDArray[Any]) -> list[Any]:
    values = np.asarray(column).tolist()
    return [v if isinstance(v, int | float) and abs(v) < np.inf else str(v) for v in values]
