"""The result of a prepared analysis: each figure is an array, with an entry for each response."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from derive.display.frames import Columns
from derive.display.printout import Cell, Printout, Table, number, p_value
from derive.display.result import SCHEMA, Result, Tables
from derive.model.layout import Codes
from numeric.analyses.means.effects import Effect
from numeric.arrays import Floats
from numeric.deferred import deferrable
from numeric.threads import one_pool

Effects: TypeAlias = Mapping[str, Mapping[str, Effect]]

_WORDS = {True: "yes", False: "no", None: ""}
_SHOWN = 5
_FIGURES = tuple(each.name for each in fields(Effect))


@dataclass(frozen=True, repr=False, eq=False)
class BatchTests(Result):
    """For each term that has a test, an array with one entry for each response.

    `recommended_p` holds the tests to report, and `recommended_exact` says which terms' tests are
    exact for every response. `F`, `p` and `exact` are those of the papers' tests, and `classical_p`
    those of the tests that the expected mean squares suggest. An entry is NaN where the test does
    not exist for that response. Each field is worked out when it is first read.

    `responses` names the columns, `n` counts each one's rows, and `level` is that of the intervals.
    """

    F: Mapping[str, Floats] = deferrable()
    p: Mapping[str, Floats] = deferrable()
    classical_p: Mapping[str, Floats] = deferrable()
    exact: Mapping[str, bool] = deferrable()
    notes: tuple[str, ...] = deferrable()
    recommended_p: Mapping[str, Floats] = deferrable()
    recommended_exact: Mapping[str, bool] = deferrable()
    warnings: tuple[str, ...] = deferrable()
    _: KW_ONLY
    responses: tuple[str | int, ...]
    n: Codes
    level: float
    _each_exact: Mapping[str, NDArray[np.bool_]] = deferrable()
    _estimate: Callable[[], Effects]

    @cached_property
    def fdr(self) -> Mapping[str, Floats]:
        """Each term's recommended p-values, adjusted over the responses by Benjamini and Hochberg's
        method: the least false discovery rate at which each is a discovery."""
        return {name: false_discovery_rates(p) for name, p in self.recommended_p.items()}

    @cached_property
    def estimates(self) -> Effects:
        """Each fixed term's effects by name, as ``estimates["dose"]["high - low"].estimate``."""
        with one_pool():
            return self._estimate()

    def to_dict(self) -> dict[str, Any]:
        return {
            "schema": SCHEMA,
            "terms": [
                {"term": name, "exact": exact, "F": _listed(self.F[name])}
                | {"p": _listed(self.p[name])}
                for name, exact in self.exact.items()
            ],
            "recommended": [
                {"term": name, "exact": exact, "p": _listed(self.recommended_p[name])}
                | {"fdr": _listed(self.fdr[name])}
                for name, exact in self.recommended_exact.items()
            ],
            "notes": list(self.notes),
            "warnings": list(self.warnings),
            "responses": list(self.responses),
            "n": self.n.tolist(),
            "level": self.level,
            "estimates": [
                {"term": term, "name": name} | {k: _listed(v) for k, v in vars(effect).items()}
                for term, effects in self.estimates.items()
                for name, effect in effects.items()
            ],
        }

    def _tables(self) -> Tables:
        return {"tests": self._test_columns, "estimates": self._estimate_columns}

    def _test_columns(self) -> Columns:
        figures = {"p": self.recommended_p, "fdr": self.fdr, "exact": self._each_exact}
        terms = list(self.recommended_p)
        arrays = {key: [values[term] for term in terms] for key, values in figures.items()}
        return self._long({"term": terms}, arrays | {"n": [self.n] * len(terms)})

    def _estimate_columns(self) -> Columns:
        """Return a row for each effect and response, with the p of the effect's term."""
        terms = [term for term, effects in self.estimates.items() for _ in effects]
        names = [name for effects in self.estimates.values() for name in effects]
        effects = [effect for each in self.estimates.values() for effect in each.values()]
        arrays = {key: [getattr(effect, key) for effect in effects] for key in _FIGURES}
        untested = np.full(len(self.n), np.nan)
        for key, values in (("term_p", self.recommended_p), ("term_fdr", self.fdr)):
            arrays[key] = [values.get(term, untested) for term in terms]
        return self._long({"term": terms, "name": names}, arrays)

    def _long(self, labels: Mapping[str, list[str]], arrays: Mapping[str, list[Any]]) -> Columns:
        """Return a row for each response and label, from an array for each label."""
        return {
            "response": [name for name in self.responses for _ in labels["term"]],
            **{key: values * len(self.responses) for key, values in labels.items()},
            **{key: np.transpose(values).ravel().tolist() for key, values in arrays.items()},
        }

    def _printout(self) -> Printout:
        count, alpha = len(self.responses), round(1 - self.level, 12)
        counts: tuple[tuple[Cell, ...], ...] = tuple(
            (name, *(number(int(each.sum())) for each in (p >= 0, p <= alpha, fdr <= alpha)))
            for (name, p), fdr in zip(self.recommended_p.items(), self.fdr.values(), strict=True)
        )
        rows: tuple[tuple[Cell, ...], ...] = tuple(
            (
                str(self.responses[i]),
                name,
                *(p_value(_entry(values, name, i)) for values in (self.recommended_p, self.fdr)),
                _WORDS[bool(self._each_exact[name][i])] if self.recommended_p[name][i] >= 0 else "",
            )
            for i in range(min(count, _SHOWN))
            for name in self.recommended_p
        )
        title = f"The first {_SHOWN}" if count > _SHOWN else ""
        tables = (
            Table("", ("Source", "Tested", f"p <= {alpha:g}", f"FDR <= {alpha:g}"), counts),
            Table(title, ("Response", "Source", "p", "FDR", "Exact"), rows),
        )
        notes = (
            *self.notes[len(self.warnings) :],
            "FDR is Benjamini and Hochberg's adjusted p, over the responses for each term. It "
            "assumes that their tests are independent or positively dependent.",
            "The fixed terms' differences and slopes, with intervals, are in .estimates and "
            '.to_frame("estimates").',
        )
        return Printout(f"Tests of {count:,} responses", tables, notes, self._flat, self.warnings)

    def _flat(self) -> Table:
        rows: tuple[Any, ...] = tuple(
            (
                number(i + 1),
                name,
                *(number(_entry(values, name, i)) for values in (self.F, self.p)),
                _WORDS[self.exact.get(name)],
                number(_entry(self.recommended_p, name, i)),
                _WORDS[bool(self._each_exact[name][i])],
                number(_entry(self.fdr, name, i)),
                number(int(self.n[i])),
                str(response),
            )
            for i, response in enumerate(self.responses)
            for name in self.recommended_p
        )
        columns = ("Response", "Source", "F", "p", "Exact", "Recommended p", "Recommended exact")
        return Table("", (*columns, "FDR", "Rows", "Name"), rows)


def false_discovery_rates(p: Floats) -> Floats:
    """Return Benjamini and Hochberg's (1995) adjusted p-values. NaN is not counted as a test.

    >>> false_discovery_rates(np.array([0.04, np.nan, 0.01, 0.03])).tolist()
    [0.04, nan, 0.03, 0.04]
    """
    count, rates = np.count_nonzero(p >= 0), np.full(len(p), np.nan)
    descending = np.argsort(p)[:count][::-1]
    rates[descending] = np.minimum.accumulate(p[descending] * (count / np.arange(count, 0, -1)))
    return rates


def _listed(values: NDArray[Any]) -> list[Any]:
    return np.where(np.isfinite(values), values.astype(object), None).tolist()  # type: ignore[call-overload]


def _entry(values: Mapping[str, Floats], name: str, response: int) -> float | None:
    value = float(values[name][response]) if name in values else np.nan
    return None if np.isnan(value) else value
