"""Whether some rows hold the total, mean or SD of others, and how likely that is by accident.

The probability that an observation would agree so closely with a statistic is the width of its last
digit times a heavy-tailed density. The probabilities of several rows multiply.
"""

from collections.abc import Sequence
from math import lgamma, log

import numpy as np

from derive.model.layout import Codes
from numeric.arrays import Floats
from numeric.inputs.tables.columns import Mask

_STATISTICS = ("total", "mean", "SD")
_MOST_DECIMALS = 9
_RARE = 1e-4


def evidence(
    values: Floats, digits: Floats, suspect: Mask, references: Sequence[tuple[Codes, Codes]]
) -> tuple[float, Mask, list[str]]:
    """Return how well the suspected rows agree with statistics of the others.

    That is the log of the probability of so close an agreement by accident, the rows that agree,
    and the names of their statistics.

    A reference groups the other rows, and gives the group that each suspect row would sum up.
    """
    at, data, finest = np.flatnonzero(suspect), values[~suspect], digits[~suspect].min()
    value = values[at]
    digit = np.maximum(digits[at], 1e-12 * np.abs(value))
    groups, chosen = _numbered_apart(references)
    centred = np.tile(data - data[0], len(references))
    counts = np.bincount(groups, minlength=chosen.max() + 1).astype(float)
    means = np.bincount(groups, centred, len(counts)) / np.maximum(counts, 1)
    n, mean = counts[chosen], means[chosen] + data[0]
    # A spreadsheet sums the unrounded values, and then exports the rounded ones.
    slack = finest * np.sqrt(n / 3)
    allowed = 0.501 * digit + np.array([slack, slack / np.maximum(n, 1), 0 * n])
    if not ((np.abs(value - [n * mean, mean]) <= allowed[:2]) & (n > 1)).any():
        return 0.0, suspect, []
    squares = np.bincount(groups, np.square(centred - means[groups]), len(counts))
    sd = np.sqrt(squares[chosen] / np.maximum(n - 1, 1))
    gaps = np.abs(value - [n * mean, mean, sd])
    agree = (gaps <= allowed) & (n > 1)
    enough = np.asarray(agree.any(axis=2))
    step = _grid(data, finest)
    scale, distance = np.maximum(sd, step), np.abs(value - mean)
    widths = np.maximum(np.where(digits[at] >= finest, step, digit), 2 * gaps)
    probabilities = np.minimum(widths / (2 * scale * (1 + (distance / scale) ** 2)), 1)
    probabilities[:, sd + distance <= 1e-6 * (np.ptp(data) + step)] = 1
    probabilities = np.maximum(probabilities, _tie_shares(data, value))
    agreed: dict[str, tuple[float, Mask]] = {}
    for statistic, way in zip(*np.nonzero(enough), strict=True):
        close, name = agree[statistic, way], _STATISTICS[statistic]
        log_probability = _log_probability(probabilities[statistic, way], close, value) + log(
            len(references)
        )
        if log_probability < agreed.get(name, (0.0,))[0]:
            agreed[name] = log_probability, close
    if not agreed.keys() & {"total", "mean"}:
        return 0.0, suspect, []
    rows = np.zeros_like(suspect)
    rows[at] = np.any([close for _, close in agreed.values()], axis=0)
    return sum(log_probability for log_probability, _ in agreed.values()), rows, list(agreed)


def pooling_rows(counts: Floats, means: Floats, sds: Floats, factors: Sequence[Codes]) -> Mask:
    """Return the rows of cell summaries whose n, mean and SD pool those of earlier rows.

    These are the rows just above, or those that share a label with it.
    """
    found = np.zeros(len(counts), dtype=bool)
    slack = 1.01 * last_digits(means).min()
    for row in np.flatnonzero(counts >= 2 * counts.min()):
        above = np.flatnonzero(~found[:row])[::-1]
        run = above[np.cumsum(counts[above]) <= counts[row]]
        for part in (run, *(above[codes[above] == codes[row]] for codes in factors)):
            n = counts[part]
            if len(part) < 2 or n.sum() != counts[row]:
                continue
            mean = n @ means[part] / counts[row]
            squares = (n - 1) @ sds[part] ** 2 + n @ (means[part] - mean) ** 2
            sd = np.sqrt(squares / (counts[row] - 1))
            allowed = slack + last_digits(sds[[row, *part]]).min()
            agrees = abs(mean - means[row]) <= slack and abs(sd - sds[row]) <= allowed
            found[row] |= agrees and slack < sd / 5
    return found


def summing_column(values: Floats) -> tuple[int, str] | None:
    """Return the column that is the "total" or the "mean" of the others, and that word, or None."""
    values = values[np.isfinite(values).all(axis=1)]
    others = values.shape[1] - 1
    if len(values) < 3 or others < 2:
        return None
    digits = last_digits(values.ravel()).reshape(values.shape).min(axis=0)
    for column, (own, digit) in enumerate(zip(values.T, digits, strict=True)):
        rest = np.delete(values, column, axis=1)
        for name, share in (("total", 1), ("mean", 1 / others)):
            allowed = 0.501 * (digit + share * others * np.delete(digits, column).min())
            if (np.abs(own - share * rest.sum(axis=1)) <= allowed).all():
                scales = np.maximum(rest.std(axis=1, ddof=1), np.abs(own - rest.mean(axis=1)))
                if np.prod(allowed / np.maximum(scales, allowed or 1)) < _RARE:
                    return column, name
    return None


def _numbered_apart(references: Sequence[tuple[Codes, Codes]]) -> tuple[Codes, Codes]:
    """Return all the references' groups under one numbering, and each one's chosen groups."""
    groups, chosen = map(np.array, zip(*references, strict=True))
    starts = (max(groups.max(), chosen.max()) + 1) * np.arange(len(references))[:, None]
    return (groups + starts).ravel(), chosen + starts


def _log_probability(probabilities: Floats, close: Mask, values: Floats) -> float:
    """Return the log probability that this many of the rows tried would agree by accident.

    A pattern that repeats, as 1, 2, 3 does, is one coincidence and not many.
    """
    distinct = dict(zip(values[close].tolist(), probabilities[close].tolist(), strict=True))
    found, missed = len(distinct), len(close) - np.count_nonzero(close)
    ways = lgamma(found + missed + 1) - lgamma(found + 1) - lgamma(missed + 1)
    return sum(log(max(each, 1e-300)) for each in distinct.values()) + ways


def _tie_shares(data: Floats, values: Floats) -> Floats:
    """Return the share of the observations that tie with each value, as many counts do with 0."""
    data = np.sort(data)
    ties = np.searchsorted(data, values, "right") - np.searchsorted(data, values, "left")
    return np.maximum(ties - 1, 0) / len(data)


def last_digits(values: Floats) -> Floats:
    """Return the unit of the last decimal that each value needs: 1 for 120, and 0.01 for 11.32."""
    units = 10.0 ** -np.arange(_MOST_DECIMALS + 1)
    scaled = np.minimum(np.abs(values), 1e100)[:, None] / units
    whole = np.abs(scaled - np.rint(scaled)) <= 1e-14 * scaled
    return np.where(whole.any(axis=1), units[whole.argmax(axis=1)], 1e-12 * np.abs(values))


def _grid(values: Floats, digit: float) -> float:
    """Return the largest step of which every value is a multiple, such as 5 or 0.25."""
    if np.abs(values).max() >= 1e15 * digit:
        return digit
    return digit * max(1, np.gcd.reduce(np.rint(np.abs(values) / digit).astype(int)))
