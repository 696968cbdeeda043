"""An analysis of variance in a few columns, for the table of several groups."""

from derive.display.printout import Cell, Table, degrees, number, p_value
from numeric.analyses.anova_table.result import Anova, FTest


def anova_summary(result: Anova) -> Table:
    rows = tuple((line.term, *_cells(line.test)) for line in result.terms[:-1])
    return Table("Tests", ("Term", "F", "df1", "df2", "p", "Exact", "Test"), rows)


def _cells(test: FTest | None) -> tuple[Cell, ...]:
    if test is None:
        return *[number(None)] * 4, "", "none"
    figures = number(test.F), degrees(test.df1), degrees(test.df2), p_value(test.p)
    return *figures, "yes" if test.exact else "no", test.method
