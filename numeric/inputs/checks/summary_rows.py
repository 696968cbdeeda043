"""Warnings of totals, means and SDs that stand among the observations. No row is dropped.

A row is suspected only if its label stands out: it is a word such as Total, it is text among
numbers, or no other row has it. Words come in any language, so a suspect is then compared with the
statistics of the rows just above or below it, of its group, and of all. The less its label says,
the less likely by accident the agreement must be.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import log

import numpy as np

from derive.display.printout import WarningNote
from derive.errors import listing
from derive.model.layout import Codes, Layout, renumber
from numeric.arrays import Floats
from numeric.inputs.checks.coincidences import evidence, last_digits, pooling_rows
from numeric.inputs.tables.columns import Mask, coded
from numeric.inputs.tables.factors import Factor
from numeric.inputs.tables.labels import label, label_values
from numeric.inputs.tables.notation import is_numeral
from numeric.inputs.tables.settings import list_option
from numeric.inputs.tables.table import Table, quoted

MOST_ROWS = 5_000
"""Of a longer table, the first rows show any subtotals, and the last ones any grand total."""

_LAST_ROWS, _MOST_COLUMNS, _MOST_POOLED = 8, 6, 300

# The greatest probability of a chance agreement at which rows are reported: for a few rows labelled
# with a summary word, for many such rows, for other odd labels, and for a label that is just last.
_FEW_NAMED, _MANY_NAMED, _ODD, _LAST = 0.3, 0.02, 1e-3, 2e-6
_WORDS = re.compile(
    r"(?i)(?<![^\W_])(?:(?:sub|grand)?tota(?:ls?|le|al|is)|sums?|summ[ae]|somme|soma|suma|toplam"
    r"|means?|averages?|avg|overall|median|mittel(?:wert)?|durchschnitt|gesamt\w*|ergebnis|moyenne"
    r"|promedio|média|gemiddelde|medel(?:värde)?|keskiarvo|yhteensä|średnia|razem|průměr|celkem"
    r"|átlag|összesen|ortalama|итого?|всего|сумма|среднее|s\.?d|st(?:d|d?\.? ?dev)|s\.?e\.?m|lsd)"
    r"(?![^\W_])|[合総总總小][计計]|平均|[합총소]계|평균"
    r"|^(?:min|max|minimum|maximum|count|variance|range|c\.?v|m[eé]dian[ae])[ .%]*$"
)


@dataclass(frozen=True, eq=False)
class _Labels:
    """A column of labels in the rows that are searched. `name` is None unless the model has it."""

    name: str | None
    labels: list[str]
    codes: Codes

    @classmethod
    def of(cls, name: str | None, labels: Sequence[str], codes: Codes) -> "_Labels":
        """Return the column with only the labels that these codes use."""
        used = np.flatnonzero(np.bincount(codes)).tolist()
        return cls(name, [labels[code] for code in used], renumber(codes, len(labels))[0])

    @property
    def named(self) -> Mask:
        """The rows whose label is a summary word."""
        return np.array(list(map(names_a_summary, self.labels)))[self.codes]

    @property
    def text(self) -> Mask:
        """The rows whose label is not a number."""
        return np.array([not is_numeral(label) for label in self.labels])[self.codes]

    @property
    def lone(self) -> Mask:
        """The rows whose label no other has, provided that most rows do share theirs."""
        single = (np.bincount(self.codes) == 1)[self.codes]
        return single & (2 * single.sum() <= len(single))


def names_a_summary(text: str) -> bool:
    """Return whether the text holds a word such as Total or Mean, in one of many languages."""
    return bool(_WORDS.search(text))


def summary_row_warnings(
    table: Table, factors: Sequence[Factor], kept: Mask, values: Floats
) -> list[WarningNote]:
    """Return a warning that names the rows whose `values` sum up other rows', if there are any."""
    rows = _first_of_each_line(table, np.flatnonzero(kept))
    if len(rows) < 4:
        return []
    first, more = rows[:MOST_ROWS], len(rows) > MOST_ROWS
    columns = [_Labels.of(f.name, f.labels, f.codes[first]) for f in factors]
    if table.as_typed and table.size <= 4 * MOST_ROWS:
        columns += _other_columns(table, factors, first)
    found, statistics = _agreeing_rows(values[first], columns)
    if found.any():
        return [_warning(table, first[found], statistics, columns, found, more)]
    return _last_row_warnings(table, factors, rows, values)


def pooled_row_warnings(
    table: Table, factors: Sequence[Factor], kept: Mask, n: Floats, means: Floats, sds: Floats
) -> list[WarningNote]:
    """Return a warning that names the rows of cell summaries that pool other rows, if any do."""
    rows = np.flatnonzero(kept)[:_MOST_POOLED]
    columns = [_Labels.of(f.name, f.labels, f.codes[rows]) for f in factors]
    found = pooling_rows(n[rows], means[rows], sds[rows], [column.codes for column in columns])
    if found.any():
        more = np.count_nonzero(kept) > len(rows)
        return [_warning(table, rows[found], ["n", "mean", "SD"], columns, found, bool(more))]
    totals = summary_row_warnings(table, factors, kept, n)
    return totals or summary_row_warnings(table, factors, kept, means)


def lone_summary_warnings(layout: Layout) -> list[WarningNote]:
    """Return warnings of a word such as Total on one row. This is all that a lazy frame shows."""
    warnings = []
    for name, labels, codes in zip(layout.factors, layout.labels, layout.codes, strict=True):
        lone = np.flatnonzero(np.bincount(codes, layout.counts) == 1).tolist()
        few = len(lone) <= min(MOST_ROWS, layout.rows / 2)
        if few and (found := [text for at in lone if _WORDS.search(text := str(labels[at]))]):
            warnings.append(
                WarningNote(
                    f"In {name}, the label {listing(map(quoted, found), 4)} has one row, which is "
                    f"analysed as data. If it sums up others, give {list_option('missing', found)}."
                )
            )
    return warnings


def _first_of_each_line(table: Table, rows: Codes) -> Codes:
    """Return one row for each line of the file. A stacked table has several from each."""
    if table.lines is None or table.size < 2 or table.lines[0] != table.lines[1]:
        return rows
    return rows[np.diff(np.asarray(table.lines), prepend=-1)[rows] != 0]


def _other_columns(table: Table, factors: Sequence[Factor], rows: Codes) -> Iterator[_Labels]:
    """Yield the first columns with text that are no factors, as a summary's label may be in any."""
    used = {index for factor in factors for index in table.matches(factor.name)}
    for index in [at for at in range(len(table.names)) if at not in used][:_MOST_COLUMNS]:
        found = coded(table.column(index))
        labels = list(map(label, found.values))
        if not all(map(is_numeral, labels)):
            yield _Labels.of(None, labels, found.codes[rows])


def _agreeing_rows(values: Floats, columns: list[_Labels]) -> tuple[Mask, list[str]]:
    """Return the suspected rows that agree best with statistics of the others, and their names."""
    digits, named = last_digits(values), np.zeros(len(values), dtype=bool)
    for column in columns:
        named |= column.named
    least, found, statistics = 0.0, np.zeros_like(named), list[str]()
    for suspect, threshold in [*_suspects(columns), (named, _MANY_NAMED)]:
        if not 0 < 3 * suspect.sum() <= 2 * len(suspect) or (~suspect).sum() < 3:
            continue
        references = list(_references(suspect, columns))
        log_probability, rows, names = evidence(values, digits, suspect, references)
        if log_probability <= log(threshold) and log_probability < least:
            least, found, statistics = log_probability, rows, names
            if threshold > _LAST:
                found = _with_neighbours(rows, suspect)
    return _with_neighbours(found, named), statistics


def _suspects(columns: list[_Labels]) -> Iterator[tuple[Mask, float]]:
    """Yield each set of rows whose labels stand out, with the threshold that it must meet."""
    for column in columns:
        named, text = column.named, column.text
        yield named, _FEW_NAMED if named.sum() <= _LAST_ROWS else _MANY_NAMED
        yield column.lone, _ODD
        if 2 * text.sum() <= len(text):
            yield text, _ODD
        elif text[-1]:
            yield column.codes == column.codes[-1], _LAST


def _references(suspect: Mask, columns: list[_Labels]) -> Iterator[tuple[Codes, Codes]]:
    """Yield ways to group the other rows, each with the group that every suspect would sum up."""
    data, at = ~suspect, np.flatnonzero(suspect)
    runs = np.cumsum(data & ~np.append(False, data[:-1]))
    if runs[-1] > 1:
        yield runs[data], runs[at]
        yield runs[data], runs[at] + 1
    yield np.zeros(len(data) - len(at), dtype=np.int64), np.zeros(len(at), dtype=np.int64)
    for column in columns:
        if column.name is not None and np.isin(column.codes[at], column.codes[data]).any():
            yield column.codes[data], column.codes[at]


def _with_neighbours(rows: Mask, others: Mask) -> Mask:
    """Return these rows, and the runs of `others` that touch them: an SE or a CV beside a mean."""
    either = rows | others
    runs = np.cumsum(~either)
    return either & np.isin(runs, runs[rows])


def _last_row_warnings(
    table: Table, factors: Sequence[Factor], rows: Codes, values: Floats
) -> list[WarningNote]:
    """Return a warning of last rows with labels of their own, that are named as summaries.

    Of a long table, whose end has not been searched, the very last may also just hold the total.
    """
    last = rows[-_LAST_ROWS:]
    for factor in factors:
        column = _Labels.of(factor.name, factor.labels, factor.codes[last])
        found = column.named
        if len(rows) > MOST_ROWS:
            total = values[rows[:-1]].sum()
            found[-1] |= total != 0 and abs(values[rows[-1]] - total) <= 1e-6 * abs(total)
        if found.any():
            counts = np.bincount(factor.codes[rows])
            found &= counts[factor.codes[last]] == 1
            # Where many levels have one row, Max or SD is likelier to be a person or a state.
            others = np.count_nonzero(counts == 1) - found.sum()
            if found.any() and (others <= 2 or len(label_values(factor.labels)) >= others):
                return [_warning(table, last[found], [], [column], found, more=False)]
    return []


def _warning(
    table: Table,
    rows: Codes,
    statistics: list[str],
    columns: list[_Labels],
    found: Mask,
    more: bool,
) -> WarningNote:
    """Return the warning. It quotes the labels that only these rows have, if there are such."""
    one = len(rows) == 1
    shown, remedy = [], f"If so, leave {'it' if one else 'them'} out"
    for column in columns:
        own = set(column.codes[found].tolist()) - set(column.codes[~found].tolist())
        labels = [column.labels[code] for code in dict.fromkeys(column.codes[found].tolist())]
        if len(own) == len(labels) and all(labels) and not all(map(is_numeral, labels)):
            shown = labels
            if column.name is not None and len(labels) <= _LAST_ROWS and not more:
                remedy += f" with {list_option('missing', labels)}"
            break
    where = table.locations(rows.tolist()) + (
        f" ({listing(map(quoted, shown), 4)})" if shown else ""
    )
    what = f"the {listing(statistics)} of other rows" if statistics else "a summary"
    return WarningNote(
        f"{where[0].upper()}{where[1:]}{', and perhaps later ones,' * more} "
        f"{'seems' if one else 'seem'} to hold {what}, but {'is' if one else 'are'} analysed as "
        f"data. {remedy}."
    )
