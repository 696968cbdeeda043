"""Seeded models from the whole formula language, with the means and covariances that they allow.

Like `tests.dense`, this shares no code with the product. A part of a model is an object with its
`text` in the formula and `covariance(study, rng, zero)`, which draws an N x N covariance that the
part allows when the random term `zero` has no variance. To add an error structure, write such a
class and list it in `ERRORS`. A term is a set of variables.
"""

from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations, product

import numpy as np
from scipy.linalg import null_space

from tests.dense import projector, random_case

POLY = "poly(x, 2)"
COVARIATES = {"x", "z", POLY}


@dataclass
class Study:
    """`parents` maps a nested factor to its ancestors. `random` ends with the errors."""

    formula: str
    data: dict
    fixed: list
    random: list
    parents: dict
    options: dict = field(default_factory=dict)

    def __post_init__(self):
        self._codes = {k: np.unique(v, return_inverse=True)[1] for k, v in self.data.items()}

    @property
    def size(self):
        return len(next(iter(self.data.values())))

    def codes(self, factors):
        """The number of each row's combination of these factors."""
        keys = np.zeros(self.size, dtype=int)
        for factor in sorted(factors):
            keys = keys * self.size + self._codes[factor]
        return np.unique(keys, return_inverse=True)[1]

    def same(self, factors):
        return np.equal.outer(self.codes(factors), self.codes(factors))

    def levels(self, factor):
        """For each row, how many levels the factor has under the row's parents."""
        above = self.codes(self.parents.get(factor, ()))
        pairs = np.unique(above * self.size + self.codes([factor]))
        return np.bincount(pairs // self.size)[above]

    def variable(self, name, contrasts=False):
        if name == POLY:
            return np.linalg.qr(np.vander(self.data["x"], 3, increasing=True))[0][:, 1:] * 8
        if name in COVARIATES:
            return np.array(self.data[name])[:, None]
        indicators = np.eye(self.codes([name]).max() + 1)[self.codes([name])]
        return indicators[:, 1:] - indicators[:, :1] if contrasts else indicators

    def columns(self, term, contrasts=()):
        """A term's model matrix, with the factors in `contrasts` summing to zero."""
        blocks = (self.variable(name, name in contrasts) for name in sorted(term))
        return reduce(_row_products, blocks, np.ones((self.size, 1)))

    def means(self, terms):
        return np.hstack([self.columns(term) for term in [(), *terms]])

    def finer(self, term):
        return [t for t in self.fixed if term < t and COVARIATES.isdisjoint(t - term)]

    def beside(self, term):
        return [t for t in self.fixed if t != term and t not in self.finer(term)]

    def null_means(self, term, estimable):
        """Columns that span the means whose marginal means show no effect of a fixed term. If those
        are not estimable, the hypothesis is Type III on the cells that have data."""
        rest, blocks = self.means(self.beside(term)), []
        nests = {factor for finer in self.finer(term) for factor in finer - term}
        uneven = any(np.ptp(self.levels(factor)) for factor in nests)
        for finer in self.finer(term):
            averaged = np.prod([self.levels(factor) for factor in finer - term], axis=0)[:, None]
            factors, slopes = self.columns(finer - COVARIATES), self.columns(term & COVARIATES)
            if estimable:
                shares = (factors / factors.sum(axis=0).clip(1) / averaged).T
                zero_on_average = null_space((shares @ self.columns(term - COVARIATES)).T)
                blocks.append(_row_products(factors @ zero_on_average, slopes))
            else:
                blocks.append(self.columns(finer) * np.sqrt(averaged) ** uneven)
        if blocks and not estimable:
            finer = np.hstack(blocks)
            blocks = [finer @ finer.T @ (np.eye(self.size) - projector(rest, self.columns(term)))]
        return np.hstack([rest, *blocks])

    def covariances(self, rng, zero=None):
        """One draw of each random part's covariance."""
        return {part: part.covariance(self, rng, zero) for part in self.random}


def _row_products(left, right):
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _variance(rng):
    return np.exp(rng.uniform(-2.5, 2.5))


@dataclass(frozen=True)
class Independent:
    """A random term with one variance."""

    term: frozenset

    def covariance(self, study, rng, zero):
        factors, slopes = self.term - COVARIATES, study.columns(self.term & COVARIATES)
        nests = set().union(*(study.parents.get(factor, ()) for factor in factors))
        fixed = set().union(*study.fixed) if study.options.get("restricted") else set()
        parts = [
            study.same([factor]) - (factor in fixed - nests) / study.levels(factor)
            for factor in factors
        ]
        return _variance(rng) * (self.term != zero) * np.prod([slopes @ slopes.T, *parts], axis=0)


@dataclass(frozen=True)
class Unstructured:
    """``(effects|group)``. A factor is coded by contrasts where its margin is an effect too."""

    group: frozenset
    effects: tuple

    def columns(self, study, effect, zero):
        contrasts = [factor for factor in effect if effect - {factor} in self.effects]
        factors, slopes = study.columns(effect - COVARIATES, contrasts), effect & COVARIATES
        if slopes | self.group == zero and COVARIATES.issuperset(contrasts):
            # ``(0 + T|g)`` implies the term g: the mean of a unit's effects over the levels of T.
            factors = factors - factors.mean(axis=1, keepdims=True)
        return _row_products(factors, study.columns(slopes)) * (effect | self.group != zero)

    def covariance(self, study, rng, zero):
        columns = np.hstack([self.columns(study, effect, zero) for effect in self.effects])
        width = columns.shape[1]
        scales = np.sqrt([_variance(rng) for _ in range(width)])
        root = (columns * scales) @ rng.normal(size=(width, width)) / np.sqrt(width)
        return root @ root.T * study.same(self.group)


@dataclass(frozen=True)
class EqualErrors:
    """Independent errors of one variance."""

    text = ""

    def covariance(self, study, rng, zero):
        return _variance(rng) * np.eye(study.size)


@dataclass(frozen=True)
class StructuredErrors:
    """Errors with the weights w, a variance for each of some `groups`, or a correlation of the
    occasions T within each g, whose parameters differ `by` some factors."""

    weighted: bool = False
    groups: tuple = ()
    correlation: str = ""
    by: tuple = ()

    @property
    def text(self):
        terms = ["weights(w)"] * self.weighted
        terms += [f"Residual({':'.join(self.groups)})"] * bool(self.groups)
        terms += [f"{self.correlation}(T|{'/'.join([*self.by, 'g'])})"] * bool(self.correlation)
        return " + ".join(terms)

    def covariance(self, study, rng, zero):
        own = ("T",) * (self.correlation in ("ar1h", "csh", "toeph", "us"))
        kinds = study.codes({*self.groups, *self.by, *own})
        deviations = np.sqrt([_variance(rng) for _ in range(kinds.max() + 1)])[kinds]
        deviations /= np.sqrt(study.data["w"]) if self.weighted else 1
        if not self.correlation:
            return np.diag(deviations**2)
        sets, times = study.codes(self.by), study.codes("T")
        blocks = np.array([self._block(rng, times.max() + 1) for _ in range(sets.max() + 1)])
        correlations = blocks[sets[:, None], times[:, None], times] * study.same("g")
        return correlations * np.outer(deviations, deviations)

    def _block(self, rng, size):
        lags = abs(np.arange(size)[:, None] - np.arange(size))
        if self.correlation.startswith("ar1"):
            return rng.uniform(-0.9, 0.9) ** lags
        if self.correlation.startswith("cs"):
            return np.where(lags, rng.uniform(-1 / size, 0.9), 1)
        if self.correlation.startswith("toep"):
            return np.cos(lags[..., None] * rng.uniform(0, np.pi, 2 * size)).mean(axis=2)
        return np.corrcoef(rng.normal(size=(size, size + 2)))


ERRORS = [EqualErrors()]


def terms_of(text):
    """The terms of a sum of products, such as ``A*T + x``, or of ``T:x``."""
    terms = []
    for summand in filter(None, text.split(" + ")):
        parts = [frozenset(part.split(":")) for part in summand.split("*")]
        subsets = (c for size in range(len(parts)) for c in combinations(parts, size + 1))
        terms += [frozenset().union(*subset) for subset in subsets]
    return list(dict.fromkeys(terms))


def bar(left, group, intercept=True, correlated=True):
    """The text and the random parts of ``(left|group)`` or ``(left||group)``."""
    text = f"({'0 + ' * (not intercept)}{left or 1}{'|' if correlated else '||'}{group})"
    group, effects = frozenset(group.split(":")), [frozenset()] * intercept + terms_of(left)
    if correlated and left:
        return text, [Unstructured(group, tuple(effects))]
    implied = [] if intercept else [effect & COVARIATES for effect in effects]
    return text, [
        Unstructured(group, (effect,))
        if effect == {POLY} and effect in effects
        else Independent(effect | group)
        for effect in dict.fromkeys([*effects, *implied])
    ]


def strata(within, group):
    """The text and the random parts of ``Error(group/(within))``."""
    terms = [frozenset(), *terms_of(within)]
    return f"Error({group}/({within}))", [Independent(term | {group}) for term in terms]


def _pick(rng, *options):
    return options[rng.integers(len(options))]


def _layout(rng, within):
    """Units g in arms A and blocks b, on the occasions `within`, rated by h. The covariate z
    belongs to a unit, and x to an occasion or to a row."""
    sizes = {"T": rng.integers(2, 4 if "U" in within else 5), "U": rng.integers(2, 4), "x": 4}
    occasions = list(product(*(range(sizes[name]) for name in within)))
    arms, blocks = rng.integers(2, 4), rng.integers(2, 5)
    units = [(a, b) for a in range(arms) for b in range(blocks)]
    units *= 1 if len(units) * len(occasions) > 50 else 2
    flaw = _pick(rng, "none", "none", "arms", "arms", "occasions", "dropouts", "rows")
    units += [(0, 0), (0, 1)] * (flaw != "none")
    copies = rng.integers(1, 3, len(occasions) if flaw == "occasions" else 1)
    copies = np.resize(copies if len(occasions) < 7 else 1, len(occasions))
    rows = []
    for g, (a, b) in enumerate(units):
        z, dropped = rng.integers(-6, 12) / 4, flaw == "dropouts" and rng.random() < 0.3
        for place, occasion in enumerate(occasions[: len(occasions) - dropped]):
            row = {"A": a, "b": b, "g": g, "z": z, "h": (g // 2 + place) % 3, "x": place}
            row |= dict(zip(within, occasion, strict=True))
            rows += [row] * (rng.choice(3, p=[0.1, 0.7, 0.2]) if flaw == "rows" else copies[place])
    data = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    data["x"] = data["x"] + 1.0 + (rng.random() < 0.25) * rng.integers(-2, 3, len(rows)) / 4
    return {k: v if k in COVARIATES else [f"{k}{c}" for c in v] for k, v in data.items()}


def _unit_terms(rng, within):
    """The random terms of the units."""
    factors = [name for name in within if name != "x"]
    if factors and rng.random() < 0.25:
        return strata(_pick(rng, "*", " + ").join(factors), "g")
    own = [_pick(rng, "x", "x", POLY) if name == "x" else name for name in within]
    between = _pick(rng, "A", "A", "z")
    lefts = ["", own[0], own[-1], "*".join(own), "*".join(own), " + ".join(own), ":".join(own)]
    lefts += [between, f"{between} + {own[0]}", f"{between}*{own[0]}", f"{between}:{own[-1]}"]
    left = _pick(rng, *lefts)
    text, parts = bar(left, "g", not left or rng.random() < 0.7, rng.random() < 0.75)
    # An exact test under diag() holds for any covariance, unless it has only plain slopes.
    diagonal = "||" not in text and not set(left).isdisjoint("ATU") and rng.random() < 0.15
    return "diag" * diagonal + text, parts


def repeated_measures(rng):
    """Units that are measured several times, with factors and covariates between and within."""
    within = _pick(rng, "T", "T", "TU", "TU", "x", "x", "Tx")
    data = _layout(rng, within)
    own = [_pick(rng, "x", "x", POLY) if name == "x" else name for name in within]
    inner = _pick(rng, "*", "*", " + ").join(own)
    fixed = _pick(rng, inner, f"A + {inner}", f"A*{inner}", f"A*{inner}", f"z*{inner}")
    fixed += _pick(rng, "", "", "", " + z", f" + A*{own[0]}", " + x" * (POLY not in own))
    bars = [_unit_terms(rng, within)]
    if rng.random() < 0.4:
        left = _pick(rng, "", "", "A", own[0], f"A*{own[0]}")
        bars.append(bar(left, _pick(rng, "b", "b", "h"), correlated=rng.random() < 0.5))
    if within == "TU" and rng.random() < 0.2:
        bars = [bar("", "g"), bar("T", "g:U", correlated=rng.random() < 0.7)]
    # In ``(A:T||g)``, an A that is in no fixed term would be read as nested in T.
    errors, restricted = _pick(rng, *ERRORS), rng.random() < 0.25 and "A:" not in bars[0][0]
    return study_of(data, fixed, bars, errors, restricted)


def study_of(data, fixed, bars, errors=ERRORS[0], restricted=False):
    """A study on a layout with the variables of `_layout`."""
    formula = "y ~ " + " + ".join(filter(None, [fixed, *(text for text, _ in bars), errors.text]))
    random = [part for _, parts in bars for part in parts]
    named = set(formula.replace(POLY, "x"))
    options = {"covariates": sorted(named & {"x", "z"}), "restricted": restricted}
    return Study(formula, data, terms_of(fixed), [*random, errors], {"g": {"A", "b"}}, options)


def with_structured_errors(seed):
    """Units on the occasions T, whose errors are weighted, unequal or correlated."""
    rng = np.random.default_rng(seed)
    data = _layout(rng, "T")
    fixed = _pick(rng, "A*T", "A*T", "A + T", "A", "A*T + z", "A + x")
    if _pick(rng, True, False) and len(set(zip(data["g"], data["T"], strict=True))) == len(
        data["g"]
    ):
        kind = _pick(rng, "ar1", "ar1h", "cs", "cs", "csh", "toep", "toeph", "us", "us")
        groups, by = _pick(rng, ("", ""), ("", ""), ("", ""), ("A", ""), ("", "A"))
        errors = StructuredErrors(rng.random() < 0.2, tuple(groups), kind, tuple(by))
        bars = _pick(rng, [], [], [bar("", "b")], [bar("", "g")] * kind.startswith("ar1"))
    else:
        groups = tuple(_pick(rng, "", "A", "A", "T", "T", "b", "AT"))
        errors = StructuredErrors(not groups or rng.random() < 0.2, groups)
        bars = _pick(rng, [], [bar("", "g")], [bar("", "g")], [bar("", "b"), bar("", "T:b")])
    levels = np.unique(data[_pick(rng, "T", "g", "h")], return_inverse=True)[1]
    study = study_of(data | {"w": 1.0 + levels % 3}, fixed, bars, errors)
    study.options["covariates"] = sorted(set(fixed) & COVARIATES)
    return study


def factorial(rng):
    """Up to four factors, crossed and nested, in the textbook's spelling."""
    case = random_case(rng.integers(2**32), balanced=rng.random() < 0.25)
    data = {name: column for name, column in case.data(None).items() if name != "y"}
    terms = list(map(frozenset, case.terms))
    fixed = [term for term in terms if term.isdisjoint(case.random)]
    errors = _pick(rng, *ERRORS)
    random = [*(Independent(term) for term in terms if term not in fixed), errors]
    formula = " + ".join(filter(None, [case.formula, errors.text]))
    return Study(formula, data, fixed, random, case.parents, case.options)


def random_study(seed):
    rng = np.random.default_rng(seed)
    return factorial(rng) if seed % 5 == 0 else repeated_measures(rng)
