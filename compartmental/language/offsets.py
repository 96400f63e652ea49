"""Subscripts that can fall off the end of their dimension."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from compartmental.errors import CompartmentalError
from compartmental.ir.evaluate import Evaluator, evaluate_at
from compartmental.ir.nodes import (
    ONE,
    All,
    AnyOf,
    Cell,
    Choice,
    Expr,
    Index,
    Not,
    Total,
    Within,
    conjuncts,
    free_indices,
    name_of,
    symbols_in,
)
from compartmental.language.scope import Scope


def extent(expression: Expr) -> tuple[int, int]:
    """The least and greatest value of an expression in indices."""
    values = np.asarray(np.inf if expression.has(Total) else evaluate_at(expression, {}))
    if not np.all(np.abs(values) < 1e15) or np.any(values != np.rint(values)):
        raise CompartmentalError(f"'{expression}' is not always a whole number. Use whole numbers, or floor(...).")
    return int(values.min()), int(values.max())


def _implies(known: Expr, test: Expr) -> bool:
    indices = set(free_indices(test))
    usable = [
        part
        for part in conjuncts(known)
        if all(isinstance(symbol, Index) for symbol in symbols_in(part))
        and indices & symbols_in(part)
        and not part.has(Total)
    ]
    return not np.any(Evaluator(None, {})(All(Not(test), *usable)).data)


def strays(scope: Scope, expression: Expr, known: Expr = ONE, path: Expr = ONE) -> Iterator[tuple[Expr, Expr, Expr]]:
    """(cell, the test that it exists, the conditions under which it is read), outside any inner sum."""
    if isinstance(expression, Cell):
        for subscript, dimension in zip(expression.args[1:], scope.signatures[name_of(expression)], strict=True):
            low, high = (subscript.low, subscript.high) if isinstance(subscript, Index) else extent(subscript)
            inside = Within(subscript, dimension.low, dimension.high)
            if (low < dimension.low or high > dimension.high) and not _implies(All(known, path), inside):
                yield expression, inside, path
    elif isinstance(expression, Choice):
        condition, then, otherwise = expression.args
        yield from strays(scope, condition, known, path)
        yield from strays(scope, then, known, All(path, condition))
        yield from strays(scope, otherwise, known, All(path, Not(condition)))
    elif not isinstance(expression, Total):
        for argument in expression.args:
            yield from strays(scope, argument, known, path)


def with_strays_excluded(scope: Scope, summand: Expr, condition: Expr) -> Expr:
    found = (*strays(scope, summand), *strays(scope, condition))
    return All(condition, *(AnyOf(Not(path), inside) for _, inside, path in found))


def refuse_strays(scope: Scope, expression: Expr, known: Expr = ONE) -> None:
    for cell, _, _ in strays(scope, expression, known):
        written = f"{name_of(cell)}[{', '.join(map(str, cell.args[1:]))}]"
        raise CompartmentalError(
            f"{written} falls off the end of its dimension. "
            "Put it inside a sum, where such terms vanish, or guard it with 'if'."
        )
