"""Labels whose sorted order is not the one that a reader sees in them: week 12 before week 2."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from derive.display.printout import Doubt
from derive.errors import listing
from numeric.inputs.labels import label_values, natural_order
from numeric.inputs.table import quoted

_MONTHS = "january february march april may june july august september october november december"
_DAYS = "monday tuesday wednesday thursday friday saturday sunday"
_SCALES = (
    *(_MONTHS, _DAYS, *(re.sub(r"(?<=\w{3})\w+", "", names) for names in (_MONTHS, _DAYS))),
    "none control placebo lo low med medium mid middle moderate hi high",
    "none mild moderate severe",
    "small medium large",
    "baseline before pre early start during mid middle after post late end",
    "first second third fourth fifth",
    "i ii iii iv v vi vii viii ix x xi xii",
)
_DATE = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)")
_FIGURE = re.compile(r"((?:(?<!\w)-)?\d+(?:[.,]\d+)?)")


def order_warnings(name: str, levels: Sequence[str]) -> list[Doubt]:
    """A warning for weights that go by position, if the levels were sorted as text to no purpose.

    >>> print(*order_warnings("visit", ["week 12", "week 2"]))
    Listed weights follow the levels of visit as text sorts them: 'week 12' and 'week 2'. ...
    """
    levels = list(levels)
    values = label_values(levels)
    if len(values) == len(levels) or levels != natural_order(levels, values):
        return []
    if all(keys == sorted(keys) for keys in _readings([text.casefold() for text in levels])):
        return []
    return [
        Doubt(
            f"Listed weights follow the levels of {name} as text sorts them: "
            f"{listing(map(quoted, levels))}. That may not be their natural order. To be sure, "
            "give each weight with its level's name."
        )
    ]


def _readings(labels: list[str]) -> Iterator[list[Any]]:
    """The labels' places on each scale that has them all."""
    dates = [tuple(map(int, found.groups())) for found in map(_DATE.fullmatch, labels) if found]
    if len(dates) == len(labels):
        for month in (0, 1):
            if all(date[month] <= 12 for date in dates):
                yield [(date[2], date[month], date[1 - month]) for date in dates]
        return
    parts = [_FIGURE.split(text) for text in labels]
    if not all(re.match(r"\d{4}-\d\d", text) for text in labels):
        figures = [[float(figure.replace(",", ".")) for figure in part[1::2]] for part in parts]
        yield list(zip((part[0] for part in parts), figures, strict=True))
    for scale in map(str.split, _SCALES):
        words = [[word for word in re.findall(r"[a-z]+", text) if word in scale] for text in labels]
        if all(len(found) == 1 for found in words):
            yield [scale.index(found[0]) for found in words]
