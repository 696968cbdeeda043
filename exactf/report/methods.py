"""The methods paragraph. It describes and cites only what this result used."""

from collections.abc import Iterator, Sequence
from math import isfinite
from typing import TypeAlias

from derive.errors import listing
from derive.model.correlations import STRUCTURES
from derive.model.terms import Model
from derive.options import SS_NAMES
from exactf.plots.sources import Analysis, data_of
from exactf.report.references import REFERENCES
from numeric.analyses.anova_table.result import Anova
from numeric.analyses.means.result import Contrasts
from numeric.analyses.mixed_fit.result import Fit
from numeric.analyses.robust.unequal_variances import unequal_variance_note

Sentences: TypeAlias = Iterator[tuple[str, ...]]
"""Each sentence, followed by the keys of its references."""

_TESTS = {
    "ratio of mean squares": (
        "{} by a ratio of mean squares, after checking that they are independent chi-squares on "
        "one scale under the null hypothesis",
    ),
    "Wald": ("{} by Wald's exact test", "Wald, 1947", "Seely and El-Bassiouni, 1983"),
    "calibrated": (
        "{} by exactf's calibrated test, which compares the term's mean square with a weighted sum "
        "of the others. Its p-value is the largest probability of the result over all values of "
        "the nuisance variances, and so is exact in the sense of an unconditional test",
        "Barnard, 1947",
    ),
    "Hotelling": ("{} by Hotelling's exact test of each unit's contrasts", "Hotelling, 1931"),
    "Wilks": ("{} by the exact law of Wilks's lambda for each unit's contrasts", "Wilks, 1932"),
    "Kenward-Roger": ("{} approximately, from a REML fit", "Kenward and Roger, 1997"),
    "calibrated Kenward-Roger": (
        "{} by exactf's own correction of Kenward and Roger's test from a REML fit: its p-value is "
        "the largest probability, over all the covariances that the model allows, that theirs "
        "would be so small",
        "Kenward and Roger, 1997",
    ),
    "REML (Satterthwaite)": (
        "{} approximately, from a REML fit with estimated df",
        "Satterthwaite, 1946",
    ),
    "sums on both sides (Satterthwaite)": (
        "{} approximately, by a ratio of two sums of mean squares with estimated df",
        "Satterthwaite, 1946",
    ),
    "synthesized (Satterthwaite)": (
        "{} approximately, against a combination of mean squares with estimated df",
        "Satterthwaite, 1946",
    ),
}


_DF = {
    "kenward-roger": ("Kenward and Roger's standard errors and df", "Kenward and Roger, 1997"),
    "satterthwaite": ("Satterthwaite's df", "Satterthwaite, 1946"),
}
_ADJUSTMENTS = {
    "tukey": ("Tukey's method", "Tukey, 1953"),
    "tukey-kramer": ("the Tukey-Kramer method", "Tukey, 1953", "Kramer, 1956"),
    "dunnett": ("Dunnett's method", "Dunnett, 1955"),
    "holm": ("Holm's p-values and Bonferroni's intervals", "Holm, 1979"),
}
_REML = "Patterson and Thompson, 1971"


def methods(result: Analysis, comparisons: Sequence[Contrasts] = ()) -> tuple[str, list[str]]:
    """Return the paragraph on a result and the `comparisons` shown with it, and its references."""
    design = data_of(result)[0]
    model, layout = design.model, design.layout
    random = listing((term.name for term in model.random_terms), 12)
    opening = (
        f"The model {model.formula}, with {f'{random} random' if random else 'all terms fixed'}, "
        f"was fitted to {result.n:,} observations"
    )
    if unit := model.errors.unit:
        opening += f" on {layout.grouping(unit).size:,} levels of {unit[-1]}"
    if isinstance(result, Anova):
        kind = "unweighted" if result.ss == "unweighted" else SS_NAMES[result.ss]
        first = f"{opening} by analysis of variance with {kind} sums of squares", "Searle, 1987"
        said = [first, *_model(model), *_tests(result), *_table(result)]
    elif isinstance(result, Fit):
        first = f"{opening} by restricted maximum likelihood, or REML", _REML
        said = [first, *_model(model), *_fit(result)]
    else:
        said, comparisons = [(opening,), *_model(model)], [result]
    sentences, cited = [], set()
    for sentence, *keys in (*said, *_comparisons(comparisons)):
        sentences.append(f"{sentence} ({'; '.join(keys)})." if keys else f"{sentence}.")
        cited.update(keys)
    return " ".join(sentences), [entry for key, entry in REFERENCES.items() if key in cited]


def _model(model: Model) -> Sentences:
    errors = model.errors
    if model.covariates:
        kind = "numerical covariates" if len(model.covariates) > 1 else "a numerical covariate"
        yield (f"It took {listing(model.covariates, 12)} as {kind}",)
    if names := listing(
        ":".join(block.factors) for block in model.correlated if not block.diagonal
    ):
        yield (f"The random effects within {names} had an unstructured covariance",)
    if names := listing(":".join(block.factors) for block in model.correlated if block.diagonal):
        yield (f"The random effects within {names} were independent, each with its own variance",)
    if errors.weights:
        yield (f"Each error's variance was inversely proportional to {errors.weights}",)
    if errors.groups:
        yield (f"Each level of {':'.join(errors.groups)} had its own error variance",)
    if errors.correlation:
        kind = STRUCTURES[errors.correlation].description
        unit = ":".join(errors.unit[len(errors.by) :])
        apart = f", estimated apart in each {':'.join(errors.by)}" if errors.by else ""
        yield (f"The errors' covariance over {errors.occasion} within {unit} was {kind}{apart}",)
    if model.convention():
        form = "restricted" if model.restricted else "unrestricted"
        yield f"Mixed interactions followed the {form} model", "Hocking, 1973"


def _tests(result: Anova) -> Sentences:
    """Yield a sentence on each test method. One with no sentence of its own gets a general one."""
    tests = {line.term: line.recommended for line in result.terms if line.recommended}
    for method in dict.fromkeys(test.method for test in tests.values()):
        names = [name for name, test in tests.items() if test.method == method]
        rough = [name for name in names if not tests[name].exact]
        kind = "approximate" if rough == names else "exact"
        sentence, *keys = _TESTS.get(method, [f"{{}} by the {kind} {method} test"])
        subject = "The term {} was" if len(names) == 1 else "The terms {} were"
        yield sentence.replace("{}", f"{subject.format(listing(names, 12))} tested", 1), *keys
        if rough and "approximate" not in sentence:
            yield (f"For {listing(rough, 12)} that p-value is only approximate",)
    if any(line.eta_squared is not None for line in result.terms):
        yield ("Partial eta squared was taken against each term's own error",)


def _fit(result: Fit) -> Sentences:
    if result.tests:
        df, key = _DF[result.df]
        information = f"from the {result.information} information"
        yield f"The fixed terms had Type III F tests, with {df} {information}", key


def _comparisons(results: Sequence[Contrasts]) -> Sentences:
    lines = [line for each in results for line in (*each.means, *each.contrasts) if line.se]
    if not lines:
        return
    covariates = data_of(results[0])[0].model.covariates
    yield (
        "Adjusted means weigh the levels of the other fixed factors equally"
        + ", with each covariate at its mean unless a value is stated" * bool(covariates),
        "Searle, Speed and Milliken, 1980",
    )
    if exact := any(line.exact for line in lines):
        yield ("Exact intervals are Student's, on the mean square of the matching error term",)
    if not all(line.exact for line in lines):
        df, key = _DF[results[0].df_method]
        which = "The others" if exact else "Their intervals"
        yield f"{which} are approximate, from a REML fit with {df}", _REML, key
    for adjust, (method, *keys) in _ADJUSTMENTS.items():
        if terms := dict.fromkeys(each.term for each in results if each.adjust == adjust):
            yield f"The comparisons of {listing(terms)} were adjusted by {method}", *keys
    if margins := [f"{margin:g}" for margin in results[0].margins or () if isfinite(margin)]:
        size = f"{50 * (1 - results[0].level):.10g}%"
        tests = f"One-sided tests at {size} were made against {listing(margins)}"
        yield tests, "Schuirmann, 1987"


def _table(result: Anova) -> Sentences:
    model = result._design.model
    checks = [line.sphericity for line in result.terms if line.sphericity]
    if checks:
        yield "Sphericity within units was checked by Mauchly's test", "Mauchly, 1940"
    if any(check._fails for check in checks):
        yield (
            "Where it failed, the df were corrected by estimates of Box's epsilon",
            *("Greenhouse and Geisser, 1959", "Huynh and Feldt, 1976"),
        )
    if result._detailed and any(t.test and t.test.method == "equalized" for t in result.terms):
        yield (
            "The equalized tests first give the nuisance effects one common variance, by adding "
            "noise made from the residuals in a draw that the data fix",
            *("Khuri, 1986", "Khuri and Littell, 1987", "Öfversten, 1993"),
        )
    others = [line.classical for line in result.terms if line.classical != line.recommended]
    if any(test and "Satterthwaite" in test.method for test in others):
        yield "Classical tests with combined mean squares have estimated df", "Satterthwaite, 1946"
    estimated = [line for line in result.components if line.estimate is not None]
    if model.random_terms and estimated:
        yield (
            "Variance components were estimated by equating the mean squares to their expectations",
            "Searle, Casella and McCulloch, 1992",
        )
        if any(line.lower is not None and not line.exact for line in estimated):
            yield (
                "Their approximate intervals are modified large-sample ones",
                *("Graybill and Wang, 1980", "Ting et al., 1990"),
            )
    if unequal_variance_note(result._design, result._cells):
        yield "The cell variances were compared by Bartlett's test", "Bartlett, 1937"
