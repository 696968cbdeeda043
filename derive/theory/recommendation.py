"""The test to report for each term. It is never randomized, and tests all of the term's hypothesis.

The choice rests on the model and the layout alone, and is made here for every backend.

1. Take an exact test whose weights the layout fixes (`fixed_forms`).
2. If there is none, or it leaves much of the information on a fixed term unused, let REML choose
   the weights and calibrate the result, where that is within reach (`information`).
3. Failing both, take Hotelling's or Wilks's test (`multivariate`), or else an approximate one.
"""

from dataclasses import replace

from derive.model.rebasing import rebased, with_error_units, with_unit_means
from derive.model.terms import Term
from derive.theory.expectation import MeanSquares
from derive.theory.fixed_forms import fixed_df, fixed_form_test, has_all_df
from derive.theory.information import more_informative
from derive.theory.multivariate import multivariate_test, scores_of
from derive.theory.plan import Plan, plain_test

MAX_GROUPS = 3
"""The most error variances against which a test of several df is calibrated."""


def recommend(table: MeanSquares, term: Term, plain: Plan | None = None) -> Plan:
    """Return the plan of the test to report. `plain` is the term's `plain_test`, if at hand."""
    plain, model = plain or plain_test(table, term), table.model
    plan = _in_best_basis(table, plain)
    if plan.method == "calibrated" and (waste := _wastes_power(table, plan)):
        plan = replace(plain, method=None, obstacles=(*plan.obstacles, waste))
    if model.errors.correlation and not plan.exact:
        plan = _against_units(table, plan)
    if better := more_informative(table, plan):
        return better
    if not model.extended:
        return plan
    if plan.exact:
        if term.random or plan.parts or has_all_df(table.backend, plan):
            return plan
        plan = replace(plan, df2=None, basis=None)
    if term.random or (df := fixed_df(table.backend, term)) == 0:
        return replace(plan, method=None) if model.correlated else plan
    plan = replace(plan, method="kenward-roger", df1=df, against="REML")
    general = model.correlated or model.errors.has_parameters
    return multivariate_test(table.backend, plan) if general else plan


def basis_for(table: MeanSquares, plain: Plan) -> MeanSquares:
    """Return the table in which to test a term: this one, or one whose correlated effects are a
    unit's mean and its contrasts or centred slopes. An exact test stays where it is, unless it
    compares units at a covariate's zero that the model does not need."""
    design = table.backend.numeric_design
    if design is None or not design.model.correlated or plain.term == design.error_term:
        return table
    model = with_unit_means(design).model
    model = rebased(model, model.term(plain.term.name))
    shifted = {name for term in model.random_terms for name in term.shifted}
    within = plain.against == table.backend.forms.error_name
    if plain.exact and (within or shifted.issubset(plain.term.covariates)):
        return table
    return table.in_basis(model)


def _in_best_basis(table: MeanSquares, plain: Plan) -> Plan:
    other = basis_for(table, plain)
    if other is table:
        return fixed_form_test(table, plain)
    plan = fixed_form_test(other, plain_test(other, other.model.term(plain.term.name)))
    obstacles = tuple(dict.fromkeys(plain.obstacles + plan.obstacles))
    if plan.exact:
        return replace(plan, obstacles=obstacles, basis=other.model)
    if plain.exact:
        return fixed_form_test(table, plain)
    return replace(plain, obstacles=obstacles).approximated()


def _wastes_power(table: MeanSquares, plan: Plan) -> str | None:
    """Return why the calibrated test of a fixed term would have little power against the groups'
    own residuals, if it would. At its worst one group's variance swamps the others, and then
    several df count for no more than one."""
    groups = [name for name in plan.components if name in table.backend.forms.error_groups]
    if plan.term.random or not groups:
        return None
    if len(groups) > MAX_GROUPS and plan.df1 != 1:
        return (
            f"a test of several df that is calibrated for {len(groups)} variances has little power"
        )
    return None


def _against_units(table: MeanSquares, plan: Plan) -> Plan:
    """Return an F test that survives the errors' correlation once their units are a random term,
    if there is one; or else the plan. A term can only gain by that where it has no test, or where
    the units are complete, so that no information lies in two strata."""
    design, term = table.backend.numeric_design, plan.term
    if not (term.random or scores_of(table.backend, term)):
        return plan
    other = table.in_basis(with_error_units(table.model, design))
    if other is table:
        return plan
    found = fixed_form_test(other, plain_test(other, other.model.term(term.name)))
    return replace(found, obstacles=plan.obstacles, basis=other.model) if found.exact else plan
