"""From the argument `covariance` to the backend that has it."""

from collections.abc import Mapping
from typing import Any

from derive.algebra.balanced import BalancedBackend
from derive.algebra.exact import ExactBackend
from derive.algebra.families.covariances import read_covariance
from derive.algebra.families.occasions import BalancedOccasions, LayoutOccasions, Occasions
from derive.algebra.families.within_units import WithinUnits
from derive.algebra.symbolic import SymbolicBackend
from derive.display.letters import letters_beside
from derive.display.printout import Math
from derive.errors import OptionError, listing
from derive.model.terms import Model, factor_named


def within_units(plain: SymbolicBackend, covariance: Any) -> WithinUnits:
    model = plain.forms.model
    if not isinstance(covariance, Mapping) or len(covariance) != 1:
        raise OptionError(
            "covariance maps one unit to the covariance of its rows, as {'subject': 'ar1'} "
            "(--covariance subject=ar1). 'unstructured' or a matrix serves too."
        )
    ((name, given),) = covariance.items()
    check_one_row(plain)
    unit = _unit(model, name)
    occasions: Occasions
    if isinstance(plain, BalancedBackend):
        occasions = BalancedOccasions(plain, unit)
    elif isinstance(plain, ExactBackend):
        occasions = LayoutOccasions(plain, unit)
    else:
        raise OptionError(
            "A covariance within units needs numbers for the covariates, and a layout that is "
            "written out in full. For symbolic sizes, give levels in place of layout and repeat."
        )
    if occasions.size < 2:
        raise OptionError(
            f"Nothing varies within {name}, so it has nothing to correlate. Name the unit that "
            "is measured repeatedly."
        )
    matrix, words = read_covariance(given, occasions.size, len(occasions.factors))
    return described(WithinUnits(plain, occasions, matrix), name, words)


def check_one_row(plain: SymbolicBackend) -> None:
    if plain.within_df != 0:
        raise OptionError(
            "A covariance within units needs one row in each cell. Make the rows of a cell the "
            "levels of a factor, such as time, or leave out replicates."
        )


def described(backend: WithinUnits, unit: str, words: str) -> WithinUnits:
    """Return the backend with the notes that define its symbols, which must be its own.

    `words` describe the covariance, and begin with its letter.
    """
    names = [symbol.name for symbol in (*backend.matrix.free_symbols, *backend.rows.free_symbols)]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise OptionError(f"The name {listing(twice)} is used for two things. Rename one.")
    S = letters_beside(backend.forms.model, names).get("S", Math("S", "S")).text
    backend.notes = (
        *backend.plain.notes,
        f"The errors of one {unit} have the covariance var(Residual) {S}, where {S}{words[1:]}. "
        f"The occasions are {backend.occasions.order}. If {S} is the whole covariance, read "
        "var(Residual) as 1.",
    )
    if backend.parameters:
        backend.notes += (f"A weight on a mean square that depends on {S} needs it to be known.",)
    return backend


def _unit(model: Model, name: object) -> frozenset[str]:
    """Return the factors whose levels make one unit."""
    if ":" in str(name) and name not in model.factors:
        factors = model.term(name).factors
    else:
        factors = (factor_named(model.factors, name, "covariance"),)
    return frozenset(factors).union(*map(model.parents, factors))
