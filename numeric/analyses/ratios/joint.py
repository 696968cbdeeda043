"""The exact two-sided test of all the variance ratios at once (Huh and Li, section 2).

Its numerator is the generalized residual sum of squares at the stated ratios, less the error's.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from derive.display.printout import Printout, Table, degrees, number, p_value
from derive.display.result import SCHEMA, Result
from derive.errors import ModelError, OptionError, listing
from derive.model.terms import RESIDUAL
from derive.options import non_negative
from derive.theory.plan import error_df
from numeric.analyses.ratios.single import (
    correlated_error,
    error_mean_square,
    random_term,
    ratio_notes,
    weighted_contrasts,
)
from numeric.distributions.f_ratio import upper_tail
from numeric.engine.compiled import CompiledBackend
from numeric.engine.kernel import compiled_backend
from numeric.inputs import read_model


@dataclass(frozen=True, repr=False)
class JointRatioTest(Result):
    """`p` is two-sided: twice the smaller tail of F."""

    ratios: Mapping[str, float]
    F: float
    df1: int
    df2: int
    p: float
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        plain = {"ratios": dict(self.ratios), "notes": list(self.notes)}
        return {"schema": SCHEMA, "exact": True, **vars(self), **plain}

    def _printout(self) -> Printout:
        stated = ", ".join(f"{name} = {ratio:g}" for name, ratio in self.ratios.items())
        row = (stated, number(self.F), degrees(self.df1), degrees(self.df2), p_value(self.p), "yes")
        columns = ("Ratios under the null hypothesis", "F", "df1", "df2", "p", "Exact")
        title = "Two-sided test of every variance's ratio to the error's"
        return Printout(title, (Table("", columns, (row,)),), self.notes)


def joint_ratio_test(
    model: str,
    data: Any,
    ratios: Mapping[str, float],
    *,
    random: Iterable[str] = (),
    restricted: bool = False,
    covariates: Iterable[str] | str = (),
) -> JointRatioTest:
    """Test that each random term's variance is the stated multiple of the error's.

    >>> model, data = "y ~ (1|A) + (1|B) + (1|A:B)", "examples/twoway_simulated.csv"
    >>> result = joint_ratio_test(model, data, {"A": 1, "B": 1, "A:B": 0})
    >>> round(result.F, 5), result.df1, result.df2
    (0.60431, 19, 33)
    """
    parsed, cells = read_model(model, data, random, restricted, covariates)
    parsed.errors.refuse("A ratio to the one error variance", allow=("weights",))
    backend = compiled_backend(parsed, cells.layout)
    stated = _every_ratio(backend, ratios)
    form = backend.evaluate(backend.forms.all_random)
    df1, df2 = form.space.rank, error_df(backend)
    if df1 == 0:
        raise ModelError(
            f"No exact test of these ratios exists: the fixed terms absorb {listing(stated)}. "
            "Drop the fixed terms that subdivide the random ones."
        )
    mean_square = error_mean_square(backend, cells)
    nodes, weights = weighted_contrasts(backend, form, cells, stated | {RESIDUAL: 1.0})
    F = float(np.sum(weights / nodes) / df1 / mean_square)
    p = min(1.0, 2 * float(min(upper_tail(F, df1, df2), special.fdtr(df1, df2, F))))
    return JointRatioTest(stated, F, df1, df2, p, tuple(ratio_notes(backend, cells)))


def _every_ratio(backend: CompiledBackend, ratios: Mapping[str, float]) -> dict[str, float]:
    needed = [t.name for t in backend.design.model.random_terms if t != backend.forms.error_term]
    if not needed:
        raise ModelError("The model has no random term to take a ratio of. Make a factor random.")
    if blocks := backend.design.model.correlated:
        raise correlated_error(blocks[0])
    if not isinstance(ratios, Mapping):
        raise OptionError(f"Give the ratios by term, as {dict.fromkeys(needed, 1)}.")
    given = {
        random_term(backend, name).name: non_negative(f"The ratio of {name}", ratio)
        for name, ratio in ratios.items()
    }
    if len(given) < len(ratios):
        raise OptionError("One term is given two ratios, under two spellings. Keep one.")
    if missing := [name for name in needed if name not in given]:
        raise OptionError(
            f"The joint test needs every random term's ratio. Add {listing(missing)}; 0 is allowed."
        )
    return {name: given[name] for name in needed}
