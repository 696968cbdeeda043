"""Hotelling's and Wilks's tests of the contrasts within units, whatever their covariance."""

from derive.theory.multivariate import scores_of
from derive.theory.plan import Plan
from numeric.arrays import Floats
from numeric.engine.methods.base import Run, Table, TermTest
from numeric.engine.repeated import Profiles
from numeric.engine.responses import Responses


class Multivariate(TermTest):
    def __init__(self, table: Table, plan: Plan) -> None:
        super().__init__(table, plan)
        scores = scores_of(self.backend, plan.term)
        assert scores is not None
        self.profiles: Profiles = scores.table.profiles(self.backend.forms.hypothesis(plan.term))

    def run(self, responses: Responses) -> Run:
        F, df1, df2, p = self.profiles.test(responses.means, responses.floor)
        return Run.of(F, df1, df2, p[:, None])

    def p(self, run: Run) -> Floats:
        return run.statistics[:, 0]

    @property
    def reason(self) -> str:
        within, between, _ = self.profiles.sizes
        return (
            f"Each {self.plan.against} gives {within} contrasts, and the multivariate test of them "
            "is exact whatever their covariance."
        ) + " F is Rao's approximation, but p is from the exact law." * (min(within, between) > 2)
