"""Dates written as text. Only those that can be read in no second way are read."""

import datetime
import re

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 9)
}
_TIME = r"(?P<time>[T ]\d\d?:.*)?"
_UNAMBIGUOUS = [
    re.compile(pattern + _TIME)
    for pattern in (
        r"(?P<year>\d{4})(?P<gap>[-/.])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)",
        r"(?P<day>\d\d?)[ .-]*(?P<month>[^\W\d]{3,9})[ .-]*(?P<year>\d{4})",
        r"(?P<month>[^\W\d]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_AMBIGUOUS = re.compile(
    r"(?:\d\d?([./-])\d\d?\1(?:\d\d){1,2}|\d\d?[ .-]*[^\W\d]{3,9}[ .-]*\d\d)" + _TIME
)


def looks_like_date(text: str) -> bool:
    """Return whether text has the shape of a date, whether or not it can be read."""
    return any(pattern.fullmatch(text) for pattern in (_AMBIGUOUS, *_UNAMBIGUOUS))


def parse_date(text: str) -> datetime.datetime | None:
    """Return the date, if its year comes first or its month is named in English; otherwise None.

    >>> [str(parse_date(text)) for text in ("2024/1/5 9:30", "05JAN2024", "05/01/2024")]
    ['2024-01-05 09:30:00', '2024-01-05 00:00:00', 'None']
    """
    for pattern in _UNAMBIGUOUS:
        if found := pattern.fullmatch(text):
            month = _MONTH_NUMBERS.get(found["month"].lower(), found["month"])
            time = re.sub(r"^.(?=\d:)", "T0", found["time"] or "")
            try:
                return datetime.datetime.fromisoformat(
                    f"{found['year']}-{month:0>2}-{found['day']:0>2}{time}"
                )
            except ValueError:
                return None
    return None
