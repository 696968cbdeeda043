"""Time the symbolic engine beside one check written with plain row-level SymPy matrices.

The peer builds the 78 x 78 Type III form of `spool` on the filament data, in the restricted model,
and checks ``A V A = c A`` under the null. Run from the repository root:

    python -m benchmarks.symbolic
"""

import csv
import random
import time
from collections import Counter
from collections.abc import Callable
from itertools import product
from pathlib import Path

import sympy
from sympy.core.cache import clear_cache

import derive

FILAMENTS = Path(__file__).parent.parent / "examples" / "filaments.csv"


def row_level_check(rows: list[tuple[str, str]]) -> None:
    def incidence(keys: list) -> sympy.Matrix:
        return sympy.Matrix([[int(key == level) for level in sorted(set(keys))] for key in keys])

    def centring(size: int) -> sympy.Matrix:
        return sympy.eye(size) - sympy.ones(size) / size

    positions, spools = (len(set(column)) for column in zip(*rows, strict=True))
    Z = incidence(rows)
    L = sympy.kronecker_product(sympy.ones(positions, 1), centring(spools)[:, 1:])
    T = Z * (Z.T * Z).inv() * L
    A = T * (T.T * T).inv() * T.T
    interaction, error = sympy.symbols("interaction error")
    G = sympy.kronecker_product(centring(positions), sympy.eye(spools))
    V = interaction * Z * G * Z.T + error * sympy.eye(len(rows))
    assert (A * V * A - error * A).expand().is_zero_matrix


def seconds(function: Callable, *arguments: object, **options: object) -> float:
    """Processor time of one call, with SymPy's cache emptied first."""
    clear_cache()
    start = time.process_time()
    function(*arguments, **options)
    return time.process_time() - start


def unbalanced(*sizes: int) -> dict[tuple[int, ...], int]:
    generator = random.Random(1)
    return {cell: generator.randint(1, 6) for cell in product(*map(range, sizes))}


def families() -> list[tuple[str, int, str, dict]]:
    latin = {"random": ["row", "col"], "design": "latin", "levels": {"trt": "p"}}
    graeco = latin | {"design": "graeco-latin", "levels": {"trt": "p", "rep": "s"}}
    crossover = {"design": "crossover", "levels": {"trt": "p", "subject": "n"}}
    blocks = {"design": "bibd", "levels": {"trt": "v", "block": "b"}, "block_size": "k"}
    finite = {"random": list("ABC"), "levels": {f: f.lower() for f in "ABC"}}
    finite |= {"population": dict(zip("ABC", "LMN", strict=True))}
    nest = {"design": "unbalanced", "ss": 1}
    values = {(i, f"x{i}{j}"): 1 for i, j in product(range(3), range(4))}

    def repeated(times: int, kind: str) -> tuple[str, dict]:
        levels = {"group": "g", "time": times, "subject": "n"}
        return "group*time + (1|group:subject)", {"levels": levels, "covariance": {"subject": kind}}

    cases = {
        "Latin square": ("row + col + trt", latin),
        "Replicated Graeco-Latin squares": ("rep/(row + col) + trt + greek", graeco),
        "Crossover": ("seq + (1|seq:subject) + period + trt", crossover),
        "Balanced incomplete blocks": ("trt + (1|block)", blocks),
        "Three finite populations": ("A*B*C", finite),
        "Any counts, two nested stages": ("(1|A/B)", nest),
        "Any counts, five nested stages": ("(1|A/B/C/D/E)", nest),
        "A covariate in 12 symbols": ("A + x", {"covariates": ["x"], "layout": values}),
        "Autoregressive, 12 occasions": repeated(12, "ar1"),
        "Unstructured, 6 occasions": repeated(6, "unstructured"),
    }
    return [(label, 1, *case) for label, case in cases.items()]


def main() -> None:
    with FILAMENTS.open() as file:
        rows = [(row["position"], row["spool"]) for row in csv.DictReader(file)]
    filaments = {"random": ["spool"], "layout": Counter(rows)}
    five = {"random": ["C", "D", "E"], "levels": {f: f.lower() for f in "ABCDE"}, "replicates": "n"}
    nine = {"random": ["B"], "layout": {(i, j): f"n{i}{j}" for i, j in product("123", repeat=2)}}
    three_way = {"random": ["B", "C"], "layout": unbalanced(4, 5, 5)}
    cases = [
        ("Filaments, restricted", 20, "position*spool", filaments | {"restricted": True}),
        ("Filaments, unrestricted", 20, "position*spool", filaments),
        ("Five crossed factors in symbols", 1, "A*B*C*D*E", five),
        ("10 x 10 unbalanced cells", 1, "A*B", {"random": ["B"], "layout": unbalanced(10, 10)}),
        ("4 x 5 x 5 unbalanced cells", 1, "A*B*C", three_way),
        ("4 x 5 x 5 unbalanced cells, Type I", 1, "A*B*C", three_way | {"ss": 1}),
        ("3 x 3, nine symbolic counts", 1, "A*B", nine),
        ("3 x 3, nine symbolic counts, Type I", 1, "A*B", nine | {"ss": 1}),
        *families(),
    ]
    derive.verify("A + (1|A:B)", layout=unbalanced(2, 2))  # Imports are not timed.
    peer = seconds(row_level_check, rows)
    print(f"One row-level check with sympy.Matrix: {peer:.2f} s\n")
    print("| Design | `verify`, s | `ems`, s | Check's time / `verify`'s | Goal |")
    print("| :--- | ---: | ---: | ---: | ---: |")
    for label, goal, model, options in cases:
        proof, table = (seconds(f, model, **options) for f in (derive.verify, derive.ems))
        print(f"| {label} | {proof:.3f} | {table:.3f} | {peer / proof:.1f} | {goal} |")


if __name__ == "__main__":
    main()
