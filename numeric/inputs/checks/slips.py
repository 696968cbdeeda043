"""Labels that are probably one level, typed or computed in two ways. They stay apart."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import pairwise
from statistics import median

from derive.display.printout import WarningNote
from derive.errors import listing
from derive.model.layout import Codes
from numeric.inputs.tables.table import quoted

MOST_LEVELS = 5_000
"""Beyond this, labels are identifiers that a program made, and only the quick checks are run."""

_ZEROS = re.compile(r"(?<![\d.,])0+(?=\d)|(?<=\d)[.,]0*$")
_GENOTYPE = re.compile(r"(?i)(?:([a-z]\d?)[/|]?\1[ ;_-]?)+")
_DITTO = re.compile(
    r"(?i)[-\u2013 ]*(?:[\"\u3003\u201c-\u201e\u2033]{1,2}|''|,,|//|do\.|ditto|idem|same as above)"
    r"[-\u2013 ]*"
)
_STOPS = re.compile(r"[.,;:!?'\"`\u00b4]+$|^[,;:'\"`\u00b4]+|^\.(?=\D)")
_JOINS = re.compile(r"(?<=[^\W\d_])[\s._-]+(?=[^\W_])|(?<=\d)[\s_]+(?=[^\W\d_])")
_LOOKALIKES = str.maketrans(
    "АВЕКМНОРСТХаеорсухΑΒΕΖΗΙΚΜΝΟΡΤΥΧ\u2010\u2013\u2212",  # noqa: RUF001
    "ABEKMHOPCTXaeopcyxABEZHIKMNOPTYX---",
)
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+>|&nbsp;|^\*\*(?=\w)|(?<=\w)\*\*$")
_NEARLY_A_NUMBER = re.compile(r"\d|^(?:[OolI]|[-+]?(?i:inf|infinity))$")
_ROUNDING = 1e-12


def slip_warnings(
    name: str, levels: list[str], sizes: Codes | None, values: dict[str, float]
) -> list[WarningNote]:
    """Return warnings of labels that differ by accident, and of ditto marks.

    `sizes` has each level's number of rows, if known, and `values` the levels that are numbers.
    """
    kinds = {"letter case": _case_variants(levels)}
    warnings, stray = [], []
    if len(levels) <= MOST_LEVELS or len(set(values.values())) < len(values):
        kinds["leading or decimal zeros"] = _alike(levels, partial(_ZEROS.sub, ""))
    if len(levels) <= MOST_LEVELS:
        kinds["rounding"] = _rounded(values)
        kinds["stops, spaces or signs that look alike"] = _spelling_variants(levels)
        rare = [] if sizes is None else _rare(dict(zip(levels, sizes.tolist(), strict=True)))
        kinds["one character, and the first has few rows"] = list(_mistyped(rare, levels, values))
        if len(values) >= 2 and len(values) + len(rare) >= len(levels):
            stray = [text for text in rare if text not in values and _NEARLY_A_NUMBER.search(text)]
        if dittos := list(filter(_DITTO.fullmatch, levels)):
            warnings.append(
                f"In {name}, the label {listing(map(quoted, dittos))} is taken as a level. If it "
                "is a ditto mark, write the label itself in every row."
            )
    reported = set[str]()
    for difference, groups in kinds.items():
        if groups := [group for group in groups if not reported.issuperset(group)]:
            reported.update(level for group in groups for level in group)
            shown = listing((" / ".join(map(quoted, group)) for group in groups), most=3)
            warnings.append(
                f"Some labels of {name} differ only in {difference}: {shown}. They are kept as "
                "separate levels; if they are one, correct the data."
            )
    if stray := [text for text in stray if text not in reported]:
        warnings.append(
            f"The labels of {name} are numbers, except for {listing(map(quoted, stray), most=3)} "
            "in a few rows. That is kept as a level; if it is a slip, correct the data."
        )
    return list(map(WarningNote, warnings))


def _case_variants(levels: list[str]) -> list[list[str]]:
    """Return the groups of labels that differ only in letter case, unless the case has a meaning.

    It has in genotypes such as AA, Aa and aa, and where nothing else tells any two levels apart.
    """
    return [
        group
        for group in _alike(levels, str.casefold)
        if len(group) < len(levels) and not all(map(_GENOTYPE.fullmatch, group))
    ]


def _spelling_variants(levels: list[str]) -> list[list[str]]:
    """Return the groups of labels that differ only in what is easily overlooked.

    Beside T0, the dash of T-1 is a minus sign, which tells it from T1.
    """
    zeros = {level[:-1] for level in levels if level.endswith("0")} - {""}
    unsigned = [level for level in levels if level.rpartition("-")[0] not in zeros]
    return [group for group in _alike(unsigned, _bare) if len(set(map(str.casefold, group))) > 1]


def _alike(levels: list[str], key: Callable[[str], str]) -> list[list[str]]:
    """Return the groups of two or more labels that have the same key."""
    keys = list(map(key, levels))
    if len(set(keys)) == len(keys):
        return []
    alike: dict[str, list[str]] = {}
    for same, level in zip(keys, levels, strict=True):
        alike.setdefault(same, []).append(level)
    return [group for group in alike.values() if len(group) > 1]


def _bare(level: str) -> str:
    """Return a label without what is easily overlooked. One prime, as in A', is meant."""
    if level.isascii() and level.isalnum():
        return level.lower()
    if not level.isascii():
        level = unicodedata.normalize("NFKC", level).translate(_LOOKALIKES)
    if level[-1:] == "'" and re.fullmatch(r"\w'+", level):
        return level
    plain = " ".join(_MARKUP.sub("", level).split())
    return _JOINS.sub("", _STOPS.sub("", plain)).casefold() or level


def _rounded(values: dict[str, float]) -> list[list[str]]:
    """Return the pairs as close as 0.3 and 0.1 * 3, or as 0 and their difference of 5e-17."""
    ordered = sorted(values, key=values.__getitem__)
    scale = max(map(abs, values.values()), default=0)
    pairs = []
    for low, high in pairwise(ordered):
        a, b = values[low], values[high]
        computed = max(len(low), len(high)) > 14 and (a % 1 or b % 1)
        if computed and 0 < b - a <= _ROUNDING * (max(-a, b) if a and b else scale):
            pairs.append([low, high])
    return pairs


def _rare(counts: Mapping[str, int]) -> list[str]:
    """Return the levels with a row or two, if they are few and the usual level has many more."""
    usual = median(sorted(counts.values())[len(counts) // 2 :])
    rare = [level for level, count in counts.items() if count <= max(2, usual / 20)]
    rare = [level for level in rare if 3 * counts[level] <= usual]
    return rare if len(rare) <= min(len(counts) / 2, 3 + len(counts) / 20) else []


def _mistyped(rare: list[str], levels: list[str], values: dict[str, float]) -> Iterator[list[str]]:
    """Yield each rare label with the one common label that it seems to misspell."""
    common = [level for level in levels if level not in rare] if len(rare) <= 20 else []
    for odd in rare:
        if odd in values:
            near = [level for level in common if values.get(level) == values[odd]]
        else:
            near = [level for level in common if odd in _misspellings(level)]
        if len(near) == 1:
            yield [odd, near[0]]


def _misspellings(word: str) -> Iterator[str]:
    """Yield a word with an inner letter lost, doubled, or swapped with the next.

    Another letter, or a change at either end, too often makes another word: butane and butene,
    Daniel and Daniela, ethanol and methanol.
    """
    for found in re.finditer(r"(?<=[^\W\d_])[a-z](?=[a-z])", word if 4 < len(word) < 60 else ""):
        before, letter, after = word[: found.start()], found[0], word[found.end() :]
        yield before + after
        yield before + 2 * letter + after
        yield before + after[0] + letter + after[1:]
