"""Akaike's and Schwarz's criteria of a REML fit, as SAS's MIXED counts them."""

import math

from numeric.engine.cells import Cells
from numeric.engine.likelihood.mixed_model import MixedModel


def information_criteria(mixed: MixedModel, cells: Cells) -> tuple[float, float]:
    """AIC and BIC. Only the covariance's parameters count, as the fixed effects are not in the
    restricted likelihood."""
    criterion, parameters = mixed.criterion, mixed.free_parameters
    return criterion + 2 * parameters, criterion + parameters * math.log(_subjects(mixed, cells))


def _subjects(mixed: MixedModel, cells: Cells) -> int:
    """The sample size in BIC: the independent units, or failing those the first random term's
    levels. Units of correlated errors count even if all their rows were dropped."""
    design, errors = mixed.design, mixed.design.model.errors
    groupings = [effects.grouping(design) for effects in mixed.covariance.effects]
    if errors.correlation is not None:
        units = design.layout.grouping(errors.unit)
        if all(grouping.refines(units) for grouping in groupings):
            return (cells.combinations and cells.combinations.units) or units.size
        groupings.append(units)
    if not groupings:
        return int(design.layout.rows - (0 if errors.groups else len(mixed.coding.kept)))
    coarsest = min(groupings, key=lambda grouping: grouping.size)
    nested = all(grouping.refines(coarsest) for grouping in groupings)
    return (coarsest if nested else groupings[0]).size
