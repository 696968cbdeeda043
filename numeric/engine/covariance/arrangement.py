"""The mixed-model equations of a design, as far as they go without values for the parameters."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from derive.model.design import Design
from derive.model.error_structure import ErrorStructure
from derive.model.layout import Codes, Layout
from numeric.engine.covariance import plan as plans
from numeric.engine.covariance.chain import Regression, links_of
from numeric.engine.covariance.coding import Coding, fixed_part
from numeric.engine.covariance.entries import entries_of, with_columns
from numeric.engine.covariance.model import CovarianceModel
from numeric.engine.covariance.plan import Plan, choose_plan
from numeric.engine.covariance.stacks import by_level, compact


class Arrangement:
    """A covariance `model` and the `fixed` effects, split into a `chain` to absorb and `columns`.

    The columns are those of the fixed effects, less any that the chain's `top` spans, and then of
    the remaining random effects, whose covariance has the `entries`. Their rows are in the errors'
    blocks. Nothing here depends on the response or ever changes, so threads can share it.
    """

    def __init__(self, model: CovarianceModel, fixed: Coding, plan: Plan) -> None:
        self.model, self.fixed, self.top, self.sources = model, fixed, plan.top, plan.sources
        layout = model.design.layout
        columns = fixed.columns
        if blocks := [stratum.block for stratum in with_columns(plan.sources)]:
            columns = sparse.hstack([columns, by_level(blocks, layout.size)], format="csr")
        self.columns = compact(model.errors.to_blocks(columns))
        self.transposed: Any = self.columns.T
        chain = [*plan.chain, *([(plan.top, [])] if plan.top else [])]
        self.chain = links_of(chain, self.columns, model.errors)
        self.entries = entries_of(model, plan.sources)
        self.contrasts_df = float(
            layout.rows - len(fixed.kept) - (plan.top.size if plan.top else 0)
        )

    @property
    def is_tiny(self) -> bool:
        """Whether a solution of the equations costs only its calls, and no arithmetic to speak of.
        They are then solved to the last digit."""
        rows, width = self.columns.shape
        return bool(rows * max(width, 4) <= 20_000 and width <= plans.FEW_COLUMNS)

    @property
    def is_costly(self) -> bool:
        """Whether one solution of the equations takes more than a few milliseconds."""
        rows, width = self.columns.shape
        return bool(width > 400 or rows * self.model.errors.block_size > 10_000)

    @cached_property
    def first_regression(self) -> Regression | None:
        """The first link's regression at unit error variance, if no other parameter affects it."""
        if not self.chain or self.model.strata.cells or not self.model.has_plain_errors:
            return None
        return self.chain[0].regress(self.model.errors.precisions[:, None, None], self.columns)

    @cached_property
    def divided(self) -> Codes:
        """The variances of restricted terms that are partly absorbed and partly in the columns."""
        absorbed = [each.stratum for link in self.chain for each in link.absorbed]
        strata = filter(None, [self.model.strata.cells, *absorbed])
        indices = np.concatenate([np.arange(0), *(stratum.indices for stratum in strata)])
        return np.unique(indices[self.entries.loading[indices].any(axis=1)])

    @cached_property
    def has_spare_df(self) -> bool:
        """Whether the one error variance has over 1% of the df, whatever the other variances."""
        random = sum(stratum.size for stratum in self.model.strata.all)
        return self.model.has_plain_errors and random < 0.99 * self.contrasts_df - 1

    @cached_property
    def least_squares(self) -> "Arrangement":
        """The fixed effects alone, with errors that are alike but for any known weights."""
        return self.fixed_only(self.model.design.layout)

    def fixed_only(self, layout: Layout) -> "Arrangement":
        """Return the fixed effects alone, with the precisions of this layout."""
        design = replace(fixed_design(self.model.design), layout=layout)
        return Arrangement(CovarianceModel(design), self.fixed, Plan([], self.top, {}))


def arrangement_of(design: Design, *, absorb_fixed: bool = True) -> Arrangement:
    """Return a design's arrangement. Estimates of the fixed effects need `absorb_fixed` false."""
    model = CovarianceModel(design)
    plan = choose_plan(model, absorb_fixed)
    return Arrangement(model, Coding(design, fixed_part(design.model), plan.top), plan)


def fixed_design(design: Design) -> Design:
    """Return the design with only its fixed terms, and errors alike but for any weights."""
    model = design.model
    fixed = replace(model, terms=model.fixed_terms, correlated=(), errors=ErrorStructure())
    return replace(design, model=fixed)
