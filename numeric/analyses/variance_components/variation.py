"""The coefficient of variation, which belongs to the scale on which the response was measured."""

import math

from derive.model.terms import Model

_LOG_BASES = {"log": math.e, "log2": 2, "log10": 10}


def percent_cv(model: Model, variance: float, mean: float) -> float | None:
    """Return the coefficient of variation in percent.

    For a logged response, that of the lognormal. Other transforms and a mean of 0 have none.
    """
    if model.transform is None:
        sd = math.sqrt(variance)
        return 100 * sd / abs(mean) if abs(mean) > 1e-12 * sd else None
    if base := _LOG_BASES.get(model.transform.operator):
        natural = variance * math.log(base) ** 2
        return 100 * math.sqrt(math.expm1(natural)) if natural < 700 else None
    return None


def scale_notes(model: Model) -> list[str]:
    if (transform := model.transform) is None:
        return []
    cv = (
        f"Each CV is that of {transform.arguments[0].name}, taken as lognormal."
        if transform.operator in _LOG_BASES
        else "There is no CV, as that needs the scale of measurement."
    )
    return [f"The mean, the variances and the SDs are those of {transform.name}. {cv}"]
