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

_ZEROS = re.compile(r"[.,]0*$")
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
    """`sizes` has each level's rows, if known, and `values` the levels that are numbers."""
    kinds = {"letter case": _twins(levels, str.casefold)}
    if len(set(values.values())) < len(values):
        kinds["decimal zeros"] = _twins(sorted(values), partial(_ZEROS.sub, ""))
    stray = []
    if len(levels) <= MOST_LEVELS:
        kinds["rounding"] = _rounded(values)
        words = [level for level in levels if level not in values or not level[-1].isdigit()]
        if words:
            kinds["stops, spaces or signs that look alike"] = _twins(levels, _bare)
        rare = [] if sizes is None else _rare(dict(zip(levels, sizes.tolist(), strict=True)))
        kinds["one character, and the first has few rows"] = list(_mistyped(rare, levels, values))
        if len(values) >= 2 and len(values) + len(rare) >= len(levels):
            stray = [level for level in rare if level not in values]
    doubts, told = [], set[str]()
    for difference, groups in kinds.items():
        if groups := [group for group in groups if not told.issuperset(group)]:
            told.update(level for group in groups for level in group)
            twins = listing((" / ".join(map(quoted, group)) for group in groups), most=3)
            doubts.append(
                f"Some labels of {name} differ only in {difference}: {twins}. They are kept as "
                "separate levels; if they are one, correct the data."
            )
    if stray := [s for s in stray if s not in told and _NEARLY_A_NUMBER.search(s)]:
        doubts.append(
            f"The labels of {name} are numbers, except for {listing(map(quoted, stray), most=3)} "
            "in a few rows. That is kept as a level; if it is a slip, correct the data."
        )
    return list(map(WarningNote, doubts))


def _twins(levels: list[str], key: Callable[[str], str]) -> list[list[str]]:
    keys = list(map(key, levels))
    if len(set(keys)) == len(keys):
        return []
    alike: dict[str, list[str]] = {}
    for same, level in zip(keys, levels, strict=True):
        alike.setdefault(same, []).append(level)
    return [group for group in alike.values() if len(group) > 1]


def _bare(level: str) -> str:
    """A label without what is easily overlooked. One prime, as in A', is meant."""
    if level.isascii() and level.isalnum():
        return level.lower()
    if not level.isascii():
        level = unicodedata.normalize("NFKC", level).translate(_LOOKALIKES)
    if level[-1:] == "'" and re.fullmatch(r"\w'+", level):
        return level
    plain = " ".join(_MARKUP.sub("", level).split())
    return _JOINS.sub("", _STOPS.sub("", plain)).casefold() or level


def _rounded(values: dict[str, float]) -> list[list[str]]:
    """Neighbours as close as 0.3 and 0.1 * 3, or as 0 and the 5e-17 that is their difference."""
    ordered = sorted(values, key=values.__getitem__)
    scale = max(map(abs, values.values()), default=0)
    twins = []
    for low, high in pairwise(ordered):
        a, b = values[low], values[high]
        computed = max(len(low), len(high)) > 14 and (a % 1 or b % 1)
        if computed and 0 < b - a <= _ROUNDING * (max(-a, b) if a and b else scale):
            twins.append([low, high])
    return twins


def _rare(counts: Mapping[str, int]) -> list[str]:
    """The levels with a row or two, where the usual level has many more and few are like them."""
    usual = median(sorted(counts.values())[len(counts) // 2 :])
    rare = [level for level, count in counts.items() if count <= max(2, usual / 20)]
    rare = [level for level in rare if 3 * counts[level] <= usual]
    return rare if len(rare) <= min(len(counts) / 2, 3 + len(counts) / 20) else []


def _mistyped(rare: list[str], levels: list[str], values: dict[str, float]) -> Iterator[list[str]]:
    """Each rare label that is one slip from a common one, and from no other."""
    common = [level for level in levels if level not in rare] if len(rare) <= 20 else []
    for odd in rare:
        if odd in values:
            near = [level for level in common if values.get(level) == values[odd]]
        else:
            near = [level for level in common if _one_slip(odd, level)]
        if len(near) == 1:
            yield [odd, near[0]]


def _one_slip(odd: str, level: str) -> bool:
    """Whether a character was added, lost, changed or swapped. Another digit is another level."""
    if abs(len(odd) - len(level)) > 1:
        return False
    shortest = min(len(odd), len(level))
    start = next((i for i in range(shortest) if odd[i] != level[i]), shortest)
    end = next((i for i in range(shortest - start) if odd[~i] != level[~i]), shortest - start)
    typed, meant = odd[start : len(odd) - end], level[start : len(level) - end]
    if not (typed + meant).strip("0123456789+-"):
        return False
    if not meant:
        return len(typed) == 1
    if meant in ("0", "1") and typed in ("O", "o", "l", "I"):
        return True
    swapped = len(typed) == 2 and typed == meant[::-1]
    # The last letter of "Lot C" or "lotC" is what tells it from the other lots.
    inside_word = start > 0 and level[start - 1].isalpha() and not meant.isdigit()
    cased = odd.isupper() or not (typed + meant).isupper()
    one = len(meant) == 1 and len(typed) <= 1
    return len(level) > 3 and cased and (swapped or (one and (inside_word or not typed)))
