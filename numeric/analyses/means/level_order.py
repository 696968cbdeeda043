"""The order that a person would give to labels which sort otherwise as text."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

_SCALES = (
    "january february march april may june july august september october november december",
    "jan feb mar apr may jun jul aug sep oct nov dec",
    "monday tuesday wednesday thursday friday saturday sunday",
    "mon tue wed thu fri sat sun",
    "none control low medium med mid moderate high",
    "small medium large",
    "none mild moderate severe",
    "baseline before pre early during mid middle late after post",
    "zero one two three four five six seven eight nine ten",
    "first second third fourth fifth sixth",
    "i ii iii iv v vi vii viii ix x xi xii",
)
_DATE = re.compile(r"(\d{1,2})[-./](\d{1,2})[-./](\d{4}|\d\d)")
_NUMBER = re.compile(r"((?:(?<![\w.])-)?\d+(?:[.,]\d+)?)")


def other_order(labels: Sequence[str]) -> list[str] | None:
    """A natural order of the labels that is not the given one, if they may have one.

    >>> other_order(["week 12", "week 2", "week 4"]), other_order(["High", "Low"])
    (['week 2', 'week 4', 'week 12'], ['Low', 'High'])
    >>> other_order(["10/1/2024", "9/1/2024"]), other_order(["a", "b", "c"])
    (['9/1/2024', '10/1/2024'], None)
    """
    for keys in _backends([label.strip().casefold() for label in labels]):
        order = [labels[index] for index in sorted(range(len(keys)), key=keys.__getitem__)]
        if order != list(labels):
            return order
    return None


def _backends(labels: list[str]) -> Iterator[list[Any]]:
    if all(dates := list(map(_DATE.fullmatch, labels))):
        parts = [tuple(map(int, date.groups())) for date in dates if date]
        for month, day in ((1, 0), (0, 1)):
            if all(date[month] <= 12 for date in parts):
                yield [(date[2], date[month], date[day]) for date in parts]
        return
    for scale in map(str.split, _SCALES):
        found = [[w for w in re.findall(r"[^\W\d_]+", label) if w in scale] for label in labels]
        if all(len(words) == 1 for words in found):
            years = [re.findall(r"\d{4}", label) for label in labels]
            ranks = [scale.index(words[0]) for words in found]
            yield list(zip(years, ranks, map(_pieces, labels), strict=True))
            return
    yield list(map(_pieces, labels))


def _pieces(label: str) -> list[Any]:
    pieces = _NUMBER.split(label)
    return [float(text.replace(",", ".")) if i % 2 else text for i, text in enumerate(pieces)]
