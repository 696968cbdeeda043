"""The methods paragraph. It describes and cites only what this result used."""

from collections.abc import Iterator

from derive.errors import listing
from derive.model.error_structure import CORRELATIONS
from derive.options import SS_NAMES
from numeric.analyses.anova_table.result import Anova
from numeric.analyses.robust.unequal_variances import unequal_variance_note

REFERENCES = {
    "Barnard, 1947": "Barnard, G. A. (1947). Significance tests for 2 x 2 tables. Biometrika, 34, "
    "123-138.",
    "Bartlett, 1937": "Bartlett, M. S. (1937). Properties of sufficiency and statistical tests. "
    "Proceedings of the Royal Society of London A, 160, 268-282.",
    "Graybill and Wang, 1980": "Graybill, F. A. and Wang, C.-M. (1980). Confidence intervals on "
    "nonnegative linear combinations of variances. Journal of the American Statistical "
    "Association, 75, 869-873.",
    "Greenhouse and Geisser, 1959": "Greenhouse, S. W. and Geisser, S. (1959). On methods in the "
    "analysis of profile data. Psychometrika, 24, 95-112.",
    "Hocking, 1973": "Hocking, R. R. (1973). A discussion of the two-way mixed model. The "
    "American Statistician, 27, 148-152.",
    "Hotelling, 1931": "Hotelling, H. (1931). The generalization of Student's ratio. The Annals of "
    "Mathematical Statistics, 2, 360-378.",
    "Huynh and Feldt, 1976": "Huynh, H. and Feldt, L. S. (1976). Estimation of the Box correction "
    "for degrees of freedom from sample data in randomized block and split-plot designs. Journal "
    "of Educational Statistics, 1, 69-82.",
    "Kenward and Roger, 1997": "Kenward, M. G. and Roger, J. H. (1997). Small sample inference for "
    "fixed effects from restricted maximum likelihood. Biometrics, 53, 983-997.",
    "Khuri, 1986": "Khuri, A. I. (1986). An exact test for the nesting effect's variance "
    "component in an unbalanced random two-fold nested model. Technical Report 248, Department "
    "of Statistics, University of Florida.",
    "Khuri and Littell, 1987": "Khuri, A. I. and Littell, R. C. (1987). Exact tests for the main "
    "effects variance components in an unbalanced random two-way model. Biometrics, 43, 545-560.",
    "Mauchly, 1940": "Mauchly, J. W. (1940). Significance test for sphericity of a normal "
    "n-variate distribution. The Annals of Mathematical Statistics, 11, 204-209.",
    "Öfversten, 1993": "Öfversten, J. (1993). Exact tests for variance components in unbalanced "
    "mixed linear models. Biometrics, 49, 45-57.",
    "Satterthwaite, 1946": "Satterthwaite, F. E. (1946). An approximate distribution of estimates "
    "of variance components. Biometrics Bulletin, 2, 110-114.",
    "Searle, 1987": "Searle, S. R. (1987). Linear Models for Unbalanced Data. New York: Wiley.",
    "Searle, Casella and McCulloch, 1992": "Searle, S. R., Casella, G. and McCulloch, C. E. "
    "(1992). Variance Components. New York: Wiley.",
    "Seely and El-Bassiouni, 1983": "Seely, J. F. and El-Bassiouni, Y. (1983). Applying Wald's "
    "variance component test. The Annals of Statistics, 11, 197-201.",
    "Ting et al., 1990": "Ting, N., Burdick, R. K., Graybill, F. A., Jeyaratnam, S. and Lu, "
    "T.-F. C. (1990). Confidence intervals on linear combinations of variance components that "
    "are unrestricted in sign. Journal of Statistical Computation and Simulation, 35, 135-143.",
    "Wald, 1947": "Wald, A. (1947). A note on regression analysis. The Annals of Mathematical "
    "Statistics, 18, 586-589.",
    "Wilks, 1932": "Wilks, S. S. (1932). Certain generalizations in the analysis of variance. "
    "Biometrika, 24, 471-494.",
}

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


def methods(result: Anova) -> tuple[str, list[str]]:
    """The paragraph, and its references in alphabetical order."""
    sentences, cited = [], set()
    for sentence, *keys in _statements(result):
        sentences.append(f"{sentence} ({'; '.join(keys)})." if keys else f"{sentence}.")
        cited.update(keys)
    return " ".join(sentences), [entry for key, entry in REFERENCES.items() if key in cited]


def _statements(result: Anova) -> Iterator[tuple[str, ...]]:
    """Each sentence, followed by the keys of its references."""
    model = result._design.model
    random = listing((term.name for term in model.random_terms), 12)
    kind = "unweighted" if result.ss == "unweighted" else SS_NAMES[result.ss]
    yield (
        f"The model {result.model}, with {f'{random} random' if random else 'all terms fixed'}, "
        f"was fitted to {result.n:,} observations by analysis of variance with {kind} sums of "
        "squares",
        "Searle, 1987",
    )
    if model.covariates:
        kind = "numerical covariates" if len(model.covariates) > 1 else "a numerical covariate"
        yield (f"It took {listing(model.covariates, 12)} as {kind}",)
    if bars := listing(":".join(bar.factors) for bar in model.correlated):
        yield (f"The random effects within {bars} had an unstructured covariance",)
    if model.errors.weights:
        yield (f"Each error's variance was inversely proportional to {model.errors.weights}",)
    if model.errors.groups:
        yield (f"Each level of {':'.join(model.errors.groups)} had its own error variance",)
    if model.errors.correlation:
        kind, unit = CORRELATIONS[model.errors.correlation], ":".join(model.errors.unit)
        yield (f"The covariance of the errors within {unit} was {kind}",)
    if model.convention():
        form = "restricted" if result.restricted else "unrestricted"
        yield f"Mixed interactions followed the {form} model", "Hocking, 1973"
    tests = {line.term: line.recommended for line in result.terms if line.recommended}
    for method, (sentence, *keys) in _TESTS.items():
        if names := [name for name, test in tests.items() if test.method == method]:
            subject = "The term {} was" if len(names) == 1 else "The terms {} were"
            yield sentence.format(f"{subject.format(listing(names, 12))} tested"), *keys
    if large := [n for n, test in tests.items() if test.method == "calibrated" and not test.exact]:
        yield (f"For {listing(large, 12)} that probability is a large-sample approximation",)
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
