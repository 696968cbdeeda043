"""A fixed term is tested on its marginal means, in all of their df."""

from collections import Counter
from itertools import product

import numpy as np
import pytest
from scipy.linalg import null_space

import derive
import numeric
from numeric.analyses.anova_table.explanations import hypothesis
from numeric.engine.cells import summarize
from numeric.engine.kernel import kernel_of
from numeric.inputs import read_model_rows
from tests.dense import Dense, random_case
from tests.support import census, fault, printed, seeds

GOATS = "fat ~ diet*barn*season*milking + (1|goat/(season*milking))"


def marginal_contrasts(case, term):
    """The term's contrasts of marginal means, on the rows' means. None if a cell is empty."""
    fixed = [f for f in case.factors if f not in case.random]
    keys = Dense(case).keys(fixed)
    cells, parents = sorted(set(keys)), {f: sorted(case.parents[f]) for f in fixed}

    def part(cell, factors):
        return tuple(cell[fixed.index(f)] for f in factors)

    def share(cell, factors):
        """The weight of a cell's levels in an average over these factors."""
        siblings = [
            {part(c, [f]) for c in cells if part(c, parents[f]) == part(cell, parents[f])}
            for f in factors
        ]
        return 1 / np.prod(list(map(len, siblings)))

    if not np.isclose(sum(share(cell, fixed) for cell in cells), 1):
        return None
    counts, others = Counter(keys), [f for f in fixed if f not in term]
    levels = sorted({part(cell, term) for cell in cells})
    means = np.array(
        [[(part(k, term) == at) * share(k, others) / counts[k] for k in keys] for at in levels]
    )
    margins = [t for t in case.terms if set(t) < set(term)]
    columns = [np.ones(len(levels))] + [
        [tuple(at[term.index(f)] for f in margin) == value for at in levels]
        for margin in margins
        for value in {part(cell, margin) for cell in cells}
    ]
    return null_space(np.array(columns, float)).T @ means


def thinned(case, rng):
    """The case with unequal numbers of levels under the parents of each nested factor."""
    for place, factor in enumerate(case.factors):
        above = [case.factors.index(parent) for parent in case.parents[factor]]
        if above and max(cell[place] for cell in case.layout) > 1:
            kept = [c for c in case.layout if c[place] < 2 or any(c[k] for k in above)]
            case.layout = {cell: int(rng.integers(1, 5)) for cell in kept}
    return case


def numerators(test, run):
    """Up to a factor that no change in the fixed effects can move."""
    return run.statistics[:, 0] if test.plan.method in ("calibrated", "weighted") else run.F


def test_a_mean_that_meets_the_null_leaves_the_numerator_unmoved():
    methods = Counter()
    for seed in seeds(60):
        rng = np.random.default_rng(seed)
        case = thinned(random_case(seed, balanced=seed % 2), rng)
        dense = Dense(case)
        y = rng.normal(size=len(case.rows))
        model, layout, rows, _ = read_model_rows(case.formula, case.data(y), **case.options)
        for term in dense.fixed:
            if (contrasts := marginal_contrasts(case, term)) is None:
                continue
            allowed = dense.X @ null_space(contrasts @ dense.X, rcond=1e-9)
            moved = y + 10 * allowed @ rng.normal(size=allowed.shape[1])
            other = y + 10 * dense.X @ rng.normal(size=dense.X.shape[1])
            kernel = kernel_of(model, layout)
            test = kernel.recommended[":".join(term)]
            cells = summarize(np.column_stack([y, moved, other]), rows.grouping, rows.weights)
            before, after, off = numerators(test, test.run(kernel.responses(*cells)))
            stated = hypothesis(kernel, test.plan)
            assert test.exact and test.plan.df1 == len(contrasts), seed
            assert "marginal" in stated and "not" not in stated, seed
            assert after == pytest.approx(before, rel=1e-7), seed
            assert off != pytest.approx(before, rel=1e-3), seed
            methods[test.plan.method] += 1
    assert min(methods["calibrated"], methods["ratio"]) > 10


def test_between_subject_terms_with_unequal_groups():
    result = numeric.anova(GOATS, fault("goats"))
    diet, barn = result["diet"].recommended, result["barn"].recommended
    assert (diet.exact, diet.df1, diet.df2, diet.p) == (True, 1, 15, printed("0.9419"))
    assert (barn.exact, barn.F) == (True, printed("25.117"))


def test_unequal_fixed_nests():
    model = "y ~ (region/shop)*till"
    line = numeric.anova(model, fault("shops"))["till"]
    (contrast,) = numeric.contrasts(model, fault("shops"), "till").contrasts
    for test in (line.test, line.recommended):
        assert (test.F, test.df1, test.df2) == (printed("0.465089"), 1, 48)
        assert test.p == pytest.approx(contrast.p)


def test_an_empty_fixed_cell_changes_the_hypothesis_aloud():
    result = numeric.anova("y ~ A*B", fault("empty_cell"))
    assert "not the marginal hypothesis" in result["A"].recommended.hypothesis
    assert result.warnings[0].startswith("The hypothesis of A has changed")
    layout = dict.fromkeys(list(product(range(3), range(2)))[1:], 2)
    assert not any(
        t["estimable"] for t in derive.verify("A*B", layout=layout).to_dict()["terms"][:3]
    )


def test_a_term_in_several_strata_is_tested_in_all():
    a, b, block = np.indices((2, 3, 4)).reshape(3, -1)
    y = np.random.default_rng(1).normal(size=24)
    data = {"trt": [f"t{i}{j}" for i, j in zip(a, b, strict=True)], "a": a, "block": block, "y": y}
    test = numeric.anova("y ~ trt + (1|block) + (1|block:a)", data)["trt"].recommended
    split = numeric.anova("y ~ a*b + (1|block/a)", data | {"b": b})
    whole, inner = test.parts.values()
    assert (test.exact, test.df1, whole.df1, inner.df1) == (True, 5, 1, 4)
    assert pytest.approx(split["a"].recommended.F) == whole.F
    assert pytest.approx((split["b"].recommended.F + split["a:b"].recommended.F) / 2) == inner.F


@pytest.mark.slow
def test_the_published_factor_models_get_exact_tests():
    """Semi2_2 has one random term twice, and Chem97 may be too large for the exact law. A p that
    is calibrated over three or more variances takes a second, and is left to the benchmarks."""
    for name, case in census().items():
        if case["covariates"] or case["lmerTest"]["n"] > 400 or name == "SASmixed_Semi2_2":
            continue
        result = numeric.anova(case["formula"], case["path"])
        if (design := result._design).model.extended:
            continue
        tests = kernel_of(design.model, design.layout).recommended
        for line in result.terms[:-1]:
            if line.df and line.term != getattr(design.error_term, "name", None):
                test = tests[line.term]
                assert test.exact and test.plan.method != "equalized", name
                if len(test.plan.components) < 3:
                    assert line.recommended.exact and not line.recommended.randomized, name
        if name == "agridat_archbold.apple_1":
            assert [part.df1 for part in result["trt"].recommended.parts.values()] == [2, 9, 12]
