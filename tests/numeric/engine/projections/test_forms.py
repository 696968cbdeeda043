"""The operators against their definitions, written out in dense matrices."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sparse

from derive.model.layout import Grouping
from numeric.engine.equalizing.angles import principal_axes, split_off
from numeric.engine.projections import Operators, blocks_of
from numeric.engine.projections.columns import Covariance, Scaled, as_sparse, effect_columns, gram
from numeric.engine.projections.form import joint_covariance
from numeric.engine.projections.simplification import simplify
from numeric.engine.projections.spans import ColumnSpace
from numeric.engine.projections.whitened import Beyond
from tests.support import seeds


def grouping(*codes):
    levels, places = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    return Grouping(places.ravel(), len(levels))


def given(columns):
    """Any columns, as a block that has already been worked out."""
    block = Beyond((), ())
    vars(block)["columns"] = columns
    return block


def written_out(*blocks):
    arrays = []
    for block in blocks:
        if isinstance(block, Scaled):
            arrays += [v[:, None] * written_out(block.grouping) for v in block.values.T]
        elif isinstance(block, Grouping):
            arrays.append(np.eye(block.size)[block.codes])
        else:
            arrays.append(sparse.csr_array(*blocks_of([block])).toarray())
    return np.hstack(arrays)


def projection(columns):
    basis, values, _ = np.linalg.svd(columns, full_matrices=False)
    basis = basis[:, values > 1e-9 * values[0]]
    return basis @ basis.T


def type_three(weights, tested, rest, finer):
    root = np.sqrt(weights)[:, None]
    X0, X1, X2 = written_out(*rest), written_out(tested), written_out(*finer)
    beyond = X2 @ X2.T @ (np.eye(len(root)) - projection(np.hstack([X0, X1])))
    full, null = (projection(root * np.hstack([X0, X])) for X in (X2, beyond))
    return root * (full - null) * root.T


class Case:
    """Children in schools, seen on occasions by raters, with rows missing."""

    def __init__(self, seed, units=(1, 1), origin=0):
        random = np.random.default_rng(seed)
        child, time = np.divmod(np.flatnonzero(random.random(96) < 0.85), 6)
        cells = len(child)
        half, rater = time // 3, random.integers(4, size=cells)
        self.counts = random.integers(1, 5, cells).astype(float)
        x = random.integers(-64, 64, (cells, 2)) / 16
        awkward = x[:, :1] * (child != 3)[:, None] * (time != 1)[:, None]
        awkward[child == 5] = 2
        x = x / abs(x).max(axis=0) * units if origin == 0 else x + origin
        awkward, age = awkward * units[0], random.normal(size=(16, 1))[child] * units[1]
        one, school, rated = Grouping.whole(cells), grouping(child // 4), grouping(rater)
        kid, halves = grouping(child), grouping(half)
        kid_half, school_half = grouping(child, half), grouping(child // 4, half)
        matrix = given(sparse.random_array((cells, 5), density=0.1, rng=random) * units[0])

        def on(values, *groupings):
            return [Scaled(own, values) for own in groupings]

        self.cases = [
            (Scaled(one, x), [kid], on(x, kid)),
            (Scaled(one, x), [one], on(x, school, rated)),
            (Scaled(school, x), [kid, rated, Scaled(one, x)], on(x, kid)),
            (Scaled(one, awkward), [kid, rated], on(awkward, school, kid)),
            (Scaled(school, awkward), [one, *on(awkward, rated), matrix], on(awkward, kid)),
            (Scaled(kid, awkward), [kid_half, *on(awkward, school_half)], on(awkward, kid_half)),
            (Scaled(kid, awkward), [rated, *on(awkward, school, halves)], on(awkward, kid_half)),
            (school, [one, Scaled(one, age), Scaled(kid, awkward)], [kid]),
            (kid, [school, halves, rated, Scaled(one, x), Scaled(one, age)], [kid_half]),
            (kid, [school_half, matrix], [kid_half, grouping(child, rater)]),
            (halves, [kid, Scaled(kid, awkward)], [kid_half, school_half]),
        ]
        self.cases = [(tested, tuple(rest), tuple(finer)) for tested, rest, finer in self.cases]
        self.covariances = [gram(on(x, kid)), gram([kid_half]), gram([Grouping.apart(cells)])]


def contrasts_of(form):
    return form.contrasts @ np.eye(form.space.rank)


def matrix_of(form):
    return form.apply(np.eye(len(form.weights)))


@pytest.mark.parametrize("seed", range(3))
def test_type_three_forms_meet_their_definition(seed, route):
    case = Case(seed)
    operators = Operators(case.counts)
    weights = case.counts / (case.counts + 2) if seed else case.counts
    for number, (tested, rest, finer) in enumerate(case.cases):
        expected = type_three(weights, tested, rest, finer)
        null = (*rest, operators.beyond(finer, (*rest, tested)))
        for form in (
            operators.marginal(weights, tested, rest, finer),
            operators.reduction(weights, (*rest, *finer), null),
        ):
            assert form.space.rank == np.linalg.matrix_rank(expected, 1e-7), number
            assert abs(matrix_of(form) - expected).max() < 1e-8, number
            for covariance in case.covariances:
                trace = np.trace(covariance(expected))
                assert form.trace(covariance) == pytest.approx(trace, rel=1e-8, abs=1e-8), number


def test_far_terms_that_have_relations_of_their_own(route):
    """Few cells are filled, so the crossing term is all but confounded with the interaction."""
    random = np.random.default_rng(11)
    unit, other = np.unique(random.integers(0, [[30], [6]], (2, 90)), axis=1)
    tested, finer = grouping(unit), (grouping(unit, other),)
    rest, counts = (grouping(unit % 3), grouping(other)), random.integers(1, 5, len(unit)) * 1.0
    expected = type_three(counts, tested, rest, finer)
    form = Operators(counts).marginal(counts, tested, rest, finer)
    assert abs(matrix_of(form) - expected).max() < 1e-8


def test_other_terms_with_more_columns_than_there_are_cells():
    for seed in range(40):
        random = np.random.default_rng(seed)
        unit, other, half = random.integers(0, [[14], [40], [2]], (3, 45))
        tested, rest = grouping(half), (grouping(unit), grouping(other, unit % 3))
        finer, counts = (grouping(unit % 3, half), grouping(unit, half)), np.ones(45)
        form = Operators(counts).marginal(counts, tested, rest, finer)
        assert abs(matrix_of(form) - type_three(counts, tested, rest, finer)).max() < 1e-8, seed


def random_term(random):
    """A tested term, the rest and the finer ones, from a few factors on few cells."""
    cells = random.integers(12, 60)
    unit, other, half = random.integers(0, random.integers(2, [[16], [20], [4]]), (3, cells))
    x, z = random.integers(-2, 3, (2, cells, 1)).astype(float)
    one, units = Grouping.whole(cells), grouping(unit)
    coarse = [grouping(unit % 2), grouping(unit % 4)]
    rest = [grouping(other), grouping(half), Scaled(one, z), Scaled(units, z), grouping(unit // 4)]
    rest = [one, *itertools.compress(rest, random.random(5) < 0.45)]
    crossed = [grouping(unit % 2, half)] * (random.random() < 0.3)
    tested, *finer = coarse[0], *coarse[1:] * random.integers(2), *crossed, units
    if random.random() < 0.5:
        return tested, rest, finer
    return Scaled(tested, x), rest + [units] * random.integers(2), [Scaled(g, x) for g in finer]


def test_type_three_forms_of_random_terms(route):
    for seed in seeds(70):
        random = np.random.default_rng(seed)
        tested, rest, finer = random_term(random)
        counts = random.integers(1, 5, len(rest[0].codes)).astype(float)
        form = Operators(counts).marginal(counts, tested, tuple(rest), tuple(finer))
        assert abs(matrix_of(form) - type_three(counts, tested, rest, finer)).max() < 1e-8, seed


def test_nothing_depends_on_a_covariates_units(route):
    plain, rescaled = Case(4), Case(4, units=(1e-14, 1e11))
    operators = Operators(plain.counts)
    for first, second in zip(plain.cases, rescaled.cases, strict=True):
        expected = matrix_of(operators.marginal(plain.counts, *first))
        tested, rest, finer = second
        null = (*rest, operators.beyond(finer, (*rest, tested)))
        for form in (
            operators.marginal(plain.counts, *second),
            operators.reduction(plain.counts, (*rest, *finer), null),
        ):
            assert abs(matrix_of(form) - expected).max() < 1e-8


def test_slopes_beside_intercepts_lose_nothing_to_a_far_origin(route):
    near, far = Case(5, origin=1), Case(5, origin=2.0**30)
    operators = Operators(near.counts)
    for number in (0, 2):
        first, second = (operators.marginal(near.counts, *c.cases[number]) for c in (near, far))
        assert abs(matrix_of(first) - matrix_of(second)).max() < 1e-10


def test_a_scaled_block_stands_for_its_columns():
    tested, rest, (slopes,) = Case(6).cases[2]
    columns, cells = written_out(slopes), len(slopes.values)
    assert np.array_equal(as_sparse(slopes).toarray(), columns)
    assert np.array_equal(effect_columns(slopes, cells), columns)
    assert gram([slopes])(np.eye(cells)) == pytest.approx(columns @ columns.T)
    halved = Covariance([(slopes, np.full(cells, -2))])
    assert halved(np.eye(cells)) == pytest.approx(columns @ columns.T / -2)
    blocks = [tested, *rest, slopes]
    assert len(simplify(blocks)) == 3
    spans = (projection(written_out(*some)) for some in (blocks, simplify(blocks)))
    assert next(spans) == pytest.approx(next(spans), abs=1e-10)


def test_each_set_of_weights_has_its_own_spans():
    case = Case(7)
    operators, (tested, rest, _) = Operators(case.counts), case.cases[8]
    for power in (1, 0, -1, 2, 1):
        root = case.counts[:, None] ** (power / 2)
        form = operators.reduction(case.counts**power, (*rest, tested), tuple(rest))
        larger, smaller = (projection(root * written_out(*b)) for b in ([*rest, tested], rest))
        assert abs(matrix_of(form) - root * (larger - smaller) * root.T).max() < 1e-9
    with pytest.raises(ValueError, match="positive"):
        operators.space(rest, case.counts - 1)


def test_traces_of_products_and_bases(route):
    case = Case(8)
    operators, identity = Operators(case.counts), np.eye(len(case.counts))
    forms = [operators.marginal(case.counts, *case.cases[number]) for number in (2, 6, 8)]
    forms.append(operators.reduction(1 / case.counts, (operators.identity(),), case.cases[8][1]))
    kid, (kid_half,) = case.cases[8][0], case.cases[8][2]
    signed = Covariance([(kid_half, np.full(len(identity), 1)), (kid, np.full(len(identity), -2))])
    slopes, _, error = case.covariances
    for left, right in zip(forms, [*forms[:1], *forms[2:], forms[0]], strict=True):
        basis = contrasts_of(left)
        assert abs(basis @ basis.T - matrix_of(left)).max() < 1e-10
        covariances = [slopes, signed, error]
        first, second = ([V(matrix_of(form)) for V in covariances] for form in (left, right))
        expected = np.einsum("kij,lji->kl", first, second)
        found = left.trace_products(right, covariances)
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-9)
        assert right.trace_products(left, covariances[1:]) == pytest.approx(found[1:, 1:])
    contrasts = np.hstack([contrasts_of(form) for form in forms])
    for covariance in covariances:
        found = joint_covariance(forms, covariance)
        assert found == pytest.approx(contrasts.T @ covariance(contrasts), rel=1e-9, abs=1e-9)


def test_traces_in_the_coordinates_of_crossed_terms(route):
    random = np.random.default_rng(10)
    reader, word = np.nonzero(random.random((14, 30)) < 0.8)
    counts = random.integers(1, 4, len(word)).astype(float)
    readers, words, font = grouping(reader), grouping(word), grouping(reader % 2)
    by_kind, by_font = grouping(reader, word % 2), grouping(word, reader % 2)
    x = Scaled(Grouping.whole(len(word)), random.normal(size=(len(word), 1)))
    operators = Operators(counts)
    forms = [
        operators.marginal(counts, font, (words, x), (readers, by_kind, by_font)),
        operators.marginal(counts, readers, (by_font, x), (by_kind,)),
        operators.marginal(counts, words, (by_kind, x), (by_font,)),
        operators.reduction(counts, (by_kind, by_font, x), (by_kind, words, x)),
    ]
    ones = np.ones(len(word), dtype=int)
    error = Covariance([(Grouping.apart(len(word)), counts)])
    covariances = [gram([words]), Covariance([(by_kind, ones), (readers, -2 * ones)]), error]
    assert all(form.ambient is forms[0].ambient for form in forms)
    assert forms[0].ambient.suit(forms[2].space) == (route != "cells")
    for left, right in itertools.combinations_with_replacement(forms, 2):
        first, second = ([V(matrix_of(form)) for V in covariances] for form in (left, right))
        expected = np.einsum("kij,lji->kl", first, second)
        assert left.trace_products(right, covariances) == pytest.approx(expected, abs=1e-8)
    contrasts = [contrasts_of(form) for form in forms]
    for form, own in zip(forms, contrasts, strict=True):
        assert abs(own @ own.T - matrix_of(form)).max() < 1e-10
    both = np.hstack(contrasts)
    for covariance in covariances:
        expected = both.T @ covariance(both)
        assert joint_covariance(forms, covariance) == pytest.approx(expected, abs=1e-8)


def crossed_terms(random):
    """Readers by words, perhaps in separate sets: the terms of a model, each with its factors."""
    readers, words, sets = random.integers([4, 10, 1], [12, 40, 4])
    seen = random.random((readers, words)) < random.choice([0.25, 0.5, 0.9])
    reader, word = np.nonzero(
        seen & (np.arange(readers)[:, None] % sets == np.arange(words) % sets)
    )
    font, kind = reader // 2 % random.integers(2, 4), word // 3 % random.integers(2, 7)
    codes = {"f": font, "k": kind, "r": reader, "w": word, "l": word // 3, "c": (word + reader) % 2}
    optional = ["f", "k", "fk", "rfk", "wlkf", "lk", "c", "wlkc"]
    names = ["rf", "wlk", *itertools.compress(optional, random.random(8) < 0.6)]
    terms = {frozenset(name): grouping(*(codes[factor] for factor in name)) for name in names}
    one = Grouping.whole(len(word))
    values = [random.normal(size=len(word)), random.normal(size=words)[word], 1.0 * kind + font]
    chosen = itertools.compress(values, random.random(3) < 0.3)
    return terms, (one, *(Scaled(one, own[:, None]) for own in chosen))


@pytest.mark.slow
def test_every_term_of_random_crossed_models(route):
    """A covariate may belong to the words, or be the sum of two terms."""
    for seed in seeds(14):
        random = np.random.default_rng(seed)
        terms, always = crossed_terms(random)
        cells = len(always[0].codes)
        counts = random.integers(1, random.choice([2, 4, 200]), cells).astype(float)
        operators, root, made = Operators(counts), np.sqrt(counts)[:, None], []
        for name, tested in terms.items():
            finer = tuple(own for other, own in terms.items() if other > name)
            rest = (*always, *(own for other, own in terms.items() if not other >= name))
            if finer:
                form = operators.marginal(counts, tested, rest, finer)
            else:
                form = operators.reduction(counts, (*rest, tested), rest)
            expected = type_three(counts, tested, rest, finer or [tested])
            assert form.space.rank == round(np.trace(expected / root / root.T)), seed
            assert abs(matrix_of(form) - expected).max() < 1e-8 * counts.max(), seed
            made += [(form, expected)] * bool(form.space.rank)
        covariances = [gram([own]) for own in list(terms.values())[-2:]]
        covariances.append(Covariance([(Grouping.apart(cells), counts)]))
        pairs = [*zip(made, made, strict=True), *itertools.pairwise(made)]
        for (left, A), (right, B) in pairs[::2]:
            first, second = (np.array([V(own) for V in covariances]) for own in (A, B))
            close = {"rel": 1e-8, "abs": 1e-8 * counts.max() ** 2}
            traces = [left.trace(V) for V in covariances]
            assert traces == pytest.approx(np.einsum("kii->k", first), **close), seed
            expected = np.einsum("kij,lji->kl", first, second)
            assert left.trace_products(right, covariances) == pytest.approx(expected, **close), seed


@pytest.mark.parametrize("lost", [(0,), (1,), (2,), (0, 1), (1, 2)])
def test_effects_are_taken_out_unit_by_unit(lost):
    """In some units a covariate is zero or constant, and some have fewer cells than effects."""
    random = np.random.default_rng(0)
    unit = np.repeat(np.arange(30), random.integers(1, 6, 30))
    x, z, w = random.normal(size=(3, len(unit), 1))
    x[unit % 5 == 0], x[unit % 5 == 1], z[unit % 4 == 0] = 0, 2, 0
    units, counts = Grouping(unit, 30), random.integers(1, 5, len(unit)).astype(float)
    effects, further = (
        (units, Scaled(units, x), Scaled(units, z)),
        Scaled(Grouping.whole(len(x)), w),
    )
    larger, smaller = (*effects, further), (*(effects[place] for place in lost), further)
    form, root = Operators(counts).reduction(counts, larger, smaller), np.sqrt(counts)[:, None]
    whole, part = (projection(root * written_out(*blocks)) for blocks in (larger, smaller))
    assert form.space.rank == round(np.trace(whole - part))
    assert matrix_of(form) == pytest.approx(root * (whole - part) * root.T, abs=1e-9)
    assert [space.rank for space in form.space.minus] == [1]


def test_angles_between_spans(route):
    case = Case(9)
    root, identity = np.sqrt(case.counts), np.eye(len(case.counts))
    kid, rest, _ = case.cases[8]
    space, outer = ColumnSpace([kid], root), projection(root[:, None] * written_out(kid))
    *parts, sines = split_off(space, rest, root)
    inside, crossing, outside = (part @ np.eye(part.shape[1]) for part in parts)
    both = np.hstack([inside, crossing])
    assert abs(both @ both.T - projection(root[:, None] * written_out(*rest))).max() < 1e-10
    assert abs(outer @ inside - inside).max() < 1e-10
    assert abs(crossing - outer @ crossing - outside * sines).max() < 1e-10
    assert abs(outside.T @ outside - np.eye(len(sines))).max() < 1e-10

    axes, values = principal_axes(ColumnSpace(rest, root), kid, root)
    added = (identity - both @ both.T) @ (root[:, None] * written_out(kid))
    scaled = axes @ np.diag(values)
    assert values == pytest.approx(np.linalg.svd(added)[1][: np.linalg.matrix_rank(added, 1e-9)])
    assert abs(scaled @ scaled.T - added @ added.T).max() < 1e-9
