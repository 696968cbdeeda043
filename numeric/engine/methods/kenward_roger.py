"""Kenward and Roger's (1997) test of a fixed term, on each response's REML fit. Approximate."""

from typing import Any

import numpy as np

from numeric.engine.methods.base import Run, TermTest
from numeric.engine.responses import Responses


class KenwardRoger(TermTest):
    undefined = "these data do not determine its variance"

    def run(self, responses: Responses) -> Run:
        tests = [fit and fit.test(self.term) for fit in responses.fits()]
        return Run(*np.array([test[:3] if test else [np.nan] * 3 for test in tests]).T)

    @property
    def reason(self) -> str:
        return f"No exact test applies, as {self.plan.obstacles[-1]}. This one rests on a REML fit."

    def details(self, responses: Responses, run: Run, p: float, alpha: float) -> dict[str, Any]:
        """Where Kenward and Roger's moments do not exist, the df are Satterthwaite's."""
        test = (fit := responses.fits()[0]) and fit.test(self.term)
        return {"method": "REML (Satterthwaite)"} if test and test.method == "satterthwaite" else {}
