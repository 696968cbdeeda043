"""One class for each method of testing a term. `derive` chooses the method, and these run it."""

from derive.theory.plan import Plan
from numeric.engine.methods.base import NoTest, Run, Table, TermTest
from numeric.engine.methods.calibrated import Calibrated
from numeric.engine.methods.calibrated_kenward_roger import CalibratedCanonical, CalibratedUnits
from numeric.engine.methods.equalized import Equalized
from numeric.engine.methods.exact_f import AdjustedRatio, TableRatio, Wald
from numeric.engine.methods.kenward_roger import KenwardRoger
from numeric.engine.methods.multivariate import Multivariate
from numeric.engine.methods.satterthwaite import Satterthwaite
from numeric.engine.methods.weighted import Weighted

__all__ = ["Run", "TermTest", "carry_out"]

_CLASSES: dict[str | None, type[TermTest]] = {
    None: NoTest,
    "ratio": TableRatio,
    "wald": Wald,
    "adjusted": AdjustedRatio,
    "equalized": Equalized,
    "calibrated": Calibrated,
    "weighted": Weighted,
    "calibrated kenward-roger": CalibratedCanonical,
    "calibrated units": CalibratedUnits,
    "hotelling": Multivariate,
    "wilks": Multivariate,
    "kenward-roger": KenwardRoger,
    "synthesized": Satterthwaite,
}


def carry_out(table: Table, plan: Plan) -> TermTest:
    """Return the test that carries out a plan which was made from this table."""
    test = _CLASSES[plan.method](table.in_basis(plan.basis), plan)
    if plan.fallback and not (fallback := carry_out(table, plan.fallback)).refusal:
        test.fallback = fallback
    return test
