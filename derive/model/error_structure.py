"""What a formula says of the errors: known weights, a variance for each group, and correlation."""

from dataclasses import dataclass, replace

from derive.errors import ModelError, listing
from derive.model.correlations import STRUCTURES
from derive.model.tokens import Scanner, Token, spelled


@dataclass(frozen=True)
class ErrorStructure:
    """The errors' covariance as written. It is false for independent errors of one variance.

    ``weights(n)`` sets `weights`, a column by which each row's error variance is divided.
    ``Residual(A:B)`` sets `groups`, whose combinations each have an error variance.
    ``ar1(visit|arm/id)`` sets `correlation` to "ar1", `occasion` to "visit", `unit` to
    ``("arm", "id")``, and `by`, whose levels each have their own parameters, to ``("arm",)``.
    """

    weights: str | None = None
    groups: tuple[str, ...] = ()
    correlation: str | None = None
    occasion: str | None = None
    unit: tuple[str, ...] = ()
    by: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.weights is not None or self.has_parameters

    @property
    def has_parameters(self) -> bool:
        """Whether more than one error variance must be estimated. Weights are known."""
        return bool(self.groups or self.correlation)

    @property
    def needs_order(self) -> bool:
        """Whether the correlation of two occasions depends on how many steps they are apart."""
        return self.correlation is not None and STRUCTURES[self.correlation].needs_order

    @property
    def factors(self) -> tuple[str, ...]:
        """The factors that cells must be split by."""
        occasion = () if self.occasion is None else (self.occasion,)
        return tuple(dict.fromkeys([*self.groups, *occasion, *self.unit]))

    @property
    def columns(self) -> tuple[str, ...]:
        """The data's columns that it reads as numbers."""
        return () if self.weights is None else (self.weights,)

    @property
    def written(self) -> dict[str, str]:
        """The terms of the formula, under "weights", "groups" and "correlation"."""

        def joined(names: tuple[str, ...]) -> str:
            return ":".join(map(spelled, names))

        terms = {}
        if self.weights is not None:
            terms["weights"] = f"weights({spelled(self.weights)})"
        if self.groups:
            terms["groups"] = f"Residual({joined(self.groups)})"
        if self.occasion is not None:
            unit = "/".join(map(joined, filter(None, [self.by, self.unit[len(self.by) :]])))
            terms["correlation"] = f"{self.correlation}({spelled(self.occasion)}|{unit})"
        return terms

    def refuse(self, method: str, *, allow: tuple[str, ...] = (), remedy: str = "") -> None:
        """Raise if it has any part, of those in `written`, that `method` does not `allow`."""
        if terms := [term for part, term in self.written.items() if part not in allow]:
            remedy = remedy or f"Leave {'it' if len(terms) == 1 else 'them'} out of the formula."
            raise ModelError(f"{method} does not take {listing(terms)}. {remedy}")


def is_added(scanner: Scanner) -> bool:
    """Whether the call whose parenthesis comes next is a whole term of the outermost sum."""
    before = scanner.tokens[scanner.position - 2].text if scanner.position > 1 else "~"
    after = scanner.ahead(len(scanner.enclosed()) + 2).text
    return not scanner.depth and before in ("+", "~") and after in ("+", "-", "")


def read_error_term(scanner: Scanner, head: Token, known: ErrorStructure) -> ErrorStructure:
    """Return `known`, with the term whose name is `head` and whose parenthesis comes next."""
    part = {"weights": "weights", "Residual": "groups"}.get(head.text, "correlation")
    example = {
        "weights": "weights(n), where n is one column. Compute any arithmetic in the data",
        "groups": "Residual(group) or Residual(A:B)",
        "correlation": f"{head.text}(visit|id), or {head.text}(visit|arm/id) for one in each arm",
    }[part]
    if part in known.written:
        remedy = "Cross the factors, as Residual(A:B)." if part == "groups" else "Keep one."
        raise scanner.error(head, f"The formula already has {known.written[part]}. {remedy}")

    def expect(holds: bool) -> None:
        if not holds:
            raise scanner.error(scanner.next, f"Write {example}.")

    def name() -> str:
        if scanner.next.text in ("factor", "as.factor") and scanner.ahead(1).text == "(":
            scanner.take()
            return scanner.parenthesized(name)
        expect(scanner.next.is_name)
        return scanner.take().name

    def crossed() -> tuple[str, ...]:
        names = [name()]
        while scanner.next.text == ":":
            scanner.take()
            names.append(name())
        return tuple(dict.fromkeys(names))

    def correlated() -> ErrorStructure:
        occasion = name()
        expect(scanner.next.text == "|")
        scanner.take()
        by, unit = tuple[str, ...](), crossed()
        if scanner.next.text == "/":
            scanner.take()
            by, unit = unit, tuple(dict.fromkeys([*unit, *crossed()]))
            expect(unit != by)
        if occasion in unit:
            raise scanner.error(head, f"{occasion} is on both sides of the bar. Keep it on one.")
        return replace(known, correlation=head.text, occasion=occasion, unit=unit, by=by)

    def inside() -> ErrorStructure:
        if part == "weights":
            found = replace(known, weights=name())
        else:
            found = replace(known, groups=crossed()) if part == "groups" else correlated()
        expect(scanner.next.text in (")", ""))
        return found

    return scanner.parenthesized(inside)
