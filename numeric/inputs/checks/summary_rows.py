"""Totals, means and the like that stand among the observations. They are named, and not dropped.

Words come in any language, so the proof is arithmetic. A *suspect* is a set of rows that stands out
by its labels or its places. Each of its rows is compared with the statistics of the other rows:
those just above or below it, those of its group, and all. The odder its labels, the less is asked
of that agreement.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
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
from numeric.inputs.tables.settings import list_option
from numeric.inputs.tables.table import Table, quoted

MOST_ROWS = 5_000
"""Of a longer table, the first rows show any subtotals, and the last ones any grand total."""

_ENDS, _MOST_COLUMNS, _MOST_POOLED = 8, 6, 300
_NAMED, _ODD, _PLAIN = log(0.3), log(0.02), log(2e-6)
_WORDS = re.compile(
    r"(?i)(?<![^\W_])(?:(?:sub|grand)?tota(?:ls?|le|al|is)|sums?|summ[ae]|somme|soma|suma|toplam"
    r"|means?|averages?|avg|overall|median|mittel(?:wert)?|durchschnitt|gesamt\w*|ergebnis|moyenne"
    r"|promedio|média|gemiddelde|medel(?:värde)?|keskiarvo|yhteensä|średnia|razem|průměr|celkem"
    r"|átlag|összesen|ortalama|итого?|всего|сумма|среднее|s\.?d|st(?:d|d?\.? ?dev)|s\.?e\.?m|lsd)"
    r"(?![^\W_])|[合総总總小][计計]|平均|[합총소]계|평균"
    r"|^(?:min|max|minimum|maximum|count|variance|range|c\.?v|m[eé]dian[ae])[ .%]*$"
)
_REMARK = re.compile(r"#\s|[^\W\d]{3,}[\w ]*: ")


@dataclass(frozen=True, eq=False)
class _Column:
    """A column of labels in the rows that are searched. `name` is None unless the model has it."""

    name: str | None
    labels: list[str]
    codes: Codes

    @cached_property
    def words(self) -> list[str]:
        """Each label's words, with one space on either side of each."""
        return [re.sub(r"[\W_]+", " ", f" {text} ") for text in self.labels]

    def rows(self, chosen: Sequence[bool] | Mask) -> Mask:
        return np.asarray(chosen, dtype=bool)[self.codes]


def summary_row_warnings(
    table: Table, factors: Sequence[Factor], kept: Mask, values: Floats
) -> list[WarningNote]:
    """A warning that names the rows whose `values` sum up other rows'."""
    whole = kept.all() and (table.lines is None or table.size < 2 or _is_long(table.lines))
    rows = None if whole else _first_of_each_line(table, np.flatnonzero(kept))
    size = table.size if rows is None else len(rows)
    if size < 4:
        return []
    start = np.arange(min(size, MOST_ROWS)) if rows is None else rows[:MOST_ROWS]
    columns = [_column(f.name, f.labels, f.codes[start]) for f in factors]
    if table.as_typed and table.size <= 4 * MOST_ROWS:
        columns += _other_columns(table, factors, start)
    search = _Search(values[start], columns, cut=size > MOST_ROWS)
    found, statistics = search.result()
    if size > MOST_ROWS and not found.any():
        tail = np.arange(size - _ENDS, size) if rows is None else rows[-_ENDS:]
        return _grand_totals(table, factors, kept, values, tail)
    if not found.any():
        return []
    more = size > MOST_ROWS
    return [_warning(table, start[found], statistics, columns, found, more)]


def pooled_row_warnings(
    table: Table, factors: Sequence[Factor], kept: Mask, n: Floats, means: Floats, sds: Floats
) -> list[WarningNote]:
    """The same for cell summaries, where a row may pool other rows."""
    rows = np.flatnonzero(kept)[:_MOST_POOLED]
    columns = [_column(f.name, f.labels, f.codes[rows]) for f in factors]
    found = pooling_rows(n[rows], means[rows], sds[rows], [column.codes for column in columns])
    if found.any():
        more = np.count_nonzero(kept) > len(rows)
        return [_warning(table, rows[found], ["n", "mean", "SD"], columns, found, bool(more))]
    totals = summary_row_warnings(table, factors, kept, n)
    return totals or summary_row_warnings(table, factors, kept, means)


def names_a_summary(text: str) -> bool:
    return bool(_WORDS.search(text))


def lone_summary_warnings(layout: Layout) -> list[WarningNote]:
    """Where the rows are out of reach: a word such as Total, on one row among larger levels."""
    doubts = []
    for name, labels, codes in zip(layout.factors, layout.labels, layout.codes, strict=True):
        lone = np.flatnonzero(np.bincount(codes, layout.counts) == 1).tolist()
        few = len(lone) <= min(MOST_ROWS, layout.rows / 2)
        if few and (found := [text for at in lone if _WORDS.search(text := str(labels[at]))]):
            doubts.append(
                WarningNote(
                    f"In {name}, the label {listing(map(quoted, found), 4)} has one row, which is "
                    f"analysed as data. If it sums up others, give {list_option('missing', found)}."
                )
            )
    return doubts


def _is_long(lines: Sequence[int]) -> bool:
    return bool(lines[0] != lines[1])


def _first_of_each_line(table: Table, rows: Codes) -> Codes:
    """A stacked table has several rows from each line, and its first column stands for them."""
    if table.lines is None or table.size < 2 or _is_long(table.lines):
        return rows
    return rows[np.diff(np.asarray(table.lines), prepend=-1)[rows] != 0]


def _column(name: str | None, labels: Sequence[str], codes: Codes) -> _Column:
    used = np.flatnonzero(np.bincount(codes))
    return _Column(name, [labels[code] for code in used.tolist()], renumber(codes, len(labels))[0])


def _other_columns(table: Table, factors: Sequence[Factor], rows: Codes) -> Iterator[_Column]:
    """The first columns that the model leaves out, since a summary's label may be in any."""
    used = {place for factor in factors for place in table.matches(factor.name)}
    for place in [at for at in range(len(table.names)) if at not in used][:_MOST_COLUMNS]:
        found = coded(table.column(place))
        labels = list(map(label, found.values))
        if not label_values(labels).keys() >= set(labels):
            yield _column(None, labels, found.codes[rows])


class _Search:
    def __init__(self, values: Floats, columns: list[_Column], cut: bool) -> None:
        self.values, self.columns, self.cut = values, columns, cut
        self.factors = [column for column in columns if column.name is not None]
        self.digit = last_digits(values)
        self.named = np.zeros(len(values), dtype=bool)
        self.sure = self.named.copy()

    def result(self) -> tuple[Mask, list[str]]:
        """The rows of the most telling suspect, and the statistics that they hold."""
        best, found, statistics, seen = 0.0, self.named.copy(), list[str](), set[bytes]()
        for suspect, bar in sorted(self._suspects(), key=lambda pair: -pair[1]):
            if not 0 < 3 * suspect.sum() <= 2 * len(suspect) or suspect.tobytes() in seen:
                continue
            seen.add(suspect.tobytes())
            if (~suspect).sum() < 3:
                continue
            references = list(self._references(suspect))
            chance, rows, names = evidence(self.values, self.digit, suspect, references)
            if chance <= bar and chance < best:
                best, found, statistics = chance, rows, names
                if bar > _PLAIN:
                    found = _with_neighbours(rows, suspect)
        return _with_neighbours(found, self.named) | self.sure, statistics

    def _suspects(self) -> Iterator[tuple[Mask, float]]:
        """Each suspect, with the log of the greatest chance at which it is reported."""
        size = len(self.values)
        for column in self.columns:
            counts = np.bincount(column.codes)
            numbers = label_values(column.labels)
            text = np.array([text not in numbers for text in column.labels])
            words = np.array([t not in numbers and names_a_summary(t) for t in column.labels])
            replicated = 2 * counts[counts == 1].sum() <= size
            self.named |= column.rows(words)
            yield column.rows(words), _NAMED if column.rows(words).sum() < 9 else _ODD
            if len(numbers) > 1 and text.any() and 2 * counts[text].sum() <= size:
                yield column.rows(text), _ODD
                self.sure |= column.rows(words & text)
            if replicated:
                yield column.rows(counts == 1), _ODD
            if column.name is not None and replicated and not self.cut:
                remarks = np.array([bool(_REMARK.match(text)) for text in column.labels])
                if (counts[words] == 1).all() and (counts == 1).sum() <= words.sum() + _ENDS:
                    self.sure |= column.rows(words) & (np.arange(size) >= size - _ENDS)
                if remarks.sum() == 1 and counts[remarks] == 1:
                    self.sure[-1] |= remarks[column.codes[-1]]
            for ends in (column.codes[: -_ENDS - 1 : -1], column.codes[:1]):
                chosen = np.zeros(len(counts), dtype=bool)
                for code in dict.fromkeys(ends.tolist()):
                    chosen[code] = True
                    if 3 * counts[chosen].sum() > 2 * size:
                        break
                    odd = replicated and (counts[chosen] == 1).all()
                    if text[code] or odd:
                        yield column.rows(chosen), _ODD if odd else _PLAIN
        yield self.named, _ODD
        yield from ((suspect, _PLAIN) for suspect in self._placed())

    def _placed(self) -> Iterator[Mask]:
        """The rows at the ends of the runs of equal labels, and a row for each group at the end."""
        size = len(self.values)
        changes = [np.diff(column.codes, append=-1) != 0 for column in self.factors]
        for last in [*changes, np.any(changes, axis=0)] if changes else []:
            if 3 * last.sum() <= size + 3:
                yield last
                yield np.roll(last, 1)
            if 4 * last.sum() <= size:
                yield last | np.roll(last, -1)
        for count in {1, *(len(c.labels) + more for c in self.factors for more in (0, 1))}:
            yield np.arange(size) >= size - count

    def _references(self, suspect: Mask) -> Iterator[tuple[Codes, Codes]]:
        """Ways to group the other rows, each with the group that every suspect would sum up."""
        data, at = ~suspect, np.flatnonzero(suspect)
        runs = np.cumsum(data & ~np.append(False, data[:-1]))
        if runs[-1] > 1:
            yield runs[data], runs[at]
            yield runs[data], runs[at] + 1
        yield np.zeros(len(data) - len(at), dtype=np.int64), np.zeros(len(at), dtype=np.int64)
        for column in self.factors:
            groups, own = column.codes[data], column.codes[at]
            counts = np.bincount(groups, minlength=len(column.labels))
            if not counts[own].any():
                levels, codes = np.flatnonzero(counts).tolist(), own.tolist()
                if len(at) * len(levels) > 2_500 or len(set(codes)) < 2:
                    continue
                named = {code: _level_within(column, code, levels) for code in set(codes)}
                own = np.array([named[code] for code in codes])
            yield groups, own


def _level_within(column: _Column, code: int, levels: list[int]) -> int:
    """The level that a label names, as "Mean of A" does; or else the label itself."""
    words = column.words
    named = [level for level in levels if words[level] in words[code]]
    return max(named, key=lambda level: len(column.labels[level]), default=code)


def _with_neighbours(rows: Mask, others: Mask) -> Mask:
    """These rows, and the runs of `others` that touch them: an SE or a CV beside a mean."""
    if not rows.any():
        return rows
    either = rows | others
    runs = np.cumsum(~either)
    return either & np.isin(runs, runs[rows])


def _grand_totals(
    table: Table, factors: Sequence[Factor], kept: Mask, values: Floats, tail: Codes
) -> list[WarningNote]:
    """The last rows of a long table, if they have labels of their own and say or hold a total."""
    for factor in factors:
        codes = factor.codes[tail]
        if np.count_nonzero(codes == codes[-1]) > 1:
            continue
        elsewhere = factor.codes[: tail[0]]
        if (elsewhere == codes[-1]).any():
            continue
        lone = ~np.isin(codes, elsewhere) & (np.bincount(codes)[codes] == 1)
        data = kept.copy()
        data[tail[lone]] = False
        total, digits = values[data].sum(), last_digits(values[tail])
        spread = values[data].std()
        close = np.abs(values[tail] - total) <= digits + 1e-9 * abs(total)
        close &= np.abs(values[tail] - total / data.sum()) > 10 * spread
        close |= (np.abs(values[tail] - total / data.sum()) <= digits / 2) & (digits < spread / 50)
        column = _column(factor.name, factor.labels, codes)
        if (lone & (close | column.rows([bool(_WORDS.search(t)) for t in column.labels]))).any():
            return [_warning(table, tail[lone], [], [column], lone, more=False)]
    return []


def _warning(
    table: Table,
    rows: Codes,
    statistics: list[str],
    columns: list[_Column],
    found: Mask,
    more: bool,
) -> WarningNote:
    """The labels are those that only these rows have."""
    shown, remedy = [], "Delete any such row"
    for column in columns:
        own = set(column.codes[found].tolist()) - set(column.codes[~found].tolist())
        labels = [column.labels[code] for code in dict.fromkeys(column.codes[found].tolist())]
        if len(own) == len(labels) and all(labels) and len(label_values(labels)) < len(labels):
            shown = labels
            if column.name is not None and len(labels) <= _ENDS and not more:
                remedy += f", or give {list_option('missing', labels)}"
            break
    where = table.places(rows.tolist()) + (f" ({listing(map(quoted, shown), 4)})" if shown else "")
    what = f"the {listing(statistics)} of other rows" if statistics else "a summary or a remark"
    verb = "seems" if len(rows) == 1 else "seem"
    return WarningNote(
        f"{where[0].upper()}{where[1:]}{', and perhaps later ones,' * more} {verb} to hold {what}, "
        f"but {'is' if len(rows) == 1 else 'are'} analysed as data. {remedy}."
    )
