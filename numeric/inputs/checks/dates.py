"""A warning of a covariate whose numbers are dates, as 20231231 is.

From 20231231 to 20240101 is one day but 8,870 units, so a slope on such numbers means nothing.
"""

import datetime
from collections.abc import Iterable

from derive.display.printout import WarningNote

# Each format with its number of digits, and the fewest distinct values that must all fit it. A
# number of six digits passes for a month too easily to be judged by two.
_FORMATS = (
    ("%Y%m%d", 8, 2),
    ("%Y%m%d%H%M", 12, 2),
    ("%Y%m%d%H%M%S", 14, 2),
    ("%Y%m", 6, 4),
    ("%d%m%Y", 8, 4),
    ("%m%d%Y", 8, 4),
)
_YEARS = range(1900, 2100)


def date_warnings(name: str, sample: Iterable[float]) -> list[WarningNote]:
    """Return a warning if every value of the sample spells a date in one format.

    There is none if only the last two digits vary, for the numbers then keep step with time.

    >>> len(date_warnings("day", [20231231, 20240101])), date_warnings("day", [20240101, 20240131])
    (1, [])
    """
    values = sorted(set(sample))
    if values[0] // 100 == values[-1] // 100 or any(value % 1 for value in values):
        return []
    for form, digits, fewest in _FORMATS:
        texts = (f"{value:0{digits}.0f}" for value in values)
        if len(values) >= fewest and all(_is_date(text, form) for text in texts):
            return [
                WarningNote(
                    f"The covariate {name} seems to hold dates, such as {values[-1]:.0f}, but they "
                    "are taken as plain numbers, which jump where a month or a year ends. If they "
                    "are dates, write them as 2024-03-31 or give them a date type."
                )
            ]
    return []


def _is_date(text: str, form: str) -> bool:
    try:
        date = datetime.datetime.strptime(text, form)
    except ValueError:
        return False
    return date.year in _YEARS and date.strftime(form) == text
