"""The works that a report may cite, in alphabetical order."""

REFERENCES = {
    "Barnard, 1947": "Barnard, G. A. (1947). Significance tests for 2 x 2 tables. Biometrika, 34, "
    "123-138.",
    "Bartlett, 1937": "Bartlett, M. S. (1937). Properties of sufficiency and statistical tests. "
    "Proceedings of the Royal Society of London A, 160, 268-282.",
    "Dunnett, 1955": "Dunnett, C. W. (1955). A multiple comparison procedure for comparing several "
    "treatments with a control. Journal of the American Statistical Association, 50, 1096-1121.",
    "Graybill and Wang, 1980": "Graybill, F. A. and Wang, C.-M. (1980). Confidence intervals on "
    "nonnegative linear combinations of variances. Journal of the American Statistical "
    "Association, 75, 869-873.",
    "Greenhouse and Geisser, 1959": "Greenhouse, S. W. and Geisser, S. (1959). On methods in the "
    "analysis of profile data. Psychometrika, 24, 95-112.",
    "Hocking, 1973": "Hocking, R. R. (1973). A discussion of the two-way mixed model. The "
    "American Statistician, 27, 148-152.",
    "Holm, 1979": "Holm, S. (1979). A simple sequentially rejective multiple test procedure. "
    "Scandinavian Journal of Statistics, 6, 65-70.",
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
    "Kramer, 1956": "Kramer, C. Y. (1956). Extension of multiple range tests to group means with "
    "unequal numbers of replications. Biometrics, 12, 307-310.",
    "Mauchly, 1940": "Mauchly, J. W. (1940). Significance test for sphericity of a normal "
    "n-variate distribution. The Annals of Mathematical Statistics, 11, 204-209.",
    "Öfversten, 1993": "Öfversten, J. (1993). Exact tests for variance components in unbalanced "
    "mixed linear models. Biometrics, 49, 45-57.",
    "Patterson and Thompson, 1971": "Patterson, H. D. and Thompson, R. (1971). Recovery of "
    "inter-block information when block sizes are unequal. Biometrika, 58, 545-554.",
    "Satterthwaite, 1946": "Satterthwaite, F. E. (1946). An approximate distribution of estimates "
    "of variance components. Biometrics Bulletin, 2, 110-114.",
    "Schuirmann, 1987": "Schuirmann, D. J. (1987). A comparison of the two one-sided tests "
    "procedure and the power approach for assessing the equivalence of average bioavailability. "
    "Journal of Pharmacokinetics and Biopharmaceutics, 15, 657-680.",
    "Searle, 1987": "Searle, S. R. (1987). Linear Models for Unbalanced Data. New York: Wiley.",
    "Searle, Casella and McCulloch, 1992": "Searle, S. R., Casella, G. and McCulloch, C. E. "
    "(1992). Variance Components. New York: Wiley.",
    "Searle, Speed and Milliken, 1980": "Searle, S. R., Speed, F. M. and Milliken, G. A. (1980). "
    "Population marginal means in the linear model: an alternative to least squares means. The "
    "American Statistician, 34, 216-221.",
    "Seely and El-Bassiouni, 1983": "Seely, J. F. and El-Bassiouni, Y. (1983). Applying Wald's "
    "variance component test. The Annals of Statistics, 11, 197-201.",
    "Ting et al., 1990": "Ting, N., Burdick, R. K., Graybill, F. A., Jeyaratnam, S. and Lu, "
    "T.-F. C. (1990). Confidence intervals on linear combinations of variance components that "
    "are unrestricted in sign. Journal of Statistical Computation and Simulation, 35, 135-143.",
    "Tukey, 1953": "Tukey, J. W. (1953). The Problem of Multiple Comparisons. Unpublished "
    "manuscript, Princeton University.",
    "Wald, 1947": "Wald, A. (1947). A note on regression analysis. The Annals of Mathematical "
    "Statistics, 18, 586-589.",
    "Wilks, 1932": "Wilks, S. S. (1932). Certain generalizations in the analysis of variance. "
    "Biometrika, 24, 471-494.",
}
